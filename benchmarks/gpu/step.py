"""FisherPNSGLD's step beside fused AdamW's, on the shapes of GPT-2 and ResNet-50 with random weights.

A time is the mean over one interval between refreshes of the preconditioner, with its refresh. A replay has
none. This module imports nothing that `make gpu-check` does not have.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_pnsgld import FisherPNSGLD, constraints

from ..harness import Row, Run, table, timed
from . import shapes

MODELS = {"GPT-2": shapes.gpt2, "ResNet-50": shapes.resnet50}
SMOKE_MODELS = {"tiny": lambda: [(70, 3), (3,)]}
# Compiling comes last, since it may outlast the time limit of `make gpu-check`.
WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "`check_finite=False`": {"check_finite": False},
    "and `compile=True`": {"compile": True, "check_finite": False},
}
FIT_STEPS = 100
FIT_INTERVAL = 20
SAMPLING_INTERVAL = 100


def random_parameters(sizes: Sequence[shapes.Shape], device: str) -> list[Tensor]:
    params = [(0.02 * torch.randn(size, device=device)).requires_grad_() for size in sizes]
    for param in params:
        param.grad = 1e-3 * torch.randn_like(param)
    return params


def milliseconds(step: Callable[[], object], calls: int, device: str) -> float:
    _, seconds = timed(step, calls, device)
    return 1e3 * seconds


def adamw_time(params: list[Tensor], device: str) -> float:
    optimizer = torch.optim.AdamW(params, fused=True)
    milliseconds(optimizer.step, 3, device)
    return milliseconds(optimizer.step, FIT_INTERVAL, device)


def fisher_times(params: list[Tensor], device: str, options: dict[str, Any]) -> dict[str, float]:
    """Return the time of a step of the fit, of one after it, and of a graph's replay if there can be one."""
    sampler = FisherPNSGLD(
        params, 1e-4, num_data=1e6, total_steps=4 * FIT_STEPS, fit_fraction=0.25, **options
    )
    milliseconds(sampler.step, FIT_STEPS - FIT_INTERVAL, device)
    figures = {"fit": milliseconds(sampler.step, FIT_INTERVAL, device)}
    milliseconds(sampler.step, 4, device)
    figures["sampling"] = milliseconds(sampler.step, SAMPLING_INTERVAL, device)
    if device.startswith("cuda") and not options.get("check_finite", True):
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            sampler.step()
        figures["replayed"] = milliseconds(graph.replay, SAMPLING_INTERVAL, device)
    return figures


@table(timed=True)
def times(run: Run) -> Iterator[Row]:
    """FisherPNSGLD's step in ms, beside fused AdamW's. It is meant for --device cuda."""
    models = run.size(MODELS, SMOKE_MODELS)
    for way, model in itertools.product(run.cases(WAYS), models):
        torch.manual_seed(0)
        params = random_parameters(models[model](), run.device)
        figures = {"fused AdamW": adamw_time(params, run.device)}
        figures |= fisher_times(params, run.device, WAYS[way])
        yield {"shapes": model, "options": way, **{name: f"{each:.1f}" for name, each in figures.items()}}


class _Operations(TorchDispatchMode):
    """Counts the operations that are not views."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


def count_operations(
    sizes: Sequence[shapes.Shape], constraint: constraints.Constraint | None
) -> tuple[str, float]:
    """Return the operations of a step in each phase, and the state over the parameters.

    The meta device has no memory, and takes the branches that a GPU does.
    """
    params = random_parameters(sizes, "meta")
    groups = [{"params": [param], "constraint": constraint if param.ndim > 1 else None} for param in params]
    sampler = FisherPNSGLD(groups, num_data=1e6, total_steps=10, fit_fraction=0.5)
    counts = []
    for _ in range(7):
        with _Operations() as counter:
            sampler.step()
        counts.append(counter.count)
    state = sum(tensor.numel() for entry in sampler.state.values() for tensor in entry.values())
    return f"{counts[4]:,}, {counts[6]:,}", state / sum(param.numel() for param in params)


@table
def operations(run: Run) -> Iterator[Row]:
    """The operations of one step that are not views, in the fit and after it. It needs no GPU."""
    models = run.size({"GPT-2, 2 layers": lambda: shapes.gpt2(2), **MODELS}, SMOKE_MODELS)
    for model, sizes in models.items():
        free, state = count_operations(sizes(), None)
        in_boxes, _ = count_operations(sizes(), constraints.Box(-1.0, 1.0))
        in_balls, _ = count_operations(sizes(), constraints.L2Ball(1e3))
        yield {
            "shapes": model,
            "no set": free,
            "each matrix in a `Box`": in_boxes,
            "in an `L2Ball`": in_balls,
            "state over parameters": f"{state:.2f}",
        }
