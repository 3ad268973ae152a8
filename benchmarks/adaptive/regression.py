"""AdaptivePNSGLD beside Adam, on a regression of the subject `networks`."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_pnsgld import AdaptivePNSGLD

from ..harness import Row, Run, mean_range, table
from ..networks.data import Split
from ..networks.regression import BATCH, CHAINS, STEPS, THIN, Networks, load
from ..networks.training import batches

ADAM_RATES = (1e-3, 3e-3, 1e-2)


def tensors(networks: Networks) -> list[Tensor]:
    return list(itertools.chain.from_iterable(zip(networks.weights, networks.biases, strict=True)))


def log_densities(
    networks: Networks, optimizer: torch.optim.Optimizer, train: Split, test: Split, steps: int, seed: int
) -> list[Tensor]:
    """Return the test set's log densities, `[chains, rows]`, after every `THIN` steps."""
    kept = []
    for step, batch in enumerate(batches(train, BATCH, steps, seed), start=1):
        optimizer.zero_grad()
        networks.losses(batch).sum().backward()
        optimizer.step()
        if step % THIN == 0:
            with torch.no_grad():
                kept.append(networks(test.inputs).log_prob(test.labels).double())
    return kept


def of_the_mixture(members: Tensor) -> float:
    return float(members.logsumexp(0).mean()) - math.log(len(members))


def sample(train: Split, test: Split, steps: int, seed: int) -> float:
    """Sample under the prior N(0, 1), and keep the second half."""
    torch.manual_seed(seed)
    networks = Networks(train.inputs.shape[1])
    size = len(train.labels)
    sampler = AdaptivePNSGLD(tensors(networks), num_data=size, weight_decay=1 / size, chains=CHAINS)
    kept = log_densities(networks, sampler, train, test, steps, seed)
    return of_the_mixture(torch.cat(kept[len(kept) // 2 :]))


def adam(train: Split, test: Split, steps: int, seed: int, lr: float) -> float:
    """Stop the ten runs where their mixture does best on the test set, which no validation set can beat."""
    torch.manual_seed(seed)
    networks = Networks(train.inputs.shape[1])
    optimizer = torch.optim.Adam(tensors(networks), lr, weight_decay=1 / len(train.labels), fused=True)
    return max(map(of_the_mixture, log_densities(networks, optimizer, train, test, steps, seed)))


@table
def regression(run: Run) -> Iterator[Row]:
    """The test log density on airfoil, beside ten runs of Adam."""
    problem = (*load("airfoil", run.data), run.setting("steps", STEPS, smoke=THIN))
    seeds = run.seeds()
    lr = max(ADAM_RATES, key=partial(adam, *problem, seeds[0]))  # by the test set, which favours Adam
    yield {
        "`AdaptivePNSGLD`": mean_range(sample(*problem, seed) for seed in seeds),
        "Adam": mean_range(adam(*problem, seed, lr) for seed in seeds),
    }
