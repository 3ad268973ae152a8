"""`AdaptivePNSGLD`'s step in torch operations. `IsokineticCoefficients` has the formula.

The turn of the velocity is the exact flow of Ver Steeg and Galstyan (2021), and its partial refresh is that
of microcanonical Langevin Monte Carlo (Robnik, De Luca, Silverstein and Seljak, 2023).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ....constraints import BoxForm
from ..._group import CHAIN_STATE, SCALE, VELOCITY, Group
from ..._noise import AddNoise
from ._coefficients import (
    DESCENT_MOMENTUM,
    LARGEST_GRADIENT,
    LARGEST_TURN,
    LEAST_COSINE,
    SHORT_CHAIN,
    SQUARED_GRADIENT_FLOOR,
    IsokineticCoefficients,
)


def update(
    group: Group, c: IsokineticCoefficients, grads: Sequence[Tensor | None], add_noise: AddNoise
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the next x and the next state, working in place on flat copies."""
    x, e, scale, u = group.workspace(4)
    group.iterate(out=x)
    group.flat.gather(group.state(VELOCITY), u)
    is_box = group.constraint is not None and isinstance(group.constraint._form(), BoxForm)
    if group.reflects and not is_box:  # only a box's mirrors are still mirrors in the scaled coordinates
        scale.fill_(1)
    else:
        group.flat.gather(group.state(SCALE), scale)
    idle, ratio, force = group.options[CHAIN_STATE].split([2, 1, 1], dim=1)
    size, state = group.d + 2, {}

    _write_gradient(group, c, grads, x, out=e)
    if c.averaging:
        mean_square = scale.pow(-4).lerp_(e.square().div_(SQUARED_GRADIENT_FLOOR).add_(1), c.averaging)
        state[SCALE] = mean_square.sqrt_().rsqrt_()
    scale_squared, gradient_squared = group.dots((scale, scale), (e.mul_(scale), e))
    unit = (group.d / scale_squared).sqrt()  # S = unit scale
    gradient_rms = (gradient_squared / scale_squared).sqrt()
    if c.averaging:
        force = force.square().lerp(gradient_rms.square(), c.averaging).sqrt()
        ratio = c.looseness + (1 - c.looseness) * (c.force_limit / force).clamp(max=1)
    h = ratio * c.lr

    # The kick is kept as h times itself, which stays in range however small a schedule makes h.
    gain = h / c.temperature if c.temperature else (LARGEST_TURN / gradient_rms).nan_to_num(0, 0)
    weight = gain * h * unit
    if c.pull:
        gap = x - group.project(x)
        wall = gap.div_(scale) if is_box else gap.mul_(scale).div_(group.largest(scale).square())
        total = weight + c.pull / unit
        e.mul_((weight / total).to(x)).addcmul_(wall, (c.pull / unit / total).to(x))
        weight = total
    kick_squared, along, speed_squared = group.dots((e, e), (u, e), (u, u))
    inverse = kick_squared.rsqrt().nan_to_num(math.nan, 0)
    e.mul_(-inverse.to(x))
    turn = weight / h * kick_squared.sqrt() * math.sqrt(size) / (size - 1)
    along, speed_squared = -along * inverse, speed_squared + idle.square().sum(1, keepdim=True)

    stride = h * math.sqrt(size) * unit
    if group.skew is not None:
        drift = torch.zeros_like(x)
        group.skew._add_product(drift, (x / scale).div_(unit.to(x)), e, 1.0)
        x.addcmul_(drift.mul_((stride * turn.tanh()).to(x)), scale)

    if c.temperature:
        keep, push = _turn(turn, along, speed_squared)
        u.mul_(keep.to(x)).addcmul_(e, push.to(x))
        path = e.copy_(u)
        idle = _refresh(group, c.momentum, u, idle * keep, add_noise)
        path.add_(u).mul_((stride / 2).to(x))
    else:
        beta, push = DESCENT_MOMENTUM, turn.tanh()
        u.mul_(beta).addcmul_(e, push.to(x))
        idle = idle * beta
        speed = (beta**2 * speed_squared + push * (push + 2 * beta * along)).clamp(min=1).sqrt()
        path = torch.mul(u, (stride / speed).to(x), out=e)
    state |= {VELOCITY: u, CHAIN_STATE: torch.cat([idle, ratio, force], dim=1)}
    return x.addcmul_(path, scale), state


def _write_gradient(
    group: Group, c: IsokineticCoefficients, grads: Sequence[Tensor | None], x: Tensor, out: Tensor
) -> None:
    group.flat.gather(grads, out)
    group.add_prior_gradient(out, x, c.weight_decay)
    if out.numel():
        largest = torch.linalg.vector_norm(out, math.inf, dim=1, keepdim=True)
        out.mul_((LARGEST_GRADIENT / largest).clamp(max=c.num_data))


def _turn(turn: Tensor, along: Tensor, speed_squared: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weights of the stored velocity and of e in the turned unit velocity."""
    inverse = speed_squared.rsqrt().nan_to_num(math.nan, 0)  # a new velocity is 0
    cosine, z = (along * inverse).clamp(LEAST_COSINE, 1), (-turn).exp()
    keep, push = 2 * z, (1 - z) * (1 + z + cosine * (1 - z))
    length = 1 + z.square() + cosine * (1 - z.square())
    return keep * inverse / length, push / length


def _refresh(group: Group, momentum: float, u: Tensor, idle: Tensor, add_noise: AddNoise) -> Tensor:
    """Mix noise into the velocity: into u in place, and into the idle entries, which are returned."""
    spread, step = math.sqrt((1 - momentum**2) / (group.d + 2)), group.options["step"]
    add_noise(u.mul_(momentum), spread, group.stream(), step)
    idle = (idle * momentum).contiguous()
    add_noise(idle, spread, group.idle_stream(), step)
    if group.d > SHORT_CHAIN:
        return idle
    inverse = (group.dots((u, u))[0] + idle.square().sum(1, keepdim=True)).rsqrt()
    u.mul_(inverse.to(u))
    return idle * inverse
