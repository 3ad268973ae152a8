"""The error of the mean on truncated Gaussians, for each way of keeping draws in the set."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torch_pnsgld import PNSGLD, Trace, constraints

from ..harness import Row, Run, table

# in units of time, eta x steps
BURN_IN = 4.0
SPACING = 0.3


class Problem(NamedTuple):
    """N(center, I) on a set, with its exact mean and standard deviation."""

    constraint: constraints.Constraint
    center: Tensor
    mean: Tensor
    sd: Tensor


def box(d: int) -> Problem:
    law = stats.truncnorm(0, 2)
    moments = (torch.full((d,), float(value)) for value in (0, law.mean(), law.std()))
    return Problem(constraints.Box(0.0, 2.0), *moments)


def halfspace(d: int) -> Problem:
    """The wall cuts off the mode: x . normal >= 0.5."""
    law = stats.truncnorm(0.5, math.inf)
    normal = torch.full((d,), d**-0.5)
    sd = (1 + (law.var() - 1) * normal**2).sqrt()
    return Problem(constraints.Halfspace(-normal, -0.5), 0 * normal, law.mean() * normal, sd)


def ball(d: int, radius: float, shift: float) -> Problem:
    """The moments follow from the noncentral chi-square law of |x|^2."""
    mass, two_more, four_more = (stats.ncx2.cdf(radius**2, d + k, shift**2) for k in (0, 2, 4))
    center = torch.full((d,), shift * d**-0.5)
    mean = center * two_more / mass
    sd = (two_more / mass + center**2 * four_more / mass - mean**2).sqrt()
    return Problem(constraints.L2Ball(radius), center, mean, sd)


def start(problem: Problem, chains: int) -> Tensor:
    return problem.constraint.project(torch.randn(chains, len(problem.center)))


def penalized(problem: Problem, eta: float, chains: int, time: float, **options: Any) -> Trace:
    x = start(problem, chains).requires_grad_()
    sampler = PNSGLD([("x", x)], eta, num_data=1, constraint=problem.constraint, chains=chains, **options)
    trace = Trace(sampler, burn_in=round(BURN_IN / eta), thin=round(SPACING / eta))
    for _ in range(round((BURN_IN + time) / eta)):
        x.grad = x.detach() - problem.center
        sampler.step()
    return trace


def clamped(problem: Problem, eta: float, chains: int, time: float) -> Tensor:
    """Run SGLD with a projection after each step. Return `[chain, draw, d]`."""
    x = start(problem, chains)
    draws = []
    for step in range(-round(BURN_IN / eta), round(time / eta)):
        x = problem.constraint.project(
            x.lerp(problem.center, eta).add_(torch.randn_like(x), alpha=(2 * eta) ** 0.5)
        )
        if step >= 0 and step % round(SPACING / eta) == 0:
            draws.append(x)
    return torch.stack(draws, dim=1)


def error(problem: Problem, draws: Tensor, kept: Tensor | None = None) -> str:
    """Return the error of the mean in sd, averaged over the entries, and its standard error."""
    errors = ((draws - problem.mean) / problem.sd).mean(-1).double()
    weights = torch.ones_like(errors) if kept is None else kept.double()
    bias = (errors * weights).sum() / weights.sum()
    by_chain = ((errors - bias) * weights).mean(1) / weights.mean()
    return f"{bias.abs():.4f} ± {by_chain.std() / len(by_chain) ** 0.5:.4f}"


def moved(trace: Trace, method: Any) -> Tensor:
    return trace.feasible(method)["x"].unflatten(0, (trace.chains, -1))


def errors_by_method(problem: Problem, eta: float, chains: int, time: float, factor: int) -> dict[str, str]:
    averaged = penalized(problem, eta, chains, 4 * time, noise="averaged")
    euler = penalized(problem, eta, chains, 4 * time, noise="euler")
    mirrored = penalized(problem, eta, chains, 2 * time, delta=eta)
    return {
        '`"drop"`, averaged noise': error(problem, averaged.draws()["x"], averaged.inside()),
        "its share of draws kept": f"{averaged.inside().double().mean():.0%}",
        '`"drop"`, Euler noise': error(problem, euler.draws()["x"], euler.inside()),
        '`"reflect"`, `delta=eta`': error(problem, moved(mirrored, "reflect")),
        '`"project"`': error(problem, moved(euler, "project")),
        "SGLD, clamped after each step": error(problem, clamped(problem, eta, chains, time)),
        f"the same at eta/{factor}": error(problem, clamped(problem, eta / factor, chains, time)),
    }


@table
def feasible(run: Run) -> Iterator[Row]:
    """The mean's error in three dimensions, for each way of keeping draws in the set."""
    eta = run.setting("eta", 0.03, smoke=0.2)
    chains = run.setting("chains", 4000, smoke=10)
    time = run.setting("time", 30, smoke=1)
    problems = {"box [0, 2]^3": box(3), "half-space": halfspace(3), "ball": ball(3, radius=1.5, shift=1.5)}
    errors = {
        name: errors_by_method(each, eta, chains, time, run.size(100, 2)) for name, each in problems.items()
    }
    for method in errors["ball"]:
        yield {"method": method, **{name: errors[name][method] for name in problems}}


@table
def feasible_box(run: Run) -> Iterator[Row]:
    """The same in a box of 1,000 dimensions, where no draw is inside."""
    eta = run.setting("eta", 0.01, smoke=0.2)
    problem = box(1000)
    arguments = (problem, eta, run.setting("chains", 32, smoke=2), run.setting("time", 30, smoke=1))
    settings = {
        "`delta=eta`": {"delta": eta},
        "the same with averaged noise": {"delta": eta, "noise": "averaged"},
        "the default `delta`": {},
    }
    for title, options in settings.items():
        trace = penalized(*arguments, **options)
        projected = moved(trace, "project")
        yield {
            "sampler": title,
            '`"reflect"`': error(problem, moved(trace, "reflect")),
            '`"project"`': error(problem, projected),
            "entries that it leaves on a wall": f"{(projected % 2 == 0).double().mean():.0%}",
        }
    draws = clamped(*arguments)
    yield {
        "sampler": "SGLD, clamped",
        '`"project"`': error(problem, draws),
        "entries that it leaves on a wall": f"{(draws % 2 == 0).double().mean():.0%}",
    }
