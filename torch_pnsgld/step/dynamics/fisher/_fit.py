"""The fit: Adam in the metric's coordinates (SOAP), with P = lr_t / sqrt(v)."""

import torch
from torch import Tensor

from ._coefficients import LONGEST_STEP, SMALLEST_SQUARE, Coefficients, Numbers, Settings, damped
from ._fusion import write
from ._schedule import MEAN_LR

CLIP = 2.0  # in recent peaks
_LARGEST_GRAFTED_LR = 0.05  # of a tensor's root mean square


def prior_gradient_size(numbers: Numbers, settings: Settings) -> Tensor:
    return (settings.num_data * numbers.prior_sd).pow_(-2).where(settings.has_local_prior == 0, 0)


def damping_and_step_size(numbers: Numbers, settings: Settings, share: Tensor) -> tuple[Tensor, Tensor]:
    longest = (LONGEST_STEP * numbers.prior_sd).where(settings.has_local_prior == 0, torch.inf)
    lr = torch.minimum(settings.lr * numbers.gain, longest)
    return torch.full_like(lr, SMALLEST_SQUARE), lr * share


def gain(concentration: Tensor, rms: Tensor, lr: Tensor) -> Tensor:
    """Return the factor that makes lr mean what it does in Adam (grafting: Agarwal et al., 2020).

    The basis gathers a gradient of low rank into a few entries, and each moves by lr. Adam would move them
    all, and so lower the loss faster, by the ratio of the sums of sqrt(v). A large lr needs no such gain.
    """
    largest = _LARGEST_GRAFTED_LR * rms / lr.clamp(min=SMALLEST_SQUARE)
    return concentration.minimum(largest).clamp_(min=1)


def is_fine_tuning(rms: Tensor, lr: Tensor, steps: int) -> Tensor:
    """Return whether all steps of the fit, end to end, are shorter than the weights.

    Such a fit makes a change of low rank, which Adam does well, and which a frame would slow down.
    """
    return lr * (MEAN_LR * steps) < rms


def update(
    c: Coefficients,
    gradient: Tensor,
    noise: None,
    mean: Tensor,
    square: Tensor,
    next_mean: Tensor,
    next_square: Tensor,
    square_shares: Tensor | None,
    scale: Tensor | None,
) -> None:
    """Write the next m and v, P into `scale`, and the step P m over the gradient."""
    squared = write(scale, torch.square, gradient)
    square = write(next_square, torch.lerp, square, squared, c.averaging)
    mean = write(next_mean, torch.lerp, mean, gradient, c.friction)
    preconditioner = damped(square, square_shares, c.damping, scale).rsqrt_().mul_(c.step_size)
    write(gradient, torch.mul, preconditioner, mean)
