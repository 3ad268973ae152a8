"""Deciding, after each step of a sampler, whether to keep a draw."""

import bisect
import warnings
import weakref
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..ensemble import Ensemble
from ..optimizer import PNSGLD
from ..step._shards import is_dtensor
from . import _claim
from ._disk import Folder
from ._layout import Layout
from ._store import Draw, Key, Mark, Memory, Plan, agree

# A notebook's cell may run twice. The newer trace then takes the folder over.
_WRITERS: "weakref.WeakValueDictionary[Path, Recorder]" = weakref.WeakValueDictionary()


class Recorder:
    """Hooks on a sampler that fill a store."""

    def __init__(self, sampler: PNSGLD, model: nn.Module | None, plan: Plan, store: Memory) -> None:
        self.sampler, self.model, self.plan, self.store = sampler, model, plan, store
        self._may_branch = True  # whether stored draws give way to a sampler that takes another path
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
            sampler.register_state_dict_pre_hook(self.mark),
        ]
        if isinstance(store, Folder) and (writer := _WRITERS.get(store.path)) and writer.sampler is sampler:
            writer.flush()
            writer.mark()
            writer.detach()

    def detach(self) -> None:
        for handle in self._handles:
            handle.remove()

    def flush(self) -> None:
        """Store the latest draw. One that could not be written is kept for the next call."""
        if self._unwritten is None:
            return
        key, draw = self._unwritten
        limit = self.plan.max_draws
        try:
            if self.store.layout is None:
                self.store.start(Layout.of(self.sampler, self.model))
            while limit is not None and len(self.store.keys) >= limit and key.number % self.store.stride == 0:
                self.store.halve()
            if key.number % self.store.stride == 0 and key not in self.store.keys[-1:]:
                self.store.append(key, draw)
        except OSError as error:
            if error.errno is None or not isinstance(self.store, Folder):
                raise
            raise OSError(
                error.errno,
                f"The draw of step {key.step} could not be written to {self.store.path}: {error.strerror}. "
                "Earlier draws are safe. This one is written before the next step, or by trace.close().",
            ) from error
        self._unwritten = None

    def mark(self, *_: Any) -> None:
        """Note the state that a checkpoint is about to save, to know it again."""
        is_this_run = self._may_branch or not self._replayed
        if self._step == self.sampler.step_count and self._unwritten is None and is_this_run:
            self.store.mark(self._step, Mark(self._number, _claim.digest(self.sampler)))

    def _find_place(self) -> None:
        """Find the sampler's place among the stored draws."""
        step, store = self.sampler.step_count, self.store
        # Gathering shards takes every rank, whatever its own store holds.
        iterates = self._iterates()
        if isinstance(store, Folder):
            layout = Layout.of(self.sampler, self.model)
            self.plan, self._may_branch = _claim.claim(store, self.sampler, layout, self.plan, iterates)
            writer = _WRITERS.get(store.path, self)
            if writer is not self and isinstance(writer.store, Folder) and writer.store.is_of(store.run):
                writer.detach()
            _WRITERS[store.path] = self
        else:
            self.plan.start = min(self.plan.start, step)
        done = bisect.bisect_right(store.keys, step, key=lambda key: key.step)
        self._replayed = store.keys[done:][::-1]
        last = store.keys[done - 1] if done else Key(-1, self.plan.start)
        passed_over = self.plan.due_until(step) - self.plan.due_until(last.step)
        following = (last.number // store.stride + 1) * store.stride
        reached = store.marks[step].number if step in store.marks else last.number + 1 + passed_over
        self._step, self._number = step, min(reached, following)
        if reached > following and isinstance(store, Folder) and not self._replayed and self._is_due(step):
            self._number = reached - 1 if step in store.marks else following
            self._record(step, iterates)  # this very step's draw was lost, to a full disk or to damage
        elif step in store.marks:
            self._number = reached

    def _is_due(self, step: int) -> bool:
        if any(group["exploring"] for group in self.sampler.param_groups):
            self.plan.explores = True
            return False
        return self.plan.is_due(step)

    def _record(self, step: int, iterates: list[Tensor] | None) -> None:
        """Deal with a draw that is due. `iterates` is given if they have been fetched already."""
        key = Key(self._number, step)
        if self._replayed:
            stored = self._replayed[-1]
            if step < stored.step:
                self._number += 1
                return
            iterates = iterates or self._iterates()
            self._check_layout()
            if step == stored.step and agree(self.store.read(stored).iterates, iterates):
                self._number = self._replayed.pop().number + 1
                return
            if not self._may_branch and isinstance(self.store, Folder):
                raise _claim.refusal(self.store, f"its draw at step {stored.step} is not this sampler's")
            self.store.abandon(stored)
            key, self._replayed = Key(stored.number, step), []
        if key.number % self.store.stride == 0:
            self._check_layout()
            self._unwritten = key, Draw(iterates or self._iterates(), self._buffers())
        self._number = key.number + 1
        self.flush()

    # The hooks read counters that change at every step, and would each time recompile a graph.
    @torch._disable_dynamo
    def _before_step(self, *_: Any) -> None:
        self.flush()
        if self._step is None:
            self._find_place()

    @torch._disable_dynamo
    def _after_step(self, *_: Any) -> None:
        step = self.sampler.step_count
        if step != self._step:
            self._step = step
            if self._is_due(step):
                self._record(step, self._iterates() if _claim.is_sharded(self.sampler) else None)

    def _after_load(self, _: Any) -> None:
        self._step = None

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
            is_saved = leaf not in owner.get_submodule(path)._non_persistent_buffers_set
            if is_saved and buffer.layout is torch.strided and not is_dtensor(buffer):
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
                    "The sampler's trainable tensors have changed since the first draw: it has "
                    f"{difference}. The step was taken but not recorded. Call trace.close(), and start a new "
                    "Trace."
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
