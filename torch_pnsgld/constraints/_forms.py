"""The sets whose projection needs at most one sum over x, as plain data.

Only these can be fused into a step, or spread over shards. A set gives its form by `Constraint._form()`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class BoxForm(NamedTuple):
    """lower <= x <= upper. Each bound is a scalar or a vector `[d]`."""

    lower: Tensor
    upper: Tensor


class BallForm(NamedTuple):
    """|x - center| <= radius. The center is None for the origin, a scalar or a vector `[d]`."""

    center: Tensor | None
    radius: Tensor


def padded_radius(radius: Any, center_length: Any, dtype: torch.dtype) -> Any:
    """A projected point must count as inside its ball, so that projecting it again changes no bit."""
    eps = torch.finfo(dtype).eps
    return radius * (1 + 4 * eps) + eps * center_length
