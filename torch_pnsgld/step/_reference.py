"""The backend in torch operations: any device, dtype, constraint and skew."""

import contextlib
import functools
import math
from typing import Any

import torch
from torch import Tensor

from ._divergence import DivergenceError, alarms_of, locate, within
from ._group import OFFSET
from ._interface import Commit, Gradients, Proposal, Rule
from ._mirror import reflect
from ._noise import AddNoise, add_torch_noise


class ReferenceBackend:
    """It takes any step, and explains one that diverges."""

    def __init__(self, rule: Rule, add_noise: AddNoise = add_torch_noise) -> None:
        self.rule, self.group, self.add_noise = rule, rule.group, add_noise

    def propose(self, c: Any, grads: Gradients) -> Commit:
        return propose(self.rule, c, grads, self.add_noise, waits=True).commit

    def propose_unchecked(self, c: Any, grads: Gradients) -> Proposal | None:
        group = self.group
        if group.flat.device.type in ("cpu", "meta") or group.shards or self.rule.untamed_step() < math.inf:
            return None
        return propose(self.rule, c, grads, self.add_noise, waits=False)


@torch.no_grad()
def propose(rule: Rule, c: Any, grads: Gradients, add_noise: AddNoise, waits: bool) -> Proposal:
    """Compute the group's next state. If it is not finite, raise, or with no wait leave an alarm."""
    group = rule.group
    group.move_set_and_skew()
    checks = group.options["check_finite"]
    x = None
    try:
        with full_precision(group.flat.device):
            x, state = rule.update(c, grads, add_noise)
            values = _settle(rule, x, state)
    except Exception as error:
        # A projection that fails on NaN is a symptom; report the cause.
        cause = diagnose(rule, grads, x) if checks else None
        if cause is None:
            raise
        raise cause from error
    commit = functools.partial(group.store, values, state)
    if not checks:
        return Proposal(commit)
    beyond = x if group.reflects else state.get(OFFSET)  # a projection may hide an infinity
    limits = [(values, group.largest_value), *([] if beyond is None else [(beyond, math.inf)])]
    if not waits:
        return Proposal(commit, torch.cat([alarms_of(*each) for each in limits]))
    diverged = not all(within(*each) for each in limits)
    raise_if_diverged(rule, diagnose(rule, grads, x, values) if diverged else None, diverged)
    return Proposal(commit)


def raise_if_diverged(rule: Rule, error: DivergenceError | None, diverged: bool = False) -> None:
    """Raise on every rank if any has an error, or has `diverged`."""
    group, diverged = rule.group, diverged or error is not None
    if group.shards.any(diverged, group.flat.device) if group.shards else diverged:
        raise error or DivergenceError(
            f"A gradient or iterate of group {group.index} is not finite on another rank at step "
            f"{group.options['step']}. No parameter was changed. That rank's error names the tensor.",
            step=group.options["step"],
        )


def _settle(rule: Rule, x: Tensor, state: dict[str, Tensor]) -> Tensor:
    """Return the values that the parameters get for the proposal x, and bring `state` in line with them."""
    group, key = rule.group, rule.velocity
    if not group.reflects:
        values, offset = group.split(x)
        state |= offset
        return values
    values, velocity = reflect(group, x, state.get(key or ""))
    if key and velocity is not None:
        state[key] = velocity.contiguous()
    return values.contiguous()


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Under autocast, the matrix products of a skew or a projection would run in half precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def diagnose(rule: Rule, grads: Gradients, *proposals: Tensor | None) -> DivergenceError | None:
    """Return the error for the earliest non-finite quantity on this rank, if there is one."""
    group = rule.group
    suspects = [("iterate", group.flat.views(group.iterate())), ("gradient", grads)]
    suspects += [("next iterate", group.rounded(flat)) for flat in proposals if flat is not None]
    place = group.names, group.flat.chains, group.options["step"], rule.advice()
    return next(filter(None, (locate(what, tensors, *place) for what, tensors in suspects)), None)
