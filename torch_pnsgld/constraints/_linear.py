"""Linear conditions with a closed-form projection, and what they share with `Polytope`."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import real, real_tensor
from ._builtin import check_entries, eps, length, rounded, slack
from ._factored import FactoredConstraint, precision
from .geometry import Copies, Geometry, Halfspaces, all_entries
from .solvers import LinearSystem, Planes


def linear_system(kind: str, A: Any, b: Any, *, allow_infinite: bool = False) -> dict[str, Tensor]:
    """Return a user's `A` and `b` as a matrix `[m, d]` and a vector `[m]`."""
    A = torch.atleast_2d(real_tensor("A", A, ndim=(1, 2)))
    b = real_tensor("b", b, ndim=(0, 1), allow_infinite=allow_infinite)
    if A.numel() == 0:
        raise ValueError(f"{kind}: A has shape {tuple(A.shape)}. Give at least one row and one column.")
    if b.ndim == 1 and len(b) != len(A):
        raise ValueError(f"{kind}: A has {len(A)} rows, but b has length {len(b)}. Give one for each row.")
    return {"A": A, "b": b.expand(len(A)).clone()}


class _Flat(NamedTuple):
    """The solutions of `planes`: `anchor` plus whatever is orthogonal to the rows of `basis`."""

    planes: Planes
    basis: Tensor  # [rank, d], orthonormal
    anchor: Tensor  # [d], the solution nearest to the origin
    condition: float


class LinearConstraint(FactoredConstraint[Any]):
    """A set that is written as rows. Its factors hold them as `planes`."""

    A: Tensor  # `Halfspace` has its one row as `a`
    b: Tensor

    def _system(self) -> LinearSystem:
        raise NotImplementedError

    def _geometry(self, near: Tensor) -> Geometry:
        return self._system().solve()

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        planes = self._factors(x).planes
        return (planes.excess(x) <= planes.allowance(x, dtype)).all(-1)

    def _check_size(self, d: int) -> None:
        check_entries(self, f"A has {self.A.shape[1]} columns", self.A.shape[1], d)


class _FlatConstraint(LinearConstraint):
    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        _, basis, anchor, _ = self._factors(x)
        for _ in range(2):  # the second pass removes the rounding that a far point leaves
            x = x - (x @ basis.mT) @ basis
        y = x + anchor
        # If it is still outside, x lay straight above the anchor and the rest is rounding.
        return torch.where(self._inside(rounded(y, dtype), dtype).unsqueeze(-1), y, anchor)


class Halfspace(_FlatConstraint):
    """The set a . x <= b, with P(x) = x - a max(0, a . x - b) / |a|^2. It costs O(d).

    Args:
        a: a vector `[d]` that is not zero.
        b: a number.

    Examples:
        >>> Halfspace([1.0, 1.0], 1.0).project(torch.tensor([2.0, 5.0]))
        tensor([-1.,  2.])
    """

    a: Tensor

    def __init__(self, a: Any, b: float) -> None:
        super().__init__()
        self._register_exactly(a=real_tensor("a", a, ndim=(1,)), b=real_tensor("b", b, ndim=(0, 1)))

    def _factorize(self) -> _Flat:
        a = self._exact("a")
        b = real("b", self._exact("b"))
        if not a.any():
            raise ValueError("Halfspace: a is zero, so there is no wall. Give the wall's normal.")
        plane = Planes.of(a.unsqueeze(0), a.new_tensor([b]))
        return _Flat(plane, plane.normals, plane.offsets @ plane.normals, 1.0)

    def _system(self) -> LinearSystem:
        return LinearSystem.of_rows(self._exact("a").unsqueeze(0), self._exact("b").reshape(1))

    def _check_size(self, d: int) -> None:
        check_entries(self, f"a has length {len(self.a)}", len(self.a), d)


class Affine(_FlatConstraint):
    """The set A x = b, with P(x) = x - pinv(A) (A x - b). It costs O(m d), after one SVD.

    Rows may be redundant and of any scale. Rows that are dependent up to rounding count as dependent.

    Args:
        A: a matrix `[m, d]`, or a vector `[d]` for one equation.
        b: a vector `[m]` or a scalar.

    Examples:
        >>> Affine([[1.0, 1.0], [2.0, 2.0]], [3.0, 6.0]).project(torch.tensor([0.0, 1.0]))
        tensor([1., 2.])
    """

    _states_equalities = True

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__()
        self._register_exactly(**linear_system("Affine", A, b))

    def _factorize(self) -> _Flat:
        A = self._exact("A")
        b = self._exact("b")
        planes = Planes.of(A, b)
        left, values, basis = torch.linalg.svd(planes.normals, full_matrices=False)
        noise = max(precision(A) * math.sqrt(len(A)), 4 * eps(A) * max(A.shape) * float(values[0]))
        rank = int((values > noise).sum())
        left = left[:, :rank]
        values = values[:rank]
        basis = basis[:rank]

        anchor = torch.zeros_like(A[0])
        for _ in range(2):  # least squares, and one step of iterative refinement
            anchor = anchor + ((planes.offsets - planes.normals @ anchor) @ left / values) @ basis
        misfit = (planes.normals @ anchor - planes.offsets).abs()
        if misfit.max() > max(32 * precision(A, b), 1e-11) * length(anchor):
            row = int(misfit.argmax())
            raise ValueError(
                f"Affine is empty: the equations contradict each other. The best fit gives "
                f"{float(A[row] @ anchor):.9g} in row {row}, where b is {float(b[row]):.9g}. Correct or "
                "remove that row."
            )
        if rank < len(A):  # make the redundant rows agree exactly
            consistent = planes.normals @ basis.mT @ basis
            planes = Planes.of(consistent, consistent @ anchor)
        planes = planes._replace(oblique=torch.ones_like(b))
        condition = float(values[0] / values[-1]) if rank else 1.0
        return _Flat(planes, basis, anchor, condition)

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        planes, basis, anchor, condition = self._factors(x)
        on_each = (planes.excess(x).abs() <= planes.allowance(x, dtype)).all(-1)
        # Near two planes that are almost parallel is not yet near the line where they meet.
        tolerance = (slack(x, dtype) + 256 * condition * eps(x)) * length(x)
        return on_each & (length((x - anchor) @ basis.mT) <= tolerance).squeeze(-1)

    def _system(self) -> LinearSystem:
        A = self._exact("A")
        b = self._exact("b")
        far = torch.full_like(A[0], math.inf)
        return LinearSystem(-far, far, (), [Copies(Halfspaces(A, b), all_entries(len(far)))], precision(A, b))
