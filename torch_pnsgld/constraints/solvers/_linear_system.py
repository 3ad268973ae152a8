"""Linear conditions as they were written."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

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
        limits = b[single] / factors + 0.0  # adding 0 turns -0 into 0
        far = torch.full_like(A[0], math.inf)
        lower = (-far).scatter_reduce(0, entries, limits.where(factors < 0, -math.inf), "amax")
        upper = far.scatter_reduce(0, entries, limits.where(factors > 0, math.inf), "amin")

        rest = ~single & (A.any(-1) | (b < 0))  # a row of zeros stays only if no x meets it
        used = A[rest].any(0)
        rule = Copies(Halfspaces(A[rest][:, used], b[rest]), all_entries(len(far))[:, used])
        return cls(lower, upper, [rule] if rest.any() else [], (), precision)

    def solve(self) -> Geometry:
        """Return the geometry of the solutions. Raise `EmptySetError`, or RuntimeError if HiGHS gives up."""
        from ._linear_program import solve_system  # only now, since it imports SciPy

        return solve_system(self.lower, self.upper, self.inequalities, self.equalities, self.precision)
