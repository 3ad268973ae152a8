"""Linear conditions: as they were written, and as normalised planes with an allowance for rounding."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._builtin import eps, largest, length, slack
from ..geometry import Copies, Geometry, Halfspaces, all_entries

_EPS = torch.finfo(torch.float64).eps


class LinearSystem(NamedTuple):
    """Linear conditions as they were written, with the relative rounding `precision` of their data.

    Each of the `inequalities` and `equalities` is copies of `Halfspaces`; the latter hold on their planes.
    """

    lower: Tensor
    upper: Tensor
    inequalities: Sequence[Any] = ()
    equalities: Sequence[Any] = ()
    precision: float = _EPS

    @classmethod
    def of_rows(cls, A: Tensor, b: Tensor, precision: float = _EPS) -> "LinearSystem":
        """Return A x <= b, with its rows on one entry as bounds, and the others on only their entries."""
        single = A.count_nonzero(-1) == 1
        factors = A[single].sum(-1)
        entries = A[single].abs().argmax(-1)
        limits = b[single] / factors + 0.0
        far = torch.full_like(A[0], math.inf)
        lower = (-far).scatter_reduce(0, entries, limits.where(factors < 0, -math.inf), "amax")
        upper = far.scatter_reduce(0, entries, limits.where(factors > 0, math.inf), "amin")
        rest = ~single & (A.any(-1) | (b < 0))
        used = A[rest].any(0)
        rule = Copies(Halfspaces(A[rest][:, used], b[rest]), all_entries(len(far))[:, used])
        return cls(lower, upper, [rule] if rest.any() else [], (), precision)

    def solve(self) -> Geometry:
        """Return the geometry of the solutions. Raise `EmptySetError`, or RuntimeError if HiGHS gives up."""
        from ._linear_program import solve_system  # it imports SciPy

        return solve_system(self)


class EmptySetError(ValueError):
    """A linear program has shown that the conditions have no common point. `nearest` misses them least."""

    def __init__(self, message: str, nearest: Any = None) -> None:
        super().__init__(message)
        self.nearest = nearest


MOST_CANCELLATION = 1e4  # multipliers beyond this many times the move mean faces almost parallel


class Planes(NamedTuple):
    """The planes `normals` x = `offsets`. Each normal has length 1, or is 0."""

    normals: Tensor  # [m, d]
    offsets: Tensor  # [m]
    magnitudes: Tensor  # |normals|
    oblique: Tensor  # [m]; 0 for a bound on one entry, so that x_i >= 0 is checked exactly

    @classmethod
    def of(cls, A: Tensor, b: Tensor) -> "Planes":
        for size in (largest, length):  # the first pass keeps squares from overflowing
            scale = size(A).where(size(A) > 0, 1.0)
            A = A / scale
            b = b / scale.squeeze(-1)
        return cls(A, b, A.abs(), (A.count_nonzero(-1) > 1).to(A))

    def excess(self, x: Tensor) -> Tensor:
        """Return the signed distance to each plane, `[n, d] -> [n, m]`."""
        return torch.addmm(self.offsets, x, self.normals.mT, beta=-1)

    def allowance(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return how much of that distance rounding can explain."""
        size = x.abs()
        leak = 64 * eps(x) * size.amax(-1, keepdim=True) * self.oblique
        return torch.addmm(leak, size, self.magnitudes.mT, alpha=slack(x, dtype) + 256 * eps(x))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the `lower` and `upper` that the inequalities on single entries give, each `[d]`."""
        on_axis = self.normals * (1 - self.oblique).unsqueeze(-1)
        limits = self.offsets.unsqueeze(-1) / on_axis + 0.0
        return limits.where(on_axis < 0, -math.inf).amax(0), limits.where(on_axis > 0, math.inf).amin(0)


def tolerance(planes: Planes, y: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    return planes.allowance(y, dtype) / 2 + noise_floor(x)


def noise_floor(x: Tensor) -> Tensor:
    """Return what a refined solve can leave in an entry of P(x) that should be 0."""
    return eps(x) ** 1.5 * largest(x)
