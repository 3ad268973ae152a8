"""FisherPNSGLD's spread on linear regressions, beside exact draws of their posteriors."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_pnsgld import FisherPNSGLD, constraints, sample, skews

from ..harness import Row, Run, table, value_range

EXACT_DRAWS = 200_000
BATCHES = {"independent": "independent batches", "shuffled": "shuffled epochs"}


class Regression:
    """Correlated features whose sds are `scales`, or else span 100, unit noise, and the prior N(0, 1).

    `kind` names a set that cuts off most of the posterior: "ball", "box" or "simplex". `exact` holds draws
    of the posterior within it, by rejection.
    """

    def __init__(
        self,
        size: int = 400,
        d: int = 6,
        kind: str | None = None,
        scales: Tensor | None = None,
        exact_draws: int = EXACT_DRAWS,
    ) -> None:
        rotation = torch.linalg.qr(torch.randn(d, d)).Q
        self.mixing = rotation * (torch.logspace(-1, 1, d) if scales is None else scales)
        self.x = self.features(size)
        truth = torch.rand(d).square() if kind == "simplex" else torch.randn(d) / 2
        self.y = self.x @ (truth / truth.sum() if kind == "simplex" else truth) + torch.randn(size)
        covariance = (self.x.double().T @ self.x.double() + torch.eye(d)).inverse()
        self.covariance = covariance
        self.mean = covariance @ (self.x.T @ self.y).double()
        exact = torch.distributions.MultivariateNormal(self.mean, covariance).sample((exact_draws,))
        self.constraint: constraints.Constraint | None = None
        if kind == "simplex":
            self.constraint = constraints.Simplex()
            exact = exact - (exact.sum(1, keepdim=True) - 1) * covariance.sum(0) / covariance.sum()
        elif kind == "ball":
            self.constraint = constraints.L2Ball(exact.norm(dim=1).quantile(0.2).item())
        elif kind == "box":
            self.constraint = constraints.Box(
                exact.quantile(0.4, dim=0).where(torch.arange(d) < 2, -math.inf)
            )
        self.exact = exact[self.is_inside(exact)]

    def features(self, size: int) -> Tensor:
        return torch.randn(size, len(self.mixing)) @ self.mixing.T

    def is_inside(self, x: Tensor) -> Tensor:
        if isinstance(self.constraint, constraints.Simplex):  # every step keeps its equality
            return (x >= 0).all(-1)
        return x.isfinite().all(-1) if self.constraint is None else self.constraint.distance(x) < 1e-6

    def sample(
        self,
        batches: str = "independent",
        start: Tensor | float = 0.0,
        chains: int = 300,
        batch: int = 40,
        steps: int = 700,
        kept: float = 0.4,
        **options: Any,
    ) -> Tensor:
        """Return `[chains, draws, d]`, from the last share `kept` of a run."""
        size, d = self.x.shape
        weights = (torch.zeros(chains, 1, d) + start).float().requires_grad_()
        options = {"lr": 0.05, "prior_sd": 1.0, "fit_fraction": 0.3, "seed": 0, **options}
        options["constraint"] = copy.deepcopy(self.constraint)
        sampler = FisherPNSGLD([weights], num_data=size, total_steps=steps, chains=chains, **options)
        draws = []
        for step, rows in zip(range(steps), self._rows(batches, chains, batch), strict=False):
            x = self.x[rows]
            weights.grad = (weights.detach() @ x.mT - self.y[rows][:, None]) @ x / rows.shape[1]
            sampler.step()
            if step > (1 - kept) * steps and step % 10 == 0:
                draws.append(weights.detach()[:, 0].double())
        return torch.stack(draws, 1)

    def standardized(self, draws: Tensor) -> Tensor:
        """Return the draws along the posterior's principal axes, in which it has mean 0 and sd 1."""
        variances, axes = torch.linalg.eigh(self.exact.T.cov())
        is_free = variances > 1e-12
        return (draws - self.exact.mean(0)) @ axes[:, is_free] / variances[is_free].sqrt()

    def _rows(self, batches: str, chains: int, batch: int) -> Iterator[Tensor]:
        while True:
            if batches == "independent":
                yield torch.randint(len(self.x), (chains, batch))
            elif batches == "full":
                yield torch.arange(len(self.x))[None]
            else:
                yield from torch.rand(chains, len(self.x)).argsort(1).split(batch, 1)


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
