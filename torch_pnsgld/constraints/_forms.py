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
        depth = gap.abs().fmod_((2 * width).where(width > 0, torch.inf))
        twice = (depth > width) & (width > 0)
        x = nearest.sub_(torch.where(twice, 2 * width - depth, depth).copysign_(gap)).clamp_(*self)
        return x, None if velocity is None else velocity.where((gap == 0) | twice, -velocity)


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

    def _within(self, x: Tensor, total: Total) -> Tensor:
        arm = x if self.center is None else x - self.center
        length = _dots(total, (arm, arm))[0].sqrt()
        return x.addcmul(arm, (self.radius / length - 1).clamp(max=0).to(x.dtype))

    def _mirror(self, start: Tensor, end: Tensor, velocity: Tensor | None, total: Total) -> Mirrored:
        """Follow the path exactly. It stays in one plane, where each chord turns it by the same angle."""
        x = end
        start = self._within(start, total)
        step = x - start
        arm = start if self.center is None else start - self.center
        arm_squared, along, step_squared = _dots(total, (arm, arm), (arm, step), (step, step))
        radius = self.radius.to(along)
        length = step_squared.sqrt()
        root = (along.square() + step_squared * (radius.square() - arm_squared).clamp(min=0)).sqrt()
        exit_time = (root - along) / step_squared
        leaves = exit_time < 1

        eps = torch.finfo(x.dtype).eps
        cosine = (root / (length * radius)).clamp(eps, 1)  # between the path and the normal where it leaves
        sine = (1 - cosine.square()).sqrt()
        normal = arm.addcmul(step, exit_time.to(x)).div_(radius.to(x))
        tangent = step.addcmul_(normal, -(length * cosine).to(x))
        tangent.mul_(torch.where(sine > 8 * eps**0.5, 1 / (length * sine), 0).to(x))  # else it is rounding

        chord = 2 * radius * cosine
        rest = (1 - exit_time) * length
        angle = 2 * cosine.asin() * (rest / chord).floor()
        rest = rest.remainder(chord)
        cos = angle.cos()
        sin = angle.sin()
        outward = radius - rest * cosine
        sideways = rest * sine
        bounced = normal * (outward * cos - sideways * sin).to(x)
        bounced.addcmul_(tangent, (outward * sin + sideways * cos).to(x))
        x = torch.where(leaves, bounced if self.center is None else bounced.add_(self.center), x)
        if velocity is None:
            return x, None
        across, onward = _dots(total, (velocity, normal), (velocity, tangent))
        turned = velocity.addcmul(normal, (-across * (1 + cos) - onward * sin).to(x))
        turned.addcmul_(tangent, (onward * (cos - 1) - across * sin).to(x))
        return x, torch.where(leaves, turned, velocity)


def _dots(total: Total, *pairs: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
    sums = [norm(a).square() if a is b else (a * b).sum(-1, keepdim=True) for a, b in pairs]
    return total(torch.stack([each.to(wide_dtype(each.device)) for each in sums])).unbind()


def padded_radius(radius: Any, center_length: Any, dtype: torch.dtype) -> Any:
    """A projected point must count as inside its ball, so that projecting it again changes no bit."""
    eps = torch.finfo(dtype).eps
    return radius * (1 + 4 * eps) + eps * center_length
