"""A potential on a set, as the chains see it."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from ..constraints.geometry import Geometry
from ._placement import HOST, cast, moved


@dataclasses.dataclass(eq=False)
class Target:
    """The density exp(-U) on `geometry`, for points `[chains, d]`.

    Args:
        evaluate: returns U and its gradient.
        project: returns the nearest points of the set, in float64 on the CPU.
        rounded: returns points as `evaluate` will see them, which may be in float32.
        resolution: the relative rounding error of U.
        home: a scalar with the device and the dtype of the chains.
    """

    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]
    geometry: Geometry
    project: Callable[[Tensor], Tensor]
    rounded: Callable[[Tensor], Tensor] = lambda x: x
    resolution: float = torch.finfo(torch.float64).eps
    home: Tensor = HOST

    def __post_init__(self) -> None:
        geometry = self.geometry
        home = self.home
        self.calls = 0
        # To a potential in float32, the bound 0.1 lies at the float32 nearest to 0.1.
        lower, upper = self.rounded(torch.stack([geometry.lower, geometry.upper]))
        lower = lower.maximum(geometry.lower)
        upper = upper.minimum(geometry.upper)
        closed = geometry.moving & (lower >= upper)
        if closed.any():
            entry = int(closed.nonzero()[0])
            raise ValueError(
                f"Entry {entry} must lie between {float(geometry.lower[entry])!r} and "
                f"{float(geometry.upper[entry])!r}, which the dtype of init cannot tell apart. Use float64."
            )
        strict = dataclasses.replace(geometry, lower=lower, upper=upper)
        _ = strict.boundary  # it is built on the CPU
        self._strict = moved(strict, home)
        self._moving = None if geometry.moving.all() else geometry.moving.to(home.device)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.calls += 1
        value, gradient = self.evaluate(x)
        # The gradient along an entry that is fixed, perhaps at 0 under a logarithm, is of no use.
        return value, gradient if self._moving is None else gradient.where(self._moving.to(x.device), 0.0)

    def admits(self, x: Tensor) -> Tensor:
        """Return which points are strictly inside, even once they are rounded."""
        return self._strict.inside(self.rounded(cast(x, self.home))).to(x.device)
