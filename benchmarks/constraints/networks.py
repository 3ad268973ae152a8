"""Constrained networks under FisherPNSGLD, beside AdamW with a projection after each step."""

import copy
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_pnsgld import FisherPNSGLD, constraints, layer_groups

from ..harness import Row, Run, mean_range, mean_sd, table, take_turns
from ..networks.data import Data, Split, small_fashion
from ..networks.training import DRAWS, batches, descend, load_code, logits, score

BATCH = 128
RATES = (3e-3, 1e-2, 3e-2)
Rule = Callable[[torch.Size], constraints.Constraint]
# Each is on the second and third of three layers. Free signs in the first let the network be any function.
SETS: dict[str, Rule] = {
    "non-negative": lambda shape: constraints.Box(lower=0.0),
    "rows of norm 1": lambda shape: constraints.Rows(constraints.L2Ball(1.0), shape[1]),
    "spectral norm 3": lambda shape: constraints.SpectralBall(3.0, shape),
    "spectral norm 100": lambda shape: constraints.SpectralBall(100.0, shape),
}


def pooled_fashion(run: Run) -> Data:
    """Return the images at 14 x 14 pixels, flattened."""
    return Data(*(Split(F.avg_pool2d(images, 2).flatten(1), labels) for images, labels in small_fashion(run)))


def network(width: int, rule: Rule | None, seed: int) -> tuple[nn.Module, list[dict[str, Any]]]:
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(196, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10)
    )
    return model, layer_groups(model, {"2.weight": rule, "4.weight": rule})


def sets_of(groups: list[dict[str, Any]]) -> list[tuple[Tensor, constraints.Constraint]]:
    return [(tensor_of(group), group["constraint"]) for group in groups if group.get("constraint")]


def tensor_of(group: dict[str, Any]) -> Tensor:
    (entry,) = group["params"]
    return (entry[1] if isinstance(entry, tuple) else entry).detach().view(-1)


def mixture_nll(models: list[nn.Module], test: Split) -> float:
    return score(torch.stack([logits(model, test).softmax(1) for model in models]).mean(0), test)["nll"]


def adamw(data: Data, width: int, rule: Rule, steps: int, lr: float, seed: int) -> float:
    model, groups = network(width, rule, seed)
    optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, steps, pct_start=0.08, cycle_momentum=False)
    for _ in descend(model, optimizer, batches(data.train, BATCH, steps, seed)):
        schedule.step()
        for weights, constraint in sets_of(groups):
            weights.copy_(constraint.project(weights))
    return mixture_nll([model], data.test)


def fisher(data: Data, width: int, rule: Rule, steps: int, lr: float, seed: int) -> tuple[float, bool]:
    """Return the test NLL, and whether every draw is inside."""
    model, groups = network(width, rule, seed)
    sets = sets_of(groups)
    sampler = FisherPNSGLD(groups, lr, num_data=len(data.train.labels), total_steps=steps, seed=seed)
    sampling = sampler.sampling_steps()
    due = sampling[:: -max(1, len(sampling) // DRAWS)]
    models = []
    is_inside = True
    for step in descend(model, sampler, batches(data.train, BATCH, steps, seed)):
        if step in due:
            models.append(copy.deepcopy(model))
            is_inside &= all(constraint.contains(weights) for weights, constraint in sets)
    return mixture_nll(models, data.test), is_inside


def compare(data: Data, width: int, rule: Rule, steps: int, seeds: list[int]) -> dict[str, Any]:
    """Both run at the best of three `lr` for AdamW, by its test NLL on the first seed."""
    problem = (data, width, rule, steps)
    trials = {lr: adamw(*problem, lr, seeds[0]) for lr in RATES}
    lr = min(trials, key=trials.get)
    theirs = [trials[lr], *(adamw(*problem, lr, seed) for seed in seeds[1:])]
    ours, inside = zip(*(fisher(*problem, lr, seed) for seed in seeds), strict=True)
    return {"lr": lr, "theirs": theirs, "ours": ours, "inside": all(inside)}


@table
def networks(run: Run) -> Iterator[Row]:
    """Test NLL of constrained networks, beside AdamW with a projection."""
    data = pooled_fashion(run)
    steps = run.setting("steps", 600, smoke=20)
    seeds = run.seeds()
    cases = {
        f"{width} {name}": (width, name)
        for width, name in itertools.product(run.size((128, 512), [16]), SETS)
    }
    cases.pop("512 spectral norm 100", None)  # the narrower one is control enough
    for case in run.cases(cases):
        width, name = cases[case]
        result = run.stored(f"{case} {seeds}", partial(compare, data, width, SETS[name], steps, seeds))
        yield {
            "width": width,
            "set": name,
            "`lr`": result["lr"],
            "AdamW": mean_sd(result["theirs"]),
            "`FisherPNSGLD`": mean_sd(result["ours"]),
            "ratio": f"{sum(result['ours']) / sum(result['theirs']):.3f}",
            "every draw inside": "yes" if result["inside"] else "no",
        }


def seconds_by_set(data: Data, width: int, names: list[str], steps: int, seed: int) -> dict[str, float]:
    runs = {}
    for name in ("no set", *names):
        model, groups = network(width, SETS.get(name), seed)
        sampler = FisherPNSGLD(
            groups, RATES[1], num_data=len(data.train.labels), total_steps=steps, seed=seed
        )
        runs[name] = descend(model, sampler, batches(data.train, BATCH, steps, seed))
    return take_turns(runs)


@table(timed=True)
def times(run: Run) -> Iterator[Row]:
    """A constrained network's time, over that with no set."""
    data = pooled_fashion(run)
    seeds = run.seeds()
    load_code()
    # The width, the steps, the sets and the seeds. The last has ten times the entries.
    cases = [
        (128, 100, list(SETS), seeds),
        (512, 100, list(SETS), seeds),
        (1800, 20, list(SETS)[:2], seeds[:1]),
    ]
    for width, steps, names, chosen in run.size(cases, [(16, 10, list(SETS), seeds)]):
        runs = [seconds_by_set(data, width, names, steps, seed) for seed in chosen]
        cells = {name: mean_range((each[name] / each["no set"] for each in runs), 2) for name in names}
        yield {"width": width, "steps": steps, **cells}
