"""FisherPNSGLD's step beside fused AdamW's, on the shapes of GPT-2 and ResNet-50 with random weights.

    python -m benchmarks.gpu.fisher
    python -m benchmarks.gpu.fisher --device meta    # counts of operations, with no GPU

A time is the mean over one interval between refreshes of the metric, with its refresh. A replay has none.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_pnsgld import FisherPNSGLD, constraints

from . import shapes

MODELS = {"GPT-2": shapes.gpt2, "ResNet-50": shapes.resnet50}
WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "`check_finite=False`": {"check_finite": False},
    "`compile=True`, `check_finite=False`": {"compile": True, "check_finite": False},
}
FIT_STEPS = 100
FIT_INTERVAL = 20
SAMPLING_INTERVAL = 100
MILLISECONDS = 1e3


def random_parameters(sizes: Sequence[shapes.Shape], device: torch.device) -> list[Tensor]:
    params = [(0.02 * torch.randn(size, device=device)).requires_grad_() for size in sizes]
    for param in params:
        param.grad = 1e-3 * torch.randn_like(param)
    return params


def seconds(step: Callable[[], object], count: int, device: torch.device) -> float:
    """Return the mean time of a call, until the device has finished."""
    wait = getattr(torch, device.type).synchronize
    wait()
    began = time.perf_counter()
    for _ in range(count):
        step()
    wait()
    return (time.perf_counter() - began) / count


def adamw_seconds(params: list[Tensor], device: torch.device) -> float:
    optimizer = torch.optim.AdamW(params, fused=True)
    seconds(optimizer.step, 3, device)
    return seconds(optimizer.step, FIT_INTERVAL, device)


def fisher_seconds(params: list[Tensor], device: torch.device, options: dict[str, Any]) -> list[float | None]:
    """Return the time of a step of the fit, of one after it, and of a graph's replay if there can be one."""
    sampler = FisherPNSGLD(
        params, 1e-4, num_data=1e6, total_steps=4 * FIT_STEPS, fit_fraction=0.25, **options
    )
    seconds(sampler.step, FIT_STEPS - FIT_INTERVAL, device)
    fit = seconds(sampler.step, FIT_INTERVAL, device)
    seconds(sampler.step, 4, device)
    sampling = seconds(sampler.step, SAMPLING_INTERVAL, device)
    if device.type != "cuda" or options.get("check_finite", True):
        return [fit, sampling, None]
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        sampler.step()
    return [fit, sampling, seconds(graph.replay, SAMPLING_INTERVAL, device)]


class _Operations(TorchDispatchMode):
    """Counts the operations that are not views."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


def print_counts() -> None:
    """The meta device has no memory, and takes the branches that a GPU does."""
    print("| shapes | each matrix in | operations: fit | sampling | state over parameters |")
    print("|---|---|---|---|---|")
    models = {"GPT-2, 2 layers": lambda: shapes.gpt2(2), **MODELS}
    sets = {"no set": None, "a `Box`": constraints.Box(-1.0, 1.0), "an `L2Ball`": constraints.L2Ball(1e3)}
    for (model, sizes), (name, constraint) in itertools.product(models.items(), sets.items()):
        params = random_parameters(sizes(), torch.device("meta"))
        groups = [{"params": [p], "constraint": constraint if p.ndim > 1 else None} for p in params]
        sampler = FisherPNSGLD(groups, num_data=1e6, total_steps=10, fit_fraction=0.5)
        counts = []
        for _ in range(7):
            with _Operations() as operations:
                sampler.step()
            counts.append(operations.count)
        state = sum(tensor.numel() for entry in sampler.state.values() for tensor in entry.values())
        ratio = state / sum(param.numel() for param in params)
        print(f"| {model} | {name} | {counts[4]} | {counts[6]} | {ratio:.2f} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.fisher", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    device = parser.parse_args(argv).device
    if device.type == "meta":
        print_counts()
        return
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"\n### A step on {name} with torch {torch.__version__}, in ms, and over fused AdamW's\n")
    print("| shapes | FisherPNSGLD | AdamW | fit | sampling | in your own graph |")
    print("|---|---|---|---|---|---|")
    for way, options in WAYS.items():  # compiling comes last, since it may outlast a time limit
        for model, sizes in MODELS.items():
            torch.manual_seed(0)
            params = random_parameters(sizes(), device)
            adamw = adamw_seconds(params, device)
            times = fisher_seconds(params, device, options)
            cells = [f"{MILLISECONDS * each:.1f} ({each / adamw:.1f}x)" if each else "" for each in times]
            print(f"| {model} | {way} | {MILLISECONDS * adamw:.1f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
