"""AdaptivePNSGLD beside Adam, on the regressions of `benchmarks.networks`."""

import argparse
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

from torch_pnsgld import AdaptivePNSGLD

from ..networks.data import Split
from ..networks.markdown import heading, over_seeds, row
from ..networks.regression import BATCH, CHAINS, SHAPES, STEPS, THIN, Networks, load

ADAM_RATES = (1e-3, 3e-3, 1e-2)
FULL_BATCH_STEPS = 60_000
FULL_BATCH_SETTINGS = {"lr": 0.01, "adapt_steps": 30_000, "momentum": 0.999}


class Scores(NamedTuple):
    """Of the mixture over draws, on the standardised target. The Gaussian NLL uses its mean and variance."""

    log_density: float
    rmse: float
    gaussian_nll: float


def tensors(networks: Networks) -> list[Tensor]:
    return [tensor for layer in zip(networks.weights, networks.biases, strict=True) for tensor in layer]


def descend(networks: Networks, optimizer: Any, train: Split, steps: int, batch: int) -> Iterator[int]:
    """Take steps on reshuffled batches, and yield the count after every `THIN` of them."""
    epochs = (
        torch.randperm(len(train.labels)).split(batch)[: len(train.labels) // batch]
        for _ in itertools.count()
    )
    for step, rows in zip(range(1, steps + 1), itertools.chain.from_iterable(epochs), strict=False):
        optimizer.zero_grad()
        networks.losses(Split(train.inputs[rows], train.labels[rows])).sum().backward()
        optimizer.step()
        if step % THIN == 0:
            yield step


def score(means: Tensor, scales: Tensor, y: Tensor) -> Scores:
    means = means.double()
    scales = scales.double()
    log_density = Normal(means, scales).log_prob(y).logsumexp(0) - math.log(len(means))
    moments = Normal(means.mean(0), (scales.square().mean(0) + means.var(0, correction=0)).sqrt())
    rmse = (moments.mean - y).square().mean().sqrt()
    return Scores(float(log_density.mean()), float(rmse), -float(moments.log_prob(y).mean()))


def sample(
    train: Split, test: Split, seed: int, steps: int = STEPS, batch: int = BATCH, **options: Any
) -> Scores:
    """Sample under the prior N(0, 1), and keep the second half."""
    torch.manual_seed(seed)
    networks = Networks(train.inputs.shape[1])
    size = len(train.labels)
    laws = []
    sampler = AdaptivePNSGLD(
        tensors(networks), num_data=size, weight_decay=1 / size, chains=CHAINS, **options
    )
    for step in descend(networks, sampler, train, steps, batch):
        if step > steps // 2:
            with torch.no_grad():
                laws.append(networks(test.inputs))
    return score(torch.cat([law.mean for law in laws]), torch.cat([law.scale for law in laws]), test.labels)


def adam(train: Split, test: Split, seed: int, lr: float) -> Scores:
    """Stop the ten runs where their mixture does best on the test set, which no validation set can beat."""
    torch.manual_seed(seed)
    networks = Networks(train.inputs.shape[1])
    history = []
    optimizer = torch.optim.Adam(tensors(networks), lr, weight_decay=1 / len(train.labels), fused=True)
    for _ in descend(networks, optimizer, train, STEPS, BATCH):
        with torch.no_grad():
            law = networks(test.inputs)
            history.append(score(law.mean, law.scale, test.labels))
    return max(history)


def beside_adam(args: argparse.Namespace) -> None:
    heading("Test scores", "data", "method", *Scores._fields)
    first, *others = args.seeds
    for name in SHAPES:
        data = load(name, args.data)
        row(name, "AdaptivePNSGLD, defaults", *over_seeds(sample(*data, seed) for seed in args.seeds))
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
        sample(train, test, seed, FULL_BATCH_STEPS, len(train.labels), **FULL_BATCH_SETTINGS)
        for seed in args.seeds
    )
    row(FULL_BATCH_SETTINGS, *over_seeds(runs, 4))
