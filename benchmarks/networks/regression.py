"""Ten networks of four ReLU layers of 16, whose outputs are a mean and a softplus scale, on UCI tables."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.distributions import Normal

import torch_pnsgld
from examples.paper._fetching import download, write_whole

from ..harness import Row, Run, mean_sd, table
from .data import Split
from .training import batches

CHAINS = 10
STEPS = 20_000
BATCH = 128
THIN = 50
SOURCE = "https://raw.githubusercontent.com/EmanuelSommer/MILE/main/data/"
SHAPES = {"airfoil": (1503, 6), "concrete": (1030, 9)}
IGNORANT_LOSS = (1 + math.log(2 * math.pi)) / 2  # of predicting N(0, 1) for the standardised target


class Networks(nn.Module):
    """What `Ensemble` would stack, written as batched products because the benchmark is long."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for before, after in itertools.pairwise((inputs, 16, 16, 16, 16, 2)):
            bound = 1 / math.sqrt(before)
            self.weights.append(torch.empty(CHAINS, after, before).uniform_(-bound, bound))
            self.biases.append(torch.empty(CHAINS, after, 1).uniform_(-bound, bound))

    def forward(self, inputs: Tensor) -> Normal:
        """Return the law of the target, `[chains, rows]`."""
        hidden = inputs.T.expand(CHAINS, -1, -1)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, weight, hidden.relu_() if layer else hidden)
        mean, scale = hidden.unbind(1)
        return Normal(mean, nn.functional.softplus(scale) + 1e-6, validate_args=False)

    def losses(self, split: Split) -> Tensor:
        return -self(split.inputs).log_prob(split.labels).mean(1)


def load(name: str, folder: Path | None) -> list[Split]:
    """Return the standardised training and test sets."""
    path = (folder or Path("data")) / f"{name}.data"
    if folder is None and not path.exists():
        write_whole(path, download(SOURCE + path.name, path.name))
    table = np.loadtxt(path, encoding="utf-8-sig")
    if table.shape != SHAPES[name]:
        raise SystemExit(f"{path} has shape {table.shape}, not {SHAPES[name]}. Get it from {SOURCE}.")
    train, test = train_test_split(table, test_size=0.2, random_state=0)
    splits = (torch.from_numpy((rows - train.mean(0)) / train.std(0)).float() for rows in (train, test))
    return [Split(rows[:, :-1], rows[:, -1]) for rows in splits]


def sample(train: Split, test: Split, seed: int, *, total_steps: int, **setting: float) -> dict[str, float]:
    """Score the second half. A chain is lost if there it fits the training set worse than N(0, 1) does."""
    torch.manual_seed(seed)
    networks = Networks(train.inputs.shape[1])
    optimizer = torch_pnsgld.FisherPNSGLD(
        networks.parameters(), num_data=len(train.labels), total_steps=total_steps, chains=CHAINS, **setting
    )
    means = []
    log_densities = []
    losses = []
    for step, batch in enumerate(batches(train, BATCH, total_steps, seed), start=1):
        optimizer.zero_grad()
        networks.losses(batch).sum().backward()
        optimizer.step()
        if step % THIN == 0 and step > total_steps // 2:
            with torch.no_grad():
                law = networks(test.inputs)
                means.append(law.mean)
                log_densities.append(law.log_prob(test.labels).double())
                losses.append(networks.losses(train))
    log_density = torch.cat(log_densities).logsumexp(0) - math.log(CHAINS * len(log_densities))
    chain_losses = torch.stack(losses).mean(0)
    return {
        "log_density": float(log_density.mean()),
        "rmse": float((torch.cat(means).mean(0) - test.labels).square().mean().sqrt()),
        "lost": CHAINS - int((chain_losses < IGNORANT_LOSS).sum()),  # NaN counts as lost
    }


@table
def regression(run: Run) -> Iterator[Row]:
    """Test log densities of ten chains on two UCI tables."""
    setting = {
        "total_steps": run.setting("total_steps", STEPS, smoke=100),
        "lr": run.setting("lr", 0.01),
        "prior_sd": run.setting("prior_sd", 1.0),
        "fit_fraction": run.setting("fit_fraction", 0.3),
    }
    for name in run.cases(SHAPES):
        train, test = load(name, run.data)
        runs = [
            run.stored(f"{name} {seed}", partial(sample, train, test, seed, **setting))
            for seed in run.seeds()
        ]
        yield {
            "data": name,
            "test log density": mean_sd(each["log_density"] for each in runs),
            "RMSE": mean_sd(each["rmse"] for each in runs),
            "lost chains": f"{sum(each['lost'] for each in runs)} of {CHAINS * len(runs)}",
        }
