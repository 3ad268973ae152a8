"""Conversion of users' arguments, with errors that name the argument, the value and the remedy."""

import math
import numbers
import operator
import reprlib
from typing import Any

import torch
from torch import Tensor

_Bound = float | None


def real(
    name: str, value: Any, *, above: _Bound = None, at_least: _Bound = None, below: _Bound = None
) -> float:
    """Return `value` as a finite float within the given bounds."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {reprlib.repr(value)}.")
    number = float(value)
    comparisons = [(">", operator.gt, above), (">=", operator.ge, at_least), ("<", operator.lt, below)]
    bounds = [(symbol, holds, bound) for symbol, holds, bound in comparisons if bound is not None]
    if not math.isfinite(number) or not all(holds(number, bound) for _, holds, bound in bounds):
        wanted = "".join(f" and {symbol} {bound:g}" for symbol, _, bound in bounds)
        raise ValueError(f"{name} must be finite{wanted}, got {value!r}.")
    return number


def integer(name: str, value: Any, *, at_least: int | None = None) -> int:
    """Return `value` as an int that is no smaller than `at_least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {reprlib.repr(value)}.")
    if at_least is not None and int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}.")
    return int(value)


def real_tensor(name: str, value: Any, *, ndim: tuple[int, ...] = (), allow_infinite: bool = False) -> Tensor:
    """Return a float64 CPU copy of a number, list, array or tensor with one of `ndim` dimensions, or any."""
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu()
        elif hasattr(value, "__array__"):
            value = value.__array__().copy()  # torch refuses negative strides
        given = torch.as_tensor(value, device="cpu")
        tensor = None if given.is_complex() else torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        tensor = None
    if tensor is None:
        got = reprlib.repr(value)
        raise TypeError(f"{name} must hold real numbers (a number, list, array or tensor), got {got}.")
    if ndim and tensor.ndim not in ndim:
        wanted = " or ".join(("a scalar", "a vector", "a matrix")[n] for n in ndim)
        remedy = " Flatten it with .reshape(-1)." if tensor.ndim > max(ndim) == 1 else ""
        raise ValueError(f"{name} must be {wanted}, got shape {tuple(tensor.shape)}.{remedy}")
    bad = tensor.isnan() if allow_infinite else ~tensor.isfinite()
    if bad.any():
        wanted = "free of NaN" if allow_infinite else "finite"
        raise ValueError(f"{name} must be {wanted}, but it holds {tensor[bad][0].item()}.")
    return tensor.clone(memory_format=torch.contiguous_format)
