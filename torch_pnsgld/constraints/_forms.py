"""A box and a ball as plain data. They need at most one sum over x, so they can be fused or sharded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._norms import norm, wide_dtype
from .maps import IntervalMap, RadialMap, SmoothMap

Total = Callable[[Tensor], Tensor]  # adds sums up over x's shards
Mirrored = tuple[Tensor, Tensor | None]  # a point and a velocity


class BoxForm(NamedTuple):
    """The set lower <= x <= upper, for `Constraint.closed_form`. Each bound is a scalar or a vector `[d]`.

    Examples:
        >>> constraints.Box(0.0, 1.0).closed_form().upper
        tensor(1., dtype=torch.float64)
    """

    lower: Tensor
    upper: Tensor

    def _tangent(self, vectors: Tensor) -> Tensor:
        return vectors * (self.lower < self.upper)

    def _map(self, scale: Tensor, total: Total) -> SmoothMap:
        return IntervalMap(self.lower, self.upper, scale)

    def _mirror(self, start: Tensor, end: Tensor, velocity: Tensor | None, total: Total) -> Mirrored:
        """Bounce each entry between its two walls, however often."""
        nearest = end.clamp(*self)
        width = self.upper - self.lower
        gap = end - nearest
        period = (2 * width).where(width > 0, torch.inf)  # across and back again
        depth = gap.abs().fmod_(period)
        bounces_twice = (depth > width) & (width > 0)
        inward = torch.where(bounces_twice, 2 * width - depth, depth).copysign_(gap)
        x = nearest.sub_(inward).clamp_(*self)
        if velocity is None:
            return x, None
        return x, velocity.where((gap == 0) | bounces_twice, -velocity)


class BallForm(NamedTuple):
    """The set |x - center| <= radius, for `Constraint.closed_form`. The center is None, a scalar or `[d]`.

    Examples:
        >>> constraints.L2Ball(2.0).closed_form().radius
        tensor(2., dtype=torch.float64)
    """

    center: Tensor | None
    radius: Tensor

    def _tangent(self, vectors: Tensor) -> Tensor:
        return vectors

    def _map(self, scale: Tensor, total: Total) -> SmoothMap:
        return RadialMap(self.center, self.radius, scale, total)

    def _project(self, x: Tensor, total: Total) -> Tensor:
        centered = x if self.center is None else x - self.center
        length = _dots(total, (centered, centered))[0].sqrt()
        return x.addcmul(centered, (self.radius / length - 1).clamp(max=0).to(x.dtype))

    def _mirror(self, start: Tensor, end: Tensor, velocity: Tensor | None, total: Total) -> Mirrored:
        """Follow the path exactly. It stays in one plane, where each chord turns it by the same angle."""
        # The path start + t step leaves the ball at the larger root of |centered + t step|^2 = radius^2.
        start = self._project(start, total)
        step = end - start
        centered = start if self.center is None else start - self.center
        centered_squared, along, step_squared = _dots(
            total, (centered, centered), (centered, step), (step, step)
        )
        radius = self.radius.to(along)
        length = step_squared.sqrt()
        room = (radius.square() - centered_squared).clamp(min=0)
        root = (along.square() + step_squared * room).sqrt()
        exit_time = (root - along) / step_squared
        leaves = exit_time < 1

        # The plane's axes are the normal and the tangent at that exit.
        eps = torch.finfo(end.dtype).eps
        cos_incidence = (root / (length * radius)).clamp(eps, 1)
        sin_incidence = (1 - cos_incidence.square()).sqrt()
        normal = centered.addcmul(step, exit_time.to(end)).div_(radius.to(end))
        tangent = step.addcmul_(normal, -(length * cos_incidence).to(end))
        is_oblique = sin_incidence > 8 * eps**0.5  # or else the tangent is rounding
        tangent.mul_(torch.where(is_oblique, 1 / (length * sin_incidence), 0).to(end))

        # The whole chords rotate the plane, and what is left of the path runs along the next one.
        chord = 2 * radius * cos_incidence
        rest = (1 - exit_time) * length
        rotation = 2 * cos_incidence.asin() * (rest / chord).floor()
        rest = rest.remainder(chord)
        cos = rotation.cos()
        sin = rotation.sin()
        outward = radius - rest * cos_incidence
        sideways = rest * sin_incidence
        bounced = normal * (outward * cos - sideways * sin).to(end)
        bounced.addcmul_(tangent, (outward * sin + sideways * cos).to(end))
        if self.center is not None:
            bounced.add_(self.center)
        x = torch.where(leaves, bounced, end)
        if velocity is None:
            return x, None

        # The velocity gets the one reflection that takes the path's first direction to its last.
        across, onward = _dots(total, (velocity, normal), (velocity, tangent))
        turned = velocity.addcmul(normal, (-across * (1 + cos) - onward * sin).to(x))
        turned.addcmul_(tangent, (onward * (cos - 1) - across * sin).to(x))
        return x, torch.where(leaves, turned, velocity)


def _dots(total: Total, *pairs: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
    """Return each pair's dot product `[..., 1]`, with one sum over the shards for all of them."""
    sums = [norm(a).square() if a is b else (a * b).sum(-1, keepdim=True) for a, b in pairs]
    return total(torch.stack([each.to(wide_dtype(each.device)) for each in sums])).unbind()


def padded_radius(radius: Any, center_length: Any, dtype: torch.dtype) -> Any:
    """A projected point must count as inside its ball, so that projecting it again changes no bit."""
    eps = torch.finfo(dtype).eps
    return radius * (1 + 4 * eps) + eps * center_length
