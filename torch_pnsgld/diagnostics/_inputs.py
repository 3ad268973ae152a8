"""Reading tensors, arrays and lists alike."""

from typing import Any

import torch
from torch import Tensor


def as_float64(name: str, value: Any) -> Tensor:
    """Return `value` in float64 on the CPU."""
    try:
        if not isinstance(value, Tensor):
            value = value.__array__().copy() if hasattr(value, "__array__") else value
            value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got a {type(value).__name__}."
        ) from error
    tensor = value.detach().cpu().double()
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but it holds {tensor[~tensor.isfinite()][0].item()}.")
    return tensor
