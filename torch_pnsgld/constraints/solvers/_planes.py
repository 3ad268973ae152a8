"""Normalised planes, with an allowance for rounding."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._builtin import eps, largest, length, slack

MOST_CANCELLATION = 1e4  # multipliers beyond this many times the move mean faces almost parallel


class Planes(NamedTuple):
    """The planes `normals` x = `offsets`. Each normal has length 1, or is 0."""

    normals: Tensor  # [m, d]
    offsets: Tensor  # [m]
    magnitudes: Tensor  # |normals|
    oblique: Tensor  # [m]; 0 for a bound on one entry, so that x_i >= 0 is checked exactly

    @classmethod
    def of(cls, A: Tensor, b: Tensor) -> "Planes":
        for size in (largest, length):  # the first pass keeps squares from overflowing
            scale = size(A).where(size(A) > 0, 1.0)
            A = A / scale
            b = b / scale.squeeze(-1)
        return cls(A, b, A.abs(), (A.count_nonzero(-1) > 1).to(A))

    def excess(self, x: Tensor) -> Tensor:
        """Return the signed distance to each plane, `[n, d] -> [n, m]`."""
        return torch.addmm(self.offsets, x, self.normals.mT, beta=-1)

    def allowance(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return how much of that distance rounding can explain."""
        size = x.abs()
        leak = 64 * eps(x) * size.amax(-1, keepdim=True) * self.oblique
        return torch.addmm(leak, size, self.magnitudes.mT, alpha=slack(x, dtype) + 256 * eps(x))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the `lower` and `upper` that the inequalities on single entries give, each `[d]`."""
        on_axis = self.normals * (1 - self.oblique).unsqueeze(-1)
        limits = self.offsets.unsqueeze(-1) / on_axis + 0.0
        return limits.where(on_axis < 0, -math.inf).amax(0), limits.where(on_axis > 0, math.inf).amin(0)


def tolerance(planes: Planes, y: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    return planes.allowance(y, dtype) / 2 + noise_floor(x)


def noise_floor(x: Tensor) -> Tensor:
    """Return what a refined solve can leave in an entry of P(x) that should be 0."""
    return eps(x) ** 1.5 * largest(x)
