"""Any number of linear inequalities."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._warnings import warn
from ._builtin import eps, indices, largest, length, rounded
from ._factored import precision
from ._linear import LinearConstraint, linear_system
from .geometry import Geometry
from .solvers import EmptySetError, LinearSystem, Planes, nearest_in_polytope, noise_floor

# A solve is exact to the rounding of x, so it brings a very far point nearer by a factor of 1e12 or more.
_SOLVES = 30
_SLOW_SETUP = 3e9  # m d min(m, d), from which the linear program of a dense A takes about a minute


class _Section(NamedTuple):
    """A flat polytope in the coordinates w of its hull, x = anchor + w basis, where it has an interior."""

    anchor: Tensor
    basis: Tensor  # `[k, d]`, orthonormal
    planes: Planes

    @classmethod
    def of(cls, geometry: Geometry) -> "_Section":
        moving = geometry.moving
        interior = geometry.interior
        across = interior.new_zeros(0, len(interior))
        for A, _, _, entries in geometry.equalities:  # a linear program leaves at most one
            across = interior.new_zeros(len(A), len(interior)).index_copy(1, entries[0], A)
        basis = interior.new_zeros(geometry.dimension, len(interior))
        axes, _ = torch.linalg.qr(across[:, moving].T, mode="complete")
        basis[:, moving] = axes[:, len(across) :].T  # those that the equalities' rows do not span
        anchor = geometry.onto_hull((interior - basis @ interior @ basis).unsqueeze(0))[0]
        A, b = geometry.halfspaces()
        normals = A @ basis.T
        varies = (length(normals) > 64 * eps(A) * length(A)).squeeze(-1)
        # The row 0 <= 0 is added, as an affine set has no other.
        rows = pad(torch.cat([normals, (b - A @ anchor).unsqueeze(-1)], 1)[varies], (0, 0, 0, 1))
        return cls(anchor, basis, Planes.of(rows[:, :-1], rows[:, -1]))

    def nearest(self, x: Tensor) -> Tensor:
        """Return the projections; a point whose solve fails is returned as it is."""
        w = x @ self.basis.T
        solved = torch.ones_like(x[:, :1], dtype=torch.bool)
        rows = indices((self.planes.excess(w) > 0).any(-1))
        if len(rows):
            w[rows], solved[rows, 0], _ = nearest_in_polytope(self.planes, w[rows], w.dtype)
        return torch.addmm(self.anchor, w, self.basis).where(solved, x)


class _Factors(NamedTuple):
    planes: Planes
    section: _Section | None


class Polytope(LinearConstraint):
    """The set A x <= b. It may be unbounded or flat, and its rows redundant and of any scale.

    P(x) is solved for in float64 and checked against the optimality conditions: each face holds to
    1e-13 |P(x)|, or to the rounding of x's dtype. `project` raises if that fails. A point that touches k
    faces costs O(k m d), on the CPU, after a linear program that finds hidden equalities. A row that bounds
    one entry by 0 holds exactly.

    Args:
        A: a matrix `[m, d]`. Write an equality as two opposite rows.
        b: a vector `[m]` or a scalar. An entry of infinity switches its row off.

    Examples:
        >>> triangle = Polytope([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]], [0.0, 0.0, 1.0])
        >>> triangle.project(torch.tensor([[1.0, 1.0], [3.0, -1.0]]))
        tensor([[0.5000, 0.5000],
                [1.0000, 0.0000]])
    """

    _iterative = True
    _states_equalities = True

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__()
        system = linear_system("Polytope", A, b, allow_infinite=True)
        off = system["b"] == math.inf
        m, d = system["A"].shape
        if (system["b"] == -math.inf).any():
            raise ValueError("Polytope is empty: b holds -inf. Give a finite bound, or inf for none.")
        if m * d * min(m, d) > _SLOW_SETUP:
            warn(
                f"Polytope: A has {m:,} rows and {d:,} columns, so setting it up may take minutes, and "
                "each projection will be slow. Write bounds on single entries as a Box, and a pattern that "
                "repeats as Rows."
            )
        self._register_exactly(
            A=system["A"].masked_fill(off.unsqueeze(-1), 0.0), b=system["b"].masked_fill(off, 0.0)
        )

    def _factorize(self) -> _Factors:
        A = self._exact("A")
        b = self._exact("b")
        planes = Planes.of(A, b)
        if (b[A.any(-1)] > 0).all() and (b >= 0).all():  # the origin is strictly inside
            return _Factors(planes, None)
        try:
            geometry = self._geometry(A[0])
        except EmptySetError as error:
            row = int(planes.excess(error.nearest.unsqueeze(0)).argmax())
            raise EmptySetError(
                f"Polytope is empty: no x satisfies row {row} of A x <= b together with the other rows. "
                "Check the signs (a lower bound a . x >= c is the row -a with b = -c), or raise b.",
                error.nearest,
            ) from None
        except RuntimeError:
            if not nearest_in_polytope(planes, torch.zeros_like(A[:1]), A.dtype).solved:
                raise
            return _Factors(planes, None)
        point = geometry.interior.unsqueeze(0)
        if self._precision() > eps(A) and (planes.excess(point) > planes.allowance(point, A.dtype)).any():
            # Rounding the data has closed a flat set.
            planes = planes._replace(offsets=planes.offsets + planes.allowance(point, torch.float32)[0])
        is_flat = 0 < geometry.dimension < len(A[0])
        return _Factors(planes, _Section.of(geometry) if is_flat else None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        factors = self._factors_on[torch.device("cpu")]
        if not isinstance(factors, _Factors) or not isinstance(factors.planes, Planes):
            self._refresh()  # they are an earlier release's

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        planes, section = self._factors(x)
        result = torch.empty_like(x)
        rows = torch.arange(len(x), device=x.device)
        for attempt in range(_SOLVES):
            if section is not None and attempt < 2:  # the second pass removes the rounding of a far point
                y = section.nearest(x)
            else:
                y, solved, _ = nearest_in_polytope(planes, x, dtype)
                if not solved.all():
                    break
            floor = noise_floor(x).clamp(min=torch.finfo(dtype).tiny)
            x = y.where(largest(y) > 4 * floor, 0.0).clamp(*planes.bounds())
            result[rows] = x
            outside = indices(~self._inside(rounded(x, dtype), dtype))
            if not len(outside):
                return result
            rows = rows[outside]
            x = x[outside]
        raise RuntimeError(
            "Polytope: the projection did not converge, because the set is empty up to rounding near x. "
            "Raise b a little, or remove rows that are almost parallel."
        )

    def _system(self) -> LinearSystem:
        return LinearSystem.of_rows(self._exact("A"), self._exact("b"), self._precision())

    def _precision(self) -> float:
        return precision(self._exact("A"), self._exact("b"))
