"""Rotations in a few planes, each of which lends a stiff direction's speed to a slow one."""

from typing import Any

import torch
from torch import Tensor

from .._checks import real, real_tensor
from .._linalg import as_positive_definite, matrix_power
from ..theory import tuned_coefficient
from ._base import BuiltinSkew
from ._paired_design import equalizer, planes


class Paired(BuiltinSkew):
    """J v = sum_i a_i (s_i (f_i . v) - f_i (s_i . v)), in O(k d) time and memory.

    With orthonormal vectors, J is [[0, a_i], [-a_i, 0]] in the plane (s_i, f_i), and its norm is max |a_i|.
    Other vectors are allowed, and `norm_bound` is exact for them too.

    Args:
        slow, fast: the vectors s_i and f_i as rows, `[k, d]`, or `[d]` for one plane.
        coefficients: the a_i, `[k]`, or one number for all planes.

    Examples:
        >>> Paired([1.0, 0.0, 0.0], [0.0, 0.0, 1.0], 2.0)(torch.zeros(3), torch.tensor([1.0, 2.0, 3.0]))
        tensor([ 6.,  0., -2.])
    """

    slow: Tensor
    fast: Tensor
    coefficients: Tensor
    _numbers = ("_norm",)

    def __init__(self, slow: Any, fast: Any, coefficients: Any) -> None:
        super().__init__()
        slow = torch.atleast_2d(real_tensor("slow", slow, ndim=(1, 2)))
        fast = torch.atleast_2d(real_tensor("fast", fast, ndim=(1, 2)))
        coefficients = real_tensor("coefficients", coefficients, ndim=(0, 1))
        if slow.shape != fast.shape or coefficients.shape not in ((), slow.shape[:1]) or not slow.shape[1]:
            raise ValueError(
                f"slow, fast and coefficients must be [k, d], [k, d] and [k], got {tuple(slow.shape)}, "
                f"{tuple(fast.shape)} and {tuple(coefficients.shape)}. Give each plane's vectors as rows."
            )
        self.register_buffer("slow", slow)
        self.register_buffer("fast", fast)
        self.register_buffer("coefficients", coefficients.expand(len(slow)).clone())
        self._norm = self._operator_norm()

    @classmethod
    def from_hessian(cls, hessian: Any, strength: float = 1.0) -> "Paired":
        """Pair the slowest eigenvector of H `[d, d]` with the stiffest, the next with the next, and so on.

        A plane with curvatures l and L gets a = `strength` (L - l) / (2 sqrt(l L)). At strength 1 both of its
        rates become (l + L) / 2. Use about 0.5 where the curvature varies over the posterior.

        Examples:
            >>> Paired.from_hessian([[1.0, 0.0], [0.0, 4.0]]).coefficients
            tensor([0.7500], dtype=torch.float64)
        """
        strength = real("strength", strength)
        values, vectors = torch.linalg.eigh(as_positive_definite("hessian", hessian))
        k = len(values) // 2
        coefficients = [strength * tuned_coefficient(values[i], values[-1 - i]) for i in range(k)]
        return cls(vectors.T[:k], vectors.T.flip(0)[:k], coefficients)

    @classmethod
    def equal_rates(cls, hessian: Any, strength: float = 1.0) -> "Paired":
        """Return `strength` times a J that gives each eigenvalue of (I + J) H the real part trace(H) / d.

        No J has a larger `theory.spectral_rate` (Lelievre, Nier and Pavliotis 2013). Use it when H `[d, d]`
        has fewer stiff directions than slow ones, so that `from_hessian` leaves a slow one without a partner.

        Examples:
            >>> hessian = torch.diag(torch.tensor([1.0, 1.0, 100.0], dtype=torch.float64))
            >>> rotated = Paired.equal_rates(hessian)(hessian, hessian).T
            >>> torch.linalg.eigvals(hessian + rotated).real
            tensor([34.0000, 34.0000, 34.0000], dtype=torch.float64)
        """
        strength = real("strength", strength)
        values, vectors = torch.linalg.eigh(as_positive_definite("hessian", hessian))
        # Equal eigenvalues would form a Jordan block, whose transient grows with d; the spacing splits them.
        slow, fast, coefficients = planes(equalizer(values, spacing=4 / len(values)))
        return cls(slow @ vectors.T, fast @ vectors.T, strength * coefficients)

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        self._check_size(v.shape[-1])
        slow = self.slow.to(v)
        fast = self.fast.to(v)
        coefficients = self.coefficients.to(v)
        along_fast = v @ fast.T * coefficients
        along_slow = v @ slow.T * coefficients
        return (along_fast @ slow).sub_(along_slow @ fast)

    def norm_bound(self, d: int) -> float:
        return self._norm

    def extra_repr(self) -> str:
        return f"planes={len(self.slow)}, d={self.slow.shape[1]}, norm={self._norm:g}"

    def _operator_norm(self) -> float:
        """J = W' K W for the 2k stacked rows W, so it has the norm of (W W')^1/2 K (W W')^1/2."""
        k = len(self.slow)
        if not k:
            return 0.0
        rows = (self.slow, self.fast)
        gram = torch.cat([torch.cat([a @ b.T for b in rows], dim=1) for a in rows])  # with no copy of W
        root = matrix_power(gram, 0.5)
        half = root[:, :k] * self.coefficients @ root[k:]
        return float(torch.linalg.matrix_norm(half - half.T, 2))

    def _check_size(self, d: int) -> None:
        if self.slow.shape[1] != d:
            raise ValueError(
                f"Paired: its vectors have length {self.slow.shape[1]}, but x has {d} entries. Give slow and "
                f"fast as [k, {d}], one row for each plane."
            )

    @classmethod
    def _blank(cls, state: dict[str, Any]) -> "Paired":
        zeros = torch.zeros(state["slow"].shape, device="cpu")
        return cls(zeros, zeros, 0.0)
