"""The simplex and the L1 ball, which share one threshold search."""

from typing import Any

import torch
from torch import Tensor

from .._checks import real
from ._builtin import BuiltinConstraint, can_branch, scalar, slack
from .geometry import Equalities, Geometry, LevelSet, all_entries, host_vector, on_host
from .maps import L1RadialMap, SimplexMap, SmoothMap

_SMALL = 4096  # entries in a batch, up to which a sort is quicker than Newton's method
_NEWTON_STEPS = 30


def onto_simplex(x: Tensor, total: Tensor) -> Tensor:
    """Return max(x - theta, 0), with the theta that makes it sum to `total`."""
    # Measured from the largest entry, the entries that survive are small however far away x is.
    x = x - x.amax(-1, keepdim=True)
    theta = _theta_by_newton(x, total) if can_branch(x) and x.numel() > _SMALL else None
    if theta is None:
        counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
        sums_of_largest = x.sort(descending=True).values.cumsum(-1)
        theta = ((sums_of_largest - total) / counts).amax(-1, keepdim=True)
    kept = (x - theta).clamp(min=0)
    return kept * (total / kept.sum(-1, keepdim=True))


def _theta_by_newton(x: Tensor, total: Tensor) -> Tensor | None:
    """Raise theta until no more entries drop out. A few passes cost less than a sort; None if they fail."""
    theta = (x.mean(-1, keepdim=True) - total / x.shape[-1]).maximum(-total)
    survivors = torch.full_like(theta, torch.inf)
    for _ in range(_NEWTON_STEPS):
        kept = (x - theta).clamp_(min=0)
        count = kept.sign().sum(-1, keepdim=True)
        theta = theta + (kept.sum(-1, keepdim=True) - total) / count
        if (count >= survivors).all():
            return theta
        survivors = survivors.minimum(count)
    return None


class Simplex(BuiltinConstraint):
    """The set x >= 0, sum x = total, with P(x) = max(x - theta, 0). It costs O(d log d).

    No entry of P(x) is ever negative. For sum x <= total, sample one more entry and ignore it.

    Args:
        total: a positive number.

    Examples:
        >>> Simplex().project(torch.tensor([1.0, 0.5, -2.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    total: Tensor
    _states_equalities = True

    def __init__(self, total: float = 1.0) -> None:
        super().__init__()
        self.register_buffer("total", scalar(real("total", total, above=0)))

    def project_tangent(self, vectors: Tensor) -> Tensor:
        return vectors - vectors.mean(-1, keepdim=True)

    def smooth_map(self, scale: Tensor) -> SmoothMap:
        return SimplexMap(self.total, scale)

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        total = self.total.to(x)
        return (x.amin(-1) >= 0) & ((x.sum(-1) - total).abs() <= slack(x, dtype) * total)

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return onto_simplex(x, self.total.to(x))

    def _geometry(self, near: Tensor) -> Geometry:
        zeros = host_vector(None, near)
        total = on_host(self.total).reshape(1)
        d = len(near)
        if d == 1:
            return Geometry(total, total, total)
        sums = Equalities.of(zeros.new_ones(1, d), total, all_entries(d))
        return Geometry(zeros + total / d, zeros, zeros + torch.inf, [sums])


class L1Ball(BuiltinConstraint):
    """The set sum |x - center| <= radius. P(x) soft-thresholds x - center, in O(d log d).

    Args:
        radius: a positive number.
        center: a scalar, a vector `[d]` or a sequence of tensors; the origin by default.

    Examples:
        >>> L1Ball(2.0).project(torch.tensor([3.0, -2.0, 0.5]))
        tensor([ 1.5000, -0.5000,  0.0000])
    """

    radius: Tensor
    center: Tensor | None
    _costly = True

    def __init__(self, radius: float, center: Any = None) -> None:
        super().__init__()
        self.register_buffer("radius", scalar(real("radius", radius, above=0)))
        self.register_buffer("center", None if center is None else self._vector("center", center))

    def project_tangent(self, vectors: Tensor) -> Tensor:
        return vectors

    def smooth_map(self, scale: Tensor) -> SmoothMap:
        return L1RadialMap(self.center, self.radius, scale)

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        if self.center is None:
            offsets = x.abs()
        else:
            center = self.center.to(x)
            offsets = ((x - center).abs() - slack(x, dtype) / 4 * center.abs()).clamp(min=0)
        return offsets.sum(-1) <= self.radius.to(x) * (1 + slack(x, dtype))

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        centered = x if self.center is None else x - self.center.to(x)
        shrunk = onto_simplex(centered.abs(), self.radius.to(x)).copysign(centered)
        return shrunk if self.center is None else shrunk + self.center.to(x)

    def _geometry(self, near: Tensor) -> Geometry:
        center = host_vector(self.center, near)
        radius = float(self.radius)

        def excess(x: Tensor) -> tuple[Tensor, Tensor]:
            centered = x - center
            return centered.abs().sum(-1) - radius, centered.sign()

        return Geometry.of(center, LevelSet(excess))

    def _check_size(self, d: int) -> None:
        self._check_length("center", self.center, d)
