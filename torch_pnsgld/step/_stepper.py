"""One group's step: whether it moves, with what coefficients, and on which backend."""

import functools
from collections.abc import Callable
from typing import Any

from ._backends import choose
from ._coefficients import Coefficients, IsokineticCoefficients, LangevinCoefficients
from ._group import Group
from ._interface import Proposal
from ._settings import erasure, is_network, overflow
from ._start import Start
from ._taming import is_tamed, tamed

_SMALLEST_LR = 1e-30  # less counts as 0: the default wall, 1 / (2 lr), would soon overflow float32


class Stepper:
    """A group and the backends that step it. Building one checks the group, and changes nothing."""

    def __init__(self, options: dict[str, Any], index: int) -> None:
        self.group = Group(options, index)
        self.start = Start(self.group)
        self.backends = choose(self.group)

    def propose(self, waits: bool = False) -> Proposal | None:
        """Prepare the step, or return None if the group sits this one out.

        Unless it `waits`, a device may still be checking. If that leaves an alarm, propose again and wait.
        """
        group, options = self.group, self.group.options
        if options["lr"] < _SMALLEST_LR:
            return None
        grads = group.gradients()
        if all(grad is None for grad in grads):
            return None
        if not waits and group.stays_inside and options["step"] == 0:
            self.start.confirm()
        if options["exploring"]:
            self._end_abandoned_exploration()
        c: Coefficients = (IsokineticCoefficients if group.is_adaptive else LangevinCoefficients).of(group)
        if not waits and (proposal := self.backends[0].propose_unchecked(c, grads)):
            return Proposal(functools.partial(self._commit, c, proposal.commit), proposal.alarms)
        if is_tamed(group):
            grads = tamed(group, grads)
        for backend in self.backends:
            if move := backend.propose(c, grads):
                return Proposal(functools.partial(self._commit, c, move))
        raise AssertionError("the reference backend never declines")

    def ruinous_setting(self) -> str | None:
        """Return a warning if the set cannot work. It looks before the first step and the first draw only."""
        group, options = self.group, self.group.options
        adapted = options["sampler_step"] - options.get("adapt_start", 0) == options.get("adapt_steps")
        if (options["step"] and not adapted) or not options["lr"] or not is_network(group):
            return None
        message = None if options["step"] else erasure(group, self.start.given())
        return message or (overflow(group) if adapted or not group.is_adaptive else None)

    def _commit(self, c: Coefficients, move: Callable[[], None]) -> None:
        options = self.group.options
        if isinstance(c, IsokineticCoefficients) and c.averaging:
            options["peak_lr"] = max(options["peak_lr"], c.lr)
            if options["step"] == 0:  # a group that sat out the first steps has yet to adapt
                options["adapt_start"] = options["sampler_step"]
        options["step"] += 1  # first, so that Ctrl-C cannot make a step reuse its noise
        move()

    def _end_abandoned_exploration(self) -> None:
        """The schedule clears `exploring_lr` as it steps. If `lr` moves otherwise, another has taken over."""
        options = self.group.options
        lr = float(options["lr"])
        if options.get("exploring_lr") is None:
            options["exploring_lr"] = lr
        elif options["exploring_lr"] != lr:
            options["exploring"] = False
