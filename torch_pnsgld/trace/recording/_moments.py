"""The `Moments` class."""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ...optimizer import unwrap
from .. import _feasible
from .._feasible import Method, Overshoot
from .._layout import GroupLayout, Layout, unwrap_model
from .._running import RunningMoments
from ..storage import DrawSchedule, check_version
from ._clock import Clock, draw_schedule

_STATE_VERSION = 2


class Moments:
    """The mean and the standard deviation of a sampler's draws, pooled over chains, with no stored draws.

    It takes the same draws as a `Trace` with these arguments, and updates two float64 numbers for each
    entry, so its memory does not grow with the run. The deviation divides by n - 1.

    Args:
        sampler, model, burn_in, thin: as for `Trace`. By default it takes every step that gives a draw.
        feasible: a method of `Trace.feasible`, applied to each draw as it comes. `None` takes the weights as
            the model held them, and warns if they are outside the constraint by enough to matter. `"auto"`
            keeps the sums of every method, and chooses when a result is read.

    Examples:
        >>> x = torch.zeros(100, 2, requires_grad=True)
        >>> sampler = PNSGLD([("x", x)], lr=0.1, num_data=1, chains=100, noise="averaged")
        >>> moments = Moments(sampler, burn_in=50)
        >>> for _ in range(500):
        ...     x.grad = x.detach() - 3
        ...     sampler.step()
        >>> moments.mean["x"].round(), moments.std["x"].round()
        (tensor([3., 3.]), tensor([1., 1.]))
    """

    _clock: Clock | None = None  # a copy has none

    def __init__(
        self,
        sampler: Optimizer,
        model: nn.Module | None = None,
        *,
        burn_in: int = 0,
        thin: int = 1,
        feasible: Method | None = None,
    ) -> None:
        self._sampler = unwrap(sampler)
        self._model = unwrap_model(model)
        self._schedule = draw_schedule(self._sampler, burn_in, thin, None)
        _feasible.check_method("feasible", feasible)
        self._method = feasible
        self._start(Layout.of(self._sampler, self._model))
        self._draws = 0
        self._last_step = 0  # so that a run that goes back to a checkpoint repeats no draw
        self._was_loaded = False
        self._clock = Clock(self._sampler, self._before_step, self._after_step)

    def __len__(self) -> int:
        """Return the number of draws of each chain so far."""
        return self._draws

    def __repr__(self) -> str:
        return f"Moments(chains={self._layout.chains}, draws={len(self)}, tensors={len(self._layout.shapes)})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the results so far, and takes no more draws."""
        return {**vars(self), "_sampler": None, "_model": None, "_clock": None, "_version": _STATE_VERSION}

    @property
    def mean(self) -> dict[str, Tensor]:
        """Name -> the mean, in the shape of one chain's tensor, on the CPU."""
        return self._split([moments.mean for moments in self._chosen()])

    @property
    def std(self) -> dict[str, Tensor]:
        """Name -> the standard deviation, in the shape of one chain's tensor, on the CPU."""
        return self._split([moments.variance.sqrt() for moments in self._chosen()])

    def close(self) -> None:
        """Stop taking draws. The results stay readable."""
        if self._clock is not None:
            self._clock.stop()

    def state_dict(self) -> dict[str, Any]:
        """Return the sums and the place in the run, as tensors and plain values."""
        return {
            "format_version": _STATE_VERSION,
            "shapes": self._shapes(),
            "feasible": self._method,
            "schedule": [self._schedule.start, self._schedule.burn_in, self._schedule.thin],
            "draws": self._draws,
            "num_data": self._layout.num_data,  # since version 2
            "last_step": self._last_step,
            "groups": [sums.state() for sums in self._sums],
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from `state_dict()`, with its `burn_in` and `thin`. One that does not fit is refused."""
        if not isinstance(state_dict, Mapping) or self.state_dict().keys() - {*state_dict, "num_data"}:
            got = reprlib.repr(state_dict)
            raise ValueError(f"state_dict must come from Moments.state_dict(), got {got}.")
        check_version("state_dict", state_dict["format_version"], _STATE_VERSION)
        for name, ours in (("shapes", self._shapes()), ("feasible", self._method)):
            if state_dict[name] != ours:
                raise ValueError(
                    f"state_dict has {name}={reprlib.repr(state_dict[name])}, not {reprlib.repr(ours)}. Make "
                    "the Moments as in the run that saved it."
                )
        pairs = zip(self._layout.groups, state_dict["groups"], strict=True)
        sums = [_GroupSums.restored(group, self._method, state) for group, state in pairs]
        start, burn_in, thin = state_dict["schedule"]
        self._sums = sums
        self._schedule = DrawSchedule(start, burn_in, thin, None)
        self._layout.num_data = state_dict.get("num_data")
        self._draws = state_dict["draws"]
        self._last_step = state_dict["last_step"]
        self._was_loaded = True

    def _start(self, layout: Layout) -> None:
        self._layout = layout
        self._sums = [_GroupSums(group, self._method) for group in layout.groups]

    def _before_step(self) -> None:
        if self._clock and self._draws:
            self._clock.check_num_data(self._layout.num_data, self._sampler.num_data, "Moments")

    def _after_step(self, step: int) -> None:
        if step <= self._last_step or not (self._clock and self._clock.is_due(self._schedule, step)):
            return
        if not self._draws:  # the groups and their settings may have changed during the burn-in
            self._start(Layout.of(self._sampler, self._model))
        iterates = self._sampler.iterates()
        groups = self._layout.groups
        if [x.shape[1] for x in iterates] != [group.size for group in groups]:
            raise ValueError(
                "The sampler's trainable tensors have changed since the first draw. The step was taken but "
                "not counted. Call moments.close(), and start new Moments."
            )
        if self._was_loaded:  # the sampler's checkpoint, loaded before or after, restores its constraints
            for sums, live in zip(self._sums, Layout.of(self._sampler, self._model).groups, strict=True):
                sums.group.constraint = live.constraint
                sums.group.device = live.device
            self._was_loaded = False
        flags = [sums.inside(x) for sums, x in zip(self._sums, iterates, strict=True)]
        judged = [flag.cpu() for flag, sums in zip(flags, self._sums, strict=True) if sums.is_judged_by_drop]
        kept = torch.stack(judged).all(0) if judged else None
        for sums, x, inside in zip(self._sums, iterates, flags, strict=True):
            sums.add(x, inside, kept)
        self._draws += 1
        self._last_step = step

    def _chosen(self) -> list[RunningMoments]:
        if not self._draws:
            raise ValueError(
                "There are no draws yet. The first one follows step burn_in + thin = "
                f"{self._schedule.burn_in + self._schedule.thin}, outside any exploration or adaptation "
                f"phase. {self._sampler.warm_up_advice() if self._sampler else ''}"
            )
        method = self._method
        total = self._draws * self._layout.chains
        if method is None:
            for sums in self._sums:
                if sums.overshoot.warn_if_ignored():
                    break
        if method not in ("auto", "drop"):
            return [sums.by_method[method] for sums in self._sums]
        kept = self._sums[0].by_method["drop"].count
        if method == "auto":
            # The sums hold only the draws that have every group inside, so all are dropped or none.
            crossed = {i: sums.group for i, sums in enumerate(self._sums) if sums.may_be_outside}
            chosen = _feasible.choose(crossed, lambda _: kept, total, lambda i: self._sums[i].overshoot)
            if chosen and "drop" not in chosen.values():
                return [sums.by_method[chosen.get(i)] for i, sums in enumerate(self._sums)]
        if kept < _feasible.FEW_INSIDE * total:
            remedy = "Run again with feasible='auto', or with wall='reflect'."
            _feasible.report_few_inside(kept, total, remedy)
        return [sums.by_method["drop"] for sums in self._sums]

    def _split(self, vectors: list[Tensor]) -> dict[str, Tensor]:
        pairs = zip(vectors, self._layout.groups, strict=True)
        return self._layout.split([x.cpu().to(group.dtype, copy=True) for x, group in pairs])

    def _shapes(self) -> list[dict[str, list[int]]]:
        return [{name: list(shape) for name, shape in group.shapes.items()} for group in self._layout.groups]


class _GroupSums:
    """One group's running moments, under each method that the result may come to use."""

    def __init__(self, group: GroupLayout, method: Method | None) -> None:
        self.group = group
        self.overshoot = Overshoot(group, to_choose=method == "auto")
        # What each draw goes through first, where the sampler's settings alone decide it.
        self.move: Method | None = method if method in ("reflect", "project") else None
        if method is None and group.keep_feasible:
            self.move = "project"
        elif method == "auto" and group.mirrors:
            self.move = "reflect"
        self.may_be_outside = group.kind is not None and self.move is None
        self.is_judged_by_drop = self.may_be_outside and method in ("auto", "drop")
        self.is_measured = self.may_be_outside and method != "drop"
        methods: list[Method | None] = [method]
        if method == "auto":
            methods = ["drop", "reflect", "project"] if self.may_be_outside else ["drop", None]
        self.by_method = {name: RunningMoments() for name in methods}
        if self.is_measured and method is None:
            self.by_method[None] = self.overshoot.points

    def inside(self, x: Tensor) -> Tensor:
        return self.group.contains(x) if self.may_be_outside else x.new_ones(len(x), dtype=torch.bool)

    def add(self, x: Tensor, inside: Tensor, kept: Tensor | None) -> None:
        x = _feasible.move(self.group, x, self.move)
        if self.is_measured:
            self.overshoot.add(x, inside)
        for method, moments in self.by_method.items():
            if method == "drop":
                moments.add(x if kept is None else x[kept.to(x.device)])
            elif moments is not self.overshoot.points:
                moments.add(_feasible.move(self.group, x, method) if self.may_be_outside else x)

    def state(self) -> dict[str, Any]:
        return {
            "sums": [[moments.count, moments.mean, moments.squares] for moments in self._all()],
            "mirrors": self.group.mirrors,
            "outside": self.overshoot.outside,
            "wall_squares": self.overshoot.wall_squares,
            "largest_gaps": self.overshoot.largest_gaps,
        }

    @classmethod
    def restored(cls, group: GroupLayout, method: Method | None, state: Mapping[str, Any]) -> "_GroupSums":
        sums = cls(dataclasses.replace(group, mirrors=state["mirrors"]), method)
        for moments, (count, mean, squares) in zip(sums._all(), state["sums"], strict=True):
            moments.count = count
            moments.mean = mean.cpu().clone()
            moments.squares = squares.cpu().clone()
        sums.overshoot.outside = state["outside"]
        sums.overshoot.wall_squares = state["wall_squares"]
        sums.overshoot.largest_gaps = state["largest_gaps"].cpu().clone()
        return sums

    def _all(self) -> list[RunningMoments]:
        return [self.overshoot.points, self.overshoot.gaps, *self.by_method.values()]
