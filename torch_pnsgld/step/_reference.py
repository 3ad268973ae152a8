"""The backend in torch operations: any device, dtype, constraint and skew."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import _isokinetic, _langevin
from ._coefficients import Coefficients, LangevinCoefficients
from ._divergence import DivergenceError, within
from ._group import MOMENTUM, OFFSET, VELOCITY, Group
from ._mirror import reflect
from ._noise import AddNoise, add_torch_noise


class ReferenceBackend:
    """It takes any step, and explains one that diverges."""

    def __init__(self, group: Group, add_noise: AddNoise = add_torch_noise) -> None:
        self.group, self.add_noise = group, add_noise

    def propose(self, c: Coefficients, grads: Sequence[Tensor | None]) -> Callable[[], None]:
        return propose(self.group, c, grads, self.add_noise)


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
            if isinstance(c, LangevinCoefficients):
                x, state = _langevin.update(group, c, grads, add_noise)
            else:
                x, state = _isokinetic.update(group, c, grads, add_noise)
            values = _settle(group, x, state)
    except Exception as error:
        # A projection that fails on NaN is a symptom; report the cause.
        cause = _diagnose(group, grads, x) if checks else None
        if cause is None:
            raise
        raise cause from error
    if checks:
        beyond = x if group.reflects else state.get(OFFSET)  # a projection may hide an infinity
        diverged = not (within(values, group.largest_value) and (beyond is None or within(beyond)))
        if group.shards.any(diverged, x.device) if group.shards else diverged:
            raise _diagnose(group, grads, x, values) or DivergenceError(
                f"A gradient or iterate of group {group.index} is not finite on another rank at step "
                f"{group.options['step']}. No parameter was changed. That rank's error names the tensor.",
                step=group.options["step"],
            )
    return functools.partial(group.store, values, state)


def _settle(group: Group, x: Tensor, state: dict[str, Tensor]) -> Tensor:
    """Return the values that the parameters get for the proposal x, and bring `state` in line with them."""
    if not group.reflects:
        values, offset = group.split(x)
        state |= offset
        return values
    key = VELOCITY if group.is_adaptive else MOMENTUM
    values, velocity = reflect(group, x, state.get(key))
    if velocity is not None:
        state[key] = velocity.contiguous()
    return values.contiguous()


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Under autocast, the matrix products of a skew or a projection would run in half precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _diagnose(
    group: Group, grads: Sequence[Tensor | None], *proposals: Tensor | None
) -> DivergenceError | None:
    """Return the error for the earliest non-finite quantity on this rank, if there is one."""
    suspects = [("iterate", group.flat.views(group.iterate())), ("gradient", grads)]
    suspects += [("next iterate", group.rounded(flat)) for flat in proposals if flat is not None]
    return next(filter(None, (group.divergence(what, tensors) for what, tensors in suspects)), None)
