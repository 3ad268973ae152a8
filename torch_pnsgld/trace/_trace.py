"""The `Trace` class."""

import copy
import functools
import math
import os
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import integer
from ..constraints import Constraint
from ..optimizer import PNSGLD
from . import _arviz, _claim, _feasible, _loading
from ._entries import Entries
from ._feasible import Method
from ._layout import Block, Layout, unwrap
from ._predict import Predictor, Transform
from ._recorder import Recorder
from ._store import Finished, Memory, Plan, Source
from ._summary import Summary, summarize

_Path = str | os.PathLike[str]


class Trace:
    """The draws of a sampler, recorded after each of its steps.

    Counting from now, it keeps the iterates after steps `burn_in + thin`, `burn_in + 2 thin`, ..., as copies
    on the CPU, with the model's buffers. A call to `step` that moves nothing is not counted, and nothing is
    kept while a cyclical schedule explores.

    Args:
        sampler: a `PNSGLD`.
        model: gives the tensors their names, and is what `predict` runs. Without it, the names are those
            that the sampler was given, else `"0"`, `"1"`, ...
        burn_in: the number of steps to let pass first.
        thin: the number of steps from one draw to the next.
        max_draws: the most draws to keep of each chain. At the limit every other draw is forgotten and the
            spacing doubles, so between half this number and all of it stay, evenly spread over the run.
        directory: write each draw there instead of keeping it in memory. A sampler that has loaded a
            checkpoint of the same run goes on in it; any other run is refused with `FileExistsError`.

    Attributes:
        report: what the warm-up of `sample` chose and found; `None` for any other trace.

    Example:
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

    def __init__(
        self,
        sampler: PNSGLD,
        model: nn.Module | None = None,
        *,
        burn_in: int = 0,
        thin: int = 1,
        max_draws: int | None = None,
        directory: _Path | None = None,
    ) -> None:
        if not isinstance(sampler, PNSGLD):
            raise TypeError(f"sampler must be a PNSGLD, got a {type(sampler).__name__}.")
        plan = Plan(
            sampler.step_count,
            integer("burn_in", burn_in, at_least=0),
            integer("thin", thin, at_least=1),
            None if max_draws is None else integer("max_draws", max_draws, at_least=1),
        )
        self._model = unwrap(model)
        self._first_layout = Layout.of(sampler, self._model)
        store = (
            Memory()
            if directory is None
            else _claim.open_folder(directory, sampler, self._first_layout, plan)
        )
        self._source: Source = store
        self._recorder: Recorder | None = Recorder(sampler, self._model, plan, store)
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
        return cls._reading(_loading.load(directory, constraint), unwrap(model))

    @classmethod
    def _from_draws(
        cls,
        draws: Mapping[str, Tensor],
        constraint: Constraint | None = None,
        *,
        steps: Sequence[int] | None = None,
        inside: Tensor | None = None,
        report: Any = None,
    ) -> "Trace":
        """Hold name -> `[chain, draw, *shape]`, which in order form one group."""
        chains, count = next(iter(draws.values())).shape[:2]
        dtype = functools.reduce(torch.promote_types, (x.dtype for x in draws.values()), torch.float32)
        block = Block({name: tuple(x.shape[2:]) for name, x in draws.items()}, dtype)
        if constraint is not None:
            block.kind, block.device = type(constraint).__name__, next(iter(draws.values())).device
            block.constraint = copy.deepcopy(constraint).to(block.device, dtype)
        parts = [
            x.detach().to("cpu", dtype).reshape(chains, count, math.prod(x.shape[2:])) for x in draws.values()
        ]
        steps = range(1, count + 1) if steps is None else steps
        assert len(steps) == count
        trace = cls._reading(Finished(Layout(chains, [block]), torch.cat(parts, dim=2), steps, inside), None)
        trace.report = report
        return trace

    @classmethod
    def _reading(cls, source: Source, model: nn.Module | None) -> "Trace":
        assert source.layout is not None
        trace = cls.__new__(cls)
        trace._source, trace._first_layout, trace._model, trace._recorder = source, source.layout, model, None
        return trace

    def __len__(self) -> int:
        """Return the number of draws of each chain."""
        return len(self._source.keys)

    def __repr__(self) -> str:
        return f"Trace(chains={self.chains}, draws={len(self)}, tensors={len(self._layout.shapes)})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_recorder": None}  # a copy holds the draws so far, and records no more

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
        return float((~self.inside()).double().mean()) if len(self) else math.nan

    def close(self) -> None:
        """Stop recording. The draws stay readable."""
        if self._recorder is not None:
            self._recorder.flush()
            self._recorder.mark()
            self._recorder.detach()
            self._recorder = None

    def draws(self) -> dict[str, Tensor]:
        """Return name -> `[chain, draw, *shape]`: the iterates x themselves, inside the set or not."""
        return self._gather(None)

    def inside(self) -> Tensor:
        """Return whether each draw has every group inside its constraint, `[chain, draw]`."""
        return _feasible.all_inside(self._recorded()).all(-1)

    def feasible(self, method: Method = "drop") -> dict[str, Tensor]:
        """Return name -> `[n, *shape]`, chain after chain, with every group inside its constraint.

        Args:
            method: `"drop"` keeps the draws that are inside, which removes the penalty's bias. It warns if
                under a tenth are, and raises if none is. `"reflect"` maps x to P(2 P(x) - x): use it with
                many active walls, after a run with `delta = lr / num_data`, Euler noise and no skew.
                `"project"` maps x to P(x): use it for an equality, or one ball in high dimension.
        """
        _feasible.check_method("method", method, optional=False)
        self._recorded()
        kept = _feasible.kept_by_drop(self._source) if method == "drop" else None
        return {
            name: x.flatten(0, 1) if kept is None else x[kept] for name, x in self._gather(method).items()
        }

    def predict(
        self,
        inputs: Any,
        *,
        transform: Transform | None = None,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation of `transform(model(inputs))` over chains and draws.

        The model runs in eval mode with each draw's weights and buffers; its own are not touched. Memory does
        not grow with the number of draws. The deviation divides by n - 1, and is 0 for a single draw.

        Args:
            inputs: a tensor, a dict of keyword arguments, or a `DataLoader` or other iterable of those. Of a
                batch `(x, y)`, only x is used.
            transform: maps one draw's output to what is averaged, such as logits to probabilities.
            feasible: a method of `feasible()`. `None` uses the draws as they are.
            model: a model to run in place of the trace's own.
        """
        _feasible.check_method("feasible", feasible)
        return self._predictor(model, transform, feasible).moments(inputs)

    def predictions(
        self,
        inputs: Any,
        *,
        transform: Transform | None = None,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Tensor:
        """Return each draw's prediction, `[n, batch, ...]`, chain after chain. Arguments as in `predict`."""
        _feasible.check_method("feasible", feasible)
        return self._predictor(model, transform, feasible).everything(inputs)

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
        _feasible.check_method("feasible", feasible)
        limit = None if max_entries is None else integer("max_entries", max_entries, at_least=1)
        summary = summarize(
            Entries(self._recorded(), names, limit), feasible, getattr(self.report, "warnings", ())
        )
        if show:
            print(summary)
        return summary

    def to_arviz(self, *, feasible: Method | None = None) -> Any:
        """Return ArviZ's container: an `InferenceData` before ArviZ 1.0, and a `DataTree` from then on.

        `posterior` holds the draws, moved by `feasible="reflect"` or `"project"` if given. `sample_stats`
        holds each draw's `step`, and whether it was `inside` the constraint.
        """
        _feasible.check_method("feasible", feasible)
        if feasible == "drop":
            raise ValueError(
                "feasible='drop' leaves chains of unequal length, which ArviZ cannot hold. Leave it out, and "
                "select with data.posterior[name].where(data.sample_stats['inside'])."
            )
        return _arviz.export(self._gather(feasible), self.inside(), self.steps)

    @property
    def _layout(self) -> Layout:
        return self._source.layout or self._first_layout

    def _recorded(self) -> Source:
        """Return the draws, or explain why there are none."""
        if len(self):
            return self._source
        message = "The trace holds no draws."
        if self._recorder is not None:
            plan = self._recorder.plan
            message += (
                f" It has seen {self._recorder.sampler.step_count - plan.start} steps, and keeps its first "
                f"draw after burn_in + thin = {plan.burn_in + plan.thin}, outside any exploration phase."
            )
        raise ValueError(message)

    def _gather(self, method: Method | None) -> dict[str, Tensor]:
        layout = self._layout
        whole = {
            name: torch.empty(layout.chains, len(self), *shape, dtype=block.dtype, device="cpu")
            for block in layout.blocks
            for name, shape in block.shapes.items()
        }
        done = 0
        for chunk in self._source.chunks():
            count = chunk.iterates[0].shape[1]
            for name, part in layout.split(_feasible.moved(layout, chunk.iterates, method)).items():
                whole[name][:, done : done + count] = part
            done += count
        return whole

    def _predictor(
        self, model: nn.Module | None, transform: Transform | None, method: Method | None
    ) -> Predictor:
        model = self._model if model is None else unwrap(model)
        if model is None:
            raise ValueError("This trace has no model to run. Pass model=, here or when making the Trace.")
        self._recorded()
        kept = _feasible.kept_by_drop(self._source) if method == "drop" else None
        return Predictor(self._source, model, transform, method, kept)


def _detach(reference: "weakref.ref[Recorder]") -> None:
    if (recorder := reference()) is not None:
        recorder.detach()
