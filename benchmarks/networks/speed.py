"""What FisherPNSGLD costs beside fused AdamW, in time and memory, and what AdamW gains from that time."""

import gc
import math
import time
import types
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torch_pnsgld

from . import models
from .data import MAX_TOKENS, Split
from .markdown import heading, row, spread
from .methods import backward, batches, trained
from .results import Results, Setting
from .table import Summary

TURN = 10  # steps that one optimizer takes before the other does, so that both meet the same load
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


def tokens(count: int) -> Split:
    return Split(torch.randint(1000, 20_000, (count, MAX_TOKENS)), torch.randint(4, (count,)))


def resnet18(width: int) -> nn.Module:
    import timm

    return timm.create_model("resnet18", num_classes=10, channels=tuple(width * 2**k for k in range(4)))


WORKLOADS = {
    "transformer": Workload(partial(models.Transformer, 288, heads=4), text, 32, 200),
    "digits": Workload(models.mlp, pixels, 64, 2000),
    "resnet18": Workload(partial(resnet18, 64), images, 64, 200),
    "lora": Workload(models.LoRA, tokens, 16, 300),
    "transformer-10x": Workload(partial(models.Transformer, 928, heads=4), text, 32, 100),
    "digits-10x": Workload(partial(models.mlp, width=896), pixels, 64, 1000),
    "resnet18-10x": Workload(partial(resnet18, 204), images, 64, 100),
    "lora-10x": Workload(partial(models.LoRA, 80), tokens, 16, 100),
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


class Cost(NamedTuple):
    parameters: int
    adamw_seconds: float
    time: float  # over AdamW's
    saved: float  # the state_dict's memory over the parameters'
    held: float  # likewise, with whatever else the optimizer keeps between steps


def load_code() -> None:
    """Pay for imports and compiled kernels before any clock starts, as they do not grow with a run."""
    model = nn.Linear(2, 2)
    batch = Split(torch.eye(2), torch.arange(2))
    fisher = torch_pnsgld.FisherPNSGLD(model.parameters(), num_data=2, total_steps=100)
    for optimizer in (torch.optim.AdamW(model.parameters(), fused=True), fisher):
        for _ in range(100):
            backward(model, optimizer, batch)
            optimizer.step()


def measure(
    make_model: Callable[[], nn.Module], train: Split, batch: int, steps: int, setting: Setting
) -> Cost:
    """Time two whole runs on the same batches, with forward and backward passes, and without a trace."""
    load_code()
    options = {"num_data": len(train.labels), "total_steps": steps, "lr": 1e-3, **setting}
    makers = {
        "adamw": partial(torch.optim.AdamW, lr=options["lr"], fused=True),
        "fisher": partial(torch_pnsgld.FisherPNSGLD, **options),
    }
    runs = {}
    seconds = {}
    for name, make_optimizer in makers.items():
        torch.manual_seed(0)
        model = make_model().train()
        with torch.no_grad():
            model(train.inputs[:batch])  # torch prepares its kernels for these shapes once, for both
        began = time.process_time()
        runs[name] = model, make_optimizer(trained(model)), batches(train, batch, steps, 0)
        seconds[name] = time.process_time() - began
    for done in range(0, steps, TURN):
        for name, (model, optimizer, stream) in runs.items():
            began = time.process_time()
            for _ in range(min(TURN, steps - done)):
                backward(model, optimizer, next(stream))
                optimizer.step()
            seconds[name] += time.process_time() - began
    model, optimizer, _ = runs["fisher"]
    params = trained(model)
    size = sum(param.nbytes for param in params)
    return Cost(
        parameters=sum(param.numel() for param in params),
        adamw_seconds=seconds["adamw"],
        time=seconds["fisher"] / seconds["adamw"],
        saved=held_bytes(optimizer.state_dict(), params) / size,
        held=held_bytes(optimizer, params) / size,
    )


def print_costs(names: Sequence[str], steps: int | None, fisher_options: Setting) -> None:
    heading(
        "A whole run beside fused AdamW's, in CPU time, taking turns in one process",
        *("network", "trained parameters", "steps", "AdamW, s", "time over AdamW's"),
        *("state over parameters", "with its work space"),
    )
    for name in names:
        workload = WORKLOADS[name]
        torch.manual_seed(0)
        train = workload.make_data(BATCHES * workload.batch)
        count = steps or workload.steps
        cost = measure(workload.make_model, train, workload.batch, count, fisher_options)
        ratios = (f"{ratio:.2f}" for ratio in (cost.time, cost.saved, cost.held))
        row(name, f"{cost.parameters:,}", count, f"{cost.adamw_seconds:.1f}", *ratios)


def print_equal_time(results: Results, seeds: Sequence[int], ratio: float | None, options: Setting) -> None:
    """Give AdamW, at its best lr, as many more steps as FisherPNSGLD is slower, rounded up to a hundred."""
    problem = results.problem
    setting = results.setting("fisher", options)
    if ratio is None:
        ratio = measure(problem.make_model, results.data.train, problem.batch, problem.steps, setting).time
    longer = {**results.setting("adamw", {}), "steps": 100 * math.ceil(ratio * problem.steps / 100)}
    runs = [results.get("adamw", longer, seed) for seed in seeds]
    for seed in seeds:
        results.get("fisher", setting, seed)
    fisher = Summary(results, "fisher", seeds, options)
    heading(f"{problem.title} at equal time, with a time ratio of {ratio:.2f}", "method", "steps", "NLL")
    row("AdamW", longer["steps"], spread([run["adamw"]["nll"] for run in runs]) if all(runs) else "diverged")
    row(fisher.title, problem.steps, "diverged" if fisher.diverged else spread(fisher.values("nll")))
