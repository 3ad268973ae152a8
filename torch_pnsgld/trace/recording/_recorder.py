"""Deciding, after each step of a sampler, whether to keep a draw."""

import bisect
import contextlib
import reprlib
import weakref
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._stacked import sharing
from ..._warnings import warn
from ...ensemble import Ensemble
from ...optimizer import Sampler
from .. import storage
from .._layout import Layout, saved_buffers
from ..storage import Checkpoint, Draw, DrawSchedule, Folder, Key, Memory, agree
from ._buffers import OwnBuffers
from ._clock import Clock, draw_schedule

# A notebook's cell may run twice. The newer trace then takes the folder over.
_WRITERS: "weakref.WeakValueDictionary[Path, Recorder]" = weakref.WeakValueDictionary()


class Recorder:
    """Hooks on a sampler that fill a store."""

    def __init__(
        self,
        sampler: Sampler,
        model: nn.Module | None,
        schedule: DrawSchedule,
        store: Memory,
        follows_plan: bool,
    ) -> None:
        """If it `follows_plan`, the schedule's spacing is the sampler's choice, and not the user's."""
        self.sampler = sampler
        self.model = model
        self.schedule = schedule
        self.store = store
        self._plan = sampler.sampling_steps() if follows_plan else None
        self._may_branch = True  # whether stored draws give way to a sampler that takes another path
        self._step: int | None = None  # the last step seen; unknown at first and after a checkpoint loads
        self._number = 0  # of the next draw that is due
        self._replayed: list[Key] = []  # stored draws that lie ahead of the sampler, the nearest last
        self._unwritten: tuple[Key, Draw] | None = None
        self._signature: list[Any] = []
        self._warned_of_constraint = False
        self._is_fitting = False  # during the present step
        # Masks hold infinities from the start. Any other buffer that is not finite is reported once.
        self._excused = {name for name, buffer in saved_buffers(model).items() if buffer.isinf().any()}
        self._last_buffers: dict[str, Tensor] = {}
        self._memory_watch = storage.MemoryWatch()
        self.loaded_step: int | None = None  # the sampler's step when the loaded state was saved
        if not store.keys:
            store.run = storage.new_run(sampler, schedule)
        self._held = storage.locked(store.path) if isinstance(store, Folder) else contextlib.ExitStack()
        self._clock = Clock(sampler, self._before_step, self._after_step)
        self._held.callback(self._clock.stop)
        self._own_buffers = None if model is None else OwnBuffers(model)
        if self._own_buffers is not None:
            self._held.callback(self._own_buffers.stop)
        # Through these hooks, the sampler keeps the recorder alive.
        self._held.enter_context(sampler.register_load_state_dict_post_hook(self._after_load))
        self._held.enter_context(sampler.register_state_dict_pre_hook(self.note_checkpoint))
        writer = _WRITERS.get(store.path) if isinstance(store, Folder) else None
        if writer and writer.sampler is sampler:
            writer.flush()
            writer.note_checkpoint()
            writer.detach()

    def detach(self) -> None:
        self._held.close()

    def flush(self) -> None:
        """Store the latest draw. One that could not be written is kept for the next call."""
        if self._unwritten is None:
            return
        key, draw = self._unwritten
        limit = self.schedule.max_draws
        try:
            if not self.store.keys:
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
        if not isinstance(self.store, Folder):
            self._memory_watch.check(draw, len(self.store.keys), limit)

    def restore(self, store: Memory, schedule: DrawSchedule, step: int | None) -> None:
        """Go on from a loaded state. The sampler and the model may be loaded before or after it."""
        self.store = store
        self.loaded_step = step
        self.schedule = schedule
        store.run.schedule = schedule
        self._step = None
        self._replayed = []
        self._unwritten = None
        self._signature = []

    def steps_to_next_draw(self) -> int:
        """Return how many more steps it takes, given the burn-in and the sampler's warm-up."""
        step = self.sampler.step_count
        return self.schedule.next_due(max(step, self.sampler.warm_up_end)) - step

    def note_checkpoint(self, *_: Any) -> None:
        """Note the state that a checkpoint is about to save, to know it again."""
        is_this_run = self._may_branch or not self._replayed
        if self._step == self.sampler.step_count and self._unwritten is None and is_this_run:
            self.store.note_checkpoint(self._step, Checkpoint(self._number, storage.digest(self.sampler)))

    def _find_place(self) -> None:
        """Find the sampler's place among the stored draws."""
        step = self.sampler.step_count
        store = self.store
        # Gathering shards takes every rank, whatever its own store holds.
        iterates = self._iterates()
        if isinstance(store, Folder):
            layout = Layout.of(self.sampler, self.model)
            begun = storage.begin_writing(store, self.sampler, layout, self.schedule, iterates)
            self.schedule, self._may_branch = begun
            writer = _WRITERS.get(store.path, self)
            if writer is not self and writer.store.run.token == store.run.token:
                writer.detach()
            _WRITERS[store.path] = self
        else:
            self._check_sampler_is_loaded()
            self.schedule.start = min(self.schedule.start, step)
        self.loaded_step = None
        done = bisect.bisect_right(store.keys, step, key=lambda key: key.step)
        self._replayed = store.keys[done:][::-1]
        last = store.keys[done - 1] if done else Key(-1, self.schedule.start)
        passed_over = self.schedule.due_until(step) - self.schedule.due_until(last.step)
        following = (last.number // store.stride + 1) * store.stride
        checkpoint = store.checkpoints.get(step)
        reached = checkpoint.number if checkpoint else last.number + 1 + passed_over
        self._step = step
        self._number = min(reached, following)
        is_lost = reached > following and isinstance(store, Folder) and not self._replayed
        if is_lost and step > self.sampler.warm_up_end and self._clock.is_due(self.schedule, step):
            self._number = reached - 1 if checkpoint else following
            self._record(step, iterates)  # this very step's draw was lost, to a full disk or to damage
        elif checkpoint:
            self._number = reached

    def _check_sampler_is_loaded(self) -> None:
        """Draws in memory give way to a sampler that is behind them. Loaded ones must not, unnoticed."""
        run = self.store.run
        step = self.sampler.step_count
        seed = self.sampler.param_groups[0]["seed"]
        if self.loaded_step is not None and self.store.keys and run.seed != seed:
            raise ValueError(
                f"The trace has loaded draws of a sampler with seed {run.seed}, but this sampler's is "
                f"{seed}. Load the sampler's state_dict from the same checkpoint, or call trace.close()."
            )
        run.seed = seed
        if self.loaded_step not in (None, step):
            warn(
                f"The trace was saved at step {self.loaded_step}, but the sampler is at step {step}, so "
                "the draws in between will be missing or replaced. Load both from the same checkpoint."
            )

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
                raise storage.refusal(self.store, f"its draw at step {stored.step} is not this sampler's")
            self.store.abandon(stored)
            key = Key(stored.number, step)
            self._replayed = []
        if key.number % self.store.stride == 0:
            self._check_layout()
            buffers = self._buffers({} if self._own_buffers is None else self._own_buffers.values())
            self._unwritten = key, Draw(iterates or self._iterates(), buffers)
        self._number = key.number + 1
        self.flush()

    def _before_step(self) -> None:
        self.flush()
        self._is_fitting = self.sampler.is_fitting
        self._follow_plan()
        if self._step is None:
            self._find_place()
        if self.store.keys:
            self._clock.check_num_data(self.store.layout.num_data, self.sampler.num_data, "Trace")

    def _follow_plan(self) -> None:
        """Until the first draw, space them anew if the sampler's plan changes, as at `start_sampling`."""
        if self._plan is None or self.store.keys or self._plan == self.sampler.sampling_steps():
            return
        self._plan = self.sampler.sampling_steps()
        self.schedule = draw_schedule(self.sampler, 0, None, None)
        self.store.run.schedule = self.schedule
        self._step = None

    def _after_step(self, step: int) -> None:
        self._step = step
        if self._is_fitting and not self.sampler.is_fitting:
            self._note_fit()
        if self._clock.is_due(self.schedule, step):
            self._record(step, self._iterates() if storage.is_sharded(self.sampler) else None)
            self._check_buffers(step)
        if self._own_buffers is not None and self._own_buffers.layers:
            self._own_buffers.after_step(self.steps_to_next_draw(), self._steps_per_draw())

    def _note_fit(self) -> None:
        """The fit ends on short steps, so the model's own statistics are good for it."""
        fit = Draw(self._iterates(), self._buffers({}))
        if self._may_branch or self.store.fit is None:  # else this may yet prove to be another run
            self.store.note_fit(fit)

    def _steps_per_draw(self) -> float:
        """Return how many of the run's steps, with those of its warm-up, there are for each stored draw."""
        sampling = self.sampler.sampling_steps()
        return self.schedule.thin * self.store.stride * (sampling[-1] / len(sampling) if sampling else 1)

    def _after_load(self, _: Any) -> None:
        self._step = None

    def _iterates(self) -> list[Tensor]:
        return [x.cpu() for x in self.sampler.iterates()]

    def _buffers(self, replacements: dict[int, Tensor]) -> dict[str, Tensor]:
        copies = {}
        for name, buffer in saved_buffers(self.model).items():
            value = replacements.get(id(buffer), buffer).detach()
            if not isinstance(self.model, Ensemble):
                value = value.unsqueeze(0)
            if sharing.is_shared(value):
                value = value[:1]
            value = value.to("cpu", copy=True)
            last = self._last_buffers.get(name)
            if last is not None and last.dtype == value.dtype and torch.equal(last, value):
                value = last  # draws share a buffer that does not change
            self._last_buffers[name] = value
            copies[name] = value
        return copies

    def _check_buffers(self, step: int) -> None:
        buffers = saved_buffers(self.model).items()
        spoilt = [name for name, t in buffers if name not in self._excused and not t.isfinite().all()]
        if spoilt:
            self._excused.update(spoilt)
            warn(
                f"The model's buffers {reprlib.repr(spoilt)} are not finite at step {step}, so it predicts "
                "NaN in eval mode, and so may the draws from here on. One bad batch does that to BatchNorm, "
                "even if its step is refused: call the layer's reset_running_stats()."
            )

    def _check_layout(self) -> None:
        """Make sure that this draw has the tensors and the constraints of the first."""
        signature = _signature(self.sampler)
        if signature != self._signature and self.store.keys:
            layout = Layout.of(self.sampler, self.model)
            difference = self.store.layout.difference(layout)
            if difference:
                raise ValueError(
                    "The sampler's trainable tensors have changed since the first draw: it has "
                    f"{difference}. The step was taken but not recorded. Call trace.close(), and start a new "
                    "Trace."
                )
            if not self._warned_of_constraint and not self.store.layout.has_constraints_of(layout):
                self._warned_of_constraint = True
                warn(
                    "A constraint has changed since the first draw, so the trace mixes two targets, and "
                    "judges all draws by one constraint. Start a new Trace, or lengthen burn_in."
                )
        self._signature = signature


def _signature(sampler: Sampler) -> list[Any]:
    """Return something cheap that changes whenever the layout may have."""
    signature: list[Any] = []
    for group in sampler.param_groups:
        constraint = group["constraint"]
        buffers = () if constraint is None else constraint.buffers()
        signature += [constraint, *[(id(b), b.is_inference() or b._version) for b in buffers]]
        signature += [(id(p), p.requires_grad, p.shape) for p in group["params"]]
    return signature
