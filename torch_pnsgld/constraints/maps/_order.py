"""The map onto rising sequences."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._norms import wide_dtype
from ._base import SmoothMap
from ._interval import IntervalMap


class OrderMap(SmoothMap):
    """Each rise of x is s softplus(z's rise / s), and x has z's mean."""

    def __init__(self, scale: Tensor) -> None:
        self._scale = scale

    def forward(self, z: Tensor) -> Tensor:
        rises = _rises(z)
        x = _with_rises(z, self._of_rises().forward(rises) - rises)
        return x.cummax(-1).values  # rounding must not undo the order

    def inverse(self, x: Tensor) -> Tensor:
        return self.pull_back(x, torch.zeros_like(x), x.new_zeros(()))[0]

    def log_jacobian(self, z: Tensor) -> Tensor:
        return self._of_rises().log_jacobian(_rises(z)).to(z.dtype)

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        rises = _rises(x)
        # Neighbours that have rounded to one value are no closer than that can show.
        resolved = rises.maximum(torch.finfo(x.dtype).eps * x[..., 1:].abs())
        wide = gradient.to(rises.dtype)
        mean = wide.mean(-1, keepdim=True)
        by_rise = (mean - wide).cumsum(-1)[..., :-1]
        free_rises, pulled = self._of_rises().pull_back(resolved, by_rise, weight)
        z = _with_rises(x, free_rises - rises)
        return z, (mean - pad(pulled, (1, 1)).diff()).to(x.dtype)

    def _of_rises(self) -> IntervalMap:
        scale = self._scale.to(wide_dtype(self._scale.device))
        return IntervalMap(scale.new_zeros(()), scale.new_full((), math.inf), scale)


def _rises(x: Tensor) -> Tensor:
    return x.to(wide_dtype(x.device)).diff()


def _with_rises(x: Tensor, changes: Tensor) -> Tensor:
    """Return x with its rises changed, and its mean kept."""
    shifts = pad(changes, (1, 0)).cumsum(-1)
    return (x + (shifts - shifts.mean(-1, keepdim=True))).to(x.dtype)
