"""The prior's gradient, and the width of a local prior.

With `prior_sd=None`, the fit has no prior. At its end each tensor gets a normal one, centred on the fit:

    s = the root mean square by which the fit has moved the tensor, or at least 1 for a small tensor

Beside a wall, a large tensor's entry then has its sd cut to about half of its distance from the wall.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ._coefficients import Coefficients, Settings
from ._fusion import write

_NARROWEST_SD = 1e-6  # of a tensor that the fit has not moved
# Data determine n entries whatever their prior if n^2 is small beside N (Bernstein-von Mises). So a tensor of
# up to this many sqrt(N) entries needs no narrow prior, and would get too narrow a one if it started right.
_MOST_DETERMINED_ENTRIES = 4.0
_SD_OF_DETERMINED = 1.0
CLEAR_SDS = 2.0  # a wall that far from a normal's centre shifts its mean by a twentieth of an sd


def add_gradients(
    c: Coefficients,
    out: Tensor,
    loss_gradient: Tensor,
    x: Tensor,
    prior_mean: Tensor | None,
    prior_weight: Tensor | None,
) -> None:
    """Write G = w grad + prior_weight (x - prior_mean) / (N s^2)."""
    if prior_mean is not None:
        x = write(out, torch.sub, x, prior_mean)
    if prior_weight is not None:
        x = write(out, torch.mul, x, prior_weight)
    prior_gradient = write(out, torch.mul, x, c.prior_precision)
    prior_gradient.addcmul_(loss_gradient, c.loss_weight)


def is_determined(peak_square: Tensor, settings: Settings) -> Tensor:
    """Return whether each matrix has had a gradient, and is small enough for the data to determine it."""
    is_small = settings.entries <= _MOST_DETERMINED_ENTRIES * settings.num_data.sqrt()
    return (peak_square > 0) & is_small


def local_sd(moved: Tensor, peak_square: Tensor, settings: Settings) -> Tensor:
    """Return the sd of the local prior, given the root mean square by which the fit has moved each matrix."""
    narrowest = torch.full_like(moved, _NARROWEST_SD)
    narrowest.masked_fill_(is_determined(peak_square, settings), _SD_OF_DETERMINED)
    return moved.maximum(narrowest)


def unfitted_sd(lr: Any, fit_steps: int) -> Any:
    """Return the local prior's sd for a tensor that missed the fit: a random walk of its steps."""
    return lr * math.sqrt(fit_steps) + _NARROWEST_SD


def clearance(project: Callable[[Tensor], Tensor], x: Tensor, moves: Iterable[Tensor]) -> Tensor:
    """Return how much of some moves each entry can make both ways within the set, in the mean over them.

    In a box that is its distance from the wall, up to the move's length.
    """
    clearances = []
    for move in moves:
        ahead = (project(x + move) - x).abs_()
        behind = (project(x - move) - x).abs_()
        clearances.append(torch.minimum(ahead, behind))
    return torch.stack(clearances).mean(0)


def weights_beside_wall(clearance: Tensor, sd: Tensor, entries: int) -> Tensor:
    """Return each entry's precision over 1 / sd^2, so that its prior keeps clear of the wall.

    A wall lifts the entries on it all one way, by about their sd. So they get sd / sqrt(entries), at which
    together they move no further than one entry does.
    """
    sd_share = (clearance / (CLEAR_SDS * sd)).add_(entries**-0.5).clamp_(max=1)
    return sd_share.pow_(-2)
