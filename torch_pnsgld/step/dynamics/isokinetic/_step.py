"""`AdaptivePNSGLD`'s step in torch operations. `kernels.weighing` has the formula."""

import math

import torch
from torch import Tensor

from ....constraints import BoxForm
from ..._group import CHAIN_STATE, SCALE, VELOCITY, Group
from ..._interface import Gradients
from ..._noise import AddNoise
from ...kernels import IsokineticCoefficients
from ...kernels.weighing import LARGEST_GRADIENT, SHORT_CHAIN, ChainState, Sums, weigh
from ._equalities import Equalities


def update(
    group: Group, c: IsokineticCoefficients, grads: Gradients, add_noise: AddNoise, equalities: Equalities
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the next x and the next state, working in place on flat copies."""
    x, e, scale, u = group.workspace(4)
    group.iterate(out=x)
    group.flat.gather(group.state(VELOCITY), u)
    is_box = group.constraint is not None and isinstance(group.constraint._form(), BoxForm)
    is_scaled = is_box or not group.reflects  # only a box's mirrors are still mirrors in scaled coordinates
    if is_scaled:
        group.flat.gather(group.state(SCALE), scale)
    else:
        scale.fill_(1)
    g = equalities.along(_gradient(group, c, grads, x, out=e))
    state = {SCALE: _adapted(scale, g, c) if is_scaled else scale} if c.averaging else {}

    scaled = g.mul_(scale)
    sums = group.dots((scale, scale), (scaled, scaled), (u, scaled), (u, u))
    if c.pull:
        gap = x - group.project(x)
        wall = gap.div_(scale) if is_box else gap.mul_(scale).div_(group.largest(scale).square())
        sums += group.dots((wall, wall), (scaled, wall), (u, wall))
    else:
        sums += (torch.zeros_like(sums[0]),) * 3
    chain_state, step = group.options[CHAIN_STATE], group.options["step"]
    idle_noise = chain_state.new_zeros(len(x), 2)
    if c.temperature:
        add_noise(idle_noise, 1.0, group.idle_stream(), step)
    w = weigh(
        c, group.d, Sums._make((*sums, 1.0)), ChainState(*chain_state.split(1, 1)), *idle_noise.split(1, 1)
    )
    of_gradient, of_wall, keep, push, of_turned, stride, drift, unit = torch.stack(w[:-4]).to(x)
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
    return x.addcmul_(path.add_(u).mul_(stride / 2), scale), {**state, VELOCITY: u}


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
