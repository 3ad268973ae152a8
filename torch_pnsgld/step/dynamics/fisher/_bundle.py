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
from ._coefficients import Coefficients, Scalars
from ._schedule import Phase
from ._sides import Calls, run
from ._stack import Stack, Statistics
from ._vectors import Vectors, rotate_by_skew
from ._workspace import BufferSizes, Workspace, buffer_sizes

# Beside a wall, the damping gains this share of the gradient's mean square. Else entries with no gradient,
# whose P is huge, would take all of the wall's push.
_WALL_DAMPING = 1e-4
_SHORTEST_STEP = 1e-20  # a wall divides by the step's length, which is 0 at temperature 0
_PROBES = 4  # random moves by which a local prior finds the wall
_WALL_TEMPORARIES = 12  # the most copies of x that the walls and the skew hold at once


class StepContext(NamedTuple):
    """What all bundles of a step share."""

    phase: Phase
    gradients: dict[Group, Gradients]
    draw_noise: DrawNoise
    is_noisy: bool
    counter: Tensor  # `phase.step` on the device, where a replayed graph finds it
    friction: float
    has_weight_decay: bool
    compiler: _fusion.Compiler | None


class Bundle:
    """Stacks that move at once. `vectors` is None if they have neither a set nor a skew."""

    def __init__(self, stacks: Sequence[Stack], vectors: Vectors | None = None) -> None:
        self.stacks = stacks
        self.vectors = vectors
        self._wall: Any = vectors and wall_of(vectors.group, vectors)
        self._matrices_by_stack = [stack.shape[0] for stack in stacks]
        self.matrices = sum(self._matrices_by_stack)
        # Code that only its author knows may raise, so its step is worked out before anything is written.
        self.may_raise = vectors is not None and bool(
            vectors.group.module_that_may_raise() or vectors.has_equalities
        )
        self._compiled: dict[object, _fusion.Formula | None] = {}

    def propose(
        self, step: StepContext, workspaces: Sequence[Workspace], check: Callable[[Group, Tensor], None]
    ) -> Commit:
        """Do all that can fail, and return the function that takes the step. `check` judges a next x."""
        if step.compiler is not None:
            for work in workspaces:
                self._compile(step, step.compiler, work)
        if self.vectors is None or not self.may_raise:
            return lambda: _store(workspaces, self._advance(step, workspaces))
        positions: Any = self._advance(step, workspaces)
        check(self.vectors.group, self.vectors.join(positions))
        return functools.partial(_store, workspaces, positions)

    def _advance(self, step: StepContext, workspaces: Sequence[Workspace]) -> Sequence[Tensor | None]:
        """Take the step. Return each stack's next x, or None where the tensor itself has moved."""
        vectors = self.vectors
        positions = [self._write_gradient(step, work) for work in workspaces]
        if vectors is None:
            (work,) = workspaces
            self._precondition(step, work, positions[0])
            x = positions[0].sub_(work.gradient)
            return [x if x is work.x.buffer else None]

        x = vectors.join(positions)
        gradients = [work.gradient for work in workspaces]
        if vectors.group.is_mapped:
            # While sampling, x holds the free coordinates z from here until `_leave`.
            x, gradient = self._enter_map(step, x, vectors.join(gradients))
            torch._foreach_copy_(gradients, vectors.split(gradient))
        elif vectors.has_equalities:  # a force across one moves nothing, and must stay out of v
            gradient = vectors.tangent(vectors.join(gradients))
            torch._foreach_copy_(gradients, vectors.split(gradient))

        for work, position in zip(workspaces, positions, strict=True):
            self._precondition(step, work, position)
        x = x - vectors.tangent(vectors.join(gradients))

        # While sampling, this is P^(1/2), and m is stored as P^(1/2) m.
        preconditioner = vectors.join([work.preconditioner for work in workspaces])
        if step.phase.is_fitting:
            x = self._wall.confine(x, preconditioner)
        else:
            x = self._leave(step, vectors, x, preconditioner, [work.out.m for work in workspaces])
        return vectors.split(x)

    def _write_gradient(self, step: StepContext, work: Workspace) -> Tensor:
        """Write G, the gradient of the loss and the prior, and return x."""
        stack = work.stack
        x = work.position()
        of_loss = work.gradient_of_loss(step.gradients)
        self._run(_prior.add_gradients, work, work.gradient, of_loss, x, stack.prior_mean, stack.prior_weight)
        return x

    def _enter_map(self, step: StepContext, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return the point that the step starts from, and the gradient there, for a set with a smooth map."""
        scalars = self._next_scalars
        c = self._by_vector
        if step.phase.is_fitting:
            typical_preconditioner = c.step_size * (scalars.peak_square + c.damping).rsqrt()
            step_size = typical_preconditioner.amin(0).clamp_(min=_SHORTEST_STEP)
            return x, self._wall.gradient_mapping(x, gradient, step_size.unsqueeze(1))
        scale = scalars.map_scale.amax(0).clamp_(min=_SHORTEST_STEP)
        return self._wall.enter(x, gradient, scale.unsqueeze(1), c.temperature[0, :, None])

    def _precondition(self, step: StepContext, work: Workspace, x: Tensor) -> None:
        """Overwrite G with the step F' P m, plus the weight decay."""
        statistics = work.stack.statistics
        if statistics.free_rows is not None:
            _padding.release_rows(statistics.free_rows, work.gradient, work.out.free_rows)
        run(work.forward)  # g = F G
        if step.is_noisy:
            step.draw_noise(work.noise, work.stack.stream(), step.phase.step, step.counter)
            run(work.noise_sharing)
        m = work.out.m.zero_() if step.phase.resets_momentum else statistics.m
        self._run(*self._update_call(step, work, m))  # g <- P m
        run(work.backward)  # G = F' g
        if work.out.free_rows is not None:
            work.gradient.mul_(work.out.free_rows)
        if step.has_weight_decay:
            work.gradient.addcmul_(x, work.c.decay)

    def _update_call(self, step: StepContext, work: Workspace, m: Tensor) -> tuple[Any, ...]:
        """Return the arguments with which `_run` calls the phase's `update`."""
        stack = work.stack
        group = stack.members[0].group
        formula = _fit.update if step.phase.is_fitting else _sampling.update
        noise = work.noise if step.is_noisy else None
        moments = (m, stack.statistics.v, work.out.m, work.out.v)
        # A chain that leans on a wall has a steady gradient, and nowhere to go. So all of its v counts.
        may_lean = not step.phase.is_fitting and group.constraint is not None and not group.is_mapped
        v_shares = None if may_lean else stack.v_shares
        # Only a wall reads P afterwards.
        out = work.preconditioner if self.vectors else _fusion.Scratch(work.preconditioner)
        return formula, work, work.rotated, noise, *moments, v_shares, out

    def _leave(
        self, step: StepContext, vectors: Vectors, x: Tensor, root: Tensor, momenta: list[Tensor]
    ) -> Tensor:
        """Return x after the skew and the wall have acted on it and on p. `root` is P^(1/2)."""
        p = vectors.join(momenta)
        if vectors.group.skew is not None:
            p = rotate_by_skew(vectors, x, p, step.friction)
        move = self._wall.leave(x, p, root)
        torch._foreach_copy_(momenta, vectors.split(move.momentum, is_rotated=True))

        # Adapt the step's length to the reflections, or the map's scale to the step's length.
        scalars = self._next_scalars
        c = self._by_vector
        if move.log_growth is not None:
            growth = (c.averaging * move.log_growth.view(-1)).exp_()
            scalars.wall_reach.mul_(growth).clamp_(max=1)
        if vectors.group.is_mapped:
            mean_root = vectors.mean(root).view(-1)
            scalars.map_scale.copy_(_sampling.next_map_scale(scalars.map_scale, mean_root, c))
        return move.x

    def damp_beside_walls(self) -> None:
        """Add to the damping, if a penalty or a reflection will push along a normal in the metric."""
        if self.vectors is None or self.vectors.is_diagonal:
            return
        group = self.vectors.group
        if group.constraint is None or group.is_mapped:
            return
        squared_norm = (self._next_scalars.peak_square * self._entries).sum(0)
        damping = self._by_vector.damping.add_(squared_norm, alpha=_WALL_DAMPING / group.d)
        self._by_vector.noise_damping.copy_(_sampling.noise_damping(damping))

    def narrow_prior(
        self, step: StepContext, workspaces: Sequence[Workspace], prior_sd: Tensor, is_determined: Tensor
    ) -> Calls:
        """Return the calls that make a new local prior respect the wall. The tensors are `[matrices]`."""
        vectors = self.vectors
        if vectors is None or vectors.group.constraint is None or not self.stacks[0].has_local_prior:
            return []
        sds = prior_sd.view(-1, 1, 1).split(self._matrices_by_stack)
        are_determined = is_determined.view(-1, 1, 1).split(self._matrices_by_stack)
        x = vectors.join([work.position() for work in workspaces])
        flat_sd = vectors.join([sd.expand(stack.shape) for sd, stack in zip(sds, self.stacks, strict=True)])

        def random_move(probe: int) -> Tensor:
            signs = torch.empty_like(x, memory_format=torch.contiguous_format)
            stream = vectors.group.stream()._replace(tensor=-1 - probe)  # no step draws from it
            step.draw_noise(signs, stream, step.phase.step, step.counter)
            return flat_sd.copysign(signs).mul_(_prior.CLEAR_SDS)

        moves = map(random_move, range(_PROBES))
        clearances = vectors.split(_prior.clearance(vectors.constraint().project, x, moves))
        calls: Calls = []
        for stack, clearance, sd, keeps_sd in zip(self.stacks, clearances, sds, are_determined, strict=True):
            weights = _prior.weights_beside_wall(clearance, sd, stack.entries)
            weights.masked_fill_(keeps_sd, 1)
            calls.append(functools.partial(cast(Tensor, stack.prior_weight).copy_, weights))
        return calls

    def attach(self, table: Tensor, entries: Tensor) -> None:
        """Take the bundle's columns of the cohort's table: the next `Scalars`, and the `Coefficients`.

        `entries` has the number of entries of each of its matrices.
        """
        split = len(Scalars._fields)
        by_stack = table[split:, :, None, None].split(self._matrices_by_stack, 1)
        self._coefficients = [Coefficients(*columns) for columns in by_stack]
        if self.vectors is not None:  # the same memory again, as `[tensors of a group, vectors]`
            by_vector = table.unflatten(1, (-1, self.vectors.count))
            self._entries = entries.view(-1, self.vectors.count)
            self._next_scalars = Scalars(*by_vector[:split])
            self._by_vector = Coefficients(*by_vector[split:])

    def buffer_sizes(self) -> BufferSizes:
        by_stack = map(buffer_sizes, self.stacks)
        return BufferSizes._make(sum(sizes) for sizes in zip(*by_stack, strict=True))

    def temporary_entries(self) -> int:
        """Return the number of entries that a step allocates once it has begun to write."""
        if self.vectors is None or self.may_raise:
            return 0
        return _WALL_TEMPORARIES * self.buffer_sizes().gradient

    def lay_out(self, memory: Sequence[Tensor], keeps_gradients: bool) -> list[Workspace]:
        """Return a work space for each stack, side by side in `memory`."""
        workspaces = []
        for stack, c in zip(self.stacks, self._coefficients, strict=True):
            out = Statistics(*map(_empty_like, stack.statistics)) if self.may_raise else stack.statistics
            workspaces.append(Workspace(stack, c, memory, out, keeps_gradients))
            memory = [rest[used:] for rest, used in zip(memory, buffer_sizes(stack), strict=True)]
        return workspaces

    def _run(self, formula: _fusion.Formula, work: Workspace, *stacks: Any) -> None:
        compiled = self._compiled.get(_variant(formula, work, stacks))
        if compiled:
            compiled(work.c, *stacks)
        else:
            _fusion.run_eagerly(formula, work.c, *stacks)

    def _compile(self, step: StepContext, compiler: _fusion.Compiler, work: Workspace) -> None:
        """Compile the formulas that this step needs for the first time."""
        stack = work.stack
        buffers = (work.gradient, work.loss_gradient.buffer, work.x.buffer)
        gradient_call = (_prior.add_gradients, work, *buffers, stack.prior_mean, stack.prior_weight)
        update_call = self._update_call(step, work, stack.statistics.m)
        for formula, _, *stacks in (gradient_call, update_call):
            variant = _variant(formula, work, stacks)
            if variant not in self._compiled and compiler.wants(math.prod(stack.shape)):
                self._compiled[variant] = compiler.compile(formula, work.c, *stacks)


def _variant(formula: _fusion.Formula, work: Workspace, stacks: Sequence[Any]) -> object:
    """Return what compiled code holds fixed: the formula, the stack, and which arguments are absent."""
    return formula, work.stack, *(argument is None for argument in stacks)


def _store(workspaces: Sequence[Workspace], positions: Sequence[Tensor | None]) -> None:
    for work, x in zip(workspaces, positions, strict=True):
        if x is not None:
            work.store(x)


def _empty_like(tensor: Any) -> Any:
    return None if tensor is None else torch.empty_like(tensor)
