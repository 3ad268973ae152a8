"""Constrained networks under FisherPNSGLD, beside AdamW with a projection after each step."""

import copy
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.fashion_mnist import load_data
from torch_pnsgld import FisherPNSGLD, constraints, layer_groups

from ..networks.markdown import heading, over_seeds, row, spread

ROWS = 10_000
BATCH = 128
STEPS = 600
DRAWS = 20
TURN = 10  # steps
RATES = (3e-3, 1e-2, 3e-2)
Rule = Callable[[torch.Size], constraints.Constraint]
# Each is on the second and third of three layers. Free signs in the first let the network be any function.
SETS: dict[str, Rule] = {
    "non-negative": lambda shape: constraints.Box(lower=0.0),
    "rows of norm 1": lambda shape: constraints.Rows(constraints.L2Ball(1.0), shape[1]),
    "spectral norm 3": lambda shape: constraints.SpectralBall(3.0, shape),
    "spectral norm 100": lambda shape: constraints.SpectralBall(100.0, shape),
}
Data = list[tuple[Tensor, Tensor]]


def pooled_fashion(folder: str) -> Data:
    """Return 10,000 training images of 14 x 14 pixels, and 5,000 for the test."""
    parts = zip(load_data(folder), (ROWS, 5000), strict=True)
    return [(F.avg_pool2d(images[:size], 2).flatten(1), labels[:size]) for (images, labels), size in parts]


def network(width: int, rule: Rule | None, seed: int) -> tuple[nn.Module, list[dict[str, Any]]]:
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(196, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10)
    )
    return model, layer_groups(model, {"2.weight": rule, "4.weight": rule})


def train(model: nn.Module, optimizer: torch.optim.Optimizer, data: Data, steps: int) -> Iterator[int]:
    (x, y), _ = data
    epochs = [torch.randperm(ROWS) for _ in range(1 + steps * BATCH // ROWS)]
    for step, rows in zip(range(steps), torch.cat(epochs).split(BATCH), strict=False):
        optimizer.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        yield step


@torch.no_grad()
def test_nll(models: Sequence[nn.Module], data: Data) -> float:
    _, (x, y) = data
    return F.nll_loss(torch.stack([model(x).softmax(1) for model in models]).mean(0).log(), y).item()


def sets_of(groups: list[dict[str, Any]]) -> list[tuple[Tensor, constraints.Constraint]]:
    return [(tensor_of(group), group["constraint"]) for group in groups if group.get("constraint")]


def tensor_of(group: dict[str, Any]) -> Tensor:
    (entry,) = group["params"]
    return (entry[1] if isinstance(entry, tuple) else entry).detach().view(-1)


def adamw(data: Data, width: int, rule: Rule, lr: float, seed: int) -> float:
    model, groups = network(width, rule, seed)
    optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, STEPS, pct_start=0.08, cycle_momentum=False)
    for _ in train(model, optimizer, data, STEPS):
        schedule.step()
        for weights, constraint in sets_of(groups):
            weights.copy_(constraint.project(weights))
    return test_nll([model], data)


def fisher(data: Data, width: int, rule: Rule, lr: float, seed: int) -> tuple[float, bool]:
    """Return the test NLL, and whether every draw is inside."""
    model, groups = network(width, rule, seed)
    sets = sets_of(groups)
    sampler = FisherPNSGLD(groups, lr, num_data=ROWS, total_steps=STEPS, seed=seed)
    sampling = sampler.sampling_steps() or range(0)
    due = sampling[:: -max(1, len(sampling) // DRAWS)]
    models = []
    is_inside = True
    for step in train(model, sampler, data, STEPS):
        if step + 1 in due:
            models.append(copy.deepcopy(model))
            is_inside &= all(constraint.contains(weights) for weights, constraint in sets)
    return test_nll(models, data), is_inside


def time_ratios(data: Data, width: int, names: Sequence[str], steps: int, seed: int) -> list[float]:
    """Return each set's time over that with no set. The runs take turns, so other work slows all alike."""
    runs = []
    for name in ("", *names):
        model, groups = network(width, SETS.get(name), seed)
        sampler = FisherPNSGLD(groups, RATES[1], num_data=ROWS, total_steps=steps, seed=seed)
        runs.append(train(model, sampler, data, steps))
    seconds = [0.0] * len(runs)
    for _ in range(0, steps, TURN):
        for position, run in enumerate(runs):
            began = time.process_time()
            list(itertools.islice(run, TURN))
            seconds[position] += time.process_time() - began
    return [each / seconds[0] for each in seconds[1:]]


def print_networks(data: Data, widths: Sequence[int], names: Sequence[str], seeds: Sequence[int]) -> None:
    """Both run at the best of three `lr` for AdamW, by its test NLL on the first seed."""
    heading("Test NLL of constrained networks", "width", "set", "lr", "AdamW", "FisherPNSGLD", "all inside")
    for width, name in itertools.product(widths, names):
        first = {lr: adamw(data, width, SETS[name], lr, seeds[0]) for lr in RATES}
        lr = min(first, key=first.__getitem__)
        theirs = [first[lr], *(adamw(data, width, SETS[name], lr, seed) for seed in seeds[1:])]
        ours, inside = zip(*(fisher(data, width, SETS[name], lr, seed) for seed in seeds), strict=True)
        row(width, name, lr, spread(theirs), spread(ours), all(inside))


def print_times(
    data: Data, widths: Sequence[int], names: Sequence[str], seeds: Sequence[int], steps: int
) -> None:
    heading(f"A run of {steps} steps, over one with no set", "width", *names)
    for width in widths:
        row(width, *over_seeds((time_ratios(data, width, names, steps, seed) for seed in seeds), 2))
