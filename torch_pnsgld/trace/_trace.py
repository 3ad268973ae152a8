"""The `Trace` class: making, slicing, saving and resuming one. Its bases read the draws and run the model."""

import copy
import dataclasses
import os
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..constraints import Constraint
from ..optimizer import has_local_prior, unwrap
from . import _old_pickles, storage
from ._layout import GroupLayout, Layout, sampled_tensors, unwrap_model
from ._predicting import Predicting
from .recording import Recorder, draw_schedule
from .storage import Finished, Folder, Memory, Selection, Source

_Path = str | os.PathLike[str]


class Trace(Predicting):
    """The draws of a sampler, recorded after each of its steps.

    Counting from now, it keeps the iterates after steps `burn_in + thin`, `burn_in + 2 thin`, ..., as copies
    on the CPU, with the model's buffers. A call to `step` that moves nothing is not counted, and nothing is
    kept while a cyclical schedule explores or the sampler fits or adapts.

    Args:
        sampler: any of the optimizers, or a framework's wrapper around it.
        model: gives the tensors their names, and is what `predict` runs. Without it, the names are those
            that the sampler was given, else `"0"`, `"1"`, ...
        burn_in: the number of steps to let pass first.
        thin: the number of steps from one draw to the next. By default it is 1, but a sampler that knows
            the length of its run, as `FisherPNSGLD` does, gives about 20 draws unless `max_draws` is set.
        max_draws: the most draws to keep of each chain. At the limit every other draw is forgotten and the
            spacing doubles, so between half this number and all of it stay, evenly spread over the run.
        directory: write each draw there instead of keeping it in memory. A sampler that has loaded a
            checkpoint of the same run goes on in it; any other run is refused with `FileExistsError`.

    Attributes:
        report: what the warm-up of `sample` chose and found; `None` for any other trace.

    Examples:
        >>> model = nn.Linear(2, 1)
        >>> sampler = PNSGLD(model.parameters(), lr=0.1, num_data=50, constraint=constraints.L2Ball(1.0))
        >>> trace = Trace(sampler, model, burn_in=20, thin=2)
        >>> x, y = torch.randn(50, 2), torch.randn(50, 1)
        >>> for _ in range(100):
        ...     sampler.zero_grad()
        ...     nn.functional.mse_loss(model(x), y).backward()
        ...     sampler.step()
        >>> trace.draws()["weight"].shape
        torch.Size([1, 40, 1, 2])
        >>> mean, std = trace.predict(x, feasible="drop")
    """

    def __init__(
        self,
        sampler: Optimizer,
        model: nn.Module | None = None,
        *,
        burn_in: int = 0,
        thin: int | None = None,
        max_draws: int | None = None,
        directory: _Path | None = None,
    ) -> None:
        sampler = unwrap(sampler)
        schedule = draw_schedule(sampler, burn_in, thin, max_draws)
        self._model = unwrap_model(model)
        layout = Layout.of(sampler, self._model)
        store = Memory(layout)
        if directory is not None:
            store = storage.open_folder(directory, sampler, layout, schedule)
        self._source = store
        self._live = sampled_tensors(sampler, self._model)
        self._may_overfit = has_local_prior(sampler)
        follows_plan = not burn_in and thin is None and max_draws is None
        self._recorder = Recorder(sampler, self._model, schedule, store, follows_plan)
        if directory is None:  # nobody can read the draws of a trace that is gone, so stop collecting them
            weakref.finalize(self, _detach, weakref.ref(self._recorder))

    @classmethod
    def load(
        cls,
        directory: _Path | Sequence[_Path],
        model: nn.Module | None = None,
        *,
        constraint: Constraint | Sequence[Constraint | None] | None = None,
    ) -> "Trace":
        """Open the draws in a directory. They are read when needed, and nothing is written or unpickled.

        The chains of independent ranks are put side by side, and replicas of one chain count once. A draw
        whose file was cut short is left out with a warning.

        Args:
            directory: what was given to `Trace`, one rank's folder within it, or a list of those.
            model: what `predict` runs: the plain model or an `Ensemble` of it. Parameters that were not
                sampled, such as frozen ones, are not stored: it must hold the run's values of those.
            constraint: needed only to project onto a set that holds your own code (a subclass, or a
                `Sublevel`). One constraint, or a list with one or `None` for each group.
        """
        return cls._reading(storage.load(directory, constraint), unwrap_model(model))

    @classmethod
    def _from_flat(
        cls,
        iterates: Tensor,
        shapes: Mapping[str, Sequence[int]],
        constraint: Constraint | None = None,
        *,
        steps: Sequence[int] | None = None,
        inside: Tensor | None = None,
        report: Any = None,
        sample_stats: Mapping[str, Tensor] | None = None,
        continuation: Mapping[str, Tensor] | None = None,
        device: torch.device | str = "cpu",
    ) -> "Trace":
        """Hold one group's draws, `[chain, draw, d]` on the CPU, without a copy.

        `inside` and each of `sample_stats` are `[chain, draw]`. The constraint runs on `device`.
        """
        chains, count, size = iterates.shape
        group = GroupLayout({name: tuple(shape) for name, shape in shapes.items()}, iterates.dtype)
        if constraint is not None:
            group.hold(constraint, device)
        steps = range(1, count + 1) if steps is None else steps
        assert len(steps) == count and group.size == size
        source = Finished(Layout(chains, [group]), iterates, steps, None if inside is None else inside.cpu())
        source.stats = {name: values.detach().cpu() for name, values in (sample_stats or {}).items()}
        source.warnings = list(getattr(report, "warnings", ()))
        source.continuation = dict(continuation or {})
        trace = cls._reading(source, None)
        trace.report = report
        return trace

    @classmethod
    def _reading(cls, source: Source, model: nn.Module | None) -> "Trace":
        trace = cls.__new__(cls)
        trace._source = source
        trace._model = model
        trace._recorder = None
        trace._live = {}
        return trace

    def __getitem__(self, index: slice) -> "Trace":
        """Return a trace of these draws of every chain, such as `trace[10::2]`, with no copy of them.

        It records nothing. The draws of a directory stay there, and last as long as their files do.
        """
        if not isinstance(index, slice):
            remedy = "For one draw as a model, call trace.member(i)."
            raise TypeError(f"A Trace takes a slice, as in trace[10:], got {index!r}. {remedy}")
        if index.indices(len(self))[2] < 0:
            raise ValueError(f"The draws stay in order, so the step must be positive, got {index.step}.")
        sliced = copy.copy(self)
        sliced._source = Selection(self._source, index)
        sliced._live = self._live  # a copy has none
        return sliced

    def __repr__(self) -> str:
        return f"Trace(chains={self.chains}, draws={len(self)}, tensors={len(self._layout.shapes)})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the draws so far, and records no more."""
        return {**vars(self), "_recorder": None, "_live": {}, "_version": _old_pickles.PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_live": {}, **state})
        version = vars(self).pop("_version", 1)
        storage.check_version("The trace's pickle", version, _old_pickles.PICKLE_VERSION)
        if version < _old_pickles.PICKLE_VERSION:
            first_layout = vars(self).pop("_first_layout")
            self._source.layout = self._source.layout or first_layout  # a source with no draws had none
            _old_pickles.migrate(self._source)

    def close(self) -> None:
        """Stop recording. The draws stay readable."""
        if self._recorder is not None:
            self._recorder.flush()
            self._recorder.note_checkpoint()
            self._recorder.detach()
            self._recorder = None

    def save(self, directory: _Path) -> None:
        """Write the draws so far to a new directory, which `Trace.load` opens. It needs the `storage` extra.

        The directory appears whole or not at all, and one that holds a trace raises `FileExistsError`. A run
        can go on in it: `Trace(sampler, model, directory=directory)`, with the same `thin`.
        """
        source = self._recorded()
        if self._recorder is not None:
            self._recorder.note_checkpoint()
        storage.save(source, directory)

    def state_dict(self) -> dict[str, Any]:
        """Return the draws and the place in the run, for `torch.load(weights_only=True)`.

        The draws are not copied. Of a trace that records to a directory, they stay there, and are left out.
        Those of `Trace.load` are read into memory.
        """
        recorder = self._recorder
        if recorder is None:
            return storage.pack(self._source, None)
        recorder.note_checkpoint()
        step = recorder.sampler.step_count if recorder.loaded_step is None else recorder.loaded_step
        return storage.pack(self._source, step)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from `state_dict()`, with no gap or repeat. One that does not fit changes nothing.

        The saved `burn_in` and `thin` hold, and so does `max_draws` unless this trace was given one. The
        sampler and the model may be loaded before or after, up to the next step. A trace with a new
        directory writes the saved draws to it.
        """
        recorder = self._recorder
        source = self._source
        live = self._layout if recorder is None else Layout.of(recorder.sampler, self._model)
        saved, step = storage.unpack(state_dict, source, live)
        if recorder is None:
            self._source = source if state_dict["directory"] else saved
            return
        schedule = saved.run.schedule
        schedule.max_draws = recorder.schedule.max_draws or schedule.max_draws
        if not isinstance(source, Folder):
            source = saved
            self._source = saved
        elif source.keys:
            schedule = dataclasses.replace(source.run.schedule, max_draws=schedule.max_draws)
        elif saved.keys:
            storage.copy_into(source, saved, saved.run)
        elif saved.fit is not None:
            source.begin(saved.run, live)
            source.note_fit(saved.fit)
        recorder.restore(source, schedule, step)


def _detach(reference: "weakref.ref[Recorder]") -> None:
    recorder = reference()
    if recorder is not None:
        recorder.detach()
