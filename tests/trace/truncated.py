"""Truncated Gaussians with their exact moments, and runs of `PNSGLD` on them."""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torch_pnsgld import PNSGLD, Trace, constraints

# In units of time, eta x steps.
BURN_IN = 4.0
SPACING = 0.3


class Problem(NamedTuple):
    """N(center, I) on a set, with its exact mean and standard deviation."""

    constraint: constraints.Constraint
    center: Tensor
    mean: Tensor
    sd: Tensor


def box(d):
    law = stats.truncnorm(0, 2)
    ones = torch.ones(d)
    return Problem(constraints.Box(0.0, 2.0), 0 * ones, law.mean() * ones, law.std() * ones)


def halfspace(d):
    """The wall cuts off the mode: x . normal >= 0.5."""
    law = stats.truncnorm(0.5, math.inf)
    normal = torch.full((d,), d**-0.5)
    sd = (1 + (law.var() - 1) * normal**2).sqrt()
    return Problem(constraints.Halfspace(-normal, -0.5), 0 * normal, law.mean() * normal, sd)


def ball(d, radius, shift):
    """The moments follow from the noncentral chi-square law of |x|^2."""
    mass, two_more, four_more = (stats.ncx2.cdf(radius**2, d + k, shift**2) for k in (0, 2, 4))
    center = torch.full((d,), shift * d**-0.5)
    mean = center * two_more / mass
    sd = (two_more / mass + center**2 * four_more / mass - mean**2).sqrt()
    return Problem(constraints.L2Ball(radius), center, mean, sd)


def penalized(problem, eta, chains, time, **options):
    x = problem.constraint.project(torch.randn(chains, len(problem.center))).requires_grad_()
    sampler = PNSGLD([("x", x)], eta, num_data=1, constraint=problem.constraint, chains=chains, **options)
    trace = Trace(sampler, burn_in=round(BURN_IN / eta), thin=round(SPACING / eta))
    for _ in range(round((BURN_IN + time) / eta)):
        x.grad = x.detach() - problem.center
        sampler.step()
    return trace


def error(problem, draws, kept=None):
    """Return the error of the mean in sd, averaged over the entries, and its standard error."""
    errors = ((draws - problem.mean) / problem.sd).mean(-1).double()
    weights = torch.ones_like(errors) if kept is None else kept.double()
    bias = (errors * weights).sum() / weights.sum()
    by_chain = ((errors - bias) * weights).mean(1) / weights.mean()
    return float(bias.abs()), float(by_chain.std() / len(by_chain) ** 0.5)


def moved(trace, method):
    return trace.feasible(method)["x"].unflatten(0, (trace.chains, -1))
