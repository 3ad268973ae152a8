"""Running a copy of a scheduler ahead, to see whether it will bring the chain to a stop."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._warnings import warn
from ..optimizer import Sampler
from ..step import exploration

_MOST_UPDATES = 10**6  # about ten seconds of forecasting


def check_scheduler(
    sampler: Sampler, scheduler: Any, first: float, last: float, remedy: str, shared: Sequence[Any] = ()
) -> None:
    """Sampling lasts from `first` to `last` updates of the scheduler. What is `shared` is not copied."""
    has_own_schedule = sampler.planned_steps or any(map(exploration.has_schedule, sampler.param_groups))
    if scheduler is None or has_own_schedule or not first < last <= _MOST_UPDATES:
        return
    try:
        rates = _forecast(sampler, scheduler, int(last), shared)
    except Exception:  # it needs a metric, or cannot be copied; a check must not stop the run
        return
    for column in zip(*rates, strict=True):
        if max(column) > 0 and _stalls(sampler, column[int(first) :]):
            warn(
                f"The scheduler takes lr from {max(column):.3g} to {min(column[-2:]):.3g} by the end of the "
                f"run, so the chain stops, and its last draws repeat one point. {remedy}"
            )
            return


def _stalls(sampler: Sampler, rates: Sequence[float]) -> bool:
    """A schedule that restarts also ends near 0, but each of its cycles has moved the chain.

    No step uses the last rate, at which a schedule that has run out may turn up again.
    """
    peak = max(rates)
    stalled = [sampler._kind.has_stalled(rate, peak) for rate in rates[rates.index(peak) :]]
    return any(stalled) and all(stalled[stalled.index(True) : -1])


def _forecast(sampler: Sampler, scheduler: Any, updates: int, shared: Sequence[Any]) -> list[list[float]]:
    """Return every group's lr, now and after each update."""
    groups = [_options_of(group) for group in sampler.param_groups]
    stand_in = torch.optim.SGD([{**group, "params": [torch.zeros(0, device="cpu")]} for group in groups])
    copies = {id(thing): thing for thing in shared}  # what deepcopy takes as copied already
    copies[id(sampler)] = copies[id(scheduler.optimizer)] = stand_in
    ahead = copy.deepcopy(scheduler, copies)
    rates = [[group["lr"] for group in groups]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the optimizer has taken no step
        for _ in range(updates):
            ahead.step()
            rates.append([float(group["lr"]) for group in stand_in.param_groups])
    return rates


def _options_of(group: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in group.items() if not _is_state(name, value)}
    if "lr" in options:
        options["lr"] = float(options["lr"])  # a scheduler would change a tensor in place
    return options


def _is_state(name: str, value: Any) -> bool:
    return name in ("params", "param_names") or (isinstance(value, Tensor) and value.ndim > 0)
