"""The backend in torch operations: any device, dtype, constraint and skew."""

import contextlib
import functools
import math
from typing import Any

import torch
from torch import Tensor

from ._divergence import alarms_of, diagnose, raise_if_diverged, within
from ._group import OFFSET
from ._interface import Gradients, Proposal, Rule
from ._noise import AddNoise, add_torch_noise
from .walls import reflect


class ReferenceBackend:
    """It takes any step, and explains one that diverges."""

    def __init__(self, rule: Rule, add_noise: AddNoise = add_torch_noise) -> None:
        self.rule = rule
        self.group = rule.group
        self.add_noise = add_noise

    def propose(self, c: Any, grads: Gradients, waits: bool) -> Proposal | None:
        """Compute the group's next state. If it is not finite, raise, or with no wait leave an alarm."""
        rule = self.rule
        group = self.group
        if not waits and not (group.can_defer and rule.untamed_step() == math.inf):
            return None
        group.move_set_and_skew()
        checks = group.options["check_finite"]
        x = None
        try:
            with torch.no_grad(), without_autocast(group.flat.device):
                x, state = rule.update(c, grads, self.add_noise)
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
        limits = [(values, group.largest_value)]
        if beyond is not None:
            limits.append((beyond, math.inf))
        if not waits:
            return Proposal(commit, torch.cat([alarms_of(*each) for each in limits]))
        diverged = not all(within(*each) for each in limits)
        raise_if_diverged(rule, diagnose(rule, grads, x, values) if diverged else None, diverged)
        return Proposal(commit)


def _settle(rule: Rule, x: Tensor, state: dict[str, Tensor]) -> Tensor:
    """Return the values that the parameters get for the proposal x, and bring `state` in line with them."""
    group = rule.group
    key = rule.velocity
    if not group.reflects:
        values, offset = group.split(x)
        state |= offset
        return values
    values, velocity = reflect(group, x, state.get(key or ""))
    if key and velocity is not None:
        state[key] = velocity.contiguous()
    return values.contiguous()


def without_autocast(*devices: torch.device) -> contextlib.ExitStack:
    """Turn autocast off until the result is left. It would run a step's matrix products in half precision."""
    contexts = contextlib.ExitStack()
    for device in devices:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            contexts.enter_context(torch.autocast(device.type, enabled=False))
    return contexts
