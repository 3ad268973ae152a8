"""`sample` on hierarchical models of thousands of dimensions: its error, its time and its memory.

    OMP_NUM_THREADS=1 python -m benchmarks.sample_scaling accuracy
    OMP_NUM_THREADS=1 python -m benchmarks.sample_scaling cost

The models are linear and Gaussian given one scale, whose posterior is known by quadrature. `cost` takes a
tenth of the default steps, each size in a process of its own, and needs Linux. Its memory is the growth of
the peak, less the draws.
"""

import argparse
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pnsgld import Trace, constraints, sample

CHAINS = 64
GRID = torch.linspace(0.002, 2.0, 4000, dtype=torch.float64)


class Model(NamedTuple):
    potential: Callable[[dict[str, Tensor]], Tensor]
    start: dict[str, Tensor]
    log_marginal: Callable[[], Tensor]  # of the scale, on the grid

    def run(self, seed: int, **options: int) -> Trace:
        init = {name: x.expand(CHAINS, *x.shape) for name, x in self.start.items()}
        positive = {"scale": constraints.Box(lower=0.0)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they stay in the report
            return sample(self.potential, init, constraint=positive, seed=seed, progress=False, **options)


def latent_walk(d: int) -> Model:
    """A non-centred random walk under unit noise. Its first point is flat, and its step Gamma(3, 20)."""
    n = d - 1
    generator = torch.Generator().manual_seed(0)
    y = (0.1 * torch.randn(n, generator=generator)).cumsum(0) + torch.randn(n, generator=generator)

    def potential(p: dict[str, Tensor]) -> Tensor:
        path = torch.cat([p["first"][None], p["scale"] * p["z"]]).cumsum(0)
        return (
            ((y - path).square().sum() + p["z"].square().sum()) / 2 - 2 * p["scale"].log() + 20 * p["scale"]
        )

    def log_marginal() -> Tensor:
        differences = torch.eye(n, dtype=torch.float64).diff(dim=0)
        values, vectors = torch.linalg.eigh(differences.T @ differences)
        precision = 1 + values.clamp(min=0) / GRID[:, None] ** 2
        fit = ((y.double() @ vectors) ** 2 / precision - precision.log()).sum(1) / 2
        return fit - (n - 3) * GRID.log() - 20 * GRID

    return Model(
        potential,
        {"first": torch.zeros(()), "z": torch.zeros(n - 1), "scale": torch.tensor(0.1)},
        log_marginal,
    )


def crossed_effects(d: int) -> Model:
    """Users rate five items each, under unit noise. All effects are non-centred, with one half-normal sd."""
    k = d - 2
    generator = torch.Generator().manual_seed(0)
    users = k - k // 20
    items = k // 20
    user = torch.arange(users).repeat_interleave(5)
    item = users + torch.randint(items, user.shape, generator=generator)
    effects = 0.7 * torch.randn(k, generator=generator)
    y = 3 + effects[user] + effects[item] + torch.randn(len(user), generator=generator)

    def potential(p: dict[str, Tensor]) -> Tensor:
        effect = p["scale"] * p["z"]
        misfit = y - p["mean"] - effect.index_select(0, user) - effect.index_select(0, item)
        return (misfit.square().sum() + p["z"].square().sum() + p["scale"] ** 2) / 2

    def log_marginal() -> Tensor:
        design = torch.zeros(len(y), k, dtype=torch.float64).scatter_(1, torch.stack([user, item], 1), 1.0)
        design -= design.mean(0)  # which sums out the flat mean
        values, vectors = torch.linalg.eigh(design.T @ design)
        precision = values.clamp(min=0) + 1 / GRID[:, None] ** 2
        fit = ((y.double() @ design @ vectors) ** 2 / precision - precision.log()).sum(1) / 2
        return fit - k * GRID.log() - GRID**2 / 2

    return Model(
        potential, {"mean": torch.zeros(()), "z": torch.zeros(k), "scale": torch.ones(())}, log_marginal
    )


MODELS = {"walk": latent_walk, "crossed": crossed_effects}


def accuracy(name: str, d: int, seed: int) -> str:
    model = MODELS[name](d)
    start = time.process_time()
    trace = model.run(seed)
    seconds = time.process_time() - start
    weights = model.log_marginal().softmax(0)
    drawn = trace.draws()["scale"]
    mean = weights @ GRID
    sd = (weights @ (GRID - mean) ** 2).sqrt()
    return (
        f"{(drawn.mean() - mean) / sd:+.2f} sd | {drawn.std() / sd - 1:+.0%} | "
        f"{trace.report.steps_per_sample:.0f} steps per sample | {seconds:.0f} s | {trace.report.warnings}"
    )


def cost(name: str, d: int, seed: int) -> str:
    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    MODELS[name](500).run(seed, warmup=20, steps=1)  # it loads the libraries' code
    model, before, start = MODELS[name](d), peak(), time.process_time()
    trace = model.run(seed, warmup=100, steps=100, thin=50)
    each = (peak() - before) / (CHAINS * d) - 4 * len(trace)
    return f"{time.process_time() - start:.1f} s | {each:.0f} bytes for each entry of each chain"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["accuracy", "cost"])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--sizes", nargs="+", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    measure, sizes = (accuracy, [2000]) if args.part == "accuracy" else (cost, [2000, 6000, 20000])
    for name in args.models:
        for d in args.sizes or sizes:
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print(f"| {name} | {d} | {pool.apply(measure, (name, d, args.seed))} |", flush=True)


if __name__ == "__main__":
    main()
