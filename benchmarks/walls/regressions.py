"""FisherPNSGLD's draws beside exact ones, where many walls are active."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_pnsgld import constraints

from ..networks.markdown import heading, over_seeds, row
from ..networks.spread import Regression, with_many_walls

WEIGHTS = 300
UPPER_BOUNDS = {"x >= 0": math.inf, "0 <= x <= 0.15": 0.15}


def gibbs(problem: Regression, upper: float, chains: int = 40, sweeps: int = 200) -> Tensor:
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


def in_a_box(upper: float, seed: int) -> tuple[float, float, float]:
    """Return one chain's sds over the exact ones, the rms error of its means, and its error bars."""
    torch.manual_seed(seed)
    problem = Regression(2000, WEIGHTS, scales=3 * torch.arange(1, WEIGHTS + 1) ** -0.5, exact_draws=1)
    problem.y = problem.x @ (0.1 * torch.randn(WEIGHTS)).clamp(0, 0.15) + torch.randn(2000)
    problem.mean = problem.covariance @ (problem.x.T @ problem.y).double()
    problem.constraint = constraints.Box(0.0, upper)
    exact = gibbs(problem, upper)
    (draws,) = problem.sample(chains=1, batch=100, steps=3000, kept=0.65, lr=0.01, seed=seed)
    inputs = problem.features(300).double()
    errors = (draws.mean(0) - exact.mean(0)) / exact.std(0)
    bars = (draws @ inputs.T).std(0) / (exact @ inputs.T).std(0)
    return (
        (draws.std(0) / exact.std(0)).mean().item(),
        errors.square().mean().sqrt().item(),
        bars.mean().item(),
    )


def at_a_corner(constraint: constraints.Constraint, seed: int) -> tuple[float, float, float]:
    """Return the worst mean of the pooled draws, in sds, and their least and greatest relative sd."""
    torch.manual_seed(seed)
    problem = with_many_walls(constraint)
    draws = problem.sample(chains=50, steps=2000, seed=seed).flatten(0, 1)
    sd = problem.exact.std(0)
    ratios = draws.std(0) / sd
    worst = ((draws.mean(0) - problem.exact.mean(0)) / sd).abs().max()
    return worst.item(), ratios.min().item(), ratios.max().item()


def print_boxes(seeds: Sequence[int]) -> None:
    heading("300 correlated weights, against Gibbs", "set", "sd", "mean's error, in sd", "error bars")
    for name, upper in UPPER_BOUNDS.items():
        row(name, *over_seeds((in_a_box(upper, seed) for seed in seeds), 2))


def print_corners(seeds: Sequence[int]) -> None:
    heading("30 weights at a corner, against `sample`", "set", "worst mean, in sd", "least sd", "greatest sd")
    for constraint in (constraints.Simplex(), constraints.Monotone()):
        row(f"`{type(constraint).__name__}`", *over_seeds((at_a_corner(constraint, s) for s in seeds), 2))
