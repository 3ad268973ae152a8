"""The step in torch operations: any device, dtype, constraint and skew."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints import BallForm, BoxForm
from ._coefficients import Coefficients
from ._divergence import DivergenceError, within
from ._group import MOMENTUM, OFFSET, Group
from ._noise import Stream

AddNoise = Callable[[Tensor, float, Stream, int], None]


@torch.no_grad()
def propose(
    group: Group, c: Coefficients, grads: Sequence[Tensor | None], add_noise: AddNoise
) -> Callable[[], None]:
    """Compute the group's next state, and return the function that stores it."""
    group.move_parts()
    checks = group.options["check_finite"]
    x = None
    try:
        with _full_precision(group.flat.device):
            x, momentum = _update(group, c, grads, add_noise)
            values, offset = group.split(x)
    except Exception as error:
        # A projection that fails on NaN is a symptom; report the cause.
        cause = _diagnose(group, grads, x) if checks else None
        if cause is None:
            raise
        raise cause from error
    if checks:
        diverged = not (within(values, group.largest_value) and (offset is None or within(offset)))
        if group.shards.any(diverged, x.device) if group.shards else diverged:
            raise _diagnose(group, grads, x, values) or DivergenceError(
                f"A gradient or iterate of group {group.index} is not finite on another rank at step "
                f"{group.options['step']}. No parameter was changed. That rank's error names the tensor.",
                step=group.options["step"],
            )
    return functools.partial(group.store, values, offset, momentum)


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Under autocast, the matrix products of a skew or a projection would run in half precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _update(
    group: Group, c: Coefficients, grads: Sequence[Tensor | None], add_noise: AddNoise
) -> tuple[Tensor, Tensor | None]:
    """Return the next x and m of `Coefficients`, working in place on two flat copies."""
    flat, stream, step = group.flat, group.stream(), group.options["step"]
    x, u = group.workspace()
    group.iterate(out=x)

    # u = grad + weight_decay x + penalty (x - P(x))
    if group.constraint is None:
        flat.gather(grads, out=u)
    else:
        _write_pull(group, x, c.penalty, out=u)
        flat.add_to(u, grads)
    if c.weight_decay:
        u.add_(x, alpha=c.weight_decay)

    # x <- x - lr J(x) u
    if group.skew is not None:
        group.skew._add_product(x, x, u, -c.lr)

    if c.momentum:
        # m <- momentum m + u - (noise / lr) xi;  x <- x - lr m
        m = u
        flat.add_to(m, group.state(MOMENTUM), c.momentum)
        if c.noise:
            add_noise(m, -c.noise / c.lr, stream, step)
        return x.sub_(m, alpha=c.lr), m

    # x <- x - lr u + noise xi, where averaged noise takes (xi_k + xi_{k+1}) / 2
    x.sub_(u, alpha=c.lr)
    if c.noise:
        steps = (step, step + 1) if c.averaged else (step,)
        for k in steps:
            add_noise(x, c.noise / len(steps), stream, k)
    return x, None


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


def _diagnose(
    group: Group, grads: Sequence[Tensor | None], *proposals: Tensor | None
) -> DivergenceError | None:
    """Return the error for the earliest non-finite quantity on this rank, if there is one."""
    suspects = [("iterate", group.flat.views(group.iterate())), ("gradient", grads)]
    suspects += [("next iterate", group.rounded(flat)) for flat in proposals if flat is not None]
    return next(filter(None, (group.divergence(what, tensors) for what, tensors in suspects)), None)
