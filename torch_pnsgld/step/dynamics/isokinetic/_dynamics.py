"""`AdaptivePNSGLD`'s options, state and phases."""

import math
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...._checks import integer
from ...._norms import wide_dtype
from ..._group import CHAIN_STATE, SCALE, VELOCITY, Group, Slot
from ..._interface import Gradients
from ..._noise import AddNoise
from ..._settings import erasure, overflow
from ..._wall import softness_of
from ...kernels import IsokineticCoefficients
from .._base import Dynamics, Progress
from .._options import COMMON, FUSED, NONNEGATIVE, Option, refuse_beside_mirror
from . import _step
from ._coefficients import ANNEALING_SHARE, coefficients_of, is_descending
from ._equalities import Equalities
from ._stalling import stalling


class IsokineticProgress(Progress):
    adapt_start: int = 0  # the sampler's step at which the adaptation began
    peak_lr: float = 0.0
    chain_state: Tensor  # [chains, 4]: the velocity's two idle entries, h / lr, and the running force


def _thick_wall(dynamics: "Isokinetic") -> str | None:
    group, options, progress = dynamics.group, dynamics.options, dynamics.progress
    if progress.sampler_step - progress.adapt_start != options["adapt_steps"] or not options["temperature"]:
        return None
    lr = max(float(options["lr"]), float(options.get("initial_lr", 0)))  # a warm-up starts lower
    is_read = progress.step and group.is_penalized and not progress.chain_state.is_meta
    step = lr * (progress.chain_state[:, 2].max().item() if is_read else 1)
    return overflow(group, softness_of(options, group.d) * step**2)


class Isokinetic(Dynamics):
    """Langevin dynamics at constant speed, with a diagonal scale and a step that adapt."""

    optimizer = "AdaptivePNSGLD"
    declared: ClassVar[dict[str, Option]] = {
        **COMMON,
        "weight_decay": NONNEGATIVE,
        "adapt_steps": Option(partial(integer, at_least=0), is_sampler_wide=True),
        "fused": FUSED,
    }
    refused = ("delta", "noise", "keep_feasible")
    progress_type = IsokineticProgress
    progress: IsokineticProgress
    velocity = VELOCITY
    kernel = "isokinetic"
    option_checks = (stalling,)
    value_checks = (erasure, _thick_wall)

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.equalities = Equalities(group)
        self.fall_readings: dict[int, Tensor] = {}  # of the potential, late in an adaptation

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        super().check(options)
        refuse_beside_mirror(options, "skew", None, "a skew needs an oblique mirror")

    @classmethod
    def slots(cls, options: dict[str, Any], param: Tensor) -> dict[str, Slot]:
        return {VELOCITY: Slot(), SCALE: Slot(fill=1.0)}

    @classmethod
    def warm_up_end(cls, options: dict[str, Any]) -> int:
        return options["adapt_start"] + options["adapt_steps"]

    @classmethod
    def is_fitting(cls, options: dict[str, Any]) -> bool:
        return is_descending(options)

    @classmethod
    def set_num_data(cls, options: dict[str, Any], num_data: float) -> None:
        """The frozen step fits the old forces, so the last part of the adaptation runs again."""
        super().set_num_data(options, num_data)
        progress = IsokineticProgress(options)
        annealing = math.ceil(ANNEALING_SHARE * options["adapt_steps"])
        progress.adapt_start = max(progress.adapt_start, progress.sampler_step - annealing)

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        progress, flat = self.progress, self.group.flat
        needs_scale = any(SCALE not in state.get(param, ()) for param in self.group.params)
        super().adopt(state)
        if needs_scale:
            progress.adapt_start = progress.sampler_step
        if CHAIN_STATE not in self.options:
            progress.chain_state = torch.zeros(flat.chains, 4, device=flat.device)
            progress.chain_state[:, 2] = 1
        progress.chain_state = progress.chain_state.to(wide_dtype(flat.device)).to(flat.device)

    def coefficients(self) -> IsokineticCoefficients:
        return coefficients_of(self.group)

    def update(self, c: Any, grads: Gradients, add_noise: AddNoise) -> tuple[Tensor, dict[str, Tensor]]:
        return _step.update(self.group, c, grads, add_noise, self.equalities)

    def record(self, c: IsokineticCoefficients) -> None:
        progress = self.progress
        if c.averaging:
            progress.peak_lr = max(progress.peak_lr, c.lr)
            if progress.step == 0:  # a group that sat out the first steps has yet to adapt
                progress.adapt_start = progress.sampler_step
        super().record(c)
