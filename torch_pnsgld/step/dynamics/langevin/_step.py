"""`PNSGLD`'s step in torch operations. `LangevinCoefficients` has the formula."""

from typing import Any

import torch
from torch import Tensor

from ....constraints import BallForm, BoxForm
from ..._group import MOMENTUM, OFFSET, Group
from ..._interface import Gradients
from ..._noise import AddNoise
from ...kernels import LangevinCoefficients


def update(
    group: Group, c: LangevinCoefficients, grads: Gradients, add_noise: AddNoise
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the next x and the next state, working in place on two flat copies."""
    flat, stream, step = group.flat, group.stream(), group.options["step"]
    x, u = group.workspace(2)
    group.iterate(out=x)

    # u = grad + weight_decay (x - prior_mean) + penalty (x - P(x))
    if group.is_penalized:
        _write_pull(group, x, c.penalty, out=u)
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


def _write_pull(group: Group, x: Tensor, penalty: float, out: Tensor) -> None:
    """Set `out` to penalty (x - P(x)). The common sets need no temporary."""
    if group.keeps_offset:
        group.flat.gather(group.state(OFFSET), out).mul_(penalty)
        return
    constraint: Any = group.constraint
    form = None if group.shards else constraint._form()
    if isinstance(form, BallForm) and form.center is None:
        _, length, inside = constraint._locate(x)
        share_outside = torch.where(inside, 0, 1 - form.radius / length)
        torch.mul(x, (penalty * share_outside).to(x.dtype), out=out)
    elif isinstance(form, BoxForm):
        torch.sub(x, torch.clamp(x, form.lower, form.upper, out=out), out=out).mul_(penalty)
    else:
        torch.sub(x, group.project(x), out=out).mul_(penalty)
