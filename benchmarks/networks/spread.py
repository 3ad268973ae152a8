"""FisherPNSGLD's spread on linear regressions, beside exact draws of their posteriors."""

import copy
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tests.step.regressions import Regression
from torch_pnsgld import constraints, sample, skews

from ..harness import Row, Run, table, value_range

BATCHES = {"independent": "independent batches", "shuffled": "shuffled epochs"}


def with_many_walls(constraint: constraints.Constraint, **options: Any) -> Regression:
    """Return 30 weights whose truth is a corner of the set. Rejection would keep nothing, so use `sample`."""
    problem = Regression(d=30)
    corner = (torch.arange(30) >= 27) / 3
    problem.y = problem.x @ corner + torch.randn(len(problem.x))
    problem.constraint = constraint

    def potential(w: Tensor) -> Tensor:
        return ((problem.x @ w - problem.y).square().sum() + w @ w) / 2

    start = corner.expand(64, -1)
    trace = sample(potential, start, constraint=copy.deepcopy(constraint), progress=False, **options)
    problem.exact = trace.feasible()["x"].double()
    return problem


def wide_head(batches: str, decay: float, chains: int, steps: int, **options: Any) -> Tensor:
    """Return each chain's error bars over the exact ones, on a linear head over 384 correlated features.

    The features' variances fall as 1 / k^decay. There are 2,000 rows, in batches of 100.
    """
    problem = Regression(size=2000, d=384, scales=torch.arange(1, 385) ** (-decay / 2), exact_draws=1)
    draws = problem.sample(batches, chains=chains, batch=100, steps=steps, kept=0.7, lr=0.01, **options)
    inputs = problem.features(500).double()
    exact = (inputs @ problem.covariance * inputs).sum(1).sqrt()
    return ((draws @ inputs.T).std(1) / exact).mean(1)


@table
def head(run: Run) -> Iterator[Row]:
    """One chain's error bars on 384 correlated features, over the exact ones."""
    chains = run.setting("chains", 4, smoke=1)
    steps = run.setting("steps", 3000, smoke=30)
    for decay, metric in itertools.product((1, 2), ({}, {"rank": 0})):
        row = {
            "the features' variances": f"1/k^{decay}",
            "preconditioner": "`rank=0`" if metric else "default",
        }
        for batches, column in BATCHES.items():
            ratios = []
            for seed in run.seeds([0]):
                torch.manual_seed(seed)
                ratios += wide_head(batches, decay, chains, steps, seed=seed, **metric).tolist()
            row[column] = value_range(ratios, 2)
        yield row


def cases() -> Iterator[tuple[str, Callable[[], Regression], dict[str, Any]]]:
    """Yield a title, what makes the problem, and the run's settings."""
    yield "no set", Regression, {}
    yield "no set, with a skew", Regression, {"skew": skews.Circulant(1.0)}
    yield "16 weights, 10 rows", partial(Regression, 10, 16), {"batch": 5}
    yield "no prior, 2,000 rows", partial(Regression, 2000), {"prior_sd": None, "batch": 200}
    for kind, wall in itertools.product(("ball", "box", "simplex"), ("penalty", "reflect")):
        yield f"{kind}, {wall}", partial(Regression, kind=kind), {"wall": wall}


@table
def spread(run: Run) -> Iterator[Row]:
    """The sd along each principal axis of a linear regression's posterior, over the exact one."""
    chains = run.setting("chains", 200, smoke=10)
    steps = run.setting("steps", 2000, smoke=30)
    for title, make_problem, options in cases():
        sds = {batches: [] for batches in BATCHES}
        means = []
        shares = []
        for batches, seed in itertools.product(BATCHES, run.seeds()):
            torch.manual_seed(seed)
            problem = make_problem()
            draws = problem.sample(batches, chains=chains, steps=steps, seed=seed, **options)
            inside = problem.is_inside(draws)
            z = problem.standardized(draws[inside])
            sds[batches] += z.std(0).tolist()
            means.append(z.mean(0).abs().max())
            shares.append(inside.double().mean())
        yield {
            "case": title,
            **{column: value_range(sds[batches], 2) for batches, column in BATCHES.items()},
            "worst mean, in sd": f"{max(means):.2f}",
            "least share inside": f"{min(shares):.0%}",
        }
