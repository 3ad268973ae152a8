"""The steps after the warm-up, in blocks.

A block is first taken speculatively where that pays: by the potential's graph alone, with a fixed number of
bounces, and so with no value read until its end. If a guard failed or a flight needed more bounces, the
block is taken again by checked steps, with the same noise. So speculation changes no draw.

A block whose graph differs from the potential is taken again without it. If the graph was wrong from the
start, and not overtaken by a change of the potential, so are the blocks before.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._warnings import warn
from ._batched import audit_budget
from ._compiling import Compiled, compiled
from ._graph import record
from ._potential import Potential
from ._start import replace_lost
from ._transition import Info, State, Transition
from ._warmup import Tuned

Step = Callable[[State, Tensor], tuple[State, Info]]
BLOCK_LENGTH = 50  # steps
_FIELDS = len(State._fields)
_MOST_COMPILED_BOUNCES = 12  # each is a copy of the flight's code


class StepBlock:
    """Some steps: the last `state`, the `infos` of each, and the `draws` `[chains, d]` that are kept."""

    def __init__(self, state: State, first: int) -> None:
        self.state = state
        self.first = first
        self.infos: list[Info] = []
        self.draws: list[Tensor] = []

    def fill(self, step: Step, step_size: Tensor, last: int, thin: int) -> "StepBlock":
        for number in range(self.first + 1, last + 1):
            self.state, info = step(self.state, step_size)
            if number % thin == 0:
                self.draws.append(self.state.x)
            self.infos.append(info._replace(impulse=None))
        return self

    @property
    def last(self) -> int:
        """The number of the last step that was taken."""
        return self.first + len(self.infos)

    def points(self) -> Tensor:
        """Return the draws as `[chains, n, d]`, or the last position if there are none."""
        return torch.stack(self.draws or [self.state.x], 1)


class Run:
    """`tuned` chains that take steps. `compiled` names what was compiled, if anything."""

    def __init__(self, tuned: Tuned, function: Potential, thin: int, compile: bool) -> None:
        self.tuned = tuned
        self.function = function
        self.thin = thin
        self.steps = 0
        self.compiled = "potential" if compile else ""
        self._graph = function.batched.graph
        self._speculative_step = self._make_speculative_step(tuned.transition)
        self.dropped_at: int | None = None  # the step after which the graph differed from the potential

    def take(self, steps: int, keep: Callable[[StepBlock], None], kept: Tensor) -> None:
        """Give each block to `keep`, which fills `kept` `[chains, draws, d]`.

        Ctrl-C ends the run with a warning, once there is a draw.
        """
        transition, _, step_size, _ = self.tuned
        unfinished = None  # the block that checked steps are filling
        try:
            while self.steps < steps:
                last = min(self.steps + BLOCK_LENGTH, steps)
                noise = transition.generator.get_state()
                done = self._speculative_block(last)
                if done is None:
                    transition.generator.set_state(noise)
                    unfinished = StepBlock(self.tuned.state, self.steps)
                    done = unfinished.fill(transition.step, step_size, last, self.thin)
                unfinished = None
                if self._is_stale(done.points()):
                    self._drop_graph()
                    continue
                self._commit(done, keep)
                if self.steps == steps and self._is_stale(kept, audit_budget(steps)):
                    self._drop_graph()
        except KeyboardInterrupt:
            if unfinished is not None and unfinished.infos and not self._is_stale(unfinished.points()):
                self._commit(unfinished, keep)
            if self.steps < self.thin:
                raise
            warn(f"sample was interrupted after {self.steps:,} steps. Pass its trace as init to go on.")

    def _is_stale(self, draws: Tensor, most: int = 1) -> bool:
        """Say whether the graph that these draws began with has since been dropped."""
        batched = self.function.batched
        batched.audit(draws, most)
        return batched.graph is not self._graph

    def _drop_graph(self) -> None:
        """Go on from the last block that was kept, with the function's own values."""
        transition, state, _, _ = self.tuned
        potential, gradient = transition.target(state.x)
        lost = ~potential.isfinite()  # no step could leave such a point
        chains = slice(None) if lost.all() else replace_lost(lost)
        state = transition.start(state.x[chains], potential[chains], gradient[chains])
        self.tuned = self.tuned._replace(state=state)
        self._graph = None
        self._speculative_step = None
        self.dropped_at = self.steps
        if self.function.batched.was_wrong:
            self.steps = 0

    def _commit(self, block: StepBlock, keep: Callable[[StepBlock], None]) -> None:
        keep(block)
        # In one statement, so that Ctrl-C cannot separate the state from its count of steps.
        self.tuned, self.steps = self.tuned._replace(state=block.state), block.last

    def _speculative_block(self, last: int) -> StepBlock | None:
        """Return the steps up to `last`, or None if they must be taken by checked steps."""
        if self._speculative_step is None:
            return None
        block = StepBlock(self.tuned.state, self.steps)
        try:
            block.fill(self._speculative_step, self.tuned.step_size, last, self.thin)
        except Exception:  # the checked steps find the chain to blame
            return None
        if self.function.batched.guards:  # one that fails makes the potential NaN
            sound = [info.energy_error.isfinite() for info in block.infos]
        else:
            sound = [info.reached for info in block.infos]
        return block if torch.stack(sound).all() else None

    def _make_speculative_step(self, checked: Transition) -> Step | None:
        """Return a step that reads no value, or None where there is none or it would save no time."""
        batched = self.function.batched
        geometry = checked.chart.geometry
        target = copy.copy(checked.target)
        if batched.obstacle or (geometry.boundary and not geometry.is_box):
            return None
        target.evaluate = partial(self.function, checked=not batched.is_plain_graph)
        transition = replace(checked, target=target, is_unrolled=True)
        can_compile = checked.turning is None and checked.usual_bounces <= _MOST_COMPILED_BOUNCES
        if self.compiled and batched.is_plain_graph and can_compile:
            return self._compiled_step(transition, self.tuned.state, self.tuned.step_size)
        return None if target.home.is_cpu else transition.step

    def _compiled_step(self, transition: Transition, state: State, step_size: Tensor) -> Step | None:
        def advance(*tensors: Tensor) -> list[Tensor]:
            after, info = transition.advance(State(*tensors[:_FIELDS]), *tensors[_FIELDS:])
            return [*after, *info[:-1]]

        def step(state: State, step_size: Tensor) -> tuple[State, Info]:
            assert code is not None
            outputs = code(*state, step_size, *transition.noise(state))
            return State(*outputs[:_FIELDS]), Info._make((*outputs[_FIELDS:], None))

        jitter = torch.ones_like(state.x[:, :1])
        normal = torch.zeros_like(state.velocity)
        inputs = (*state, step_size, jitter, normal)
        with torch.inference_mode(False), torch.no_grad():
            graph, _ = record(advance, *map(torch.clone, inputs))
        code: Compiled | None = compiled(graph, *map(torch.clone, inputs))
        if code is None:
            return None
        self.compiled = "whole step"
        return step
