"""What the callbacks share: making the trace, resuming it, and watching the run."""

import contextlib
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from .. import diagnostics
from .._checks import integer
from .._warnings import warn
from ..optimizer import Sampler, unwrap
from ..trace import Trace
from ..trace.storage import check_version, is_sharded
from ._losses import Losses

Directory = str | os.PathLike[str] | None

STATE_VERSION = 2  # 1 had no losses, and a start that the trace knows too
_PLAN_TOLERANCE = 0.05  # total_steps may be rounded, or leave out each epoch's last batch
_STEPS_BETWEEN_TEMPERATURES = 10  # one costs about as much as a step, and neighbours differ little


class Recording:
    """One trace of a data-parallel run. Only the first rank holds it."""

    def __init__(self, burn_in: int, thin: int | None, max_draws: int | None, directory: Directory) -> None:
        self.schedule: dict[str, Any] = {"burn_in": integer("burn_in", burn_in, at_least=0)}
        for name, value in (("thin", thin), ("max_draws", max_draws)):
            self.schedule[name] = None if value is None else integer(name, value, at_least=1)
        if directory is not None and (not isinstance(directory, str | os.PathLike) or directory == ""):
            raise TypeError(f"directory must be a path or None, got {directory!r}.")
        self.directory = directory
        self.sampler: Sampler | None = None
        self.trace: Trace | None = None
        self._temperature_sum = 0.0  # since the first draw
        self._temperature_count = 0
        self._latest_temperature: float | None = None
        self._losses = Losses()
        self._has_warned = False  # of what came of this run: no draws, or a lost fit

    def __getstate__(self) -> dict[str, Any]:
        """A copy's trace records no more, so the copy must not take it for its sampler's."""
        return {**vars(self), "sampler": None}

    def begin(
        self, sampler: Sampler, model: nn.Module, state: Mapping[str, Any] | None, *, rank: int, resumes: bool
    ) -> None:
        """Call it on every rank, once the sampler and the model are loaded. `state` is the checkpoint's."""
        _require_replicas(sampler)
        self._has_warned = False
        if rank:
            return
        if state is not None:
            check_version("The checkpoint's trace", state["format_version"], STATE_VERSION)
        if state is None and sampler is self.sampler:  # training simply goes on
            return
        trace = Trace(sampler, model, **self.schedule, directory=self.directory)
        if state is not None:
            try:
                trace.load_state_dict(state["trace"])
            except BaseException:
                trace.close()
                raise
        if self.trace is not None:
            self.trace.close()
        self.sampler = sampler
        self.trace = trace
        self._latest_temperature = None
        if state is None:
            self._temperature_sum = 0.0
            self._temperature_count = 0
            self._losses = Losses()
        else:
            self._temperature_sum, self._temperature_count = state["temperature"]
            self._losses = Losses(*state.get("losses", ()))
        if resumes and state is None and not len(trace):
            warn(
                "The checkpoint holds no trace, so there are no earlier draws, and "
                f"burn_in={self.schedule['burn_in']} counts from here."
            )

    def state_dict(self) -> dict[str, Any]:
        """Return tensors and plain values; nothing where there is no trace."""
        if self.trace is None:
            return {}
        return {
            "format_version": STATE_VERSION,
            "trace": self.trace.state_dict(),
            "temperature": [self._temperature_sum, self._temperature_count],
            "losses": [self._losses.read(), self._losses.sampled],
        }

    def steps_to_next_draw(self) -> int:
        recorder = None if self.trace is None else self.trace._recorder
        return 0 if recorder is None else recorder.steps_to_next_draw()

    def check_length(self, steps: int, argument: str) -> None:
        """Compare the `steps` that the run has left with the sampler's plan, and with the first draw."""
        assert self.sampler is not None and self.trace is not None
        done = self.sampler.step_count
        planned = self.sampler.planned_steps
        first = self.steps_to_next_draw()
        excess = (done + steps) / planned - 1 if planned else 0
        if excess < -_PLAN_TOLERANCE or (excess > _PLAN_TOLERANCE and not done):  # a resumed run may go on
            warn(
                f"The sampler has total_steps={planned}, which times its fit and its draws, but the run ends "
                f"at step {done + steps}. Pass total_steps={done + steps}, or change {argument}."
            )
        if steps < first and not len(self.trace):
            self._has_warned = True
            remedy = f"Raise {argument}, or lower burn_in or thin. {self.sampler.warm_up_advice()}"
            warn(f"The run ends in {steps} steps, but the first draw comes in {first}. {remedy}")

    def add_loss(self, loss: Tensor) -> None:
        """Call it with the mean loss of each batch or step."""
        if self.trace is not None and self._losses.add(loss, is_sampled=len(self.trace) > 0):
            self._check_fit()

    def end(self) -> None:
        """Call it when training ends, as planned or not."""
        if self.sampler is not None and self.trace is not None and not (len(self.trace) or self._has_warned):
            warn(
                f"Training ended at step {self.sampler.step_count} with no draws, "
                f"{self.steps_to_next_draw()} steps before the first. Leave out early stopping, which judges "
                "single points of a chain, or resume from a checkpoint."
            )
        self._check_fit()

    def _check_fit(self) -> None:
        message = None if self.sampler is None else self._losses.lost_fit(self.sampler)
        if message and not self._has_warned:
            self._has_warned = True
            warn(message)

    def measure_temperature(self) -> None:
        """Call it before each step of the sampler, when the gradients are whole and unscaled."""
        sampler = self.sampler
        if sampler is None or self.trace is None or sampler.step_count % _STEPS_BETWEEN_TEMPERATURES:
            return
        measured = diagnostics.each_temperature(sampler)
        if not measured:
            return
        entries = sum(size for (_, size), _ in measured)
        value = sum(size * temperature for (_, size), temperature in measured) / entries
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
    samplers = []
    names = []
    for optimizer in optimizers:
        names.append(type(getattr(optimizer, "optimizer", optimizer)).__name__)
        with contextlib.suppress(TypeError):
            samplers.append(unwrap(optimizer))
    if len(samplers) != 1:
        raise TypeError(f"TraceCallback needs exactly one PNSGLD, of any kind, but has {names}. {remedy}")
    return samplers[0]


def refuse_shards() -> ValueError:
    return ValueError(
        "TraceCallback records whole copies of the model, as under DDP, but the parameters are sharded. "
        "Leave it out, and make a Trace on every rank."
    )


def _require_replicas(sampler: Sampler) -> None:
    if is_sharded(sampler):
        raise refuse_shards()
    if dist.is_available() and dist.is_initialized():
        seeds: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(seeds, sampler.param_groups[0]["seed"])
        if len(set(seeds)) > 1:
            raise ValueError(
                f"The ranks' samplers have the seeds {seeds}. They average their gradients, so they must add "
                "the same noise, or the replicas drift apart. Pass the same seed on every rank."
            )
