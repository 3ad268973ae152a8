"""Sets of matrices. x holds the entries row by row."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import integer, real
from ._base import SizedConstraint
from ._builtin import BuiltinConstraint, check_entries, eps, largest, length, scalar, slack
from ._simplex import onto_simplex
from .geometry import Equalities, Geometry, LevelSet, MatrixInequality, host_vector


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


class _SingularValueBall(_MatrixConstraint):
    radius: Tensor

    def __init__(self, radius: float, shape: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("radius", scalar(real("radius", radius, above=0)))
        if not isinstance(shape, Sequence) or len(shape) < 2:
            raise ValueError(f"shape must be (rows, columns), such as a layer's weight.shape, got {shape!r}.")
        self.shape = tuple(integer("Each entry of shape", size, at_least=1) for size in shape)

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        left, values, right = torch.linalg.svd(self._matrices(x), full_matrices=False)
        return ((left * self._shrink(values).unsqueeze(1)) @ right).flatten(1)

    def _shrink(self, values: Tensor) -> Tensor:
        raise NotImplementedError


class SpectralBall(_SingularValueBall):
    """The matrices whose largest singular value is at most `radius`. P(U S V') = U min(S, radius) V'.

    It costs O(r c min(r, c)) for r rows and c columns.

    Args:
        radius: a positive number.
        shape: `(rows, columns)`. Further axes, as in a convolution's weight, are flattened into the columns.

    Examples:
        >>> SpectralBall(1.0, (2, 2)).project(torch.tensor([3.0, 0.0, 0.0, 0.5]))
        tensor([1.0000, 0.0000, 0.0000, 0.5000])
    """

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

    def __init__(self, size: int) -> None:
        super().__init__()
        self.shape = (integer("size", size, at_least=1),) * 2

    @property
    def size(self) -> int:
        """The number of rows, and of columns."""
        return self.shape[0]

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        scaled = x / largest(x).clamp(min=torch.finfo(x.dtype).tiny)
        matrices, rounding = self._matrices(scaled), self._matrix_slack(x, dtype)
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
        wall = MatrixInequality(
            0.0, lambda x: self._matrices(x).clone(), lambda u: (u.unsqueeze(2) * u.unsqueeze(1)).flatten(1)
        )
        i, j = torch.triu_indices(self.size, self.size, 1, device="cpu")
        pairs = torch.stack([i * self.size + j, j * self.size + i], 1)
        symmetry = Equalities.of(identity.new_tensor([[1.0, -1.0]]), identity.new_zeros(1), pairs)
        return dataclasses.replace(Geometry.of(identity, wall), equalities=[symmetry] if len(pairs) else [])
