"""A Euclidean norm that stays accurate for long float32 vectors."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

_SHORT = 4096
_RUN = 256


def wide_dtype(device: torch.device) -> torch.dtype:
    """Return float64, where the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def norm(x: Tensor) -> Tensor:
    """Return |x| over the last axis as `[..., 1]`, in float64 where the device has it.

    torch's own float32 norm is off by up to 1e-3 at ten million entries, which would move a ball's wall
    by many steps. Long vectors are summed in short runs, because a float64 copy would triple their memory.
    """
    d = x.shape[-1]
    if d > _SHORT and x.dtype == torch.float32:
        whole = d - d % _RUN
        runs = vector_norm(x[..., :whole].unflatten(-1, (-1, _RUN)), dim=-1)
        x = torch.cat([runs, x[..., whole:]], dim=-1)
    return vector_norm(x, dim=-1, keepdim=True, dtype=wide_dtype(x.device))
