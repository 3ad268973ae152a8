"""The buffers that go with the present weights. The model's own follow the weights only with a lag."""

import collections
import contextlib
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from ..._stacked import (
    Call,
    Listener,
    Request,
    Runner,
    WithoutGraph,
    settle_spectral_norms,
    sharing,
    spectral_norms,
    tensors_in,
    twinning,
)
from ..._warnings import warn
from ...ensemble import Ensemble
from ...step import is_dtensor

_STEPS_PER_PASS = 6  # a forward pass costs about a third of a step
# Bounds on the inputs that are kept.
_MOST_STEPS = 32
_MOST_ENTRIES = 2**24
# The steps over which the correction is averaged, at first and at most.
_FIRST_MEMORY = 16
_LONGEST_MEMORY = 32
_MOMENTUM = 1 / 8

Step = list[Call]
Statistics = dict[nn.Module, Tensor]  # by layer: its mean and its variance, `[2, ..., channels]`


class OwnBuffers:
    """Works out normalisation layers' statistics, and spectral norms' vectors, for the weights of a draw.

    The statistics come from the inputs of a few steps. Those stay the same from draw to draw, since their
    sampling error would else pass for the posterior's spread. That error is in turn corrected by other
    steps, a new one at each draw, in a running mean of how they differ from the few.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self._listeners: dict[nn.Module, Listener] = {}
        if not any(map(is_dtensor, model.parameters())):  # a twin could not gather the shards
            self._add_listeners(model, [])
        self.layers = _tracking(model)
        self._is_normed = bool(spectral_norms(model))
        self._hooks: contextlib.ExitStack | None = None
        self._wanted = 1  # steps in the reference
        self._new: collections.deque[Step] = collections.deque()
        self._reference: list[Step] = []
        self._is_full = False  # whether the reference takes as much memory as it may
        self._correction: Statistics = {}
        self._corrections = 0
        self._unheard: Tensor | None = None  # the model's own statistics, at a draw with no inputs
        self._has_warned = False
        self._without_graph = WithoutGraph()
        self._listen()  # from the start, to be in any graph that the first step compiles

    def after_step(self, steps_to_draw: int, steps_per_draw: float) -> None:
        """Keep this step's inputs, and listen to the next step if a draw will need it."""
        self._collect()
        self._wanted = min(max(int(steps_per_draw / _STEPS_PER_PASS) - 1, 1), _MOST_STEPS)
        is_compiled = any(listener.is_compiled for listener in self._listeners.values())
        if is_compiled or steps_to_draw <= self._missing():
            self._listen()
        else:
            self.stop()

    def _collect(self) -> None:
        step = [call for listener in self._listeners.values() for call in listener.take()]
        if step:
            self._new.append(step)
            room = max(_MOST_ENTRIES // max(_entries([step]), 1), 1)
            while len(self._new) > min(self._missing(), room):
                self._new.popleft()

    def stop(self) -> None:
        if self._hooks is not None:
            self._hooks.close()
            self._hooks = None

    def values(self) -> dict[int, Tensor]:
        """Return the draw's own buffers, by the ids of the model's.

        The model gets the statistics too, and so predicts as the draw does. Training never reads them.
        """
        if not (self._is_normed or self.layers):
            return {}
        self._collect()
        if any(map(is_dtensor, self.model.parameters())):
            if self._is_normed or any(map(_is_updated, self.layers)):
                self._warn_once("the model is sharded")
            return {}
        values = self._singular_vectors() if self._is_normed else {}
        try:
            statistics = self._statistics() if self.layers else {}
        except Exception as error:  # the run itself is sound, and must go on
            self._reference = []
            self._is_full = False
            self._warn_once(f"running the model again raised {error!r}")
            return values
        if self.layers and not statistics:
            self._check_unheard()
        for layer, (mean, variance) in statistics.items():
            for own, value in zip(_running(layer), (mean, variance), strict=True):
                values[id(own)] = value.to(own).where(value.isfinite(), own)
                own.data.copy_(values[id(own)].where(own.isfinite(), own))  # a NaN stays, to be reported
        return values

    def _add_listeners(self, module: nn.Module, outer: list[Listener]) -> None:
        """The loop may call the whole model, or only some of its submodules."""
        if module in self._listeners or isinstance(module, torch.jit.ScriptModule):
            return
        layers = _tracking(module)
        if layers:
            if "_orig_mod" not in module._modules or isinstance(module, Ensemble):  # not compile's wrapper
                self._listeners[module] = Listener(layers, outer)
                outer = [*outer, self._listeners[module]]
            if not isinstance(module, Ensemble):
                for child in module.children():
                    self._add_listeners(child, outer)

    def _listen(self) -> None:
        if self._hooks is None:
            self._hooks = contextlib.ExitStack()
            for module, listener in self._listeners.items():
                hook = module.register_forward_pre_hook(listener, prepend=True, with_kwargs=True)
                self._hooks.enter_context(hook)

    def _missing(self) -> int:
        """Return the number of new steps that the next draw can use."""
        if not self._reference:
            return self._wanted + _FIRST_MEMORY
        return 1 if self._is_full else max(self._wanted - len(self._reference), 1)

    def _statistics(self) -> Statistics:
        new = list(self._new)
        self._new.clear()
        if any(call.reads_weights for step in new for call in step):  # such inputs go out of date
            return self._measure(new[-self._wanted :])
        if len(self._reference) < self._wanted and not self._is_full:
            room = self._wanted - len(self._reference)
            self._reference += new[-room:]
            self._is_full = 2 * _entries(self._reference) > _MOST_ENTRIES
            self._correction = {}
            self._corrections = 0
            new = new[:-room]
        if not self._reference:
            return {}
        statistics = self._measure(self._reference)
        if new:
            self._corrections = min(self._corrections + len(new), _LONGEST_MEMORY)
            weight = len(new) / (len(self._reference) + self._corrections)
            for layer, latest in self._measure(new).items():
                if layer in statistics:
                    difference = (latest - statistics[layer]).nan_to_num_(0, 0, 0)
                    previous = self._correction.get(layer, torch.zeros_like(difference))
                    self._correction[layer] = previous.to(difference).lerp(difference, weight)
        for layer in statistics.keys() & self._correction.keys():
            # No variance falls below the share that the reference has in it.
            least = statistics[layer][1] * len(self._reference) / (len(self._reference) + self._corrections)
            statistics[layer] += self._correction[layer]
            statistics[layer][1].clamp_(min=least)
        return statistics

    def _measure(self, steps: Iterable[Step]) -> Statistics:
        """Return the mean over the calls of each layer's statistics. They are NaN where no call had any."""
        copies = {id(buffer): sharing.keeping_shared(Tensor.clone)(buffer) for buffer in self.model.buffers()}
        twin_of = twinning(self.model, copies)
        for module in self.model.modules():
            twin_of(module).training = module.training
        layers = {layer: _measuring(twin_of(layer)) for layer in self.layers if _is_updated(layer)}
        if not layers:
            return {}
        sums: Statistics = {}
        counts: Statistics = {}
        device = _running(next(iter(layers)))[0].device
        # Dropout must not use up the run's random numbers.
        with torch.random.fork_rng([device] * (device.type == "cuda"), device_type="cuda"):
            for call in (call for step in steps for call in step):
                self._repeat(call, twin_of(call.module), layers.values())
                for layer, twin in layers.items():
                    values = _batch_statistics(twin)
                    is_valid = values.isfinite().all(0) & (values[1] > 0).any(-1, keepdim=True)
                    sums[layer] = values.where(is_valid, 0) * call.rows + sums.get(layer, 0)
                    counts[layer] = is_valid * call.rows + counts.get(layer, 0)
        return {layer: total / counts[layer] for layer, total in sums.items()}

    def _repeat(self, call: Call, twin: nn.Module, layers: Iterable[nn.Module]) -> None:
        def run() -> None:
            for layer in layers:
                for buffer in layer.buffers(recurse=False):
                    buffer.zero_()
            inputs = call.copy()
            twin(*inputs.args, **inputs.kwargs)

        autocast = torch.autocast(**call.autocast, cache_enabled=False) if call.autocast else None
        with torch.inference_mode(False), autocast or contextlib.nullcontext():
            self._without_graph(twin, run)

    def _singular_vectors(self) -> dict[int, Tensor]:
        owners = spectral_norms(self.model)
        copies = {id(buffer): buffer.clone() for owner in owners for buffer in owner.buffers(recurse=False)}
        _settle(twinning(self.model, copies)(self.model))
        return copies

    def _check_unheard(self) -> None:
        means = [_running(layer)[0].flatten().cpu() for layer in self.layers]
        before = self._unheard
        self._unheard = torch.cat(means).nan_to_num()
        if before is not None and not torch.equal(before, self._unheard):
            self._warn_once("no call of the model was seen, as when it is compiled before the Trace is made")

    def _warn_once(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The draws keep the model's running statistics, because {reason}. Those of BatchNorm and "
                "spectral_norm lag the weights, which widens the error bars. For BatchNorm, call "
                "torch.optim.swa_utils.update_bn on each member within trace.map."
            )


class _LocalBatchNorm(_BatchNorm):
    """Stands in for `SyncBatchNorm`, whose other ranks may have no trace."""

    def _check_input_dim(self, input: Tensor) -> None:
        pass


def _tracking(model: nn.Module) -> list[nn.Module]:
    return [layer for layer in model.modules() if isinstance(layer, _NormBase) and _running(layer)]


def _running(layer: nn.Module) -> list[Tensor]:
    buffers = [layer._buffers[name] for name in ("running_mean", "running_var") if name in layer._buffers]
    return [buffer for buffer in buffers if buffer is not None]


def _is_updated(layer: nn.Module) -> bool:
    return bool(layer.training and layer.track_running_stats and layer.momentum != 0)


def _measuring(twin: nn.Module) -> nn.Module:
    vars(twin)["momentum"] = _MOMENTUM
    if isinstance(twin, nn.SyncBatchNorm):
        twin.__class__ = _LocalBatchNorm  # type: ignore[assignment]
    return twin


def _batch_statistics(layer: nn.Module) -> Tensor:
    """Return the mean of what the layer has seen since its buffers were 0. A pass may call it often."""
    values = torch.stack(_running(layer))
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    tracked = layer._buffers.get("num_batches_tracked")
    calls = 1 if tracked is None else tracked.clamp(min=1).unsqueeze(-1).to(values)
    return values / (1 - (1 - _MOMENTUM) ** calls)  # Adam's bias correction


def _entries(steps: Iterable[Step]) -> int:
    inputs = [(call.args, call.kwargs) for step in steps for call in step]
    return sum(tensor.numel() for tensor in tensors_in(inputs))


def _settle(twin: nn.Module) -> None:
    """Find the singular vectors of a plain model, or of each chain of the ensembles within it."""
    ensembles = [module for module in twin.modules() if isinstance(module, Ensemble)]
    for ensemble in ensembles:
        Runner(ensemble._runner.model, vectorize=False)(Request(lambda m, _: settle_spectral_norms(m), ()))
    if not ensembles:
        settle_spectral_norms(twin)
