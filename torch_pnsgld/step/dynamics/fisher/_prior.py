"""The prior's gradient, and the width of the local prior."""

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
_DETERMINED = 4.0
_UNIT_SD = 1.0
CLEAR_SDS = 2.0  # a wall that far from a normal's centre shifts its mean by a twentieth of an sd


def add_gradients(
    c: Coefficients, out: Tensor, of_loss: Tensor, x: Tensor, mean: Tensor | None, weights: Tensor | None
) -> None:
    """Write g: the prior's gradient, and the loss's, clipped."""
    if mean is not None:
        x = write(out, torch.sub, x, mean)
    if weights is not None:
        x = write(out, torch.mul, x, weights)
    write(out, torch.mul, x, c.prior_precision).addcmul_(of_loss, c.loss_weight)


def is_determined(gradient_size: Tensor, settings: Settings) -> Tensor:
    return (gradient_size > 0) & (settings.size <= _DETERMINED * settings.num_data.sqrt())


def local_sd(moved: Tensor, gradient_size: Tensor, settings: Settings) -> Tensor:
    """Return the sd of the local prior, given the root mean square by which the fit has moved each matrix."""
    narrowest = torch.full_like(moved, _NARROWEST_SD)
    return moved.maximum(narrowest.masked_fill_(is_determined(gradient_size, settings), _UNIT_SD))


def unfitted_sd(lr: Any, fit_steps: int) -> Any:
    """Return the local prior's sd for a tensor that missed the fit: a random walk of its steps."""
    return lr * math.sqrt(fit_steps) + _NARROWEST_SD


def clearance(project: Callable[[Tensor], Tensor], x: Tensor, moves: Iterable[Tensor]) -> Tensor:
    """Return how much of some moves each entry can make both ways within the set, in the mean over them.

    In a box that is its distance from the wall, up to the move's length.
    """
    each = [torch.minimum((project(x + move) - x).abs_(), (project(x - move) - x).abs_()) for move in moves]
    return torch.stack(each).mean(0)


def weights_beside_wall(clear: Tensor, sd: Tensor, size: int) -> Tensor:
    """Return each entry's precision over 1 / sd^2, so that its prior keeps clear of the wall.

    A wall lifts the entries on it all one way, by about their sd. So they get sd / sqrt(size), at which
    together they move no further than one entry does.
    """
    return (clear / (CLEAR_SDS * sd)).add_(size**-0.5).clamp_(max=1).pow_(-2)
