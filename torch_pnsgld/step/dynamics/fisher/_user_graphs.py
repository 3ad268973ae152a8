"""A user's CUDA graph: which steps it can hold, and counting its replays, which run no Python."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._capture import is_capturing, refuse_capture
from ..._group import Group
from ._cohort import Cohort
from ._schedule import Phase

WARM_UP = "Take an ordinary step first."
_OUTSIDE = "Capture the forward and backward passes, and call step() outside the graph."


def check_capture(group: Group) -> None:
    options = group.options
    phase = Phase.of(options)
    if options["check_finite"]:
        refuse_capture("check_finite=True waits for the device", "Pass check_finite=False.")
    if phase.is_fitting:
        remedy = f"Take ordinary steps up to step {phase.plan.fit_end + 1}, and capture the sampling step."
        refuse_capture("a replay would neither refresh the metric nor end the fit", remedy)
    if isinstance(options["lr"], Tensor) and not options["lr"].is_cpu:
        refuse_capture("lr is a tensor on the device, which each step reads", "Pass a float.")
    if group.module_that_may_raise():
        refuse_capture(f"{group.module_that_may_raise()} may wait for the device", _OUTSIDE)
    if group.shards:
        refuse_capture("its tensors are sharded", _OUTSIDE)
    is_idle = all(param.grad is None for param in group.params)
    if not is_idle and (phase.step < 2 or phase.ends_fit):
        refuse_capture("the first steps of a phase are unlike the rest", WARM_UP)


class Replays:
    """The cohorts that have been captured. They are kept, since a graph writes to their memory."""

    def __init__(self) -> None:
        self._cohorts: list[Cohort] = []

    def follow(self, cohort: Cohort) -> None:
        if not cohort.is_captured:
            cohort.is_captured = True
            self._cohorts.append(cohort)

    def invalidate(self) -> None:
        for cohort in self._cohorts:
            cohort.dissolve(cohort.groups)

    def count(self, all_options: Sequence[dict[str, Any]]) -> None:
        """Add the replays since the last call to the groups' counts. It waits for the device."""
        if not self._cohorts or any(is_capturing(cohort.device) for cohort in self._cohorts):
            return
        most = 0
        for cohort in self._cohorts:
            replays = int(cohort.counter) - cohort.counted
            cohort.counted += replays
            if replays and not cohort.is_current():
                raise RuntimeError(
                    "A CUDA graph of this sampler's step was replayed after its groups had changed, so it "
                    "moved the weights by a state that is no longer the sampler's. Capture it again."
                )
            for group in cohort.groups:
                group.options["step"] += replays
            most = max(most, replays)
        for options in all_options:
            options["sampler_step"] += most
