"""Any number of linear inequalities."""

import math
from typing import Any

import torch
from torch import Tensor

from ._builtin import check_entries, eps, indices, largest, rounded
from ._factored import FactoredConstraint, precision
from ._geometry import Geometry
from ._linear import Planes, linear_system
from ._linear_program import LinearSystem, solve_system
from ._polytope_solver import Faces, by_active_set, nearest_in_polytope, noise_floor

# A solve is exact to the rounding of x, so it brings a very far point nearer by a factor of 1e12 or more.
_SOLVES = 30


class Polytope(FactoredConstraint[Faces]):
    """The set A x <= b. It may be unbounded or flat, and its rows redundant and of any scale.

    P(x) is solved for in float64 and checked against the optimality conditions: each face holds to
    1e-13 |P(x)|, or to the rounding of x's dtype. `project` raises if that fails. A point that touches k
    faces costs O(m d + k^2 d). A row that bounds one entry by 0 holds exactly.

    Args:
        A: a matrix `[m, d]`. Write an equality as two opposite rows.
        b: a vector `[m]` or a scalar. An entry of infinity switches its row off.

    Example:
        >>> triangle = Polytope([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]], [0.0, 0.0, 1.0])
        >>> triangle.project(torch.tensor([[1.0, 1.0], [3.0, -1.0]]))
        tensor([[0.5000, 0.5000],
                [1.0000, 0.0000]])
    """

    A: Tensor
    b: Tensor
    _iterative = True

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__()
        system = linear_system("Polytope", A, b, allow_infinite=True)
        off = system["b"] == math.inf
        if (system["b"] == -math.inf).any():
            raise ValueError("Polytope is empty: b holds -inf. Give a finite bound, or inf for none.")
        self._keep(A=system["A"].masked_fill(off.unsqueeze(-1), 0.0), b=system["b"].masked_fill(off, 0.0))

    def _factorize(self) -> Faces:
        A, b = self._exact("A"), self._exact("b")
        planes, origin = Planes.of(A, b), torch.zeros_like(A[:1])
        found = by_active_set(planes, origin, A.dtype)
        if not found.solved and precision(A, b) > eps(A):  # rounding the data may have closed a flat set
            margins = planes.allowance(found.points, torch.float32)[0]
            planes = planes._replace(offsets=planes.offsets + margins)
            found = by_active_set(planes, origin, A.dtype)
        if not found.solved:
            row = int(planes.excess(found.points).argmax())
            raise ValueError(
                f"Polytope is empty: no x satisfies row {row} of A x <= b together with the other rows. "
                "Check the signs (a lower bound a . x >= c is the row -a with b = -c), or raise b."
            )
        return Faces.of(planes)

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        planes = self._factors(x).planes
        return (planes.excess(x) <= planes.allowance(x, dtype)).all(-1)

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        faces = self._factors(x)
        result, rows = torch.empty_like(x), torch.arange(len(x), device=x.device)
        for _ in range(_SOLVES):
            y = nearest_in_polytope(faces, x, dtype)
            if not y.solved.all():
                break
            floor = noise_floor(x).clamp(min=torch.finfo(dtype).tiny)
            x = y.points.where(largest(y.points) > 4 * floor, 0.0).clamp(faces.lower, faces.upper)
            result[rows] = x
            outside = indices(~self._inside(rounded(x, dtype), dtype))
            if not len(outside):
                return result
            rows, x = rows[outside], x[outside]
        raise RuntimeError(
            "Polytope: the projection did not converge, because the set is empty up to rounding near x. "
            "Raise b a little, or remove rows that are almost parallel."
        )

    def _geometry(self, near: Tensor) -> Geometry:
        A, b = self._exact("A"), self._exact("b")
        return solve_system(LinearSystem.of_rows(A, b, precision(A, b)))

    def _check_size(self, d: int) -> None:
        check_entries(self, f"A has {self.A.shape[1]} columns", self.A.shape[1], d)
