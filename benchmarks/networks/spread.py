"""FisherPNSGLD's spread on linear regressions, beside exact draws of their posteriors."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_pnsgld import FisherPNSGLD, constraints, sample, skews

from .markdown import heading, row

EXACT_DRAWS = 200_000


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
        self.covariance = covariance = (self.x.double().T @ self.x.double() + torch.eye(d)).inverse()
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


def with_many_walls(constraint: constraints.Constraint) -> Regression:
    """Return 30 weights whose truth is a corner of the set. Rejection would keep nothing, so use `sample`."""
    problem = Regression(d=30)
    corner = (torch.arange(30) >= 27) / 3
    problem.y = problem.x @ corner + torch.randn(len(problem.x))
    problem.constraint = constraint

    def potential(w: Tensor) -> Tensor:
        return ((problem.x @ w - problem.y).square().sum() + w @ w) / 2

    trace = sample(potential, corner.expand(64, -1), constraint=copy.deepcopy(constraint), progress=False)
    problem.exact = trace.feasible()["x"].double()
    return problem


def wide_head(batches: str, decay: float = 1.0, chains: int = 4, steps: int = 3000, **options: Any) -> Tensor:
    """Return each chain's error bars over the exact ones, on a linear head over 384 correlated features.

    The features' variances fall as 1 / k^decay. There are 2,000 rows, in batches of 100.
    """
    problem = Regression(size=2000, d=384, scales=torch.arange(1, 385) ** (-decay / 2), exact_draws=1)
    draws = problem.sample(batches, chains=chains, batch=100, steps=steps, kept=0.7, lr=0.01, **options)
    inputs = problem.features(500).double()
    exact = (inputs @ problem.covariance * inputs).sum(1).sqrt()
    return ((draws @ inputs.T).std(1) / exact).mean(1)


def print_wide_heads(seeds: Sequence[int], options: dict[str, Any]) -> None:
    heading(
        "One chain's error bars on 384 correlated features, over the exact ones",
        *("variances", "metric", "independent batches", "shuffled epochs"),
    )
    for decay, metric in itertools.product((1, 2), ({}, {"rank": 0})):
        cells = []
        for batches in ("independent", "shuffled"):
            ratios = []
            for seed in seeds:
                torch.manual_seed(seed)
                ratios.append(wide_head(batches, decay, seed=seed, **{**options, **metric}))
            cells.append(f"{torch.cat(ratios).min():.2f} to {torch.cat(ratios).max():.2f}")
        row(f"1 / k^{decay}", "`rank=0`" if metric else "default", *cells)


def cases() -> Iterator[tuple[str, Callable[[], Regression], dict[str, Any]]]:
    """Yield a title, what makes the problem, and the run's settings."""
    yield "no set", Regression, {}
    yield "no set, with a skew", Regression, {"skew": skews.Circulant(1.0)}
    yield "16 weights, 10 rows", partial(Regression, 10, 16), {"batch": 5}
    local = {"prior_sd": None, "batch": 200}
    yield "no prior, 2,000 rows", partial(Regression, 2000), local
    yield "the same, started at the mean", partial(Regression, 2000), {**local, "lr": 1e-3, "start": "mean"}
    walls = itertools.product(
        ("ball", "box", "simplex"), ("penalty", "reflect"), (None, skews.Circulant(1.0))
    )
    for kind, wall, skew in walls:
        title = f"{kind}, {wall}" + ", with a skew" * (skew is not None)
        yield title, partial(Regression, kind=kind), {"wall": wall, "skew": skew}
    for constraint in (constraints.Simplex(), constraints.Monotone(), constraints.L1Ball(1.0)):
        title = f"30 weights at a corner of `{type(constraint).__name__}`, reflect"
        yield title, partial(with_many_walls, constraint), {"wall": "reflect", "chains": 50}


def print_spreads(seeds: Sequence[int], options: dict[str, Any]) -> None:
    """Each seed is another problem. A cell has the range of the sd over all of their axes."""
    heading(
        "The sd along each principal axis, over the exact one",
        *("case", "independent batches", "shuffled epochs", "worst mean, in sd", "least share inside"),
    )
    for title, make_problem, run in cases():
        sds: dict[str, list[Tensor]] = {"independent": [], "shuffled": []}
        means = []
        shares = []
        for batches, seed in itertools.product(sds, seeds):
            torch.manual_seed(seed)
            problem = make_problem()
            settings = {"chains": 200, "steps": 2000, "seed": seed, **run, **options}
            settings["start"] = problem.mean if "start" in run else 0.0
            draws = problem.sample(batches, **settings)
            inside = problem.is_inside(draws)
            z = problem.standardized(draws[inside])
            sds[batches].append(z.std(0))
            means.append(z.mean(0).abs().max())
            shares.append(inside.double().mean())
        ranges = (f"{sd.min():.2f} to {sd.max():.2f}" for sd in map(torch.cat, sds.values()))
        row(title, *ranges, f"{max(means):.2f}", f"{min(shares):.0%}")
