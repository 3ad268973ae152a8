"""Two ways in which `AdaptivePNSGLD` would give draws that are too narrow: it froze early, or it stops."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import exploration
from ..._group import CHAIN_STATE, PRIOR_MEAN, SCALE, VELOCITY, Group
from ..._hull import Equalities

# The fall of the potential is read this often, over the last tenth of the adaptation.
_READINGS = 20
_READ_SHARE = 0.1
# In equilibrium it averages 0. At this rate, 25 steps shed the whole thermal energy, d T / 2.
_STEEP_FALL = 0.02
_STANDARD_ERRORS = 4.0


def stalling(dynamics: Any) -> str | None:
    """Before a step, return a warning if the group's draws cannot be trusted."""
    group = dynamics.group
    options = dynamics.options
    if not options["step"] or not exploration.temperature(options):
        return None
    if options["sampler_step"] < dynamics.warm_up_end(options):
        may_read = options["check_finite"] and not group.params[0].is_meta
        return _unfinished_fit(group, dynamics.equalities, dynamics.fall_readings) if may_read else None
    lr = float(options["lr"])
    peak = options["peak_lr"]
    if exploration.has_schedule(options) or not (lr and peak and dynamics.has_stalled(lr, peak)):
        return None
    return (
        f"The lr of group {group.index} has fallen to {lr / peak:.1%} of its peak, so the chain barely "
        "moves, and its error bars will be far too narrow. Remove the scheduler: AdaptivePNSGLD needs none."
    )


def _unfinished_fit(group: Group, equalities: Equalities, fall_readings: dict[int, Tensor]) -> str | None:
    """Take a reading if one is due. At the last step of the adaptation, judge them all, with one wait."""
    options = group.options
    spacing = int(_READ_SHARE * options["adapt_steps"] / _READINGS)
    steps_left = options["adapt_start"] + options["adapt_steps"] - options["sampler_step"] - 1
    if not spacing or steps_left % spacing or steps_left >= spacing * _READINGS:
        return None
    fall_readings[steps_left] = _fall(group, equalities)
    if steps_left or len(fall_readings) < _READINGS / 2:  # a run that was just resumed has too few
        return None
    readings = torch.stack(list(fall_readings.values()))
    fall_readings.clear()
    margin = _STANDARD_ERRORS * readings.std() / math.sqrt(len(readings))
    if not readings.mean() - margin > _STEEP_FALL:
        return None
    lr = float(options["lr"])
    steps = options["adapt_steps"]
    return (
        f"Group {group.index} is still running downhill after adapt_steps={steps}, so its draws will be far "
        f"from the posterior. At lr={lr:g}, the adaptation moves a weight by about {lr * steps / 2:.2g} at "
        "most. Standardise the data, or raise lr or adapt_steps."
    )


@torch.no_grad()
def _fall(group: Group, equalities: Equalities) -> Tensor:
    """Return the chains' mean of how much the velocity lowers the potential in a step, over (d + 1) T."""
    options = group.options
    chains = group.flat.chains
    sums = torch.zeros(2, chains, dtype=group.flat.dtype, device=group.flat.device)
    means: Sequence[Any] = group.state(PRIOR_MEAN) if group.has_prior_mean else [0.0] * len(group.params)
    scales = group.state(SCALE)
    moves: Any = map(torch.mul, scales, group.state(VELOCITY))
    if equalities.projector is not None:
        moves = group.flat.views(equalities.projector(group.flat.gather(list(moves))))
    tensors = (group.local(group.params), group.gradients(), means, scales, moves)
    for x, grad, mean, scale, move in zip(*tensors, strict=True):
        gradient = (x.to(scale) - mean) * options["weight_decay"] + (0 if grad is None else grad)
        for total, terms in zip(sums, (gradient * move, scale.square()), strict=True):
            total += terms.reshape(chains, terms.numel() // chains).sum(1)
    slope, scale_squared = group.shards.reduce(sums) if group.shards else sums
    h = options[CHAIN_STATE][:, 2] * float(options["lr"])
    step_length = h * (group.d * (group.d + 2) / scale_squared).sqrt()
    fall = -(step_length * slope).mean() * options["num_data"]
    return fall / ((group.d + 1) * exploration.temperature(options))
