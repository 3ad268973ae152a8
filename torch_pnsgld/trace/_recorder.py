"""Deciding, after each step of a sampler, whether to keep a draw."""

import bisect
import warnings
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..ensemble import Ensemble
from ..optimizer import PNSGLD
from ._layout import Layout
from ._store import Draw, Key, Memory, agree


@dataclass
class Plan:
    """Draws are due at the steps `start + burn_in + thin * k`, for k = 1, 2, ..."""

    start: int
    burn_in: int
    thin: int
    max_draws: int | None

    def due_until(self, step: int) -> int:
        return max(step - self.start - self.burn_in, 0) // self.thin

    def is_due(self, step: int) -> bool:
        return self.due_until(step) > self.due_until(step - 1)


class Recorder:
    """Hooks on a sampler that fill a store."""

    def __init__(self, sampler: PNSGLD, model: nn.Module | None, plan: Plan, store: Memory) -> None:
        self.sampler, self.model, self.plan, self.store = sampler, model, plan, store
        self.was_loaded = False
        self._step: int | None = None  # the last step seen; unknown at first and after a checkpoint loads
        self._number = 0  # of the next draw that is due
        self._replayed: list[Key] = []  # stored draws that lie ahead of the sampler, the nearest last
        self._unwritten: tuple[Key, Draw] | None = None
        self._signature: list[Any] = []
        self._warned_of_constraint = False
        self._handles = [
            sampler.register_step_pre_hook(self._before_step),
            sampler.register_step_post_hook(self._after_step),
            sampler.register_load_state_dict_post_hook(self._after_load),
        ]

    def detach(self) -> None:
        for handle in self._handles:
            handle.remove()

    def flush(self) -> None:
        """Store the latest draw. One that could not be written is kept for the next call."""
        if self._unwritten is None:
            return
        key, draw = self._unwritten
        limit = self.plan.max_draws
        if self.store.layout is None:
            self.store.start(Layout.of(self.sampler, self.model))
        while limit is not None and len(self.store.keys) >= limit and key.number % self.store.stride == 0:
            self.store.halve()
        if key.number % self.store.stride == 0:
            self.store.append(key, draw)
        self._unwritten = None

    def resume(self, iterates: list[Tensor]) -> None:
        """Find the sampler's place among the stored draws."""
        step, keys = self.sampler.step_count, self.store.keys
        self.plan.start = min(self.plan.start, step)
        done = bisect.bisect_right(keys, step, key=lambda key: key.step)
        self._replayed = keys[done:][::-1]
        self._number = 0
        if done:
            last = keys[done - 1]
            passed_over = self.plan.due_until(step) - self.plan.due_until(last.step)
            self._number = last.number + 1 + min(passed_over, self.store.stride - 1)

    def record(self, step: int, iterates: list[Tensor] | None) -> None:
        """Deal with a draw that is due. `iterates` is given if they have been fetched already."""
        if self._replayed:
            stored = self._replayed[-1]
            if step < stored.step:
                return
            iterates = iterates or self._iterates()
            self._check_layout()
            if step == stored.step and agree(self.store.read(stored).iterates, iterates):
                self._number = self._replayed.pop().number + 1
                return
            self.store.abandon(stored)
            self._number, self._replayed = stored.number, []
        key = Key(self._number, step)
        self._number += 1
        if key.number % self.store.stride == 0:
            self._check_layout()
            self._unwritten = key, Draw(iterates or self._iterates(), self._buffers())
            self.flush()

    # The hooks read counters that change at every step, and would each time recompile a graph.
    @torch._disable_dynamo
    def _before_step(self, *_: Any) -> None:
        self.flush()
        if self._step is None:
            self.resume(self._iterates())
            self._step = self.sampler.step_count

    @torch._disable_dynamo
    def _after_step(self, *_: Any) -> None:
        step = self.sampler.step_count
        if step == self._step:
            return
        self._step = step
        if self.plan.is_due(step) and not any(group["exploring"] for group in self.sampler.param_groups):
            # Gathering shards takes every rank, also one that is going to pass over this draw.
            self.record(step, self._iterates() if dist.is_available() and dist.is_initialized() else None)

    def _after_load(self, _: Any) -> None:
        self._step, self.was_loaded = None, True

    def _iterates(self) -> list[Tensor]:
        return [x.cpu() for x in self.sampler.iterates()]

    def _buffers(self) -> dict[str, Tensor]:
        """Copy the buffers that the model would save; the others are caches."""
        if self.model is None:
            return {}
        copies = {}
        for name, buffer in self.model.named_buffers():
            owner = self.model._runner.model if isinstance(self.model, Ensemble) else self.model
            path, _, leaf = name.rpartition(".")
            if leaf not in owner.get_submodule(path)._non_persistent_buffers_set:
                value = buffer.detach().to("cpu", copy=True)
                copies[name] = value if isinstance(self.model, Ensemble) else value.unsqueeze(0)
        return copies

    def _check_layout(self) -> None:
        """Make sure that this draw has the tensors and the constraints of the first."""
        signature = _signature(self.sampler)
        if signature != self._signature and self.store.layout is not None:
            layout = Layout.of(self.sampler, self.model)
            if difference := self.store.layout.difference(layout):
                raise ValueError(
                    f"The sampler's trainable tensors have changed since the first draw: it has {difference}. "
                    "The step was taken but not recorded. Call trace.close(), and start a new Trace."
                )
            if not self._warned_of_constraint and not self.store.layout.has_constraints_of(layout):
                self._warned_of_constraint = True
                warnings.warn(
                    "A constraint has changed since the first draw, so the trace mixes two targets, and "
                    "judges all draws by the first constraint. Start a new Trace, or lengthen burn_in.",
                    stacklevel=2,
                )
        self._signature = signature


def _signature(sampler: PNSGLD) -> list[Any]:
    """Return something cheap that changes whenever the layout may have."""
    signature: list[Any] = []
    for group in sampler.param_groups:
        constraint = group["constraint"]
        buffers = () if constraint is None else constraint.buffers()
        signature += [constraint, *[(id(b), b.is_inference() or b._version) for b in buffers]]
        signature += [(id(p), p.requires_grad, p.shape) for p in group["params"]]
    return signature
