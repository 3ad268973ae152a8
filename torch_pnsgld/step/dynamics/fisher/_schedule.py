"""The phases of a run. The host says what kind of step is due, and the device works out its rates."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import Progress

# These lengths and rates are choices. They set how fast a run fits and adapts.
_LONGEST_RAMP = 50  # steps. Each phase grows to its full step length over a quarter of it, or this many
_FINAL_LR_SHARE = 0.1  # lr is constant for half of the fit, and then falls in a line to this share
MEAN_LR_SHARE = (3 + _FINAL_LR_SHARE) / 4  # the mean of that over the fit
_DECAY_SHARE = 0.1  # of the steps that follow an early stop, in which lr finishes its fall
_SHORTEST_FIT = 10  # steps of a later fit. A shorter one would only interrupt the draws
_AVERAGING = 0.01  # the weight of a batch in the fit's v and in the factors: Adam's 1 - beta2
# While sampling, that weight in v is _FORGETTING / (steps + _FIRST_MEMORY). So v soon forgets the fit, and
# then changes ever more slowly, which removes the bias of adapting (Roberts and Rosenthal, 2007).
_FORGETTING = 5
_FIRST_MEMORY = 100
# A refresh follows these steps, of which the first only starts the frames. Then come these intervals.
_EARLY_REFRESHES = (0, 3, 9)
_FIT_REFRESH = 20
_SAMPLING_REFRESH = 100


class FisherProgress(Progress):
    format_version: int = 4
    peak_lr: float = 0.0
    has_sampled: bool = False  # since the last fit. The first such step has set the local prior
    data_start: int = 0  # the sampler's step at which the group last got other data or tensors


class Plan(NamedTuple):
    """When the latest fit runs, in the sampler's steps. A group stores it once it is not the default."""

    fit_start: int
    decay_start: float
    fit_end: int
    first_fit_steps: int  # the lengths of the two phases as the user gave them
    first_sampling_steps: int

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Plan":
        if options["plan"] is not None:
            return cls(*options["plan"])
        steps = int(options["fit_fraction"] * options["total_steps"])
        return cls(0, steps / 2, steps, steps, options["total_steps"] - steps)


def end_fit(options: dict[str, Any], steps: int) -> None:
    """Plan `steps` more. A fit that is under way takes the first few, to finish its decay."""
    plan = Plan.of(options)
    now = options["sampler_step"]
    if now < plan.fit_end:
        tail = min(plan.fit_end - now, int(_DECAY_SHARE * steps))
        remaining = min(1, (plan.fit_end - now) / (plan.fit_end - plan.decay_start))
        # The decay is moved so that it goes on from its present lr, and ends with the tail.
        decay_start = now + tail - max(tail, 1) / remaining
        plan = plan._replace(decay_start=decay_start, fit_end=now + tail)
    options["plan"] = tuple(plan)
    options["total_steps"] = now + steps


def fit_again(options: dict[str, Any], new_share: float) -> None:
    """Plan a fit for data of which that share is new. Sampling alone would take far too long to get there."""
    plan = Plan.of(options)
    now = options["sampler_step"]
    steps = int(new_share * plan.first_fit_steps)
    left = options["total_steps"] - now
    if left > 0:  # the script may mean to stop there, and to have draws by then
        steps = min(steps, max(left // 2, _LONGEST_RAMP))
    if steps < _SHORTEST_FIT or now + steps <= plan.fit_end:
        return
    start = plan.fit_start if now < plan.fit_end else now
    options["plan"] = tuple(plan._replace(fit_start=start, decay_start=now + steps / 2, fit_end=now + steps))
    if 2 * steps > left:
        options["total_steps"] = now + steps + plan.first_sampling_steps


def ramp_steps(phase_steps: int) -> int:
    return max(1, min(_LONGEST_RAMP, phase_steps // 4))


class Phase(NamedTuple):
    """Where a group stands in its run. Groups that stand at the same place step together."""

    step: int  # the group's own count
    sampler_step: int
    plan: Plan
    total_steps: int
    data_start: int
    has_sampled: bool

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Phase":
        return cls(
            step=options["step"],
            sampler_step=options["sampler_step"],
            plan=Plan.of(options),
            total_steps=options["total_steps"],
            data_start=options["data_start"],
            has_sampled=options["has_sampled"],
        )

    @property
    def is_fitting(self) -> bool:
        return self.sampler_step < self.plan.fit_end

    @property
    def fit_steps(self) -> int:
        return self.plan.fit_end - self.plan.fit_start

    @property
    def ends_fit(self) -> bool:
        """Whether this is the first sampling step after a fit."""
        return not (self.is_fitting or self.has_sampled)

    @property
    def resets_momentum(self) -> bool:
        """The first gradient could not be clipped, and the two phases' momenta have other units."""
        changes_phase = self.is_fitting == self.has_sampled
        return self.step == 1 or changes_phase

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
        """What a graph of the step holds fixed. The device counts the steps, so those are left out."""
        return self._replace(step=0, sampler_step=self.sampler_step - self.step), self.is_fitting


class Rates(NamedTuple):
    """Scalars on the device."""

    ramp: Tensor  # the share of lr in the fit, and of the longest step after it
    averaging: Tensor  # b, the weight of this batch in v
    factor_averaging: Tensor  # and in the factors


def rates_at(phase: Phase, step: Tensor) -> Rates:
    """Return the rates at the group's `step`. The device counts that, so a replayed graph follows it."""
    plan = phase.plan
    sampler_step = step + (phase.sampler_step - phase.step)
    # Nothing can clip the first batch, so it only sets the limit for the second, and is forgotten.
    plain_mean = step.clamp(min=1).reciprocal_()
    factor_averaging = plain_mean.clamp(min=_AVERAGING)
    if phase.is_fitting:
        fitted = step.minimum(sampler_step - plan.fit_start)
        warm_up = _ramp(fitted, phase.fit_steps)
        remaining = ((plan.fit_end - 1 - sampler_step) / (plan.fit_end - plan.decay_start)).clamp_(max=1)
        decay = _FINAL_LR_SHARE + (1 - _FINAL_LR_SHARE) * remaining
        # A second fit starts v anew, since that holds the gradients of a prior which is gone.
        averaging = fitted.clamp_(min=1).reciprocal_().clamp_(min=_AVERAGING)
        return Rates(warm_up * decay, averaging, factor_averaging)

    sampled = torch.minimum(step, sampler_step - max(plan.fit_end, phase.data_start))
    # At a minimum, v knows nothing of the curvature. It must learn that before the steps are long.
    ramp = _ramp(sampled, phase.total_steps - plan.fit_end).square_()
    averaging = torch.maximum(_FORGETTING / (sampled + _FIRST_MEMORY), plain_mean)
    # A basis that was fitted to the last steps has an axis along x itself, and would hold x where it is. So
    # the factors rest for the second half of each interval.
    is_observed = (step % _SAMPLING_REFRESH < _SAMPLING_REFRESH // 2) | (step < _SAMPLING_REFRESH)
    return Rates(ramp, averaging, factor_averaging.minimum(averaging) * is_observed)


def _ramp(steps: Tensor, phase_steps: int) -> Tensor:
    return ((steps + 1) / ramp_steps(phase_steps)).clamp_(max=1)
