"""Moving the parameters into the set, when a sampler that keeps them there is built.

Scripts load weights and checkpoints before or after that, in any order, and each order must give the same x.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ._group import OFFSET, Group


class Start:
    """The start of a group with `keep_feasible=True` or `wall="reflect"`."""

    def __init__(self, group: Group) -> None:
        self.group = group
        # The parameters before they were projected, until the first step.
        self._as_given: Tensor | None = None

    def propose(self) -> Callable[[], None]:
        """Project the parameters, and return the function that stores the result."""
        self.group.move_parts()
        given = self._parameters()
        return functools.partial(self._commit, given, self._nearest(given))

    @torch.no_grad()
    def undo(self) -> None:
        """Before a checkpoint is loaded, give back weights that were projected: they may be its own."""
        given, self._as_given = self._as_given, None
        if given is not None and self._is_untouched_since(given):
            self.group.store(given)

    @torch.no_grad()
    def given(self) -> Tensor:
        """Before the first step, return the weights as the user left them, whether projected since or not."""
        self.group.move_parts()
        given = self._as_given
        return given if given is not None and self._is_untouched_since(given) else self._parameters()

    @torch.no_grad()
    def confirm(self) -> None:
        """Before the first step, start again from the parameters if other weights have been loaded."""
        group, self._as_given = self.group, None
        group.move_parts()
        if not group.keeps_offset:
            group.store(self._nearest(group.values()))
            return
        values, x, given = group.values(), group.iterate(), self._parameters()
        miss, offset, size = (group.length(v) for v in (group.project(x) - values, x - values, x))
        is_stale = miss > 0.01 * offset + 100 * torch.finfo(x.dtype).eps * size
        nearest = self._nearest(given)
        offset = torch.where(is_stale, given - nearest, group.flat.gather(group.state(OFFSET)))
        group.store(torch.where(is_stale, nearest, values), {OFFSET: offset})

    def _commit(self, given: Tensor, nearest: Tensor) -> None:
        self._as_given = given
        self.group.store(nearest, {OFFSET: given - nearest} if self.group.keeps_offset else None)

    def _is_untouched_since(self, given: Tensor) -> bool:
        group = self.group
        if given.is_meta:
            return False
        if group.keeps_offset:
            return torch.equal(given - group.values(), group.flat.gather(group.state(OFFSET)))
        return torch.equal(group.values(), self._nearest(given))

    def _nearest(self, x: Tensor) -> Tensor:
        """Return P(x), but a chain that is inside up to rounding stays bit for bit."""
        return torch.where(self.group.local_constraint().contains(x).unsqueeze(-1), x, self.group.project(x))

    def _parameters(self) -> Tensor:
        return self.group.flat.gather(self.group.local(self.group.params))
