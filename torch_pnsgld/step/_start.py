"""Moving the parameters into the set when a `keep_feasible` sampler is built.

Scripts load weights and checkpoints before or after that, in any order, and each order must give the same x.
"""

import torch
from torch import Tensor

from .._norms import norm
from ._group import OFFSET, Group


class StartingGroup(Group):
    _as_given: Tensor | None = None  # the parameters before they were projected, kept until the first step

    def split_start(self) -> tuple[Tensor, Tensor]:
        """Like `split` for the parameters, but a chain that is inside up to rounding stays bit for bit."""
        x = self._parameters()
        nearest = torch.where(self.local_constraint().contains(x).unsqueeze(-1), x, self.project(x))
        return nearest, x - nearest

    def start_at(self, values: Tensor, offset: Tensor) -> None:
        self._as_given = self._parameters()
        self.store(values, offset)

    @torch.no_grad()
    def undo_start(self) -> None:
        """Before a checkpoint is loaded, give back weights that were projected: they may be its own."""
        given, self._as_given = self._as_given, None
        if given is None or given.is_meta:
            return
        if torch.equal(given - self.values(), self.flat.gather(self.state(OFFSET))):  # untouched since
            self.store(given, None)

    @torch.no_grad()
    def confirm_start(self) -> None:
        """Before the first step, start again from the parameters if other weights have been loaded."""
        self._as_given = None
        self.move_parts()
        values, x = self.values(), self.iterate()
        miss, offset, size = (self._length(v) for v in (self.project(x) - values, x - values, x))
        is_stale = miss > 0.01 * offset + 100 * torch.finfo(x.dtype).eps * size
        kept = (values, self.flat.gather(self.state(OFFSET)))
        self.store(*(torch.where(is_stale, *pair) for pair in zip(self.split_start(), kept, strict=True)))

    def _parameters(self) -> Tensor:
        return self.flat.gather(self.local(self.params))

    def _length(self, flat: Tensor) -> Tensor:
        return self.shards.sum(norm(flat).square(), self.shards.axes).sqrt() if self.shards else norm(flat)
