"""A potential on a set, as the chains see it."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from ..constraints.geometry import Geometry


class Target:
    """The density exp(-U) on `geometry`, for points `[chains, d]` in float64 on the CPU.

    Args:
        evaluate: returns U and its gradient.
        project: returns the nearest points of the set.
        rounded: returns points as `evaluate` will see them, which may be in float32.
        resolution: the relative rounding error of U.
    """

    def __init__(
        self,
        evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
        geometry: Geometry,
        project: Callable[[Tensor], Tensor],
        rounded: Callable[[Tensor], Tensor] = lambda x: x,
        resolution: float = torch.finfo(torch.float64).eps,
    ) -> None:
        self.evaluate, self.geometry, self.rounded, self.resolution = evaluate, geometry, rounded, resolution
        self.project, self.calls = project, 0
        # To a potential in float32, the bound 0.1 lies at the float32 nearest to 0.1.
        lower, upper = rounded(torch.stack([geometry.lower, geometry.upper]))
        lower, upper = lower.maximum(geometry.lower), upper.minimum(geometry.upper)
        if (closed := geometry.moving & (lower >= upper)).any():
            entry = int(closed.nonzero()[0])
            raise ValueError(
                f"Entry {entry} must lie between {float(geometry.lower[entry])!r} and "
                f"{float(geometry.upper[entry])!r}, which the dtype of init cannot tell apart. Use float64."
            )
        self._strict = dataclasses.replace(geometry, lower=lower, upper=upper)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.calls += 1
        value, gradient = self.evaluate(x)
        # The gradient along an entry that is fixed, perhaps at 0 under a logarithm, is of no use.
        return value, gradient.where(self.geometry.moving, 0.0)

    def admits(self, x: Tensor) -> Tensor:
        """Return which points are strictly inside, even once they are rounded."""
        return self._strict.inside(self.rounded(x))
