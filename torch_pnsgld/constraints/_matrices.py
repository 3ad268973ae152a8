"""Sets of matrices. x holds the entries row by row."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import integer, real
from ._base import SizedConstraint
from ._builtin import BuiltinConstraint, check_entries, eps, has_values, largest, length, scalar, slack, widen
from ._simplex import onto_simplex
from .geometry import Equalities, Geometry, LevelSet, MatrixInequality, host_vector

_LARGE_SIDE = 64
_GRAM_ROUNDINGS = 8
_FARTHEST = 2.0  # radii. The Gram matrix's rounding grows as the square of this


class _MatrixConstraint(BuiltinConstraint, SizedConstraint):
    shape: tuple[int, ...]
    _sizes_name = "shape"
    _costly = True

    def _matrices(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.shape[0], -1))

    def _matrix_slack(self, x: Tensor, dtype: torch.dtype) -> float:
        """Return `slack` plus the relative error of a factorisation."""
        return slack(x, dtype) + 4 * eps(x) * (self.shape[0] + math.prod(self.shape[1:]))

    def _check_size(self, d: int) -> None:
        check_entries(self, f"the matrix has shape {self.shape}", math.prod(self.shape), d)


def _exceeds(matrices: Tensor, floor: Tensor) -> Tensor:
    """Return whether all eigenvalues are above `floor`, `[n, 1]`. Cholesky says so without finding them."""
    shifted = matrices - torch.diag_embed(floor.expand(matrices.shape[:-1]))
    factor, failures = torch.linalg.cholesky_ex(shifted)
    return (failures == 0) & factor[:, -1, -1].isfinite()


def _has_exact_products(x: Tensor) -> bool:
    """A script may have let torch multiply float32 matrices in fewer bits, as is usual on a GPU."""
    try:
        return x.is_cpu and torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it was set for each backend
        return False


class _SingularValueBall(_MatrixConstraint):
    radius: Tensor

    def __init__(self, radius: float, shape: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("radius", scalar(real("radius", radius, above=0)))
        if not isinstance(shape, Sequence) or len(shape) < 2:
            raise ValueError(f"shape must be (rows, columns), such as a layer's weight.shape, got {shape!r}.")
        self.shape = tuple(integer("Each entry of shape", size, at_least=1) for size in shape)

    def project_tangent(self, vectors: Tensor) -> Tensor:
        return vectors

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        left, values, right = torch.linalg.svd(self._matrices(x), full_matrices=False)
        return ((left * self._shrink(values).unsqueeze(1)) @ right).flatten(1)

    def _shrink(self, values: Tensor) -> Tensor:
        raise NotImplementedError


class SpectralBall(_SingularValueBall):
    """The matrices whose largest singular value is at most `radius`. P(U S V') = U min(S, radius) V'.

    It costs O(r c min(r, c)) for r rows and c columns. In float32, a matrix with 64 or more of each takes a
    quicker way, which leaves its singular values up to 1e-6 sqrt(min(r, c)) of the radius short of it.

    Args:
        radius: a positive number.
        shape: `(rows, columns)`. Further axes, as in a convolution's weight, are flattened into the columns.

    Examples:
        >>> SpectralBall(1.0, (2, 2)).project(torch.tensor([3.0, 0.0, 0.0, 0.5]))
        tensor([1.0000, 0.0000, 0.0000, 0.5000])
    """

    def _shortcut(self, x: Tensor) -> Tensor | None:
        shorter = min(self.shape[0], math.prod(self.shape[1:]))
        if x.dtype != torch.float32 or shorter < _LARGE_SIDE or x.requires_grad or not has_values(x):
            return None
        nearest = self._by_gram(self._matrices(x.reshape(-1, x.shape[-1])))
        return None if nearest is None else nearest.reshape(x.shape)

    def _by_gram(self, matrices: Tensor) -> Tensor | None:
        """Project by the eigenvectors of X X', and by none if a bound shows that X is inside.

        Singular values end short of the radius by the rounding of this. It returns None where that rounding
        could decide whether a matrix is inside, and for one that is far away.
        """
        if matrices.shape[1] > matrices.shape[2]:
            nearest = self._by_gram(matrices.mT)
            return None if nearest is None else nearest.mT
        radius = float(self.radius)
        rounding = _GRAM_ROUNDINGS * eps(matrices) * math.sqrt(matrices.shape[1])
        if torch.linalg.matrix_norm(matrices).max() < radius * (1 - rounding):
            return matrices.clone()

        if not _has_exact_products(matrices):
            matrices = widen(matrices)
        gram = (matrices @ matrices.mT).div_(radius**2)
        size = torch.linalg.matrix_norm(gram).max()
        if not size.isfinite():
            return None
        if size < 1 - rounding or _exceeds(-gram, gram.new_tensor(rounding - 1)).all():
            return matrices.to(torch.float32, copy=True)

        squares, vectors = torch.linalg.eigh(gram)  # of the singular values over the radius, ascending
        top = squares[:, -1:]
        if ((top - 1).abs() < rounding).any() or top.max() > _FARTHEST**2:
            return None

        # P(X) = X - U diag(cuts) U' X, where a singular value s loses the share 1 - radius / s.
        shares_kept = (1 - rounding) * squares.clamp(min=0).rsqrt()
        cuts = (1 - shares_kept).clamp_(min=0).where(top > 1, 0)
        count = max(1, int((cuts > 0).sum(1).max()))
        leading = vectors[..., -count:]
        return matrices.baddbmm(leading * cuts[:, None, -count:], leading.mT @ matrices, alpha=-1).float()

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        scaled = x / self.radius.to(x)
        matrices = self._matrices(scaled)
        gram = matrices @ matrices.mT if matrices.shape[1] <= matrices.shape[2] else matrices.mT @ matrices
        size = length(scaled).clamp(max=math.sqrt(gram.shape[-1]))
        limit = 1 + self._matrix_slack(x, dtype) * (1 + size / 8)
        return _exceeds(-gram, -limit.square())

    def _shrink(self, values: Tensor) -> Tensor:
        return values.minimum(self.radius.to(values))

    def _geometry(self, near: Tensor) -> Geometry:
        rows = self.shape[0]

        def dilation(x: Tensor) -> Tensor:
            """Return [[0, X], [X', 0]], whose eigenvalues are plus and minus the singular values."""
            corner = torch.nn.functional.pad(self._matrices(x), (rows, 0, 0, len(near) // rows))
            return corner + corner.mT

        def adjoint(u: Tensor) -> Tensor:
            return (u[:, :rows, None] * u[:, None, rows:]).flatten(1)

        return Geometry.of(host_vector(None, near), MatrixInequality(float(self.radius), dilation, adjoint))


class NuclearBall(_SingularValueBall):
    """The matrices whose singular values sum to at most `radius`. P(U S V') = U max(S - theta, 0) V'.

    It costs O(r c min(r, c)) for r rows and c columns.

    Args:
        radius: a positive number.
        shape: `(rows, columns)`. Further axes, as in a convolution's weight, are flattened into the columns.

    Examples:
        >>> NuclearBall(2.0, (2, 2)).project(torch.tensor([3.0, 0.0, 0.0, 2.0]))
        tensor([1.5000, 0.0000, 0.0000, 0.5000])
    """

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        values = torch.linalg.svdvals(self._matrices(x.nan_to_num(0.0, 0.0, 0.0)))
        rounding = self._matrix_slack(x, dtype) * (1 + math.sqrt(values.shape[-1]) / 8)
        return values.sum(-1) <= self.radius.to(x) * (1 + rounding)

    def _shrink(self, values: Tensor) -> Tensor:
        return onto_simplex(values, self.radius.to(values))

    def _geometry(self, near: Tensor) -> Geometry:
        radius = float(self.radius)

        def excess(x: Tensor) -> tuple[Tensor, Tensor]:
            left, values, right = torch.linalg.svd(self._matrices(x), full_matrices=False)
            return values.sum(-1) - radius, (left @ right).flatten(1)

        return Geometry.of(host_vector(None, near), LevelSet(excess))


class PositiveSemidefinite(_MatrixConstraint):
    """The symmetric matrices with no negative eigenvalue. It costs O(size^3).

    P(X) = V max(L, 0) V', where V L V' = (X + X') / 2. x holds all size^2 entries, so symmetry is an
    equality: read the draws with `feasible("reflect")`.

    Args:
        size: the number of rows, and of columns.

    Examples:
        >>> PositiveSemidefinite(2).project(torch.tensor([1.0, 3.0, 3.0, 1.0]))
        tensor([2., 2., 2., 2.])
    """

    _states_equalities = True

    def __init__(self, size: int) -> None:
        super().__init__()
        self.shape = (integer("size", size, at_least=1),) * 2

    @property
    def size(self) -> int:
        """The number of rows, and of columns."""
        return self.shape[0]

    def project_tangent(self, vectors: Tensor) -> Tensor:
        matrices = self._matrices(vectors)
        return ((matrices + matrices.mT) / 2).flatten(-2)

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        scaled = x / largest(x).clamp(min=torch.finfo(x.dtype).tiny)
        matrices = self._matrices(scaled)
        rounding = self._matrix_slack(x, dtype)
        symmetric = largest((matrices - matrices.mT).flatten(1)).squeeze(-1) <= rounding
        signs_hold = self._matrices(x).diagonal(dim1=1, dim2=2).amin(-1) >= 0
        return symmetric & signs_hold & _exceeds(matrices, -rounding * (1 + length(scaled) / 8))

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        matrices = self._matrices(x) / 2
        values, vectors = torch.linalg.eigh(matrices + matrices.mT)
        halves = (vectors * (values.clamp(min=0) / 2).unsqueeze(1)) @ vectors.mT
        return (halves + halves.mT).flatten(1)

    def _geometry(self, near: Tensor) -> Geometry:
        identity = torch.eye(self.size, dtype=torch.float64, device="cpu").flatten()

        def matrix(x: Tensor) -> Tensor:
            return self._matrices(x).clone()

        def adjoint(u: Tensor) -> Tensor:
            return (u.unsqueeze(2) * u.unsqueeze(1)).flatten(1)

        wall = MatrixInequality(0.0, matrix, adjoint)
        i, j = torch.triu_indices(self.size, self.size, 1, device="cpu")
        pairs = torch.stack([i * self.size + j, j * self.size + i], 1)
        symmetry = Equalities.of(identity.new_tensor([[1.0, -1.0]]), identity.new_zeros(1), pairs)
        return dataclasses.replace(Geometry.of(identity, wall), equalities=[symmetry] if len(pairs) else [])
