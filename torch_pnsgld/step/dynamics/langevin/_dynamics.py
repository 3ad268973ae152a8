"""`PNSGLD`'s options, state and checks, and its step in torch operations."""

import math
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from ...._checks import real
from ... import exploration
from ..._group import MOMENTUM, Slot
from ..._interface import Gradients
from ..._noise import AddNoise
from ..._settings import erasure, wall_too_thick
from ...kernels import TAMING_CAP, LangevinCoefficients
from ...walls import instability, softness_of, write_pull
from .._base import Dynamics
from .._options import COMMON, FUSED, NONNEGATIVE, Option, one_of, optional, refuse_beside_mirror
from . import _taming


def _thick_wall(dynamics: "Langevin") -> str | None:
    group = dynamics.group
    options = dynamics.options
    if dynamics.progress.step:
        return None
    lr = max(float(options["lr"]), float(options.get("initial_lr", 0)))  # a warm-up starts lower
    delta = options["delta"] or softness_of(options, group.d) * lr / options["num_data"]
    return wall_too_thick(group, delta * float(options["temperature"]))


class Langevin(Dynamics):
    """The paper's step, with SGD's momentum."""

    optimizer = "PNSGLD"
    applies = ("penalty", "skew")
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
        group = self.group
        options = self.options
        lr = float(options["lr"])
        momentum = float(options["momentum"])
        num_data = options["num_data"]
        if not group.is_penalized:
            penalty = 0.0
        elif options["delta"] is None:
            penalty = 2 / (softness_of(options, group.d) * lr)
        else:
            penalty = 2 / (float(options["delta"]) * num_data)
        noise = math.sqrt(2 * (1 - momentum) * exploration.temperature(options) * (lr / num_data))
        decay = float(options["weight_decay"])
        is_averaged = options["noise"] == "averaged"
        return LangevinCoefficients(lr, decay, penalty, momentum, noise, is_averaged)

    def update(self, c: Any, grads: Gradients, add_noise: AddNoise) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the next x and the next state, working in place on two flat copies. `c` has the formula."""
        group = self.group
        flat = group.flat
        stream = group.stream()
        step = self.progress.step
        x, u = group.workspace(2)
        group.iterate(out=x)

        # u = grad + weight_decay (x - prior_mean) + penalty (x - P(x))
        if group.is_penalized:
            write_pull(group, x, c.penalty, out=u)
            flat.add_to(u, grads)
        else:
            flat.gather(grads, out=u)
        group.add_prior_gradient(u, x, c.weight_decay)

        # x <- x - lr J(x) u
        if group.skew is not None:
            group.skew._add_product(x, x, u, -c.lr)

        if c.momentum:
            # m <- momentum m + u - (noise / lr) xi;  x <- x - lr m
            m = u
            flat.add_to(m, group.state(MOMENTUM), c.momentum)
            if c.noise:
                add_noise(m, -c.noise / c.lr, stream, step)
            return x.sub_(m, alpha=c.lr), {MOMENTUM: m}

        # x <- x - lr u + noise xi. Averaged noise is (xi_k + xi_{k+1}) / 2, the Leimkuhler-Matthews scheme.
        x.sub_(u, alpha=c.lr)
        if c.noise:
            steps = (step, step + 1) if c.averaged else (step,)
            for k in steps:
                add_noise(x, c.noise / len(steps), stream, k)
        return x, {}

    def untamed_step(self) -> float:
        noise = _taming.noise_of(self.group) if self._is_tamed() else 0.0
        return TAMING_CAP * noise if noise else math.inf

    def tamed(self, grads: list[Tensor | None]) -> list[Tensor | None]:
        return _taming.tamed(self.group, grads) if self._is_tamed() else grads

    def _is_tamed(self) -> bool:
        return self.group.stays_inside and self.options["check_finite"] and not self.group.shards

    def advice(self) -> str:
        walls = self.group.advice_on_walls("wall='reflect' or keep_feasible=True")
        return f"Try a smaller lr, a weaker skew or a larger delta, and check num_data. {walls}"
