"""The order of a step over all blocks, so that one which fails has changed nothing."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._divergence import diagnose, raise_if_diverged, within
from ..._hull import hull_projector
from ..._interface import Gradients, Proposal, Rule
from ..._noise import AddNoise
from ..._reference import full_precision
from ..._settings import half_width_of
from . import _step, _walls
from ._block import MEAN, SIZE, Block
from ._schedule import Coefficients

# Beside a wall, v gets this share of its mean. Else entries with no gradient would take all its push.
_WALL_FLOOR = 1e-4


class FisherBackend:
    """Finite inputs give a finite step, so it checks those, and then writes in place.

    A set or a skew may raise halfway. With one, the step is taken on a copy of the state.
    """

    def __init__(self, rule: Rule, blocks: Sequence[Block], add_noise: AddNoise) -> None:
        self.rule, self.blocks, self.add_noise = rule, blocks, add_noise
        self.group = group = rule.group
        self.has_parts = group.constraint is not None or group.skew is not None
        self.is_direct = all(param.dtype == group.flat.dtype for param in group.params) and not self.has_parts
        group.move_set_and_skew()  # so that a resumed run reads the set at the same precision
        self.tangent, self.width = hull_projector(group), math.inf  # a set bounds the stride, as a prior does
        if group.constraint is not None and group.d and not group.params[0].is_meta:
            self.width = half_width_of(group) / math.sqrt(group.d) or math.inf

    def propose(self, c: Coefficients, grads: Gradients, waits: bool) -> Proposal | None:
        if not waits and (not self.group.can_defer or self.group.formless()):
            return None
        return self._propose(c, grads, waits) if self.blocks else Proposal(lambda: None)  # no entries

    @torch.no_grad()
    def _propose(self, c: Coefficients, grads: Gradients, waits: bool) -> Proposal:
        group, checks = self.group, self.group.options["check_finite"]
        stacks = [block.stack(grads) for block in self.blocks]
        norms = [torch.linalg.vector_norm(stack.flatten(1), dim=1) for stack in stacks]
        values = [param.sum(dtype=group.flat.dtype).view(1) for param in group.local(group.params) if checks]
        # These are finite if x and the gradient are.
        squares = self.blocks[0].total(torch.cat(norms + values).square_())
        parts = squares.split([*map(len, norms), len(values)])
        sizes = [part.view(-1, 1, 1) / block.size for part, block in zip(parts, self.blocks, strict=False)]
        if checks and waits and not within(squares):
            raise_if_diverged(self.rule, diagnose(self.rule, grads))
        alarms = (~squares.isfinite()).to(torch.int8) if checks and not waits else None
        if not self.has_parts:
            return Proposal(functools.partial(self._step_in_place, c, stacks, sizes), alarms)
        group.move_set_and_skew()
        copies = [block.copy() for block in self.blocks]
        with full_precision(group.flat.device):
            x = self._step_with_parts(c, copies, stacks, sizes)
        if checks and group.formless():
            raise_if_diverged(self.rule, diagnose(self.rule, [None] * len(group.params), x))
        return Proposal(functools.partial(self._store, x, copies), alarms)

    @torch.no_grad()
    def _step_in_place(self, c: Coefficients, stacks: list[Tensor], sizes: list[Tensor]) -> None:
        group = self.group
        x = None if self.is_direct else group.iterate()
        values = group.local(group.params) if x is None else group.flat.views(x)
        # The blocks share their work space, since on a CPU fresh pages cost more than the arithmetic.
        space = stacks[0].new_empty(3, max(stack.numel() for stack in stacks))
        with full_precision(group.flat.device):
            for block, stack, size in zip(self.blocks, stacks, sizes, strict=True):
                gradient, noise, scale = space[:, : stack.numel()].view(3, *block.shape)
                _step.gradient_of(block, c, block.stack(values), stack, size, gradient)
                step, _ = _step.move(block, c, gradient, self._noise(block, c, noise), 0.0, math.inf, scale)
                torch._foreach_sub_([values[index] for index in block.indices], block.unstack(step))
        if x is not None:
            group.store(x)
        torch.autograd.graph.increment_version(group.params)

    def _step_with_parts(
        self, c: Coefficients, blocks: list[Block], stacks: list[Tensor], sizes: list[Tensor]
    ) -> Tensor:
        """Return the next x. Across an equality there is no force and no step, whatever the metric."""
        group, frame = self.group, _walls.Frame(self.group, blocks, self.tangent)
        x = group.iterate()
        if group.is_penalized and c.step == 0:
            x = group.project(x).contiguous()
        inputs = zip(blocks, frame.split(x), stacks, sizes, strict=True)
        gradients = [_step.gradient_of(b, c, part, stack, size, b.empty()) for b, part, stack, size in inputs]
        if frame.has_equalities:
            gradients = frame.split(frame.tangent(frame.join(gradients)))
        totals = (block.size * block.state[SIZE].view(-1, group.flat.chains).sum(0) for block in blocks)
        has_floor = group.constraint is not None and not _walls.is_entrywise(group.options, group.d)
        floor = torch.stack(list(totals)).sum(0).view(-1, 1, 1) * (has_floor * _WALL_FLOOR / group.d)
        moves = []
        for block, gradient in zip(blocks, gradients, strict=True):
            noise, floors = self._noise(block, c, block.empty()), floor.repeat(len(block.indices), 1, 1)
            moves.append(_step.move(block, c, gradient, noise, floors, self.width, block.empty()))
        step, scale = (frame.join(each) for each in zip(*moves, strict=True))
        x, mean = x - frame.tangent(step), frame.join(block.state[MEAN] for block in blocks)
        if group.skew is not None and not c.is_fitting:
            mean = _walls.turn_by_skew(frame, x, mean, 1 - c.momentum)
        if group.constraint is not None:
            x, mean = _walls.meet_wall(frame, x, mean, scale.sqrt() if c.is_fitting else scale, c)
        for block, part in zip(blocks, frame.split(mean), strict=True):
            block.state[MEAN] = part
        return x.contiguous()

    def _noise(self, block: Block, c: Coefficients, out: Tensor) -> Tensor | None:
        if not c.is_noisy:
            return None
        self.add_noise(out.zero_(), 1.0, self.group.stream()._replace(tensor=block.indices[0]), c.step)
        return out

    @torch.no_grad()
    def _store(self, x: Tensor, copies: list[Block]) -> None:
        self.group.store(x)
        for block, twin in zip(self.blocks, copies, strict=True):
            torch._foreach_copy_(list(block.state.values()), list(twin.state.values()))
