"""`PNSGLD`'s options, state and checks."""

import math
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from ...._checks import real
from ... import exploration
from ..._group import MOMENTUM, Slot
from ..._interface import Gradients
from ..._noise import AddNoise
from ..._settings import erasure, overflow
from ..._wall import instability, softness_of
from ...kernels import LangevinCoefficients
from .._base import Dynamics
from .._options import COMMON, FUSED, NONNEGATIVE, Option, one_of, optional, refuse_beside_mirror
from . import _step, _taming


def _thick_wall(dynamics: "Langevin") -> str | None:
    group, options = dynamics.group, dynamics.options
    if dynamics.progress.step:
        return None
    lr = max(float(options["lr"]), float(options.get("initial_lr", 0)))  # a warm-up starts lower
    delta = options["delta"] or softness_of(options, group.d) * lr / options["num_data"]
    return overflow(group, delta * float(options["temperature"]))


class Langevin(Dynamics):
    """The paper's step, with SGD's momentum."""

    optimizer = "PNSGLD"
    declared: ClassVar[dict[str, Option]] = {
        **COMMON,
        "weight_decay": NONNEGATIVE,
        "delta": Option(optional(partial(real, above=0))),
        "noise": Option(one_of("euler", "averaged"), is_sampler_wide=True),
        "keep_feasible": Option(one_of(True, False), is_sampler_wide=True, is_structural=True),
        "fused": FUSED,
    }
    refused = ("adapt_steps",)
    velocity = MOMENTUM
    kernel = "langevin"
    option_checks = (instability,)
    value_checks = (erasure, _thick_wall)

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        super().check(options)
        if options["noise"] == "averaged" and options["momentum"] > 0:
            raise ValueError(
                f"noise='averaged' needs momentum=0, got momentum={options['momentum']}. Use noise='euler', "
                "or give a scheduler that cycles the momentum cycle_momentum=False."
            )
        refuse_beside_mirror(options, "skew", None, "a skew needs an oblique mirror")
        refuse_beside_mirror(options, "noise", "euler", "the shared noise is not mirrored")
        refuse_beside_mirror(options, "delta", None, "it is the softness of the penalty")

    @classmethod
    def slots(cls, options: dict[str, Any], param: Tensor) -> dict[str, Slot]:
        return {MOMENTUM: Slot(is_needed=options["momentum"] > 0)}

    def coefficients(self) -> LangevinCoefficients:
        group, options = self.group, self.options
        lr, momentum, num_data = float(options["lr"]), float(options["momentum"]), options["num_data"]
        if not group.is_penalized:
            penalty = 0.0
        elif options["delta"] is None:
            penalty = 2 / (softness_of(options, group.d) * lr)
        else:
            penalty = 2 / (float(options["delta"]) * num_data)
        noise = math.sqrt(2 * (1 - momentum) * exploration.temperature(options) * (lr / num_data))
        decay, is_averaged = float(options["weight_decay"]), options["noise"] == "averaged"
        return LangevinCoefficients(lr, decay, penalty, momentum, noise, is_averaged)

    def update(self, c: Any, grads: Gradients, add_noise: AddNoise) -> tuple[Tensor, dict[str, Tensor]]:
        return _step.update(self.group, c, grads, add_noise)

    def untamed_step(self) -> float:
        return _taming.untamed_step(self.group)

    def tamed(self, grads: list[Tensor | None]) -> list[Tensor | None]:
        return _taming.tamed(self.group, grads) if _taming.is_tamed(self.group) else grads

    def advice(self) -> str:
        walls = self.group.advice_on_walls("wall='reflect' or keep_feasible=True")
        return f"Try a smaller lr, a weaker skew or a larger delta, and check num_data. {walls}"
