"""`AdaptivePNSGLD`'s options, state and phases, and its step in torch operations."""

import math
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...._checks import integer
from ...._norms import wide_dtype
from ....constraints import BoxForm
from ... import exploration
from ..._group import CHAIN_STATE, SCALE, VELOCITY, Group, Slot
from ..._hull import Equalities
from ..._interface import Gradients
from ..._noise import AddNoise
from ..._settings import erasure, wall_too_thick
from ...kernels import IsokineticCoefficients
from ...kernels.weighing import LARGEST_GRADIENT, LARGEST_TURN, SHORT_CHAIN, ChainState, Sums, weigh
from ...walls import softness_of
from .._base import Dynamics, Progress
from .._options import COMMON, FUSED, NONNEGATIVE, Option, refuse_beside_mirror
from ._stalling import stalling

# The shares of `adapt_steps` after which the descent ends, and after which h has come down from `lr`.
_DESCENT_SHARE = 0.5
_ANNEALING_SHARE = 0.75
# A long descent overfits a small data set, and the chain is slow to leave that minimum. So an adaptation
# beyond this many steps lengthens the descent only as far as there are more examples than steps.
_SHORT_ADAPTATION = 2000
# Running means span this share of `adapt_steps`, so the start's gradients fade by exp(-20).
_WINDOW_SHARE = 1 / 20
# One batch leaves at least this share of the step, and of each entry's scale.
_LEAST_SHARE = math.sqrt(0.5)


class IsokineticProgress(Progress):
    adapt_start: int = 0  # the sampler's step at which the adaptation began
    peak_lr: float = 0.0
    chain_state: Tensor  # [chains, 4]: the velocity's two idle entries, h / lr, and the running force


def _thick_wall(dynamics: "Isokinetic") -> str | None:
    group = dynamics.group
    options = dynamics.options
    progress = dynamics.progress
    if progress.sampler_step - progress.adapt_start != options["adapt_steps"] or not options["temperature"]:
        return None
    lr = max(float(options["lr"]), float(options.get("initial_lr", 0)))  # a warm-up starts lower
    is_read = progress.step and group.is_penalized and not progress.chain_state.is_meta
    step = lr * (progress.chain_state[:, 2].max().item() if is_read else 1)
    return wall_too_thick(group, softness_of(options, group.d) * step**2)


class Isokinetic(Dynamics):
    """Langevin dynamics at constant speed, with a diagonal scale and a step that adapt."""

    optimizer = "AdaptivePNSGLD"
    applies = ("penalty", "skew")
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
    lr_power = 2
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
        length = min(options["adapt_steps"], max(_SHORT_ADAPTATION, options["num_data"]))
        return options["sampler_step"] - options["adapt_start"] < _DESCENT_SHARE * length

    @classmethod
    def set_num_data(cls, options: dict[str, Any], num_data: float) -> None:
        """The frozen step fits the old forces, and x the old posterior, so the adaptation runs again."""
        super().set_num_data(options, num_data)
        IsokineticProgress(options).adapt_start = options["sampler_step"]

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        progress = self.progress
        flat = self.group.flat
        needs_scale = any(SCALE not in state.get(param, ()) for param in self.group.params)
        super().adopt(state)
        if needs_scale:
            progress.adapt_start = progress.sampler_step
        if CHAIN_STATE not in self.options:
            progress.chain_state = torch.zeros(flat.chains, 4, device=flat.device)
            progress.chain_state[:, 2] = 1
        progress.chain_state = progress.chain_state.to(wide_dtype(flat.device)).to(flat.device)

    def coefficients(self) -> IsokineticCoefficients:
        """Read a group whose `lr` is positive."""
        group = self.group
        options = self.options
        if not options["step"]:  # a group that sat out the first steps has yet to adapt
            options = {**options, "adapt_start": options["sampler_step"]}
        lr = float(options["lr"])
        momentum = float(options["momentum"])
        done = options["sampler_step"] - options["adapt_start"]
        total = options["adapt_steps"]
        averaging = 0.0
        looseness = 0.0
        if done < total:
            averaging = min(1.0, max(1 / (done + 1), 1 / (_WINDOW_SHARE * total)))
            annealed = min(1.0, (done + 1) / (_ANNEALING_SHARE * total))
            looseness = (1 + math.cos(math.pi * annealed)) / 2
        temperature = 0.0 if self.is_fitting(options) else exploration.temperature(options)
        # A Gaussian that turns u by a is a spring of pull a^2, so a skew limits it as it limits the wall,
        # even with no set. At a longer step the skew raises the temperature of the stiff directions.
        pull = 2 / softness_of(options, group.d)
        largest_turn = min(LARGEST_TURN, math.sqrt(pull))
        return IsokineticCoefficients(
            lr=lr,
            weight_decay=float(options["weight_decay"]),
            pull=pull if group.is_penalized else 0.0,
            momentum=momentum,
            spread=math.sqrt((1 - momentum**2) / (group.d + 2)) if temperature else 0.0,
            num_data=float(options["num_data"]),
            temperature=temperature,
            averaging=averaging,
            # A very short adaptation must still be able to reach any gradient's size.
            least_share=min(_LEAST_SHARE, LARGEST_GRADIENT ** (-1 / max(total, 1))),
            looseness=looseness,
            # The limit is for the largest lr so far, which a scheduler may come back to.
            force_limit=largest_turn * (float(options["temperature"]) or 1.0) / max(lr, options["peak_lr"]),
        )

    def update(self, c: Any, grads: Gradients, add_noise: AddNoise) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the next x and the next state, working on flat copies. `weighing` has the formula."""
        group = self.group
        x, e, scale, u = group.workspace(4)
        group.iterate(out=x)
        group.flat.gather(group.state(VELOCITY), u)
        is_box = group.constraint is not None and isinstance(group.constraint.closed_form(), BoxForm)
        is_scaled = is_box or not group.reflects  # only a box's mirrors are still mirrors once scaled
        if is_scaled:
            group.flat.gather(group.state(SCALE), scale)
        else:
            scale.fill_(1)
        g = self.equalities.along(_gradient(group, c, grads, x, out=e))
        state = {}
        if c.averaging:
            state[SCALE] = _adapted(scale, g, c) if is_scaled else scale

        scaled = g.mul_(scale)
        sums = group.dots((scale, scale), (scaled, scaled), (u, scaled), (u, u))
        if c.pull:
            gap = x - group.project(x)
            wall = gap.div_(scale) if is_box else gap.mul_(scale).div_(group.largest(scale).square())
            sums += group.dots((wall, wall), (scaled, wall), (u, wall))
        else:
            sums += (torch.zeros_like(sums[0]),) * 3
        chain_state = group.options[CHAIN_STATE]
        step = group.options["step"]
        idle_noise = chain_state.new_zeros(len(x), 2)
        if c.temperature:
            add_noise(idle_noise, 1.0, group.idle_stream(), step)
        before = ChainState(*chain_state.split(1, 1))
        w = weigh(c, group.d, Sums._make((*sums, 1.0)), before, *idle_noise.split(1, 1))
        of_gradient, of_wall, keep, push, of_turned, step_length, drift, unit = torch.stack(w[:-4]).to(x)
        state[CHAIN_STATE] = torch.cat(w[-4:], dim=1)

        e = scaled.mul_(of_gradient)
        if c.pull:
            e.addcmul_(wall, of_wall)
        if group.skew is not None:
            product = torch.zeros_like(x)
            group.skew._add_product(product, (x / scale).div_(unit), e, 1.0)
            x.addcmul_(product.mul_(drift), scale)
        u.mul_(keep).addcmul_(e, push)
        path = e.copy_(u)
        if c.temperature:
            add_noise(u.mul_(of_turned), c.spread, group.stream(), step)
            if group.d <= SHORT_CHAIN:
                _normalize(group, u, state[CHAIN_STATE][:, :2])
        state[VELOCITY] = u
        x.addcmul_(path.add_(u).mul_(step_length / 2), scale)
        return x, state

    def record(self, c: IsokineticCoefficients) -> None:
        progress = self.progress
        if c.averaging:
            progress.peak_lr = max(progress.peak_lr, c.lr)
            if progress.step == 0:  # a group that sat out the first steps has yet to adapt
                progress.adapt_start = progress.sampler_step
        super().record(c)


def _gradient(group: Group, c: IsokineticCoefficients, grads: Gradients, x: Tensor, out: Tensor) -> Tensor:
    group.flat.gather(grads, out)
    group.add_prior_gradient(out, x, c.weight_decay)
    if out.numel():
        largest = torch.linalg.vector_norm(out, math.inf, dim=1, keepdim=True)
        out.mul_((LARGEST_GRADIENT / largest).clamp(max=c.num_data))
    return out


def _adapted(scale: Tensor, g: Tensor, c: IsokineticCoefficients) -> Tensor:
    """Return the next scale: s^-4 moves toward 1 + g^2."""
    growth = g.square().add_(1).mul_(scale.pow(4)).mul_(c.averaging).add_(1 - c.averaging)
    return growth.sqrt_().rsqrt_().clamp_(min=c.least_share).mul_(scale)


def _normalize(group: Group, u: Tensor, idle: Tensor) -> None:
    inverse = (group.dots((u, u))[0] + idle.square().sum(1, keepdim=True)).rsqrt()
    u.mul_(inverse.to(u))
    idle.mul_(inverse)
