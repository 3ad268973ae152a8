"""Ten networks of four ReLU layers of 16, whose outputs are a mean and a softplus scale, on small tables."""

import argparse
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_diabetes, make_friedman1
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.distributions import Normal

from examples.paper._fetching import download, write_whole
from torch_pnsgld import AdaptivePNSGLD

from ._tables import heading, over_seeds, row

CHAINS, STEPS, BATCH, THIN = 10, 20_000, 128, 50
SOURCE = "https://raw.githubusercontent.com/EmanuelSommer/MILE/main/data/"
SHAPES = {"airfoil": (1503, 6), "concrete": (1030, 9)}
ADAM_RATES = (1e-3, 3e-3, 1e-2)
FULL_BATCH_STEPS = 60_000
FULL_BATCH_SETTINGS = {"lr": 0.01, "adapt_steps": 30_000, "momentum": 0.999}


class Scores(NamedTuple):
    """Of the mixture over draws, on the standardised target. The Gaussian NLL uses its mean and variance."""

    log_density: float
    rmse: float
    gaussian_nll: float


class Networks(nn.Module):
    """What `Ensemble` would stack, written as batched products because the benchmark is long."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        sizes = itertools.pairwise((inputs, 16, 16, 16, 16, 2))
        self.tensors = [
            nn.Parameter(torch.empty(CHAINS, after, width).uniform_(-1, 1) / math.sqrt(before))
            for before, after in sizes
            for width in (before, 1)
        ]

    def forward(self, rows: Tensor) -> Normal:
        """Return the law of the last column given the others, `[chains, rows]`."""
        hidden = rows[:, :-1].T.expand(CHAINS, -1, -1)
        for layer, (weight, bias) in enumerate(zip(self.tensors[::2], self.tensors[1::2], strict=True)):
            hidden = torch.baddbmm(bias, weight, hidden.relu_() if layer else hidden)
        mean, scale = hidden.unbind(1)
        return Normal(mean, nn.functional.softplus(scale) + 1e-6, validate_args=False)

    def losses(self, rows: Tensor) -> Tensor:
        return -self(rows).log_prob(rows[:, -1]).mean(1)


def load(name: str, folder: Path | None) -> list[Tensor]:
    """Return the standardised training and test rows, with the target last."""
    if name == "diabetes":
        table = np.column_stack(load_diabetes(return_X_y=True))
    elif name == "Friedman 1":
        table = np.column_stack(make_friedman1(1000, noise=1.0, random_state=0))
    else:
        path = (folder or Path("data")) / f"{name}.data"
        if folder is None and not path.exists():
            write_whole(path, download(SOURCE + path.name, path.name))
        table = np.loadtxt(path, encoding="utf-8-sig")
        if table.shape != SHAPES[name]:
            raise SystemExit(f"{path} has shape {table.shape}, not {SHAPES[name]}. Get it from {SOURCE}.")
    train, test = train_test_split(table, test_size=0.2, random_state=0)
    return [torch.from_numpy((rows - train.mean(0)) / train.std(0)).float() for rows in (train, test)]


def descend(networks: Networks, optimizer: Any, train: Tensor, steps: int, batch: int) -> Iterator[int]:
    """Take steps on reshuffled batches, and yield the count after every `THIN` of them."""
    epochs = (
        train[torch.randperm(len(train))].split(batch)[: len(train) // batch] for _ in itertools.count()
    )
    for step, rows in zip(range(1, steps + 1), itertools.chain.from_iterable(epochs), strict=False):
        optimizer.zero_grad()
        networks.losses(rows).sum().backward()
        optimizer.step()
        if step % THIN == 0:
            yield step


def score(means: Tensor, scales: Tensor, y: Tensor) -> Scores:
    means, scales = means.double(), scales.double()
    log_density = Normal(means, scales).log_prob(y).logsumexp(0) - math.log(len(means))
    moments = Normal(means.mean(0), (scales.square().mean(0) + means.var(0, correction=0)).sqrt())
    rmse = (moments.mean - y).square().mean().sqrt()
    return Scores(float(log_density.mean()), float(rmse), -float(moments.log_prob(y).mean()))


def sample(
    train: Tensor, test: Tensor, seed: int, steps: int = STEPS, batch: int = BATCH, **options: Any
) -> Scores:
    """Sample under the prior N(0, 1), and keep the second half."""
    torch.manual_seed(seed)
    networks, size, laws = Networks(train.shape[1] - 1), len(train), []
    sampler = AdaptivePNSGLD(networks.tensors, num_data=size, weight_decay=1 / size, chains=CHAINS, **options)
    for step in descend(networks, sampler, train, steps, batch):
        if step > steps // 2:
            with torch.no_grad():
                laws.append(networks(test))
    return score(torch.cat([law.mean for law in laws]), torch.cat([law.scale for law in laws]), test[:, -1])


def adam(train: Tensor, test: Tensor, seed: int, lr: float) -> Scores:
    """Stop the ten runs where their mixture does best on the test set, which no validation set can beat."""
    torch.manual_seed(seed)
    networks, history = Networks(train.shape[1] - 1), []
    optimizer = torch.optim.Adam(networks.tensors, lr, weight_decay=1 / len(train), fused=True)
    for _ in descend(networks, optimizer, train, STEPS, BATCH):
        with torch.no_grad():
            law = networks(test)
            history.append(score(law.mean, law.scale, test[:, -1]))
    return max(history)


def beside_adam(args: argparse.Namespace) -> None:
    heading("Test scores", "data", "method", *Scores._fields)
    first, *others = args.seeds
    for name in (*SHAPES, "diabetes", "Friedman 1"):
        data = load(name, args.data)
        row(name, "AdaptivePNSGLD, defaults", *over_seeds(sample(*data, seed) for seed in args.seeds))
        if name in SHAPES:
            runs = (sample(*data, seed, adapt_steps=STEPS // 2) for seed in args.seeds)
            row(name, f"AdaptivePNSGLD, adapt_steps={STEPS // 2}", *over_seeds(runs))
        trials = {lr: adam(*data, first, lr) for lr in ADAM_RATES}
        best = max(trials, key=trials.get)  # by the test set, which favours Adam
        row(
            name,
            f"Adam, lr={best}",
            *over_seeds([trials[best], *(adam(*data, seed, best) for seed in others)]),
        )


def over_learning_rates(args: argparse.Namespace) -> None:
    steps = STEPS // 4
    heading(f"Test log density by lr, after {steps} steps. A divergence would raise an error", "lr", *SHAPES)
    tables = [load(name, args.data) for name in SHAPES]
    for lr in (1e-4, 1e-3, 1e-2, 1e-1):
        row(
            lr,
            *over_seeds(
                [sample(*data, seed, steps, lr=lr).log_density for data in tables] for seed in args.seeds
            ),
        )


def full_batch(args: argparse.Namespace) -> None:
    heading(f"airfoil with {FULL_BATCH_STEPS} full batches", "settings", *Scores._fields)
    train, test = load("airfoil", args.data)
    runs = (
        sample(train, test, seed, FULL_BATCH_STEPS, len(train), **FULL_BATCH_SETTINGS) for seed in args.seeds
    )
    row(FULL_BATCH_SETTINGS, *over_seeds(runs, 4))
