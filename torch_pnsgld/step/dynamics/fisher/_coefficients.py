"""The scalars that a step has for each matrix, and the formulas that both phases share.

`Cohort` turns the stored `Scalars` and the groups' `Settings` into the step's `Coefficients`. Each field is a
tensor with an entry for each matrix, so that the device works out all of them at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._fusion import write

SMALLEST_SQUARE = 1e-24  # added to v, so that an entry with no gradient divides by no 0
_LARGEST_SQUARE = 1e24  # so that v fits float32
# The bound on a step, as a share of the prior's sd. It acts where the data say nothing, and the prior is the
# target. The value is a choice: a longer step crosses the prior sooner, and resolves it less well.
LONGEST_STEP = 0.12


class Scalars(NamedTuple):
    """What is stored for each matrix, in the order of `_state.SCALARS`."""

    peak_square: Tensor  # the recent peak of the mean square of the loss's gradient
    prior_sd: Tensor  # s
    graft_gain: Tensor  # what the fit multiplies lr by
    wall_reach: Tensor  # the share of the longest step that reflections can follow
    frames_act: Tensor  # 1 or 0. At 0 the frames only learn, and the step is along the axes
    map_scale: Tensor  # the distance from the wall within which a smooth map bends. 0 until sampling


class Settings(NamedTuple):
    """The options of each matrix's group."""

    lr: Tensor  # the largest so far
    friction: Tensor  # a = 1 - momentum
    diffusion: Tensor  # 2 T / N
    num_data: Tensor  # N
    set_width: Tensor  # the set's radius over the root of its dimension. It bounds a step as s does
    weight_decay: Tensor
    has_local_prior: Tensor  # 1 or 0
    entries: Tensor  # of the matrix


class Coefficients(NamedTuple):
    """What the formulas on whole stacks read. They call it `c`."""

    loss_weight: Tensor  # w, which is below 1 where the loss's gradient is clipped
    prior_precision: Tensor  # 1 / (N s^2), or 0 while there is no prior
    averaging: Tensor  # b, the weight of this batch in v
    factor_averaging: Tensor  # and in the factors
    friction: Tensor  # a, its weight in m
    damping: Tensor  # added to v in P
    noise_damping: Tensor  # added to v in the variance of the injected noise
    step_size: Tensor  # over sqrt(v + damping), it is P in the fit, and P^(1/2) while sampling
    temperature: Tensor  # T / N
    ramp: Tensor  # the share of its full length that this step has
    decay: Tensor  # the share of x that weight decay takes off in a step of the fit


def damped(v: Tensor, v_shares: Tensor | None, damping: Tensor, out: Tensor | None) -> Tensor:
    """Return v + damping. Only a thin tensor's frame has `v_shares`, which scale v: see `Frame`."""
    if v_shares is None:
        return write(out, torch.add, v, damping)
    return write(out, torch.addcmul, damping, v, v_shares)


def clip(
    mean_square: Tensor, peak_square: Tensor, prior_square: Tensor, ratio: float, averaging: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the weight w of the loss's gradient and the next peak, so that no batch dominates a mean.

    A gradient is cut to `ratio` times the recent peak of its root mean square. So a large one that recurs,
    however rarely, soon passes whole. So does one of mean square `prior_square`, as the prior alone gives.
    """
    limit = (peak_square + prior_square) * ratio**2
    limit = limit.where(peak_square > 0, _LARGEST_SQUARE)  # the first gradient has no peak to go by
    limit.clamp_(max=_LARGEST_SQUARE)
    weight = (limit / mean_square.maximum(limit)).sqrt_().nan_to_num_(0)
    clipped_square = mean_square.minimum(limit)
    # The peak rises at once, and falls as slowly as v. A matrix with no gradient keeps it.
    next_peak = peak_square.lerp(clipped_square, averaging).maximum(clipped_square)
    return weight, next_peak.where(mean_square > 0, peak_square)
