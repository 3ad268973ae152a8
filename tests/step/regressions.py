"""Linear regressions with exact draws of their posteriors, and runs of `FisherPNSGLD` on them."""

import copy
import itertools
import math

import torch

from torch_pnsgld import FisherPNSGLD, constraints


class Regression:
    """Correlated features whose sds are `scales`, or else span 100, unit noise, and the prior N(0, 1).

    `kind` names a set that cuts off most of the posterior: "ball", "box" or "simplex". `exact` holds draws
    of the posterior within it, by rejection.
    """

    def __init__(self, size=400, d=6, kind=None, scales=None, exact_draws=200_000):
        rotation = torch.linalg.qr(torch.randn(d, d)).Q
        self.mixing = rotation * (torch.logspace(-1, 1, d) if scales is None else scales)
        self.x = self.features(size)
        if kind == "simplex":
            truth = torch.rand(d).square()
            truth /= truth.sum()
        else:
            truth = torch.randn(d) / 2
        self.y = self.x @ truth + torch.randn(size)
        covariance = (self.x.double().T @ self.x.double() + torch.eye(d)).inverse()
        self.covariance = covariance
        self.mean = covariance @ (self.x.T @ self.y).double()
        exact = torch.distributions.MultivariateNormal(self.mean, covariance).sample((exact_draws,))
        self.constraint = None
        if kind == "simplex":
            self.constraint = constraints.Simplex()
            exact = exact - (exact.sum(1, keepdim=True) - 1) * covariance.sum(0) / covariance.sum()
        elif kind == "ball":
            self.constraint = constraints.L2Ball(exact.norm(dim=1).quantile(0.2).item())
        elif kind == "box":
            lower = exact.quantile(0.4, dim=0).where(torch.arange(d) < 2, -math.inf)
            self.constraint = constraints.Box(lower)
        self.exact = exact[self.is_inside(exact)]

    def features(self, size):
        return torch.randn(size, len(self.mixing)) @ self.mixing.T

    def is_inside(self, x):
        if self.constraint is None:
            return x.isfinite().all(-1)
        if isinstance(self.constraint, constraints.Simplex):  # every step keeps its equality
            return (x >= 0).all(-1)
        return self.constraint.distance(x) < 1e-6

    def sample(self, batches="independent", start=0.0, chains=300, batch=40, steps=700, kept=0.4, **options):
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

    def standardized(self, draws):
        """Return the draws along the posterior's principal axes, in which it has mean 0 and sd 1."""
        variances, axes = torch.linalg.eigh(self.exact.T.cov())
        is_free = variances > 1e-12
        return (draws - self.exact.mean(0)) @ axes[:, is_free] / variances[is_free].sqrt()

    def _rows(self, batches, chains, batch):
        while True:
            if batches == "independent":
                yield torch.randint(len(self.x), (chains, batch))
            elif batches == "full":
                yield torch.arange(len(self.x))[None]
            else:
                yield from torch.rand(chains, len(self.x)).argsort(1).split(batch, 1)


def corner_of_a_simplex():
    """Return 30 weights whose truth is on 27 of the simplex's walls. Rejection would keep nothing."""
    problem = Regression(d=30, exact_draws=1)
    corner = (torch.arange(30) >= 27) / 3
    problem.y = problem.x @ corner + torch.randn(len(problem.x))
    problem.mean = problem.covariance @ (problem.x.T @ problem.y).double()
    problem.constraint = constraints.Simplex()
    inside = 0.99 * corner.double() + 0.01 / 30
    problem.exact = _gibbs_on_a_simplex(problem, inside.repeat(5000, 1), sweeps=40)
    return problem


def _gibbs_on_a_simplex(problem, weights, sweeps):
    """Move mass between each weight and one of the last three, by its exact truncated normal law."""
    precision = problem.covariance.inverse()
    axes = torch.eye(30, dtype=torch.float64)
    for sweep, first in itertools.product(range(sweeps), range(30)):
        second = 27 + (first + 1 + sweep % 2) % 3
        direction = axes[first] - axes[second]
        sd = (direction @ precision @ direction).rsqrt()
        mean = (problem.mean - weights) @ (precision @ direction) * sd**2
        lower = (-weights[:, first] - mean) / sd
        upper = (weights[:, second] - mean) / sd
        move = mean + sd * _truncated_normal(lower, upper)
        weights[:, first] += move
        weights[:, second] -= move
    return weights


def _truncated_normal(lower, upper):
    sign = torch.where(lower + upper > 0, -1, 1)  # the cdf is accurate only in the lower tail
    start = torch.erfc(-sign * lower / math.sqrt(2)) / 2
    end = torch.erfc(-sign * upper / math.sqrt(2)) / 2
    return sign * torch.special.ndtri(start.lerp(end, torch.rand_like(start)))
