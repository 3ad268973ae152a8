"""The methods of a `Trace` that read its draws, and need no model."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import integer
from . import _feasible, answers
from ._feasible import Method, Treatment
from ._layout import Layout
from .answers import Entries, Summary, summarize
from .recording import Recorder
from .storage import Source


class Reading:
    """A base of `Trace`, which sets its attributes."""

    report: Any = None
    _source: Source
    _recorder: Recorder | None  # None once it records no more

    def __len__(self) -> int:
        """Return the number of draws of each chain."""
        return len(self._source.keys)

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
