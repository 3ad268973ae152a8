"""`FisherPNSGLD`'s options, state and checks."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

from torch import Tensor

from ...._checks import integer, real
from ...._memory import require_memory
from ..._capture import is_capturing
from ..._group import PRIOR_MEAN, Group, Slot
from ..._hull import hull_projector
from ..._noise import DrawNoise, draw_torch_noise
from ..._settings import half_width_of
from ..._start import confirm_start
from ...kernels import offer_for
from .._base import SMALLEST_LR, Dynamics
from .._options import COMMON, NONNEGATIVE, Option, one_of, optional
from . import _given_prior, _padding, _state
from ._planning import Tangent
from ._prior import unfitted_sd
from ._schedule import FisherProgress, Phase, Plan, end_fit, fit_again, ramp_steps
from ._vectors import is_entrywise

RANK = 32


class Fisher(Dynamics):
    """A fit by SOAP, and then underdamped Langevin dynamics in the damped Fisher metric of its eigenbasis."""

    optimizer = "FisherPNSGLD"
    applies = ("penalty", "skew")
    declared: ClassVar[dict[str, Option]] = {
        **COMMON,
        "wall": Option(optional(one_of("penalty", "reflect")), is_structural=True),
        "total_steps": Option(partial(integer, at_least=1), is_sampler_wide=True),
        "fit_fraction": Option(partial(real, at_least=0), is_sampler_wide=True),
        "plan": Option(lambda name, value: None, is_sampler_wide=True),
        "weight_decay": NONNEGATIVE,
        "prior_sd": Option(_given_prior.check),
        "max_side": Option(partial(integer, at_least=0)),
        "rank": Option(partial(integer, at_least=0)),
        "compile": Option(one_of(True, False, None), is_sampler_wide=True, is_kept_on_load=True),
    }
    refused = ("delta", "noise", "keep_feasible", "adapt_steps", "fused")
    optional_state = _state.METRIC_KEYS | {_state.FREE_ROWS}
    progress_type = FisherProgress
    progress: FisherProgress
    width_advice = "A prior's sd is given as prior_sd."

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._versions: list[int] = []  # of the tensors, after the last step
        self.cohort: Any = None  # from its first step on
        if group.shards:
            group.shards.refuse_offload(self.optimizer)
        self._sds = _given_prior.sds_of(group)

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        super().check(options)
        if options["fit_fraction"] > 1:
            raise ValueError(f"fit_fraction must be at most 1, got {options['fit_fraction']!r}.")
        options["prior_sd"] = _given_prior.stored(options["prior_sd"])
        if options["prior_sd"] is None and not Plan.of(options).fit_end and "params" in options:
            raise ValueError(
                f"fit_fraction={options['fit_fraction']} of total_steps={options['total_steps']} leaves no "
                "fit to take the prior's width from. Pass prior_sd, or raise fit_fraction."
            )

    @classmethod
    def upgrade(cls, options: dict[str, Any], current: Mapping[str, Any]) -> None:
        """Version 3 had no frames. A new one has U = 0, in which the stored m and v are right as they are."""
        if "total_steps" in options and "rank" not in options:
            options["rank"] = current.get("rank", RANK)
            options["compile"] = None
        if "total_steps" in options:
            options.setdefault("plan", None)
            options.setdefault("weight_decay", current.get("weight_decay", 0.0))
        if options.get("format_version") == 3:
            options["format_version"] = FisherProgress.format_version

    @classmethod
    def slots(cls, options: dict[str, Any], param: Tensor) -> dict[str, Slot]:
        slots = _state.slots(param, options["chains"], options["max_side"], options["rank"])
        is_beside_wall = options["prior_sd"] is None and options["constraint"] is not None
        if is_beside_wall or _given_prior.has_tensors(options["prior_sd"]):
            slots[_state.PRIOR_WEIGHT] = Slot(fill=1.0)
        has_mean = options["prior_sd"] is None or options["prior_mean"] is not None
        if has_mean:
            slots[PRIOR_MEAN] = Slot()
        return slots

    @classmethod
    def signature(cls, options: dict[str, Any]) -> object:
        return (
            _given_prior.identity(options["prior_sd"]),
            options["max_side"],
            options["rank"],
            options["compile"],
        )

    @classmethod
    def warm_up_end(cls, options: dict[str, Any]) -> int:
        """With no fit, the first steps only learn the metric."""
        return Plan.of(options).fit_end or ramp_steps(options["total_steps"])

    @classmethod
    def is_fitting(cls, options: dict[str, Any]) -> bool:
        return bool(options["sampler_step"] < Plan.of(options).fit_end)

    @classmethod
    def set_num_data(cls, options: dict[str, Any], num_data: float) -> None:
        fewer, more = sorted((options["num_data"], num_data))
        fit_again(options, new_share=1 - fewer / more)
        super().set_num_data(options, num_data)
        FisherProgress(options).data_start = options["sampler_step"]

    @classmethod
    def start_sampling(cls, options: dict[str, Any], steps: int) -> None:
        end_fit(options, steps)

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        group = self.group
        options = self.options
        if is_entrywise(group):
            options = {**options, "max_side": 0, "rank": 0}
        slots = partial(self.slots, options)
        entries = 0  # of the state that is still to be made. Only the metric's slots have a shape
        for param in group.params:
            missing = [slot for key, slot in slots(param).items() if key not in state.get(param, ())]
            entries += sum(math.prod(slot.shape or ()) for slot in missing)
        what = f"With max_side={options['max_side']} and rank={options['rank']}, the metric"
        require_memory(entries * group.flat.dtype.itemsize, what, "Lower them.", group.flat.device)
        newcomers = [param for param in group.params if _state.PRIOR_SD not in state[param]]
        for param in group.params:
            _state.drop_stale_metric(state[param], slots(param))
        group.adopt(state, slots)
        for param, entry in zip(group.params, group.states, strict=True):
            if _state.FREE_ROWS in entry:
                entry[_state.FREE_ROWS] = entry[_state.FREE_ROWS].to(param.device, group.flat.dtype)
            _state.start_bases(entry)
        if self._sds is not None:
            _given_prior.write(group, self._sds)
        elif not self.is_fitting(options):
            self._admit(newcomers)
        if self.progress.step == 0 and group.constraint is None:
            _padding.hold_zero_rows(group)

    def _admit(self, newcomers: list[Tensor]) -> None:
        """Give tensors that missed the fit a local prior, and let v learn them before the steps are long."""
        group = self.group
        progress = self.progress
        sd = unfitted_sd(self._peak_lr(), Plan.of(self.options).first_fit_steps)
        for param, entry in zip(group.params, group.states, strict=True):
            own = entry[_state.PRIOR_SD]
            was_frozen = progress.has_sampled and not own.is_meta and bool((own == _state.UNSET_SD).all())
            if was_frozen or any(param is each for each in newcomers):
                own.fill_(sd)
                entry[PRIOR_MEAN].copy_(param)
                progress.data_start = progress.sampler_step

    @cached_property
    def draw_noise(self) -> DrawNoise:
        return offer_for(self).draw_noise

    @cached_property
    def may_record(self) -> bool:
        """Whether CUDA graphs may take the steps. Only the kernel's noise is the same in one as outside."""
        group = self.group
        is_wanted = group.flat.device.type == "cuda" and self.options["compile"] is True
        may_wait = group.shards or group.module_that_may_raise()
        return is_wanted and self.draw_noise is not draw_torch_noise and not may_wait

    @cached_property
    def tangent(self) -> Tangent | None:
        return None if self.group.is_mapped else hull_projector(self.group)

    @cached_property
    def _set_width(self) -> float:
        group = self.group
        if group.constraint is None or group.params[0].is_meta:
            return math.inf
        return half_width_of(group) / math.sqrt(group.d) or math.inf

    def settings(self) -> tuple[float, ...]:
        """Return the fields of the group's `Settings`, but for the last, which is each matrix's own."""
        options = self.options
        lr = self._peak_lr()
        friction = 1 - float(options["momentum"])
        diffusion = 2 * float(options["temperature"]) / options["num_data"]
        weight_decay = float(options["weight_decay"])
        has_local_prior = options["prior_sd"] is None
        return lr, friction, diffusion, options["num_data"], self._set_width, weight_decay, has_local_prior

    def _peak_lr(self) -> float:
        return max(self.progress.peak_lr, float(self.options["lr"]))

    def gradients(self) -> list[Tensor | None] | None:
        """Weights loaded from far outside go to the nearest point, and not to their mirror image."""
        group = self.group
        is_edited = group.reflects and not group.shards and self._versions != self._param_versions()
        if is_edited and self.progress.step and not is_capturing(group.flat.device):
            confirm_start(group)
        return super().gradients()

    def note_versions(self) -> None:
        self._versions = self._param_versions() if self.group.reflects else []

    def _param_versions(self) -> list[int]:
        return [param._version for param in self.group.params]

    def enter_set(self) -> None:
        """The fit stays inside under the penalty too, so it must start there."""
        group = self.group
        if group.is_penalized and self.progress.step == 0 and group.d:
            group.store(group.project(group.iterate()).contiguous())

    def prior_sds(self) -> list[float] | None:
        return None if self._sds is None else [_given_prior.typical(sd) for sd in self._sds]

    def is_paused(self) -> bool:
        """A scheduler that has come down to 0 does not stop the chain."""
        return bool(max(self.options["lr"], self.options.get("initial_lr", 0)) < SMALLEST_LR)

    def record(self, c: Phase) -> None:
        self.progress.peak_lr = self._peak_lr()
        self.progress.has_sampled = not c.is_fitting
        super().record(c)
