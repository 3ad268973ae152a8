"""Four chains of `FisherPNSGLD` beside a deep ensemble of four AdamW runs.

Each side gets the same search for its lr and weight decay, on the validation set and seed 0. The networks
learn some of the classes, and the test set has the others too.
"""

import functools
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy
from torchvision.ops import Conv2dNormActivation

from torch_pnsgld import Ensemble, FisherPNSGLD, SamplerWarning, Trace

from ..harness import Row, Run, Stopwatch, mean_sd, table
from ..networks.data import Data, Split, fashion, known_classes
from ..networks.training import Scores, batches, descend, logits, mixture, score

MEMBERS = 4
DRAWS = 5  # of each chain
FACTOR = 3  # between neighbouring settings of the search
TUNING_SEED = 0
COLUMNS = {"nll": "NLL", "ece": "ECE", "sure": "sure of unseen", "auroc": "AUROC"}

Predict = Callable[[Split], Tensor]


class Setting(NamedTuple):
    lr: float
    weight_decay: float


class Problem(NamedTuple):
    make_model: Callable[[], nn.Module]
    steps: int
    batch: int
    start: Setting  # of both searches


def seven_classes(run: Run) -> Data:
    """5,000 images of the first 7 classes, at 14 x 14 pixels."""
    train, validation, test = fashion(run)
    splits = (
        known_classes(train, 7, 5000),
        known_classes(validation, 7, 1400),
        Split(*(each[:3000] for each in test)),
    )
    return Data(*(Split(avg_pool2d(images, 2), labels) for images, labels in splits))


def mlp() -> nn.Module:
    layers = (nn.Linear(196, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 7))
    return nn.Sequential(nn.Flatten(), *layers)


def cnn() -> nn.Module:
    blocks = (Conv2dNormActivation(1, 16, stride=2), Conv2dNormActivation(16, 32, stride=2))
    return nn.Sequential(*blocks, nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 7))


PROBLEMS = {
    "mlp": Problem(mlp, 1000, 64, Setting(3e-3, 0.3)),
    "cnn": Problem(cnn, 600, 64, Setting(1e-2, 0.3)),
}


def own_batches(problem: Problem, train: Split, steps: int, seed: int) -> list[Iterator[Split]]:
    return [batches(train, problem.batch, steps, MEMBERS * seed + member) for member in range(MEMBERS)]


def adamw_members(problem: Problem, train: Split, setting: Setting, steps: int, seed: int) -> Predict:
    members = [problem.make_model() for _ in range(MEMBERS)]
    for model, own in zip(members, own_batches(problem, train, steps, seed), strict=True):
        optimizer = torch.optim.AdamW(model.parameters(), **setting._asdict(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, setting.lr, steps, pct_start=0.05, cycle_momentum=False
        )
        for _ in descend(model, optimizer, own):
            schedule.step()
    return lambda split: sum(logits(model, split).softmax(-1) for model in members) / MEMBERS


def chains(problem: Problem, train: Split, setting: Setting, steps: int, seed: int) -> Predict:
    ensemble = Ensemble(problem.make_model, MEMBERS)
    sampler = FisherPNSGLD(
        ensemble.parameters(),
        **setting._asdict(),
        num_data=len(train.labels),
        total_steps=steps,
        chains=MEMBERS,
    )
    trace = Trace(sampler, ensemble, burn_in=sampler.warm_up_end, thin=len(sampler.sampling_steps()) // DRAWS)
    for each in zip(*own_batches(problem, train, steps, seed), strict=True):
        inputs, labels = map(torch.stack, zip(*each, strict=True))
        sampler.zero_grad()
        ensemble.loss(cross_entropy, inputs, labels, per_chain=True).backward()
        sampler.step()
    return functools.partial(mixture, trace)


METHODS = {"AdamW": adamw_members, "FisherPNSGLD": chains}


def search(loss: Callable[[Setting], float], start: Setting, trials: int) -> Setting:
    """Try the neighbours of the best setting so far, and go on in a direction that has helped."""

    def at(place: tuple[int, int]) -> Setting:
        return Setting(start.lr * FACTOR ** place[0], start.weight_decay * FACTOR ** place[1])

    moves = [(0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, 1), (1, 1), (-1, -1)]
    best = (0, 0)
    losses = {best: loss(start)}
    while len(losses) < trials:
        places = {move: (best[0] + move[0], best[1] + move[1]) for move in moves}
        move = next(move for move in moves if places[move] not in losses)
        losses[places[move]] = loss(at(places[move]))
        if losses[places[move]] < losses[best]:
            best = places[move]
            moves.insert(0, move)
    return at(best)


def compare(run: Run, name: str, data: Data, trials: int) -> Iterator[Row]:
    problem = PROBLEMS[name]
    steps = run.size(problem.steps, 30)

    def scores(method: str, setting: Setting, seed: int, steps: int, split: str = "test") -> Scores:
        def measure() -> Scores:
            torch.manual_seed(seed)
            with Stopwatch() as watch:
                predict = METHODS[method](problem, data.train, setting, steps, seed)
            scored = getattr(data, split)
            return {**score(predict(scored), scored), "seconds": watch.seconds}

        return run.stored(f"{name} {method} {setting} {steps} {seed} {split}", measure)

    def validation_nll(method: str, setting: Setting) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplerWarning)  # the search tries bad settings
            return scores(method, setting, TUNING_SEED, steps, "validation")["nll"]

    settings = {
        method: search(functools.partial(validation_nll, method), problem.start, trials) for method in METHODS
    }
    seeds = run.seeds([1, 2, 3])
    pairs = [[scores(method, settings[method], seed, steps) for method in METHODS] for seed in seeds]
    baseline, ours = zip(*pairs, strict=True)
    slowdown = statistics.fmean(our["seconds"] / their["seconds"] for their, our in pairs)
    more_steps = round(steps * slowdown)
    longer = [scores("AdamW", settings["AdamW"], seed, more_steps) for seed in seeds]
    for method, count, runs in (
        ("AdamW", steps, baseline),
        ("FisherPNSGLD", steps, ours),
        ("AdamW", more_steps, longer),
    ):
        yield {
            "network": name,
            "method": method,
            "`lr`, decay": ", ".join(f"{value:.2g}" for value in settings[method]),
            "steps": count,
            **{column: mean_sd(each[figure] for each in runs) for figure, column in COLUMNS.items()},
            "seconds": f"{statistics.fmean(each['seconds'] for each in runs):.0f}",
        }


@table(timed=True)
def deep_ensemble(run: Run) -> Iterator[Row]:
    """Four chains beside four runs of AdamW, at equal steps and at equal time."""
    trials = run.setting("trials", 6, smoke=2)
    data = seven_classes(run)
    for name in run.cases(PROBLEMS):
        yield from compare(run, name, data, trials)
