"""The `Trace` class."""

import copy
import dataclasses
import math
import os
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._checks import integer
from .._warnings import warn
from ..constraints import Constraint
from ..optimizer import unwrap
from . import _feasible, _old_pickles, answers, storage
from ._feasible import Method, Treatment
from ._layout import GroupLayout, Layout, sampled_tensors, unwrap_model
from .answers import Entries, Likelihood, Predictive, Predictor, Summary, Transform, Verdict, summarize
from .recording import Recorder, draw_schedule
from .storage import Finished, Folder, Memory, Selection, Source

_Path = str | os.PathLike[str]
_FEWEST_CHECKED = 10  # draws of each chain; fewer cannot show a correlation


class Trace:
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

    report: Any = None
    _is_checked = False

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
        self._source: Source = store
        self._live = sampled_tensors(sampler, self._model)
        follows_plan = not burn_in and thin is None and max_draws is None
        self._recorder: Recorder | None = Recorder(sampler, self._model, schedule, store, follows_plan)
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

    def __len__(self) -> int:
        """Return the number of draws of each chain."""
        return len(self._source.keys)

    def __getitem__(self, index: slice) -> "Trace":
        """Return a trace of these draws of every chain, such as `trace[10::2]`, with no copy of them.

        It records nothing. The draws of a directory stay there, and last as long as their files do.
        """
        if not isinstance(index, slice):
            remedy = "For one draw as a model, call trace.member(i)."
            raise TypeError(f"A Trace takes a slice, as in trace[10:], got {index!r}. {remedy}")
        if index.indices(len(self))[2] < 0:
            raise ValueError(f"The draws stay in order, so the step must be positive, got {index.step}.")
        part = copy.copy(self)
        part._source, part._live = Selection(self._source, index), self._live
        return part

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

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self._layout.chains

    @property
    def steps(self) -> list[int]:
        """The sampler's `step_count` at each draw."""
        return [key.step for key in self._source.keys]

    @property
    def outside_fraction(self) -> float:
        """The share of draws in which some group is outside its constraint; NaN before the first draw."""
        return self._source.count_outside() / (self.chains * len(self)) if len(self) else math.nan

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
            self._source = source = saved
        elif source.keys:
            schedule = dataclasses.replace(source.run.schedule, max_draws=schedule.max_draws)
        elif saved.keys:
            storage.copy_into(source, saved, saved.run)
        elif saved.fit is not None:
            source.begin(saved.run, live)
            source.note_fit(saved.fit)
        recorder.restore(source, schedule, step)

    def draws(self) -> dict[str, Tensor]:
        """Return name -> `[chain, draw, *shape]`: the iterates x themselves, inside the set or not."""
        if self._layout.planned_steps:  # an open-ended run may be asked before its first draw
            self._recorded()
        return self._gather(_feasible.treatment(self._source, None))

    def inside(self) -> Tensor:
        """Return whether each draw has every group inside its constraint, `[chain, draw]`."""
        return self._recorded().inside().all(-1)

    def feasible(self, method: Method = "drop") -> dict[str, Tensor]:
        """Return name -> `[n, *shape]`, chain after chain, with every group inside its constraint.

        Args:
            method: `"drop"` keeps the draws that are inside, which removes the penalty's bias. It warns if
                under a tenth are, and raises if none is. `"reflect"` maps x to P(2 P(x) - x): use it with
                many active walls, after a run with `delta = lr / num_data`, Euler noise and no skew.
                `"project"` maps x to P(x): use it for an equality, or one ball in high dimension.
                `"auto"` chooses for each group, from the draws and the sampler's settings.
        """
        _feasible.check_method("method", method, optional=False)
        treatment = _feasible.treatment(self._recorded(), method)
        kept = treatment.kept
        draws = self._gather(treatment)
        return {name: x.flatten(0, 1) if kept is None else x[kept] for name, x in draws.items()}

    def predict(
        self,
        inputs: Any,
        *,
        transform: Transform | None = None,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> tuple[Any, Any]:
        """Return the mean and the standard deviation of `transform(model(inputs))` over chains and draws.

        The model runs in eval mode with each draw's weights and buffers, on a twin of the model, so this is
        safe in threads and beside training. Memory does not grow with the number of draws. The deviation
        divides by n - 1, and is 0 for a single draw.

        Args:
            inputs: a tensor, a tuple of the model's arguments, a dict of its keyword arguments, or a
                `DataLoader`, list or other iterable of batches. Of a batch `(x, y)`, only x is used.
            transform: maps one draw's output to what is averaged, such as logits to probabilities. It runs
                with that draw's parameters in the model. If it returns a tuple, a dict or a dataclass of
                tensors, the mean and the deviation are each one too. Without it, a `Distribution` stands for
                its mean, and a `Categorical` for its probabilities.
            feasible: a method of `feasible()`. `None` uses the weights as the model held them, and warns if
                they are outside the constraint by enough to matter.
            model: a model to run in place of the trace's own.
        """
        predictor = self._predictor(model, feasible, answers.returning_tensors(transform))
        return self._checking(answers.moments, predictor, inputs)

    def predictions(
        self,
        inputs: Any,
        *,
        transform: Transform | None = None,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Any:
        """Return each draw's prediction, `[n, batch, ...]`, chain after chain. Arguments as in `predict`."""
        predictor = self._predictor(model, feasible, answers.returning_tensors(transform))
        return self._checking(answers.everything, predictor, inputs)

    def predictive(
        self,
        inputs: Any,
        likelihood: Likelihood | None = None,
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Predictive:
        """Return the distribution of new observations: the mixture over draws of `likelihood(model(inputs))`.

        Unlike `predict`, it includes the observation noise. The result has `mean`, `stddev`, `log_prob`,
        `cdf`, `quantile` and `sample`.

        Args:
            inputs, feasible, model: as in `predict`.
            likelihood: maps one draw's output to a `torch.distributions.Distribution`. It runs with that
                draw's parameters in the model, so it may read a noise scale from there. It may run under
                `vmap`, and must have no side effects. Leave it out if the model returns the distribution.
        """
        predictor = self._predictor(model, feasible, answers.checked(likelihood), vectorize=True)
        return self._checking(answers.predictive, predictor, inputs)

    def log_predictive_density(
        self,
        loader: Any,
        likelihood: Likelihood | None = None,
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> float:
        """Return the mean over examples of log((1 / n) sum_i p(y | x, draw i)), in nats. Higher is better.

        A target with several entries counts once, with their joint density. Class labels and counts of -100
        are left out. Memory does not grow with the number of draws.

        Args:
            loader: a batch `(x, y)`, or a `DataLoader` or other iterable of those. A batch may also be
                `(a, b, y)` for a model of two arguments, or a dict with the target under `"labels"`.
            likelihood, feasible, model: as in `predictive`.
        """
        predictor = self._predictor(model, feasible, answers.checked(likelihood), vectorize=True)
        return self._checking(answers.log_predictive_density, predictor, loader)

    def member(
        self, index: int, *, feasible: Method | None = None, model: nn.Module | None = None
    ) -> nn.Module:
        """Return a model of its own, in eval mode, with one draw's weights and buffers.

        Draws are counted chain after chain, as in `predictions`. Frozen weights share their memory with the
        trace's model, so `copy.deepcopy` the member before changing those, as merging an adapter does.
        """
        return answers.member(self._predictor(model, feasible, None), index)

    def map(
        self,
        function: Callable[[nn.Module], Any],
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Any:
        """Return `function(member)` for each draw: stacked as `[n, ...]` where it can be, and else a list.

        The function may take gradients, or call a method such as `generate`. Its results are detached.

        Examples:
            >>> model = nn.Linear(2, 1)
            >>> sampler = PNSGLD(model.parameters(), lr=0.1, num_data=50)
            >>> trace, x = Trace(sampler, model), torch.ones(2, requires_grad=True)
            >>> for _ in range(3):
            ...     model(x).backward()
            ...     sampler.step()
            >>> trace.map(lambda member: torch.autograd.grad(member(x), x)[0]).shape
            torch.Size([3, 2])
        """
        return answers.mapped(self._predictor(model, feasible, None), function)

    def as_module(self, *, feasible: Method | None = None, model: nn.Module | None = None) -> nn.Module:
        """Return a module that takes the model's arguments, and gives what `predictions` does.

        It holds every member, with one set of frozen weights for all, and needs the trace no more. It is
        differentiable in its inputs, stays in eval mode, and suits threads and `torch.export`.
        """
        return answers.committee(self._predictor(model, feasible, None))

    def check(
        self,
        loader: Any = None,
        likelihood: Likelihood | None = None,
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Verdict:
        """Say whether the draws can be trusted, in a `Verdict` whose problems name the setting to change.

        The part that needs no likelihood runs by itself at the first prediction from 10 draws or more, and
        warns of what it finds.

        Args:
            loader: inputs as in `predict`, on which to see whether the model's outputs have mixed, and
                still agree with the fit's. Without them, some of the weights are judged.
            likelihood: as in `predictive`, and as in the loss. Then `loader` holds held-out examples, as in
                `log_predictive_density`, which test the density, the spread, and coverage or calibration.
                Leave it out if the model returns a `Distribution`.
            feasible, model: as in `predict`.

        Examples:
            >>> model, x = nn.Linear(2, 1), torch.randn(50, 2)
            >>> sampler = PNSGLD(model.parameters(), lr=1e-4, num_data=50)  # far too small a step
            >>> trace = Trace(sampler, model, thin=5)
            >>> for _ in range(100):
            ...     sampler.zero_grad()
            ...     (model(x) - 5).square().mean().backward()
            ...     sampler.step()
            >>> trace.check(x).problems[0][:9]
            'Not mixed'
        """
        if loader is None and likelihood is not None:
            raise ValueError("likelihood needs held-out examples. Pass them too: check(loader, likelihood).")
        if loader is None:
            source = Selection(self._recorded())
            return answers.of_weights(Entries(source, None, 256), _feasible.treatment(source, feasible))
        predictor = self._predictor(model, feasible, answers.checked(likelihood), vectorize=True)
        verdict = (answers.of_inputs if likelihood is None else answers.of_held_out)(predictor, loader)
        self._is_checked = True
        return verdict

    def summary(
        self,
        names: str | Sequence[str] | None = None,
        *,
        feasible: Method | None = None,
        max_entries: int | None = 200,
        show: bool = True,
    ) -> Summary:
        """Print each entry's mean, sd, quantiles, R-hat, ESS and Monte Carlo error, with warnings in words.

        The result has `names`, `columns` (title -> values), `outside_fraction` and `warnings`, and its `str`
        is the printed text. It needs the `diagnostics` extra.

        Args:
            names: tensors such as `"weight"`, rows such as `"weight[0]"`, or single entries. By default, all.
            feasible: a method of `feasible()`. `None` describes the draws as they are.
            max_entries: the most entries to examine, shared equally among the tensors. `None` takes all.
            show: whether to print.
        """
        limit = None if max_entries is None else integer("max_entries", max_entries, at_least=1)
        notes = getattr(self.report, "warnings", self._source.warnings)
        summary = summarize(Entries(self._recorded(), names, limit), feasible, notes)
        if show:
            print(summary)
        return summary

    def to_arviz(self, *, feasible: Method | None = None) -> Any:
        """Return ArviZ's container: an `InferenceData` before ArviZ 1.0, and a `DataTree` from then on.

        `posterior` holds the draws, moved by `feasible="reflect"` or `"project"` if given; `"auto"`
        chooses between those two. `sample_stats` holds each draw's `step`, whether it was `inside` the
        constraint, and what `sample` measured at it.
        """
        if feasible == "drop":
            raise ValueError(
                "feasible='drop' leaves chains of unequal length, which ArviZ cannot hold. Leave it out, and "
                "select with data.posterior[name].where(data.sample_stats['inside'])."
            )
        draws = self._gather(_feasible.treatment(self._recorded(), feasible, may_drop=False))
        return answers.export(draws, self.inside(), self.steps, self._source.sample_stats())

    @property
    def _layout(self) -> Layout:
        return self._source.layout

    def _recorded(self) -> Source:
        """Return the draws, or explain why there are none."""
        if len(self):
            return self._source
        message = "The trace holds no draws."
        if self._recorder is not None:
            schedule = self._recorder.schedule
            message += (
                f" It has seen {self._recorder.sampler.step_count - schedule.start} steps, and keeps its "
                f"first draw after burn_in + thin = {schedule.burn_in + schedule.thin}, outside any "
                f"exploration or adaptation phase. {self._recorder.sampler.warm_up_advice()}"
            )
        elif self._layout.planned_steps:
            message += f" A run of total_steps={self._layout.planned_steps} gives none until its fit is over."
        raise ValueError(message)

    def _gather(self, treatment: Treatment) -> dict[str, Tensor]:
        layout = self._layout
        remedy = "Use a slice such as trace[::10], or summary or predict, which read a few at a time."
        layout.require_room(len(self), remedy, copies=1 if treatment.kept is None else 2)
        whole = {
            name: torch.empty(layout.chains, len(self), *shape, dtype=group.dtype, device="cpu")
            for group in layout.groups
            for name, shape in group.shapes.items()
        }
        done = 0
        for chunk in self._source.chunks():
            count = chunk.iterates[0].shape[1]
            for name, x in layout.split(treatment.moved(chunk.iterates)).items():
                whole[name][:, done : done + count] = x
            done += count
        return whole

    def _checking(self, answer: Callable[[Predictor, Any], Any], predictor: Predictor, inputs: Any) -> Any:
        """Return the answer, and the first time, warn of what the cheap part of `check` finds."""
        result = answer(predictor, inputs)
        # Without num_data, the draws are those of `sample`, which has judged them, or of an older release.
        if self._is_checked or len(self) < _FEWEST_CHECKED or self._layout.num_data is None:
            return result
        verdict = answers.of_outputs(predictor, predictor.first_batches)
        self._is_checked = not math.isnan(verdict.growth)  # else these outputs were constant
        for problem in verdict.problems if self._is_checked else ():
            warn(f"{problem} trace.check(loader, likelihood) says more.")
        return result

    def _predictor(
        self, model: nn.Module | None, method: Method | None, then: Transform | None, vectorize: bool = False
    ) -> Predictor:
        model = self._model if model is None else unwrap_model(model)
        if model is None:
            raise ValueError("This trace has no model to run. Pass model=, here or when making the Trace.")
        source = Selection(self._recorded())  # another thread may be recording
        treatment = _feasible.as_held(source) if method is None else _feasible.treatment(source, method)
        if self._recorder is not None:  # the sampler may have gained a group
            self._live = sampled_tensors(self._recorder.sampler, self._model)
        return Predictor(source, model, treatment, self._live, then, vectorize)


def _detach(reference: "weakref.ref[Recorder]") -> None:
    recorder = reference()
    if recorder is not None:
        recorder.detach()
