"""What the built-in sets share: wide arithmetic, rounding slack, and no work for points inside."""

import contextlib
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._norms import wide_dtype
from ._base import Constraint


def widen(x: Tensor) -> Tensor:
    """Return x in float64, where the device has it."""
    return x.to(wide_dtype(x.device))


def slack(x: Tensor, dtype: torch.dtype) -> float:
    """Return the relative error of a point that was computed in x's dtype and then rounded to `dtype`."""
    return 4 * torch.finfo(dtype).eps + 16 * eps(x)


def eps(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return a . b over the last axis as `[..., 1]`."""
    return (a * b).sum(-1, keepdim=True)


def length(x: Tensor) -> Tensor:
    """Return |x| over the last axis as `[..., 1]`."""
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def largest(x: Tensor) -> Tensor:
    """Return max |x_i| over the last axis as `[..., 1]`."""
    return x.abs().amax(-1, keepdim=True)


def rounded(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the values that x has once it is stored in `dtype`."""
    return x.to(dtype).to(x.dtype)


def indices(mask: Tensor) -> Tensor:
    """Return the rows where a mask `[n]` or `[n, 1]` holds."""
    return mask.reshape(-1).nonzero().squeeze(-1)


def can_branch(x: Tensor) -> bool:
    """Return whether Python can read x's values without waiting for a device or breaking a graph."""
    return type(x) is Tensor and x.device.type == "cpu" and not torch.compiler.is_compiling()


def has_values(x: Tensor) -> bool:
    """Return whether Python can read x's values, if need be by waiting for a device."""
    if torch.compiler.is_compiling() or (x.is_cuda and torch.cuda.is_current_stream_capturing()):
        return False
    return x.untyped_storage().device.type != "meta"  # a fake tensor's storage is there too


def scalar(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def finite_rows(x: Tensor) -> Tensor:
    return (x * 0).sum(-1) == 0  # several times faster than isfinite().all(-1)


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Return a context with no autocast on x's device."""
    kind = x.device.type
    lowered = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if lowered else contextlib.nullcontext()


class BuiltinConstraint(Constraint):
    """A set that is written for a wide matrix of points `[n, d]`.

    `dtype` is that of the caller's points, and decides how much rounding a point inside may carry. A point
    that is not finite is outside, and `project` returns it as it is.
    """

    # An iterative solver reads values anyway, so on every device it gets only the points outside.
    _iterative: ClassVar[bool] = False
    # Where the projection costs far more than the test, skipping it repays one wait for the device.
    _costly: ClassVar[bool] = False

    def project(self, x: Tensor) -> Tensor:
        check_points(self, x)
        with full_precision(x):
            nearest = self._shortcut(x)
            if nearest is not None:
                return nearest
            rows = x.reshape(-1, x.shape[-1])
            wide = widen(rows.detach() if self._iterative else rows)
            finite = finite_rows(rows)
            outside = finite & ~self._inside(wide, x.dtype)
            if self._iterative or can_branch(rows) or (self._costly and has_values(rows)):
                index = indices(outside)
                if not len(index):
                    return x.clone()
                nearest = self._nearest(wide.index_select(0, index), x.dtype)
                return rows.index_copy(0, index, nearest.to(x.dtype)).reshape(x.shape)
            # With no value to branch on, every point is projected, and those inside are put back.
            nearest = self._nearest(wide.where(finite.unsqueeze(-1), 0.0), x.dtype)
            return torch.where(outside.unsqueeze(-1), nearest.to(x.dtype), rows).reshape(x.shape)

    def contains(self, x: Tensor) -> Tensor:
        check_points(self, x)
        rows = x.reshape(-1, x.shape[-1])
        with full_precision(x):
            return (finite_rows(rows) & self._inside(widen(rows), x.dtype)).reshape(x.shape[:-1])

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return whether each point is in the set, `[n, d] -> [n]`. It must not raise on NaN."""
        raise NotImplementedError

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the projections of finite points. They must still be inside once rounded to `dtype`."""
        raise NotImplementedError

    def _shortcut(self, x: Tensor) -> Tensor | None:
        """Return P(x) for the caller's own points `[..., d]` if a quicker way serves them, or else None."""
        return None


def check_entries(constraint: Constraint, reason: str, wanted: int, d: int) -> None:
    if d != wanted:
        raise ValueError(
            f"{type(constraint).__name__}: {reason}, so x must have {wanted} entries, but it has {d}. x is "
            "the group's trainable tensors, flattened in order; give other tensors a group of their own."
        )


def check_points(constraint: Constraint, x: Tensor) -> None:
    """Raise unless x is a floating-point tensor `[..., d]` of a size that fits the set."""
    kind = type(constraint).__name__
    if not isinstance(x, Tensor) or not x.is_floating_point():
        raise TypeError(
            f"{kind}: x must be a floating-point tensor, got "
            f"{x.dtype if isinstance(x, Tensor) else type(x).__name__}. "
            "Convert it with torch.as_tensor(x, dtype=torch.float64)."
        )
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(f"{kind}: x must have shape [..., d] with d >= 1, got {tuple(x.shape)}.")
    constraint._check_size(x.shape[-1])
