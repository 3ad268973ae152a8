"""`FisherPNSGLD`'s options, state and checks."""

import reprlib
import weakref
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

from torch import Tensor

from ...._checks import integer, real
from ..._group import PRIOR_MEAN, Group, Slot
from ..._interface import Backend
from ...kernels import choose
from .._base import SMALLEST_LR, Dynamics
from .._options import COMMON, Option
from . import _block
from ._backend import FisherBackend
from ._schedule import Coefficients, FisherProgress, coefficients_of, fit_steps, ramp_steps
from ._walls import is_entrywise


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
        "total_steps": Option(partial(integer, at_least=1), is_sampler_wide=True),
        "fit_fraction": Option(partial(real, at_least=0), is_sampler_wide=True),
        "prior_sd": Option(_check_prior_sd),
        "max_side": Option(partial(integer, at_least=0), is_structural=True),
    }
    refused = ("weight_decay", "delta", "noise", "keep_feasible", "adapt_steps", "fused")
    progress_type = FisherProgress
    progress: FisherProgress
    width_advice = "A prior's sd is given as prior_sd."
    option_checks = (_missed_fit,)

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.blocks: list[_block.Block] = []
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
    def slots(cls, options: dict[str, Any], param: Tensor) -> dict[str, Slot]:
        slots = _block.slots(param, options["chains"], options["max_side"])
        has_mean = options["prior_sd"] is None or options["prior_mean"] is not None
        return slots | {PRIOR_MEAN: Slot()} if has_mean else slots

    @classmethod
    def signature(cls, options: dict[str, Any]) -> object:
        return options["prior_sd"], options["max_side"]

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
        group, options = self.group, self.options
        unrotated = {**options, "max_side": 0} if is_entrywise(options, group.d) else options
        slots = partial(self.slots, unrotated)
        group.adopt(state, slots)
        for param, entry in zip(group.params, group.states, strict=True):
            _block.drop_bases(entry, kept=slots(param))
        for entry, sd in zip(group.states, self._sds or (), strict=False):
            entry[_block.PRIOR_SD].fill_(sd)
        self.blocks[:] = _block.blocks_of(group, [list(slots(param)) for param in group.params])

    @cached_property
    def backends(self) -> list[Backend]:
        rule = weakref.proxy(self)
        reference: Any = choose(rule)[-1]
        return [FisherBackend(rule, self.blocks, reference.add_noise)]

    def prior_sds(self) -> list[float] | None:
        return self._sds

    def is_paused(self) -> bool:
        """A scheduler that has come down to 0 does not stop the chain."""
        return bool(max(self.options["lr"], self.options.get("initial_lr", 0)) < SMALLEST_LR)

    def coefficients(self) -> Coefficients:
        return coefficients_of(self.options)

    def record(self, c: Coefficients) -> None:
        self.progress.peak_lr = c.lr
        self.progress.has_sampled |= c.ends_fit
        super().record(c)
