"""What FisherPNSGLD costs beside fused AdamW, in time and memory."""

import gc
import types
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_pnsgld import FisherPNSGLD

from ..harness import Row, Run, table, take_turns
from . import models
from .data import Split
from .training import batches, descend, load_code

BATCHES = 16  # in a workload's random data


class Workload(NamedTuple):
    make_model: Callable[[], nn.Module]
    make_data: Callable[[int], Split]  # random examples, which cost what real ones do
    batch: int
    steps: int


def text(count: int) -> Split:
    symbols = torch.randint(models.SYMBOLS, (count, models.CONTEXT + 1))
    return Split(symbols[:, :-1], symbols[:, 1:])


def pixels(count: int) -> Split:
    return Split(torch.rand(count, 64), torch.randint(10, (count,)))


def images(count: int) -> Split:
    return Split(torch.randn(count, 3, 32, 32), torch.randint(10, (count,)))


def resnet18(width: int) -> nn.Module:
    import timm

    return timm.create_model("resnet18", num_classes=10, channels=tuple(width * 2**k for k in range(4)))


WORKLOADS = {
    "transformer": Workload(partial(models.Transformer, 288, heads=4), text, 32, 40),
    "transformer-10x": Workload(partial(models.Transformer, 928, heads=4), text, 32, 40),
    "resnet18": Workload(partial(resnet18, 64), images, 64, 100),
    "resnet18-10x": Workload(partial(resnet18, 204), images, 64, 20),
    "digits": Workload(models.mlp, pixels, 64, 2000),
    "digits-10x": Workload(partial(models.mlp, width=896), pixels, 64, 1000),
}


def held_bytes(holder: Any, params: Sequence[Tensor]) -> int:
    """Return the memory of the tensors that `holder` reaches, except the parameters and their gradients."""
    storages = {}
    seen = set()
    waiting = [holder]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | types.ModuleType | types.FunctionType):
            continue
        seen.add(id(item))
        if isinstance(item, Tensor):
            storages[item.untyped_storage().data_ptr()] = item.untyped_storage().nbytes()
        else:
            waiting.extend(gc.get_referents(item))
    for tensor in (*params, *(param.grad for param in params if param.grad is not None)):
        storages.pop(tensor.untyped_storage().data_ptr(), None)
    return sum(storages.values())


def measure(workload: Workload) -> dict[str, float]:
    """Time two whole runs on the same batches, with forward and backward passes, and without a trace."""
    load_code()
    torch.manual_seed(0)
    train = workload.make_data(BATCHES * workload.batch)
    baseline = workload.make_model()
    model = workload.make_model()
    params = list(model.parameters())
    model(train.inputs[: workload.batch]).sum().backward()  # torch prepares its kernels once, for both
    adamw = torch.optim.AdamW(baseline.parameters(), fused=True)
    sampler = FisherPNSGLD(params, num_data=len(train.labels), total_steps=workload.steps)
    stream = partial(batches, train, workload.batch, workload.steps, 0)
    runs = {"adamw": descend(baseline, adamw, stream()), "fisher": descend(model, sampler, stream())}
    seconds = take_turns(runs)
    size = sum(param.nbytes for param in params)
    return {
        **seconds,
        "parameters": sum(param.numel() for param in params),
        "saved": held_bytes(sampler.state_dict(), params) / size,
        "held": held_bytes(sampler, params) / size,
    }


@table(timed=True)
def cost(run: Run) -> Iterator[Row]:
    """A run's time over fused AdamW's, and the state's memory, also at ten times the parameters."""
    for name in run.cases(run.size(WORKLOADS, ["digits"])):
        workload = WORKLOADS[name]
        workload = workload._replace(steps=run.size(workload.steps, 10))
        figures = run.stored(f"{name} {workload.steps}", partial(measure, workload))
        yield {
            "network": name,
            "parameters": f"{figures['parameters']:,}",
            "steps": workload.steps,
            "ms a step": 1e3 * figures["fisher"] / workload.steps,
            "over AdamW's": f"{figures['fisher'] / figures['adamw']:.2f}",
            "state over parameters": f"{figures['saved']:.2f}",
            "with its work space": f"{figures['held']:.2f}",
        }
