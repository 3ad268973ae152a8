"""The prior's gradient, and the width of the local prior."""

import torch
from torch import Tensor

from ._coefficients import Coefficients, Settings
from ._fusion import write

_NARROWEST_SD = 1e-6  # of a tensor that the fit has not moved
# Data determine n entries whatever their prior if n^2 is small beside N (Bernstein-von Mises). So a tensor of
# up to this many sqrt(N) entries needs no narrow prior, and would get too narrow a one if it started right.
_DETERMINED = 4.0
_UNIT_SD = 1.0


def add_gradients(c: Coefficients, out: Tensor, of_loss: Tensor, x: Tensor, mean: Tensor | None) -> None:
    """Write g: the prior's gradient, and the loss's, clipped."""
    if mean is not None:
        x = write(out, torch.sub, x, mean)
    write(out, torch.mul, x, c.prior_precision).addcmul_(of_loss, c.loss_weight)


def local_sd(moved: Tensor, gradient_size: Tensor, settings: Settings) -> Tensor:
    """Return the sd of the local prior, given the root mean square by which the fit has moved each matrix."""
    is_determined = (gradient_size > 0) & (settings.size <= _DETERMINED * settings.num_data.sqrt())
    return moved.maximum(torch.full_like(moved, _NARROWEST_SD).masked_fill_(is_determined, _UNIT_SD))
