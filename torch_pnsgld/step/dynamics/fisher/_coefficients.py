"""The numbers that a step has for each matrix. All stacks' are worked out together, on the device."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._fusion import write

SMALLEST_SQUARE = 1e-24
_LARGEST_SQUARE = 1e24  # so that v fits float32
# The share of the prior's sd that bounds a step, where the data say nothing.
LONGEST_STEP = 0.12


class Numbers(NamedTuple):
    """The state of each matrix, in the order of `_state.NUMBERS`."""

    gradient_size: Tensor
    prior_sd: Tensor
    gain: Tensor
    reach: Tensor
    frames_act: Tensor
    map_scale: Tensor


class Settings(NamedTuple):
    """The options of each matrix's group."""

    lr: Tensor
    friction: Tensor  # 1 - momentum
    diffusion: Tensor  # 2 T / N
    num_data: Tensor
    width: Tensor  # of the set, which bounds a step as the prior does
    weight_decay: Tensor
    has_local_prior: Tensor  # 1 or 0
    size: Tensor  # the number of entries of the matrix


class Coefficients(NamedTuple):
    """What the operations on whole stacks read."""

    loss_weight: Tensor  # below 1 where the loss's gradient is clipped
    prior_precision: Tensor
    averaging: Tensor
    factor_averaging: Tensor
    friction: Tensor
    damping: Tensor  # added to v
    noise_damping: Tensor  # and in the variance of the noise
    step_size: Tensor
    temperature: Tensor  # T / N
    ramp: Tensor  # the share of its full length that a step has
    decay: Tensor  # the share of x that a step of the fit takes off


def damped(square: Tensor, shares: Tensor | None, damping: Tensor, out: Tensor | None) -> Tensor:
    """Return the share of v that counts, plus the damping."""
    if shares is None:
        return write(out, torch.add, square, damping)
    return write(out, torch.addcmul, damping, square, shares)


def clip(
    mean_square: Tensor, size: Tensor, floor: Tensor, ratio: float, averaging: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradient's weight and its next running size, so that no batch dominates a running mean.

    A gradient is cut to `ratio` times the recent peak of its root mean square. So a large one that recurs,
    however rarely, soon passes whole. So does one of mean square `floor`, which the prior alone would give.
    """
    limit = ((size + floor) * ratio**2).where(size > 0, _LARGEST_SQUARE).clamp_(max=_LARGEST_SQUARE)
    weight = (limit / mean_square.maximum(limit)).sqrt_().nan_to_num_(0)
    clipped = mean_square.minimum(limit)
    return weight, size.lerp(clipped, averaging).maximum(clipped).where(mean_square > 0, size)
