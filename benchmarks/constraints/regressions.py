"""FisherPNSGLD's draws beside exact ones, where many walls are active."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tests.step.regressions import Regression
from torch_pnsgld import constraints

from ..harness import Row, Run, by_column, mean_range, table
from ..networks.spread import with_many_walls

WEIGHTS = 300
UPPER_BOUNDS = {"x >= 0": math.inf, "0 <= x <= 0.15": 0.15}


def gibbs(problem: Regression, upper: float, sweeps: int, chains: int = 40) -> Tensor:
    """Return draws within [0, upper], from the second half of the sweeps over the entries."""
    precision = problem.covariance.inverse()
    x = problem.mean.clamp(0, upper).repeat(chains, 1)
    draws = []
    for _ in range(sweeps):
        for entry, coupling in enumerate(precision):
            sd = coupling[entry].item() ** -0.5
            mean = x[:, entry] - (x - problem.mean) @ coupling * sd**2
            scale = sd * mean.sign()  # so that the interval is never far out in the upper tail
            ends = [torch.special.log_ndtr((bound - mean) / scale).exp() for bound in (0, upper)]
            share = torch.lerp(*ends, torch.rand_like(mean)).clamp(1e-300, 1 - 1e-16)
            x[:, entry] = (mean + scale * torch.special.ndtri(share)).clamp(0, upper)
        draws.append(x.clone())
    return torch.cat(draws[sweeps // 2 :])


def in_a_box(upper: float, steps: int, sweeps: int, seed: int) -> dict[str, float]:
    """Return one chain's sds over the exact ones, the rms error of its means, and its error bars."""
    torch.manual_seed(seed)
    problem = Regression(2000, WEIGHTS, scales=3 * torch.arange(1, WEIGHTS + 1) ** -0.5, exact_draws=1)
    problem.y = problem.x @ (0.1 * torch.randn(WEIGHTS)).clamp(0, 0.15) + torch.randn(2000)
    problem.mean = problem.covariance @ (problem.x.T @ problem.y).double()
    problem.constraint = constraints.Box(0.0, upper)
    exact = gibbs(problem, upper, sweeps)
    (draws,) = problem.sample(chains=1, batch=100, steps=steps, kept=0.65, lr=0.01, seed=seed)
    inputs = problem.features(300).double()
    errors = (draws.mean(0) - exact.mean(0)) / exact.std(0)
    bars = (draws @ inputs.T).std(0) / (exact @ inputs.T).std(0)
    return {
        "sd over the exact one": (draws.std(0) / exact.std(0)).mean().item(),
        "the means' rms error, in sd": errors.square().mean().sqrt().item(),
        "error bars over the exact ones": bars.mean().item(),
    }


def at_a_corner(problem: Regression, steps: int, seed: int) -> dict[str, float]:
    """Return the worst mean of the pooled draws, in sds, and their least and greatest relative sd."""
    draws = problem.sample(chains=50, steps=steps, seed=seed).flatten(0, 1)
    sd = problem.exact.std(0)
    ratios = draws.std(0) / sd
    errors = (draws.mean(0) - problem.exact.mean(0)) / sd
    return {
        "worst mean, in sd": errors.abs().max().item(),
        "least sd over the exact one": ratios.min().item(),
        "greatest": ratios.max().item(),
    }


@table
def boxes(run: Run) -> Iterator[Row]:
    """One chain on 300 correlated weights in a box, beside a Gibbs sampler."""
    steps = run.setting("steps", 3000, smoke=40)
    sweeps = run.setting("sweeps", 200, smoke=2)
    for name, upper in UPPER_BOUNDS.items():
        runs = [in_a_box(upper, steps, sweeps, seed) for seed in run.seeds()]
        yield {"300 weights in": name, **by_column(runs, mean_range, 2)}


@table
def corners(run: Run) -> Iterator[Row]:
    """50 chains on 30 weights at a corner of a set, beside `sample`."""
    steps = run.setting("steps", 2000, smoke=30)
    reference = run.size({}, {"warmup": 20, "steps": 20})
    for constraint in (constraints.Simplex(), constraints.Monotone()):
        runs = []
        for seed in run.seeds():
            torch.manual_seed(seed)
            runs.append(at_a_corner(with_many_walls(constraint, **reference), steps, seed))
        yield {
            "30 weights at a corner of": f"`{type(constraint).__name__}`",
            **by_column(runs, mean_range, 2),
        }
