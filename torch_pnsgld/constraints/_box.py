"""Bounds on each coordinate."""

import math
from typing import Any

import torch
from torch import Tensor

from ._base import Constraint
from ._forms import BoxForm
from .geometry import Geometry, host_vector, on_host
from .maps import clamp


class Box(Constraint):
    """The set lower <= x <= upper, with P(x) = clamp(x, lower, upper).

    Args:
        lower, upper: a scalar, a vector `[d]`, or a sequence of tensors shaped like the group's. `None` and
            infinite entries leave a side open.

    Examples:
        >>> Box(0.0, [1.0, 2.0]).project(torch.tensor([-1.0, 3.0]))
        tensor([0., 2.])
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        low = self._vector("lower", -math.inf if lower is None else lower, allow_infinite=True)
        high = self._vector("upper", math.inf if upper is None else upper, allow_infinite=True)
        if low.ndim == high.ndim == 1 and len(low) != len(high):
            raise ValueError(f"Box: lower has length {len(low)} and upper {len(high)}. Make them equal.")
        lows, highs = torch.broadcast_tensors(low.reshape(-1), high.reshape(-1))
        empty = (lows > highs) | (lows == math.inf) | (highs == -math.inf)
        if empty.any():
            entry = int(empty.nonzero()[0])
            raise ValueError(
                f"Box is empty: entry {entry} has lower={lows[entry].item()} and "
                f"upper={highs[entry].item()}. Give lower <= upper, with a finite value between them."
            )
        self.register_buffer("lower", low)
        self.register_buffer("upper", high)

    def project(self, x: Tensor) -> Tensor:
        self._check_size(x.shape[-1])
        return clamp(x, self.lower.to(x), self.upper.to(x))

    def contains(self, x: Tensor) -> Tensor:
        return ((self.project(x) == x) & x.isfinite()).all(-1)

    def closed_form(self) -> BoxForm:
        buffers = self._buffers  # read at each step, and attributes of a module are slow
        return BoxForm(buffers["lower"], buffers["upper"])  # type: ignore[arg-type]

    def _geometry(self, near: Tensor) -> Geometry:
        return Geometry.box(host_vector(self.lower, near), host_vector(self.upper, near), on_host(near))

    def _check_size(self, d: int) -> None:
        self._check_length("lower", self.lower, d)
        self._check_length("upper", self.upper, d)
