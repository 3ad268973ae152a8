"""The phases of a run. The host says what kind of step is due, and the device works out its rates."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import Progress

_LONGEST_RAMP = 50
FINAL_LR = 0.1  # lr is constant for half of the fit, and then falls to this share
MEAN_LR = (3 + FINAL_LR) / 4
_AVERAGING = 0.01  # the weight of a batch in the running means
# While sampling, that weight in v is _FORGETTING / (steps + _FIRST_MEMORY). So v soon forgets the fit, and
# then changes ever more slowly, which removes the bias of adapting (Roberts and Rosenthal, 2007).
_FORGETTING = 5
_FIRST_MEMORY = 100
_EARLY_REFRESHES = (0, 3, 9)  # the first only starts the frames
_FIT_REFRESH = 20
_SAMPLING_REFRESH = 100


class FisherProgress(Progress):
    format_version: int = 4
    peak_lr: float = 0.0
    has_sampled: bool = False  # the first step after the fit has set the local prior
    data_start: int = 0  # the sampler's step at which num_data last changed


def fit_steps(options: dict[str, Any]) -> int:
    return int(options["fit_fraction"] * options["total_steps"])


def ramp_steps(phase_steps: int) -> int:
    return max(1, min(_LONGEST_RAMP, phase_steps // 4))


class Phase(NamedTuple):
    """Where a group stands in its run. Groups that stand at the same place step together."""

    step: int  # the group's own count
    sampler_step: int
    fit_steps: int
    total_steps: int
    data_start: int
    has_sampled: bool

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Phase":
        return cls(
            step=options["step"],
            sampler_step=options["sampler_step"],
            fit_steps=fit_steps(options),
            total_steps=options["total_steps"],
            data_start=options["data_start"],
            has_sampled=options["has_sampled"],
        )

    @property
    def is_fitting(self) -> bool:
        return self.sampler_step < self.fit_steps

    @property
    def ends_fit(self) -> bool:
        return not (self.is_fitting or self.has_sampled)

    @property
    def resets_momentum(self) -> bool:
        """The first gradient could not be clipped, and after the fit the momentum has other units."""
        return self.step == 1 or self.ends_fit

    @property
    def refreshes(self) -> bool:
        is_early = self.is_fitting or self.step < _SAMPLING_REFRESH
        interval = _FIT_REFRESH if is_early else _SAMPLING_REFRESH
        return self.step in _EARLY_REFRESHES or (self.step + 1) % interval == 0

    @property
    def is_ordinary(self) -> bool:
        """Whether the step makes the same operations as the others with its `constants`."""
        return not (self.refreshes or self.resets_momentum)

    @property
    def constants(self) -> object:
        return self._replace(step=0, sampler_step=self.sampler_step - self.step), self.is_fitting


class Rates(NamedTuple):
    """Scalars on the device."""

    share: Tensor  # of lr in the fit, and of the longest step after it
    averaging: Tensor  # the weight of this batch in v
    factor_averaging: Tensor  # and in the factors


def rates_at(phase: Phase, step: Tensor) -> Rates:
    """Return the rates at the group's `step`. The device counts that, so a replayed graph follows it."""
    sampler_step = step + (phase.sampler_step - phase.step)
    # Nothing can clip the first batch, so it only sets the limit for the second, and is forgotten.
    plain_mean = step.clamp(min=1).reciprocal_()
    factor_averaging = plain_mean.clamp(min=_AVERAGING)
    if phase.is_fitting:
        warm_up = _ramp(step, phase.fit_steps)
        remaining = (2 - (sampler_step + 1) * (2 / phase.fit_steps)).clamp_(max=1)
        decay = FINAL_LR + (1 - FINAL_LR) * remaining
        return Rates(warm_up * decay, factor_averaging, factor_averaging)

    sampled = torch.minimum(step, sampler_step - max(phase.fit_steps, phase.data_start))
    # At a minimum, v knows nothing of the curvature. It must learn that before the steps are long.
    share = _ramp(sampled, phase.total_steps - phase.fit_steps).square_()
    averaging = torch.maximum(_FORGETTING / (sampled + _FIRST_MEMORY), plain_mean)
    # A basis that was fitted to the last steps has an axis along x itself, and would hold x where it is. So
    # the factors rest for the second half of each interval.
    is_observed = (step % _SAMPLING_REFRESH < _SAMPLING_REFRESH // 2) | (step < _SAMPLING_REFRESH)
    return Rates(share, averaging, factor_averaging.minimum(averaging) * is_observed)


def _ramp(steps: Tensor, phase_steps: int) -> Tensor:
    return ((steps + 1) / ramp_steps(phase_steps)).clamp_(max=1)
