"""Any constant skew-symmetric matrix."""

from typing import Any

import torch
from torch import Tensor

from .._linalg import as_symmetric
from .._warnings import warn
from ._base import BuiltinSkew

_LARGEST_QUICK_D = 4096  # up to here, the singular values take seconds; their cost grows as d^3


class Dense(BuiltinSkew):
    """J v = matrix @ v, for a constant skew-symmetric matrix `[d, d]`. It costs O(d^2) a step.

    Finding its norm costs O(d^3), once. Beyond d = 4096 that can take minutes, and it warns first.

    Examples:
        >>> Dense([[0.0, 0.5], [-0.5, 0.0]])(torch.zeros(2), torch.tensor([2.0, 4.0]))
        tensor([ 2., -1.])
    """

    matrix: Tensor
    _numbers = ("_norm",)

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self.register_buffer("matrix", as_symmetric("matrix", matrix, None, sign=-1))
        self._norm = _operator_norm(self.matrix)

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        self._check_size(v.shape[-1])
        return v @ self.matrix.to(v).T

    def norm_bound(self, d: int) -> float:
        return self._norm

    def extra_repr(self) -> str:
        return f"d={len(self.matrix)}, norm={self._norm:g}"

    def _check_size(self, d: int) -> None:
        if len(self.matrix) != d:
            raise ValueError(
                f"Dense: matrix has shape {tuple(self.matrix.shape)}, but x has {d} entries. "
                f"Give a {d} x {d} matrix."
            )

    @classmethod
    def _blank(cls, state: dict[str, Any]) -> "Dense":
        return cls(torch.zeros(state["matrix"].shape, device="cpu"))


def _operator_norm(matrix: Tensor) -> float:
    if not matrix.any():  # as in the blank that a checkpoint is loaded into
        return 0.0
    d = len(matrix)
    if d > _LARGEST_QUICK_D:
        warn(
            f"Dense: matrix is {d:,} x {d:,}. Its norm takes O(d^3) to find, which can be minutes or hours, "
            f"and each step then reads all {d * d:,} entries. Use skews.Paired for a matrix of low rank, or "
            "a pattern such as skews.Circulant."
        )
    return float(torch.linalg.matrix_norm(matrix, 2))
