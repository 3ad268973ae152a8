"""The rising maps from a regression's target y to the scale z on which its noise is normal.

A fixed map takes y to u, of mean 0 and sd 1 and with no long tail. A learnt one takes u to z.
"""

import itertools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import ndtr
from torch import Tensor

from ._rows import Marginal

KNOTS = 9
_OUTER_KNOT = 2.0  # the knots are at the quantiles of evenly spaced normal scores, up to this one
_CENTRES = (0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0)  # the quantiles that are tried
_WIDTHS = 16
_MOST_FITTED = 2000  # values that choose the centre and the width
_SMALLEST_SPREAD = 1e-6  # of a constant target, relative to its size
_SLOPE_SD = 0.4  # the change of the log slope at a knot, for each unit of its weight


class Standardizer:
    """u = (asinh((y - centre) / width) - mean) / sd: Johnson's S_U, which spans the identity and the log.

    Beyond the training targets it goes on along its tangent. Its inverse would else grow exponentially both
    ways, and the tails of one uncertain row could give it any mean.

    Attributes:
        resolution: the usual gap between neighbouring values, to which y seems to have been rounded.
        knots: `[k]`, in u.
    """

    def __init__(self, y: NDArray[np.float64], weights: NDArray[np.float64]) -> None:
        marginal = Marginal.of(y, weights)
        self.resolution = _resolution(marginal)
        self.lowest = float(marginal.values[0] - self.resolution / 2)
        self.highest = float(marginal.values[-1] + self.resolution / 2)
        values = _unrounded(marginal, self.resolution)
        self.centre, self.width = _most_normal(values)
        bent = np.arcsinh((values - self.centre) / self.width)
        self.mean = float(bent.mean())
        self.sd = float(bent.std())
        levels = ndtr(np.linspace(-_OUTER_KNOT, _OUTER_KNOT, KNOTS))
        self.knots = self(torch.from_numpy(np.unique(np.quantile(values, levels))))

    def __call__(self, y: Tensor) -> Tensor:
        within = y.clamp(self.lowest, self.highest)
        u = (torch.asinh((within - self.centre) / self.width) - self.mean) / self.sd
        return u + (y - within) * self.slope(within)

    def slope(self, y: Tensor) -> Tensor:
        offset = y.clamp(self.lowest, self.highest) - self.centre
        return 1 / (self.sd * torch.hypot(offset, y.new_tensor(self.width)))

    def inverse(self, u: Tensor) -> Tensor:
        ends = u.new_tensor([self.lowest, self.highest])
        within = u.clamp(*self(ends))
        y = torch.sinh(within * self.sd + self.mean) * self.width + self.centre
        return y + (u - within) / self.slope(y)


def _resolution(marginal: Marginal) -> float:
    """Return the median, over the rows, of the gap to the nearest other value.

    The commonest value is left out. It may be a point mass, such as the zeros among claims.
    """
    if len(marginal.values) == 1:
        return _SMALLEST_SPREAD * (abs(marginal.mean) or 1.0)
    gaps = np.diff(marginal.values, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    order = np.argsort(nearest)
    order = order[order != marginal.shares.argmax()]
    totals = marginal.shares[order].cumsum()
    return float(nearest[order][np.searchsorted(totals, totals[-1] / 2)])


def _unrounded(marginal: Marginal, resolution: float) -> NDArray[np.float64]:
    """Return evenly spaced quantiles, with each value's share spread over its interval of rounding."""
    levels = (np.arange(_MOST_FITTED) + 0.5) / _MOST_FITTED
    index = np.searchsorted(marginal.shares.cumsum()[:-1], levels)
    within = (levels - marginal.ranks[index]) / marginal.shares[index]
    return marginal.values[index] + resolution * within


def _most_normal(values: NDArray[np.float64]) -> tuple[float, float]:
    """Return the centre and the width, of a grid, under which the values are likeliest to be normal."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    widths = np.geomspace((upper - lower) / 100, 10 * np.ptp(values), _WIDTHS)

    def log_likelihood(pair: tuple[float, float]) -> float:
        centre, width = pair
        bent = np.arcsinh((values - centre) / width)
        return -math.log(bent.std()) - np.log(np.hypot(values - centre, width)).mean()

    centres = np.quantile(values, _CENTRES).tolist()
    if 0 < values.min() < np.ptp(values):  # the plain logarithm may suit
        centres.append(0.0)
    return max(itertools.product(centres, widths.tolist()), key=log_likelihood)


class Warp:
    """z = g(u), linear between the knots, in each draw (as in Snelson, Rasmussen and Ghahramani, 2003).

    g(0) = 0, and the slopes' geometric mean is 1. `bends` is `[draws, k]`, and the points are `[draws, n]`.
    """

    def __init__(self, knots: Tensor, bends: Tensor) -> None:
        self.knots = knots
        log_slopes = torch.nn.functional.pad(_SLOPE_SD * bends, (1, 0)).cumsum(1)
        self.log_slopes = log_slopes - log_slopes.mean(1, keepdim=True)
        self.slopes = self.log_slopes.exp()
        changes = self.slopes.diff()
        at_zero = (changes * knots.clamp(max=0)).sum(1, keepdim=True)
        self.intercepts = at_zero - torch.nn.functional.pad(changes * knots, (1, 0)).cumsum(1)

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return z and log dz/du."""
        piece = torch.bucketize(u, self.knots).expand(len(self.slopes), -1)
        z = self.intercepts.gather(1, piece) + self.slopes.gather(1, piece) * u
        return z, self.log_slopes.gather(1, piece)

    def inverse(self, z: Tensor) -> Tensor:
        at_knots = self.intercepts[:, 1:] + self.slopes[:, 1:] * self.knots
        piece = torch.searchsorted(at_knots, z.contiguous())
        return (z - self.intercepts.gather(1, piece)) / self.slopes.gather(1, piece)
