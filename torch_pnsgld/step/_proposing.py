"""One group's step: whether it moves, with what coefficients, and on which backend."""

import functools
import weakref
from typing import Any

from . import exploration
from ._group import Group
from ._interface import Commit, Proposal
from ._start import confirm_start
from .dynamics.isokinetic._coefficients import Coefficients, IsokineticCoefficients, LangevinCoefficients
from .dynamics.langevin._taming import is_tamed, tamed
from .kernels._choice import choose

_SMALLEST_LR = 1e-30  # less counts as 0: the default wall, 1 / (2 lr), would soon overflow float32


def build_group(options: dict[str, Any], index: int) -> Group:
    """Return a group with its backends. That checks the options against the tensors, and changes nothing."""
    group = Group(options, index)
    group.backends = choose(weakref.proxy(group))  # with a cycle, `del sampler` would not free its memory
    return group


def propose_step(group: Group, waits: bool = False) -> Proposal | None:
    """Prepare the step, or return None if the group sits this one out.

    Unless it `waits`, a device may still be checking. If that leaves an alarm, propose again and wait.
    """
    options = group.options
    if options["lr"] < _SMALLEST_LR:
        return None
    grads = group.gradients()
    if all(grad is None for grad in grads):
        return None
    if not waits and group.stays_inside and options["step"] == 0:
        confirm_start(group)
    exploration.stop_if_abandoned(options)
    c: Coefficients = (IsokineticCoefficients if group.is_adaptive else LangevinCoefficients).of(group)
    if not waits and (proposal := group.backends[0].propose_unchecked(c, grads)):
        return Proposal(functools.partial(_commit, options, c, proposal.commit), proposal.alarms)
    if is_tamed(group):
        grads = tamed(group, grads)
    for backend in group.backends:
        if move := backend.propose(c, grads):
            return Proposal(functools.partial(_commit, options, c, move))
    raise AssertionError("the reference backend never declines")


def _commit(options: dict[str, Any], c: Coefficients, move: Commit) -> None:
    if isinstance(c, IsokineticCoefficients) and c.averaging:
        options["peak_lr"] = max(options["peak_lr"], c.lr)
        if options["step"] == 0:  # a group that sat out the first steps has yet to adapt
            options["adapt_start"] = options["sampler_step"]
    options["step"] += 1  # first, so that Ctrl-C cannot make a step reuse its noise
    move()
