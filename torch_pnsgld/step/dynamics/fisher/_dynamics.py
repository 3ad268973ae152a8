"""`FisherPNSGLD`'s options, state and checks."""

import math
import reprlib
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

from torch import Tensor

from ...._checks import integer, real
from ..._group import PRIOR_MEAN, Group, Slot
from ..._hull import hull_projector
from ..._noise import DrawNoise, draw_torch_noise
from ..._settings import half_width_of
from ...kernels import offer_for
from .._base import SMALLEST_LR, Dynamics
from .._options import COMMON, NONNEGATIVE, Option, one_of, optional
from . import _state
from ._planning import Tangent
from ._schedule import FisherProgress, Phase, fit_steps, ramp_steps
from ._stepper import FisherStepper
from ._vectors import is_entrywise

RANK = 32


def _check_prior_sd(name: str, value: Any) -> None:
    if isinstance(value, Mapping | tuple) and all(isinstance(item, str | tuple) for item in value):
        for tensor, sd in dict(value).items():
            real(f"{name}[{tensor!r}]", sd, above=0)
    elif value is not None:
        real(name, value, above=0)


def _missed_fit(dynamics: "Fisher") -> str | None:
    options, progress = dynamics.options, dynamics.progress
    if options["prior_sd"] is not None or progress.step or progress.sampler_step < fit_steps(options):
        return None
    return (
        f"Group {dynamics.group.index} took no step in the fit, so its local prior has no width and will pin "
        "it where it is. Give the group a prior_sd, or add it before the fit ends."
    )


class Fisher(Dynamics):
    """A fit by SOAP, and then underdamped Langevin dynamics in the damped Fisher metric of its eigenbasis."""

    optimizer = "FisherPNSGLD"
    applies = ("penalty", "skew")
    declared: ClassVar[dict[str, Option]] = {
        **COMMON,
        "wall": Option(optional(one_of("penalty", "reflect")), is_structural=True),
        "total_steps": Option(partial(integer, at_least=1), is_sampler_wide=True),
        "fit_fraction": Option(partial(real, at_least=0), is_sampler_wide=True),
        "weight_decay": NONNEGATIVE,
        "prior_sd": Option(_check_prior_sd),
        "max_side": Option(partial(integer, at_least=0)),
        "rank": Option(partial(integer, at_least=0)),
        "compile": Option(one_of(True, False, None), is_sampler_wide=True, is_kept_on_load=True),
    }
    refused = ("delta", "noise", "keep_feasible", "adapt_steps", "fused")
    stepper_type = FisherStepper
    optional_state = _state.METRIC_KEYS
    progress_type = FisherProgress
    progress: FisherProgress
    width_advice = "A prior's sd is given as prior_sd."
    option_checks = (_missed_fit,)

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.cohort: Any = None  # from its first step on
        if group.shards:
            group.shards.refuse_offload(self.optimizer)
        sd = self.options["prior_sd"]
        by_name = dict(sd) if isinstance(sd, tuple) else dict.fromkeys(group.names, sd)
        if missing := [name for name in group.names if name not in by_name]:
            raise ValueError(
                f"prior_sd lacks {reprlib.repr(missing)}; its names are {reprlib.repr(list(by_name))}. Give "
                "the sampler model.named_parameters(), and prior_sd a number for each trainable one."
            )
        self._sds = None if sd is None else [by_name[name] for name in group.names]

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        super().check(options)
        if options["fit_fraction"] > 1:
            raise ValueError(f"fit_fraction must be at most 1, got {options['fit_fraction']!r}.")
        sd = options["prior_sd"]
        # Pairs, because `torch.distributed.checkpoint` would take a mapping apart.
        if isinstance(sd, Mapping | tuple):
            options["prior_sd"] = tuple((name, float(value)) for name, value in dict(sd).items())
        elif sd is not None:
            options["prior_sd"] = float(sd)
        elif not fit_steps(options) and "params" in options:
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
            options.setdefault("weight_decay", current.get("weight_decay", 0.0))
        if options.get("format_version") == 3:
            options["format_version"] = FisherProgress.format_version

    @classmethod
    def slots(cls, options: dict[str, Any], param: Tensor) -> dict[str, Slot]:
        slots = _state.slots(param, options["chains"], options["max_side"], options["rank"])
        if options["prior_sd"] is None and options["constraint"] is not None:
            slots[_state.PRIOR_WEIGHT] = Slot(fill=1.0)
        has_mean = options["prior_sd"] is None or options["prior_mean"] is not None
        return slots | {PRIOR_MEAN: Slot()} if has_mean else slots

    @classmethod
    def signature(cls, options: dict[str, Any]) -> object:
        return options["prior_sd"], options["max_side"], options["rank"], options["compile"]

    @classmethod
    def warm_up_end(cls, options: dict[str, Any]) -> int:
        """With no fit, the first steps only learn the metric."""
        return fit_steps(options) or ramp_steps(options["total_steps"])

    @classmethod
    def is_fitting(cls, options: dict[str, Any]) -> bool:
        return bool(options["sampler_step"] < fit_steps(options))

    @classmethod
    def set_num_data(cls, options: dict[str, Any], num_data: float) -> None:
        super().set_num_data(options, num_data)
        FisherProgress(options).data_start = options["sampler_step"]

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        group = self.group
        options = self.options
        if is_entrywise(group):
            options = {**options, "max_side": 0, "rank": 0}
        slots = partial(self.slots, options)
        for param in group.params:
            _state.drop_stale_metric(state[param], slots(param))
        group.adopt(state, slots)
        for entry in group.states:
            _state.start_bases(entry)
        for entry, sd in zip(group.states, self._sds or (), strict=False):
            entry[_state.PRIOR_SD].fill_(sd)

    @cached_property
    def draw_noise(self) -> DrawNoise:
        return offer_for(self).draw_noise

    @cached_property
    def may_record(self) -> bool:
        """Whether CUDA graphs may take the steps. Only the kernel's noise is the same in one as outside."""
        group = self.group
        is_wanted = group.flat.device.type == "cuda" and self.options["compile"] is not False
        return (
            is_wanted and self.draw_noise is not draw_torch_noise and not (group.shards or group.open_ended())
        )

    @cached_property
    def tangent(self) -> Tangent | None:
        return hull_projector(self.group)

    @cached_property
    def _width(self) -> float:
        group = self.group
        if group.constraint is None or group.params[0].is_meta:
            return math.inf
        return half_width_of(group) / math.sqrt(group.d) or math.inf

    def settings(self) -> tuple[float, ...]:
        """Return the group's `Settings`, up to the size of a matrix."""
        options = self.options
        diffusion = 2 * float(options["temperature"]) / options["num_data"]
        friction = 1 - float(options["momentum"])
        has_local_prior = options["prior_sd"] is None
        decay = float(options["weight_decay"])
        return self._peak_lr(), friction, diffusion, options["num_data"], self._width, decay, has_local_prior

    def _peak_lr(self) -> float:
        return max(self.progress.peak_lr, float(self.options["lr"]))

    def enter_set(self) -> None:
        """The fit stays inside under the penalty too, so it must start there."""
        group = self.group
        if group.is_penalized and self.progress.step == 0 and group.d:
            group.store(group.project(group.iterate()).contiguous())

    def prior_sds(self) -> list[float] | None:
        return self._sds

    def is_paused(self) -> bool:
        """A scheduler that has come down to 0 does not stop the chain."""
        return bool(max(self.options["lr"], self.options.get("initial_lr", 0)) < SMALLEST_LR)

    def record(self, c: Phase) -> None:
        self.progress.peak_lr = self._peak_lr()
        self.progress.has_sampled |= c.ends_fit
        super().record(c)
