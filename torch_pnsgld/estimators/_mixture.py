"""The law of a new observation: the mixture, over the draws, of warped normal distributions."""

import math

import numpy as np
import torch
from torch import Tensor

from ._target import Standardizer, Warp

_NODES = 24
_HALVINGS = 48


class WarpedMixture:
    """In each draw, warp(standardizer(y)) ~ N(mean, scale^2). `mean` and `scale` are `[draws, n]`."""

    def __init__(self, mean: Tensor, scale: Tensor, warp: Warp, standardizer: Standardizer) -> None:
        self.mean = mean
        self.scale = scale
        self.warp = warp
        self.standardizer = standardizer

    def log_density(self, y: Tensor) -> Tensor:
        """`[n] -> [n]`."""
        z, log_slope = self.warp(self.standardizer(y))
        normal = torch.distributions.Normal(self.mean, self.scale, validate_args=False)
        mixed = (normal.log_prob(z) + log_slope).logsumexp(0) - math.log(len(z))
        return mixed + self.standardizer.slope(y).log()

    def quantile(self, level: float) -> Tensor:
        """Return `[n]`, by bisection between the least and the greatest of the draws' own quantiles."""
        score = float(torch.special.ndtri(torch.tensor(level, dtype=torch.float64, device="cpu")))
        low, high = self.warp.inverse(self.mean + score * self.scale).aminmax(dim=0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            z, _ = self.warp(middle)
            is_below = torch.special.ndtr((z - self.mean) / self.scale).mean(0) < level
            low = middle.where(is_below, low)
            high = high.where(is_below, middle)
        return self.standardizer.inverse((low + high) / 2)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return each draw's mean and variance of y, `[draws, n]`, by Gauss-Hermite quadrature.

        Every node rises with `mean`, so the result is monotone exactly, and not only to the rule's accuracy.
        """
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        median = self._target(self.mean)
        shift = torch.zeros_like(median)
        square = torch.zeros_like(median)
        for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
            deviation = self._target(self.mean + node * self.scale) - median
            shift.add_(deviation, alpha=weight)
            square.addcmul_(deviation, deviation, value=weight)
        return median + shift, square - shift.square()

    def _target(self, z: Tensor) -> Tensor:
        return self.standardizer.inverse(self.warp.inverse(z))
