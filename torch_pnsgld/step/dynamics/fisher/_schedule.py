"""The phases of a run, and the scalars of one step."""

from typing import Any, NamedTuple

from ... import exploration
from .._base import Progress

# The most that minibatch noise may supply of the temperature.
HEAT = 0.2
# The share of that heat which is counted: independent batches supply all of it, and shuffled epochs none.
# So a spread that the data determine comes out 5% too wide with the first, and 5% too narrow with the second.
COUNTED = 0.5
# The share of the prior's sd that bounds a step, where the data say nothing.
STRIDE = 0.12
# Of the fit, before there is a local prior. The fit's steps are normalised, so where the loss is nearly flat,
# as at the start of LoRA, even a prior of sd 3 takes them over.
WEAK_PRIOR_SD = 100.0

_LONGEST_RAMP = 50
_FINAL_LR = 0.1  # lr is constant for half of the fit, and then falls to this share
_AVERAGING = 0.01  # the weight of a batch in the running means
# While sampling, that weight in v is _FORGETTING / (steps + _FIRST_MEMORY). So v soon forgets the fit, and
# then changes ever more slowly, which removes the bias of adapting (Roberts and Rosenthal, 2007).
_FORGETTING, _FIRST_MEMORY = 5, 100
_FIT_CLIP, _SAMPLING_CLIP = 3.0, 10.0  # in root mean squares. A tight clip would bias a skewed gradient
_EARLY_REFRESHES = (3, 9)
_FIT_REFRESH, _SAMPLING_REFRESH = 20, 100
_OBSERVATIONS = 10  # between two refreshes


class FisherProgress(Progress):
    format_version: int = 3
    peak_lr: float = 0.0
    has_sampled: bool = False  # the first step after the fit has set the local prior
    data_start: int = 0  # the sampler's step at which num_data last changed


def fit_steps(options: dict[str, Any]) -> int:
    return int(options["fit_fraction"] * options["total_steps"])


def ramp_steps(phase_steps: int) -> int:
    return max(1, min(_LONGEST_RAMP, phase_steps // 4))


class Coefficients(NamedTuple):
    """What one step needs. `FisherPNSGLD` has the formula."""

    step: int  # the group's own count
    is_fitting: bool
    ends_fit: bool
    refreshes: bool  # the bases
    observes: bool  # whether the factors of a wide matrix take this gradient
    is_noisy: bool
    has_local_prior: bool
    num_data: float
    heat: float  # 2 T / N
    momentum: float
    lr: float
    share: float  # of lr in the fit, and of the stride after it
    averaging: float
    factor_averaging: float
    clip: float


def coefficients_of(options: dict[str, Any]) -> Coefficients:
    progress, fit = FisherProgress(options), fit_steps(options)
    step, is_fitting = progress.step, progress.sampler_step < fit
    if is_fitting:
        remaining = min(1, 2 - 2 * (progress.sampler_step + 1) / fit)
        share = min(1, (step + 1) / ramp_steps(fit)) * (_FINAL_LR + (1 - _FINAL_LR) * remaining)
        averaging = _AVERAGING
    else:
        # At a minimum, v knows nothing of the curvature. It must learn that before the steps are long.
        sampled = min(step, progress.sampler_step - max(fit, progress.data_start))
        share = min(1, (sampled + 1) / ramp_steps(options["total_steps"] - fit)) ** 2
        averaging = _FORGETTING / (sampled + _FIRST_MEMORY)
    interval = _FIT_REFRESH if is_fitting or step < _SAMPLING_REFRESH else _SAMPLING_REFRESH
    return Coefficients(
        step=step,
        is_fitting=is_fitting,
        ends_fit=not (is_fitting or progress.has_sampled),
        refreshes=step in _EARLY_REFRESHES or (step + 1) % interval == 0,
        observes=step < interval or (step + 1) % (interval // _OBSERVATIONS) == 0,
        is_noisy=not is_fitting and exploration.temperature(options) > 0,
        has_local_prior=options["prior_sd"] is None,
        num_data=float(options["num_data"]),
        heat=2 * float(options["temperature"]) / options["num_data"],
        momentum=float(options["momentum"]),
        lr=max(progress.peak_lr, float(options["lr"])),
        share=share,
        # Nothing can clip the first batch, so it only sets the limit for the second, and is forgotten.
        averaging=max(averaging, 1 / max(step, 1)),
        factor_averaging=max(min(averaging, _AVERAGING), 1 / max(step, 1)),
        clip=_FIT_CLIP if is_fitting else _SAMPLING_CLIP,
    )
