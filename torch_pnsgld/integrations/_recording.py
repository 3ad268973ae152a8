"""What the callbacks share: making the trace, resuming it, and the figures that they log."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import torch.distributed as dist
from torch import nn

from .. import diagnostics
from .._checks import integer
from .._warnings import warn
from ..optimizer import Sampler, unwrap
from ..step import is_dtensor
from ..trace import Trace

Directory = str | os.PathLike[str] | None

STATE_VERSION = 1
_STEPS_BETWEEN_TEMPERATURES = 10  # one costs about as much as a step, and neighbours differ little


class Recording:
    """One trace of a data-parallel run. Only the first rank holds it."""

    def __init__(self, burn_in: int, thin: int, max_draws: int | None, directory: Directory) -> None:
        self.burn_in, self.thin = integer("burn_in", burn_in, at_least=0), integer("thin", thin, at_least=1)
        self.max_draws = None if max_draws is None else integer("max_draws", max_draws, at_least=1)
        if directory is not None and (not isinstance(directory, str | os.PathLike) or directory == ""):
            raise TypeError(f"directory must be a path or None, got {directory!r}.")
        self.directory = directory
        self.sampler: Sampler | None = None
        self.trace: Trace | None = None
        self._start = 0  # the sampler's step from which burn_in counts
        self._temperature_sum, self._temperature_count = 0.0, 0  # since the first draw
        self._latest_temperature: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy's trace records no more, so the copy must not take it for its sampler's."""
        return {**vars(self), "sampler": None}

    def begin(
        self, sampler: Sampler, model: nn.Module, state: Mapping[str, Any] | None, *, is_first_rank: bool
    ) -> None:
        """Call it on every rank, once the sampler and the model are loaded. `state` is the checkpoint's."""
        _require_replicas(sampler)
        if not is_first_rank:
            return
        if state is not None and state["format_version"] > STATE_VERSION:
            raise ValueError(
                f"The checkpoint's trace has format version {state['format_version']}, which is newer than "
                f"this release's {STATE_VERSION}. Upgrade torch_pnsgld."
            )
        if state is None and sampler is self.sampler:  # training simply goes on
            return
        trace = Trace(
            sampler,
            model,
            burn_in=self.burn_in,
            thin=self.thin,
            max_draws=self.max_draws,
            directory=self.directory,
        )
        if state is not None:
            try:
                trace.load_state_dict(state["trace"])
            except BaseException:
                trace.close()
                raise
        if self.trace is not None:
            self.trace.close()
        self.sampler, self.trace, self._latest_temperature = sampler, trace, None
        self._start = sampler.step_count if state is None else state["start"]
        self._temperature_sum, self._temperature_count = (0.0, 0) if state is None else state["temperature"]

    def warn_if_draws_are_missing(self) -> None:
        """Call it after resuming from a checkpoint that held no trace."""
        if self.trace is not None and not len(self.trace):
            warn(
                "The checkpoint holds no trace, so there are no earlier draws, and "
                f"burn_in={self.burn_in} counts from here."
            )

    def state_dict(self) -> dict[str, Any]:
        """Return tensors and plain values; nothing where there is no trace."""
        if self.trace is None:
            return {}
        return {
            "format_version": STATE_VERSION,
            "trace": self.trace.state_dict(),
            "start": self._start,
            "temperature": [self._temperature_sum, self._temperature_count],
        }

    def steps_to_next_draw(self) -> int:
        """Return how many more steps the next draw takes, given the burn-in and the sampler's adaptation."""
        assert self.sampler is not None
        groups = self.sampler.param_groups
        adapted = max(group.get("adapt_start", 0) + group.get("adapt_steps", 0) for group in groups)
        now, burnt_in = self.sampler.step_count, self._start + self.burn_in
        ready = max(burnt_in, adapted, now)
        return ready + self.thin - (ready - burnt_in) % self.thin - now

    def measure_temperature(self) -> None:
        """Call it before each step of the sampler, when the gradients are whole and unscaled."""
        sampler = self.sampler
        if sampler is None or self.trace is None or sampler.step_count % _STEPS_BETWEEN_TEMPERATURES:
            return
        sizes = [
            param.numel()
            for group in sampler.param_groups
            if group["temperature"] != 0 and any(param.grad is not None for param in group["params"])
            for param in group["params"]
            if param.requires_grad and param.numel()
        ]
        if not sizes:
            return
        values = diagnostics.temperatures(sampler).values()
        if len(values) != len(sizes):  # groups may repeat a name
            return
        value = sum(size * one for size, one in zip(sizes, values, strict=True)) / sum(sizes)
        if math.isfinite(value):  # a GradScaler overflows now and then
            self._latest_temperature = value
            if len(self.trace) and not sampler.warming_up:
                self._temperature_sum += value
                self._temperature_count += 1

    def metrics(self) -> dict[str, float]:
        if self.trace is None:
            return {}
        metrics = {"trace/draws": float(len(self.trace))}
        if len(self.trace):
            metrics["trace/outside_fraction"] = self.trace.outside_fraction
        if self._temperature_count:
            metrics["trace/temperature"] = self._temperature_sum / self._temperature_count
        elif self._latest_temperature is not None:
            metrics["trace/temperature"] = self._latest_temperature
        return metrics


def only_sampler(optimizers: Iterable[Any], remedy: str) -> Sampler:
    """Return the one sampler among a framework's optimizers."""
    samplers, names = [], []
    for optimizer in optimizers:
        names.append(type(getattr(optimizer, "optimizer", optimizer)).__name__)
        try:
            samplers.append(unwrap(optimizer))
        except TypeError:
            continue
    if len(samplers) != 1:
        raise TypeError(
            f"TraceCallback needs exactly one PNSGLD or AdaptivePNSGLD, but the optimizers are {names}. "
            f"{remedy}"
        )
    return samplers[0]


def refuse_shards() -> ValueError:
    return ValueError(
        "TraceCallback records whole copies of the model, as under DDP, but the parameters are sharded. "
        "Leave it out, and make a Trace on every rank."
    )


def _require_replicas(sampler: Sampler) -> None:
    if any(is_dtensor(param) for group in sampler.param_groups for param in group["params"]):
        raise refuse_shards()
    if dist.is_available() and dist.is_initialized():
        seeds: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(seeds, sampler.param_groups[0]["seed"])
        if len(set(seeds)) > 1:
            raise ValueError(
                f"The ranks' samplers have the seeds {seeds}. They average their gradients, so they must add "
                "the same noise, or the replicas drift apart. Pass the same seed on every rank."
            )
