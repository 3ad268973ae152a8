"""The one path from gradients to the next x, for the stacks that must move at once.

Without a set or a skew that is a single stack. With one, it is all tensors of a group, and of every group
that is laid out like it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..._group import Group
from ..._interface import Commit, Gradients
from ..._noise import DrawNoise
from ...walls import wall_of
from . import _fit, _fusion, _padding, _prior, _sampling
from ._coefficients import Coefficients, Numbers
from ._schedule import Phase
from ._sides import Calls, run
from ._stack import Learnt, Stack
from ._vectors import Vectors, turn_by_skew
from ._workspace import Workspace, room_for

# Beside a wall, v gets this share of its mean. Else entries with no gradient would take all its push.
_WALL_DAMPING = 1e-4
_SHORTEST_STEP = 1e-20
_PROBES = 4  # random moves by which a local prior finds the wall
_WALL_TEMPORARIES = 12  # the most copies of x that the walls and the skew hold at once


class Step(NamedTuple):
    """What all bundles of a step share."""

    phase: Phase
    gradients: dict[Group, Gradients]
    draw_noise: DrawNoise
    is_noisy: bool
    counter: Tensor
    friction: float
    decays: bool
    compiler: _fusion.Compiler | None


class Bundle:
    def __init__(self, stacks: Sequence[Stack], vectors: Vectors | None = None) -> None:
        self.stacks = stacks
        self.vectors = vectors
        self._wall: Any = vectors and wall_of(vectors.group, vectors)
        self.count = sum(stack.shape[0] for stack in stacks)
        # Code that only its author knows may raise, so its step is worked out before anything is written.
        self.may_raise = vectors is not None and bool(vectors.group.open_ended() or vectors.has_equalities)
        self._compiled: dict[object, _fusion.Formula | None] = {}

    def attach(self, table: Tensor, sizes: Tensor) -> None:
        """Take the bundle's columns of the table that holds the next `Numbers` and the `Coefficients`.

        `sizes` has the number of entries of each of its matrices.
        """
        split = len(Numbers._fields)
        by_stack = table[split:, :, None, None].split([stack.shape[0] for stack in self.stacks], 1)
        self._coefficients = [Coefficients(*columns) for columns in by_stack]
        if self.vectors is not None:
            by_vector = table.unflatten(1, (-1, self.vectors.count))
            self._sizes = sizes.view(-1, self.vectors.count)
            self._next_numbers = Numbers(*by_vector[:split])
            self._by_vector = Coefficients(*by_vector[split:])

    def room(self) -> list[int]:
        return [sum(sizes) for sizes in zip(*map(room_for, self.stacks), strict=True)]

    def temporaries(self) -> int:
        """Return the number of entries that a step allocates once it has begun to write."""
        return 0 if self.vectors is None or self.may_raise else _WALL_TEMPORARIES * self.room()[1]

    def lay_out(self, memory: Sequence[Tensor], keeps_gradients: bool) -> list[Workspace]:
        workspaces = []
        for stack, c in zip(self.stacks, self._coefficients, strict=True):
            out = Learnt(*map(_empty_like, stack.learnt)) if self.may_raise else stack.learnt
            workspaces.append(Workspace(stack, c, memory, out, keeps_gradients))
            memory = [rest[used:] for rest, used in zip(memory, room_for(stack), strict=True)]
        return workspaces

    def damp_beside_walls(self) -> None:
        group = self.vectors.group if self.vectors and not self.vectors.is_diagonal else None
        if group and group.constraint is not None and not group.is_mapped:
            total = (self._next_numbers.gradient_size * self._sizes).sum(0)
            damping = self._by_vector.damping.add_(total, alpha=_WALL_DAMPING / group.d)
            self._by_vector.noise_damping.copy_(_sampling.noise_damping(damping))

    def narrow_prior(self, step: Step, work: Sequence[Workspace], sd: Tensor, is_wide: Tensor) -> Calls:
        """Return the calls that make a new local prior respect the wall. The numbers are for each matrix."""
        vectors = self.vectors
        if vectors is None or vectors.group.constraint is None or not self.stacks[0].has_local_prior:
            return []
        counts = [stack.shape[0] for stack in self.stacks]
        sds = sd.view(-1, 1, 1).split(counts)
        x = vectors.join([each.position() for each in work])
        lengths = vectors.join([own.expand(stack.shape) for own, stack in zip(sds, self.stacks, strict=True)])

        def move(probe: int) -> Tensor:
            signs = torch.empty_like(x, memory_format=torch.contiguous_format)
            stream = vectors.group.stream()._replace(tensor=-1 - probe)
            step.draw_noise(signs, stream, step.phase.step, step.counter)
            return lengths.copysign(signs).mul_(_prior.CLEAR_SDS)

        clear = vectors.split(_prior.clearance(vectors.constraint().project, x, map(move, range(_PROBES))))
        calls: Calls = []
        for stack, own, width, keeps in zip(self.stacks, clear, sds, is_wide.split(counts), strict=True):
            weights = _prior.weights_beside_wall(own, width, stack.size)
            weights.masked_fill_(keeps.view(-1, 1, 1), 1)
            calls.append(functools.partial(cast(Tensor, stack.prior_weight).copy_, weights))
        return calls

    def propose(
        self, step: Step, work: Sequence[Workspace], check: Callable[[Group, Tensor], None]
    ) -> Commit:
        """Do all that can fail, and return the function that takes the step. `check` judges a next x."""
        if step.compiler is not None:
            for each in work:
                self._compile(step, step.compiler, each)
        if self.vectors is None or not self.may_raise:
            return lambda: _store(work, self._advance(step, work))
        positions: Any = self._advance(step, work)
        check(self.vectors.group, self.vectors.join(positions))
        return functools.partial(_store, work, positions)

    def _advance(self, step: Step, work: Sequence[Workspace]) -> Sequence[Tensor | None]:
        """Return each stack's next x, or None where the tensor itself has moved."""
        vectors = self.vectors
        positions = [self._gather(step, each) for each in work]
        gradients = [each.gradient for each in work]
        if vectors is None:
            self._precondition(step, work[0], positions[0])
            x = positions[0].sub_(gradients[0])
            return [x if x is work[0].x.buffer else None]
        x = vectors.join(positions)
        if vectors.has_equalities or vectors.group.is_mapped:
            x, gradient = self._enter(step, x, vectors.join(gradients))
            torch._foreach_copy_(gradients, vectors.split(gradient))
        for each, position in zip(work, positions, strict=True):
            self._precondition(step, each, position)
        x = x - vectors.tangent(vectors.join(gradients))
        scale = vectors.join([each.scale for each in work])
        if step.phase.is_fitting:
            return vectors.split(self._wall.confine(x, scale))
        return vectors.split(self._leave(step, vectors, x, scale, [each.out.mean for each in work]))

    def _enter(self, step: Step, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return the point that the step starts from, and the gradient that the wall lets act there."""
        numbers = self._next_numbers
        c = self._by_vector
        if not step.phase.is_fitting:
            scale = numbers.map_scale.amax(0).clamp_(min=_SHORTEST_STEP)  # it is 0 at temperature 0
            return self._wall.enter(x, gradient, scale.unsqueeze(1), c.temperature[0, :, None])
        step_size = (c.step_size * (numbers.gradient_size + c.damping).rsqrt()).amin(0)
        return x, self._wall.descent(x, gradient, step_size.clamp_(min=_SHORTEST_STEP).unsqueeze(1))

    def _gather(self, step: Step, work: Workspace) -> Tensor:
        """Write the gradient of the loss and the prior, and return x."""
        stack = work.stack
        x = work.position()
        of_loss = work.gradient_of_loss(step.gradients)
        self._run(_prior.add_gradients, work, work.gradient, of_loss, x, stack.prior_mean, stack.prior_weight)
        return x

    def _precondition(self, step: Step, work: Workspace, x: Tensor) -> None:
        """Turn the gradient into the step F' P m and the decay, in its place."""
        learnt = work.stack.learnt
        if learnt.free_rows is not None:
            _padding.release_rows(learnt.free_rows, work.gradient, work.out.free_rows)
        run(work.forward)
        if step.is_noisy:
            step.draw_noise(work.noise, work.stack.stream(), step.phase.step, step.counter)
            run(work.noise_sharing)
        mean = work.out.mean.zero_() if step.phase.resets_momentum else learnt.mean
        self._run(*self._update(step, work, mean))
        run(work.backward)
        if work.out.free_rows is not None:
            work.gradient.mul_(work.out.free_rows)
        if step.decays:
            work.gradient.addcmul_(x, work.c.decay)

    def _update(self, step: Step, work: Workspace, mean: Tensor) -> tuple[Any, ...]:
        """Return the phase's formula, and what `_run` needs with it."""
        formula = _fit.update if step.phase.is_fitting else _sampling.update
        noise = work.noise if step.is_noisy else None
        scale = work.scale if self.vectors else _fusion.Scratch(work.scale)
        stack = work.stack
        moments = (mean, stack.learnt.square, work.out.mean, work.out.square)
        group = stack.members[0].group
        # A chain that leans on a wall has a steady gradient, and nowhere to go.
        may_lean = not step.phase.is_fitting and group.constraint is not None and not group.is_mapped
        return formula, work, work.rotated, noise, *moments, None if may_lean else stack.square_shares, scale

    def _run(self, formula: _fusion.Formula, work: Workspace, *stacks: Any) -> None:
        compiled = self._compiled.get(_variant(formula, work, stacks))
        if compiled:
            compiled(work.c, *stacks)
        else:
            _fusion.run_eagerly(formula, work.c, *stacks)

    def _compile(self, step: Step, compiler: _fusion.Compiler, work: Workspace) -> None:
        """Compile the formulas that this step needs for the first time."""
        stack = work.stack
        inputs = (
            work.gradient,
            work.loss_gradient.buffer,
            work.x.buffer,
            stack.prior_mean,
            stack.prior_weight,
        )
        for formula, _, *stacks in (
            (_prior.add_gradients, work, *inputs),
            self._update(step, work, stack.learnt.mean),
        ):
            variant = _variant(formula, work, stacks)
            if variant not in self._compiled and compiler.wants(math.prod(stack.shape)):
                self._compiled[variant] = compiler.rehearse(formula, work.c, *stacks)

    def _leave(self, step: Step, vectors: Vectors, x: Tensor, root: Tensor, means: list[Tensor]) -> Tensor:
        """Return x after the skew and the wall have acted on it and on the momentum."""
        momentum = vectors.join(means)
        if vectors.group.skew is not None:
            momentum = turn_by_skew(vectors, x, momentum, step.friction)
        move = self._wall.leave(x, momentum, root)
        torch._foreach_copy_(means, vectors.split(move.momentum, is_rotated=True))
        numbers = self._next_numbers
        if move.room is not None:
            numbers.reach.mul_((self._by_vector.averaging * move.room.view(-1)).exp_()).clamp_(max=1)
        if vectors.group.is_mapped:
            mean_root = vectors.mean(root).view(-1)
            numbers.map_scale.copy_(_sampling.next_map_scale(numbers.map_scale, mean_root, self._by_vector))
        return move.x


def _variant(formula: _fusion.Formula, work: Workspace, stacks: Sequence[Any]) -> object:
    return formula, work.stack, *(each is None for each in stacks)


def _store(work: Sequence[Workspace], positions: Sequence[Tensor | None]) -> None:
    for each, x in zip(work, positions, strict=True):
        if x is not None:
            each.store(x)


def _empty_like(tensor: Any) -> Any:
    return None if tensor is None else torch.empty_like(tensor)
