"""Four chains of `FisherPNSGLD` beside a deep ensemble of four AdamW runs.

python -m benchmarks.deep_ensembles --fashion-data DIR --wordnet-data DIR

Each side gets the same search for its lr and weight decay, on the validation set and seed 0. The networks
learn some of the classes, and the test set has the others too. Finished runs are kept in --results.
"""

import argparse
import json
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy
from torchvision.ops import Conv2dNormActivation

from torch_pnsgld import Ensemble, FisherPNSGLD, SamplerWarning, Trace

from .around import known, with_classes
from .networks import data, models
from .networks.data import Data, Split
from .networks.markdown import heading, row, spread
from .networks.methods import backward, batches, logits, score, trained

# draws of each chain
MEMBERS = 4
DRAWS = 5
# the search's runs, and its step
TRIALS = 6
FACTOR = 3
SEEDS = (1, 2, 3)

Figures = dict[str, float]
Predict = Callable[[Split], Tensor]


class Setting(NamedTuple):
    lr: float
    weight_decay: float


class Problem(NamedTuple):
    load: Callable[[data.Folders], Data]
    make_model: Callable[[], nn.Module]
    steps: int
    batch: int
    start: Setting  # of both searches


def small_fashion(folders: data.Folders) -> Data:
    """5,000 images of the first 7 classes, at 14 x 14 pixels."""
    train, validation, test = data.fashion(folders)
    splits = (known(train, 7, 5000), known(validation, 7, 1400), Split(*(part[:3000] for part in test)))
    return Data(*(Split(avg_pool2d(images, 2), labels) for images, labels in splits))


def three_nouns(folders: data.Folders) -> Data:
    train, validation, test = data.definitions(folders)
    return Data(known(train, 3, 900), known(validation, 3, 300), Split(*(part[::2] for part in test)))


def mlp() -> nn.Module:
    layers = (nn.Linear(196, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 7))
    return nn.Sequential(nn.Flatten(), *layers)


def cnn() -> nn.Module:
    blocks = (Conv2dNormActivation(1, 16, stride=2), Conv2dNormActivation(16, 32, stride=2))
    return nn.Sequential(*blocks, nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 7))


def lora() -> nn.Module:
    return with_classes(models.LoRA(), 3).train()


PROBLEMS = {
    "mlp": Problem(small_fashion, mlp, 1000, 64, Setting(3e-3, 0.3)),
    "cnn": Problem(small_fashion, cnn, 600, 64, Setting(1e-2, 0.3)),
    "lora": Problem(three_nouns, lora, 150, 16, Setting(3e-3, 0.3)),
}


def own_batches(problem: Problem, train: Split, steps: int, seed: int) -> list[Iterator[Split]]:
    return [batches(train, problem.batch, steps, MEMBERS * seed + member) for member in range(MEMBERS)]


def deep_ensemble(
    problem: Problem, train: Split, setting: Setting, steps: int, seed: int
) -> tuple[Predict, float]:
    members = [problem.make_model() for _ in range(MEMBERS)]
    began = time.process_time()
    for model, own in zip(members, own_batches(problem, train, steps, seed), strict=True):
        optimizer = torch.optim.AdamW(trained(model), **setting._asdict(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, setting.lr, steps, pct_start=0.05, cycle_momentum=False
        )
        for batch in own:
            backward(model, optimizer, batch)
            optimizer.step()
            schedule.step()
    seconds = time.process_time() - began
    return lambda split: sum(logits(model, split).softmax(-1) for model in members) / MEMBERS, seconds


def chains(problem: Problem, train: Split, setting: Setting, steps: int, seed: int) -> tuple[Predict, float]:
    ensemble = Ensemble(problem.make_model, MEMBERS)
    began = time.process_time()
    sampler = FisherPNSGLD(
        trained(ensemble), **setting._asdict(), num_data=len(train.labels), total_steps=steps, chains=MEMBERS
    )
    trace = Trace(sampler, ensemble, burn_in=sampler.warm_up_end, thin=len(sampler.sampling_steps()) // DRAWS)
    for each in zip(*own_batches(problem, train, steps, seed), strict=True):
        inputs, labels = map(torch.stack, zip(*each, strict=True))
        sampler.zero_grad()
        ensemble.loss(cross_entropy, inputs, labels, per_chain=True).backward()
        sampler.step()
    seconds = time.process_time() - began

    def predict(split: Split) -> Tensor:
        return trace.predict(list(split.inputs.split(200)), transform=lambda out: out.double().softmax(-1))[0]

    return predict, seconds


METHODS = {"AdamW": deep_ensemble, "FisherPNSGLD": chains}


class Runs:
    """Makes each run once, and keeps its figures in a file."""

    def __init__(self, name: str, folders: data.Folders) -> None:
        self.problem = PROBLEMS[name]
        self.sets = self.problem.load(folders)
        self.path = folders.results / f"deep_ensembles_{name}.json"
        self.done = json.loads(self.path.read_text()) if self.path.exists() else {}

    def figures(self, method: str, setting: Setting, seed: int, steps: int | None = None) -> Figures:
        """Score seed 0 on the validation set, and any other on the test set."""
        steps = steps or self.problem.steps
        key = (
            f"{method} lr={setting.lr:.3g} weight_decay={setting.weight_decay:.3g} steps={steps} seed={seed}"
        )
        if key not in self.done:
            torch.manual_seed(seed)
            predict, seconds = METHODS[method](self.problem, self.sets.train, setting, steps, seed)
            split = self.sets.test if seed else self.sets.validation
            self.done[key] = {**score(predict(split), split), "seconds": seconds}
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_text(json.dumps(self.done, indent=1))
        return self.done[key]

    def tuned(self, method: str, start: Setting, trials: int, steps: int | None = None) -> Setting:
        """Try the neighbours of the best setting so far, and go on in a direction that has helped."""

        def at(place: tuple[int, int]) -> Setting:
            return Setting(start.lr * FACTOR ** place[0], start.weight_decay * FACTOR ** place[1])

        moves = [(0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, 1), (1, 1), (-1, -1)]
        best = (0, 0)
        losses = {best: self.figures(method, start, 0, steps)["nll"]}
        while len(losses) < trials:
            move, place = next((m, p) for m in moves if (p := (best[0] + m[0], best[1] + m[1])) not in losses)
            losses[place] = self.figures(method, at(place), 0, steps)["nll"]
            if losses[place] < losses[best]:
                best = place
                moves.insert(0, move)
        return at(best)


def compare(name: str, runs: Runs) -> None:
    problem = runs.problem
    settings = {method: runs.tuned(method, problem.start, TRIALS) for method in METHODS}
    results = {
        (method, problem.steps): [runs.figures(method, settings[method], seed) for seed in SEEDS]
        for method in METHODS
    }
    baseline, ours = results.values()
    slowdown = statistics.fmean(a["seconds"] / b["seconds"] for a, b in zip(ours, baseline, strict=True))
    longer = round(problem.steps * slowdown)
    results["AdamW", longer] = [runs.figures("AdamW", settings["AdamW"], seed, longer) for seed in SEEDS]
    for (method, steps), seeds in results.items():
        ratios = [a["nll"] / b["nll"] for a, b in zip(ours, seeds, strict=True)]
        cells = [spread([each[key] for each in seeds]) for key in ("nll", "accuracy", "ece", "sure", "auroc")]
        seconds = statistics.fmean(each["seconds"] for each in seeds)
        setting = ", ".join(f"{value:.2g}" for value in settings[method])
        row(name, method, setting, steps, *cells, f"{seconds:.0f}", "" if seeds is ours else spread(ratios))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.deep_ensembles", description=__doc__)
    parser.add_argument("--fashion-data", type=Path)
    parser.add_argument("--wordnet-data", type=Path, default=Path("/usr/share/wordnet"))
    parser.add_argument("--results", type=Path, default=Path("results"))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", SamplerWarning)  # the search tries bad settings
    columns = ("NLL", "accuracy", "ECE", "sure of unseen", "AUROC", "CPU s", "chains' NLL over this")
    heading("Beside a deep ensemble", "network", "method", "lr, decay", "steps", *columns)
    for name in args.problems:
        compare(name, Runs(name, data.Folders(args.results, args.fashion_data, args.wordnet_data)))


if __name__ == "__main__":
    main()
