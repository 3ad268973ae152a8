"""Four chains of `FisherPNSGLD` beside a deep ensemble of four AdamW runs.

Each side gets the same search for its lr and weight decay, on the validation set and seed 0. The networks
learn some of the classes, and the test set has the others too.
"""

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
from ..networks import models
from ..networks.data import Data, Split, definitions, fashion, first_rows, known_classes
from ..networks.search import Setting, compass_search
from ..networks.training import TEST_BATCH, Scores, batches, descend, logits, score, trained

MEMBERS = 4
TUNING_SEED = 0
THIN = 4  # for a cheaper prediction, from a share of the draws
SAME_LENGTH = 1.2  # a run that is up to so many times as long keeps its setting
COLUMNS = {"nll": "NLL", "thinned": "thinned", "ece": "ECE", "sure": "sure of unseen", "auroc": "AUROC"}

Predict = Callable[[Split], Tensor]  # it returns probabilities, `[members, draws, rows, classes]`


class Problem(NamedTuple):
    load: Callable[[Run], Data]
    make_model: Callable[[], nn.Module]
    steps: int
    batch: int
    start: Setting  # of both searches
    trials: int = 12


def seven_classes(run: Run, rows: int = 10_000) -> Data:
    train, validation, test = first_rows(fashion(run), (58_000, 2000, 3000))
    return Data(known_classes(train, 7, rows), known_classes(validation, 7, 1400), test)


def small_images(run: Run) -> Data:
    """Half as many, at 14 x 14 pixels."""
    return Data(*(Split(avg_pool2d(images, 2), labels) for images, labels in seven_classes(run, 5000)))


def three_classes(run: Run) -> Data:
    train, validation, test = definitions(run)
    return Data(known_classes(train, 3, 900), known_classes(validation, 3, 300), test)


def mlp() -> nn.Module:
    layers = (nn.Linear(196, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 7))
    return nn.Sequential(nn.Flatten(), *layers)


def cnn() -> nn.Module:
    blocks = (Conv2dNormActivation(1, 16, stride=2), Conv2dNormActivation(16, 32, stride=2))
    return nn.Sequential(*blocks, nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 7))


def wide_mlp() -> nn.Module:
    return models.with_classes(models.fashion_mlp(), 7)


def lora() -> nn.Module:
    return models.with_classes(models.LoRA(), 3).train()


PROBLEMS = {
    "mlp": Problem(small_images, mlp, 1000, 64, Setting(3e-3, 0.3)),
    "cnn": Problem(small_images, cnn, 600, 64, Setting(1e-2, 0.1)),
    "wide-mlp": Problem(seven_classes, wide_mlp, 1000, 128, Setting(3e-3, 0.3), trials=8),
    "lora": Problem(three_classes, lora, 150, 16, Setting(3e-3, 0.3), trials=6),
}


def own_batches(problem: Problem, train: Split, steps: int, seed: int) -> list[Iterator[Split]]:
    return [batches(train, problem.batch, steps, MEMBERS * seed + member) for member in range(MEMBERS)]


def adamw_members(problem: Problem, train: Split, setting: Setting, steps: int, seed: int) -> Predict:
    members = [problem.make_model() for _ in range(MEMBERS)]
    for model, own in zip(members, own_batches(problem, train, steps, seed), strict=True):
        optimizer = torch.optim.AdamW(trained(model), **setting._asdict(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, setting.lr, steps, pct_start=0.05, cycle_momentum=False
        )
        for _ in descend(model, optimizer, own):
            schedule.step()
    return lambda split: torch.stack([logits(model, split).softmax(-1) for model in members]).unsqueeze(1)


def chains(problem: Problem, train: Split, setting: Setting, steps: int, seed: int) -> Predict:
    ensemble = Ensemble(problem.make_model, MEMBERS)
    sampler = FisherPNSGLD(
        trained(ensemble),
        **setting._asdict(),
        num_data=len(train.labels),
        total_steps=steps,
        chains=MEMBERS,
    )
    trace = Trace(sampler, ensemble)
    for each in zip(*own_batches(problem, train, steps, seed), strict=True):
        inputs, labels = map(torch.stack, zip(*each, strict=True))
        sampler.zero_grad()
        ensemble.loss(cross_entropy, inputs, labels, per_chain=True).backward()
        sampler.step()

    def predict(split: Split) -> Tensor:
        outputs = trace.predictions(list(split.inputs.split(TEST_BATCH)))
        return outputs.double().softmax(-1).unflatten(0, (MEMBERS, -1))

    return predict


METHODS = {"AdamW": adamw_members, "FisherPNSGLD": chains}


def score_draws(probabilities: Tensor, split: Split) -> Scores:
    thinned = probabilities.flip(1)[:, ::THIN]
    return {**score(probabilities.mean((0, 1)), split), "thinned": score(thinned.mean((0, 1)), split)["nll"]}


def compare(run: Run, name: str) -> Iterator[Row]:
    problem = PROBLEMS[name]
    data = problem.load(run)
    if run.is_smoke:
        problem = problem._replace(steps=10, batch=2, trials=1)
        data = first_rows(data, (1000, 4, 16))

    def scores(method: str, setting: Setting, seed: int, steps: int, split: str = "test") -> Scores:
        def measure() -> Scores:
            torch.manual_seed(seed)
            with Stopwatch() as watch:
                predict = METHODS[method](problem, data.train, setting, steps, seed)
            scored = getattr(data, split)
            return {**score_draws(predict(scored), scored), "seconds": watch.seconds}

        return run.stored(f"{name} {method} {setting} {steps} {seed} {split}", measure)

    def tune(method: str, steps: int, start: Setting) -> Setting:
        def validation_nll(setting: Setting) -> float:
            return scores(method, setting, TUNING_SEED, steps, "validation")["nll"]

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplerWarning)  # the search tries bad settings
            return compass_search(validation_nll, start, problem.trials)

    steps = problem.steps
    settings = {method: tune(method, steps, problem.start) for method in METHODS}
    seeds = run.seeds([1, 2, 3])
    pairs = [[scores(method, settings[method], seed, steps) for method in METHODS] for seed in seeds]
    baseline, ours = zip(*pairs, strict=True)
    slowdown = statistics.fmean(our["seconds"] / their["seconds"] for their, our in pairs)
    more_steps = round(steps * slowdown)
    longer_setting = settings["AdamW"]
    if slowdown > SAME_LENGTH:
        longer_setting = tune("AdamW", more_steps, longer_setting)
    longer = [scores("AdamW", longer_setting, seed, more_steps) for seed in seeds]
    for method, setting, count, runs in (
        ("FisherPNSGLD", settings["FisherPNSGLD"], steps, ours),
        ("AdamW", settings["AdamW"], steps, baseline),
        ("AdamW", longer_setting, more_steps, longer),
    ):
        figures = {column: mean_sd(each[figure] for each in runs) for figure, column in COLUMNS.items()}
        ratio = sum(each["nll"] for each in ours) / sum(each["nll"] for each in runs)
        yield {
            "network": name,
            "method": method,
            "`lr`, decay": ", ".join(f"{value:.2g}" for value in setting),
            "steps": count,
            **figures,
            "thinned": figures["thinned"] if runs is ours else "",
            "seconds": f"{statistics.fmean(each['seconds'] for each in runs):.0f}",
            "our NLL over this": "" if runs is ours else f"{ratio:.3f}",
        }


@table(timed=True)
def deep_ensemble(run: Run) -> Iterator[Row]:
    """Four chains beside four runs of AdamW, at equal steps and at equal time."""
    for name in run.cases(PROBLEMS):
        yield from compare(run, name)
