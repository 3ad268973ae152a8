"""The error of the mean on truncated Gaussians, for each way of keeping draws in the set.

python -m benchmarks.feasible_accuracy
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torch_pnsgld import PNSGLD, Trace, constraints

# in units of time, eta x steps
BURN_IN = 4.0
SPACING = 0.3


class Problem(NamedTuple):
    """N(center, I) on a set, with its exact mean and standard deviation."""

    name: str
    constraint: constraints.Constraint
    center: Tensor
    mean: Tensor
    sd: Tensor


def box(d: int) -> Problem:
    law = stats.truncnorm(0, 2)
    moments = (torch.full((d,), float(value)) for value in (0, law.mean(), law.std()))
    return Problem(f"box [0, 2]^{d}", constraints.Box(0.0, 2.0), *moments)


def halfspace(d: int) -> Problem:
    """The wall cuts off the mode: x . normal >= 0.5."""
    law = stats.truncnorm(0.5, math.inf)
    normal = torch.full((d,), d**-0.5)
    sd = (1 + (law.var() - 1) * normal**2).sqrt()
    return Problem(
        f"half-space, d = {d}", constraints.Halfspace(-normal, -0.5), 0 * normal, law.mean() * normal, sd
    )


def ball(d: int, radius: float, shift: float) -> Problem:
    """The moments follow from the noncentral chi-square law of |x|^2."""
    mass, two_more, four_more = (stats.ncx2.cdf(radius**2, d + k, shift**2) for k in (0, 2, 4))
    center = torch.full((d,), shift * d**-0.5)
    mean = center * two_more / mass
    sd = (two_more / mass + center**2 * four_more / mass - mean**2).sqrt()
    return Problem(f"ball, d = {d}", constraints.L2Ball(radius), center, mean, sd)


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


def error(problem: Problem, draws: Tensor, kept: Tensor | None = None) -> tuple[float, float]:
    """Return the error of the mean in sd, averaged over the entries, and its standard error."""
    errors = ((draws - problem.mean) / problem.sd).mean(-1).double()
    weights = torch.ones_like(errors) if kept is None else kept.double()
    bias = (errors * weights).sum() / weights.sum()
    by_chain = ((errors - bias) * weights).mean(1) / weights.mean()
    return float(bias.abs()), float(by_chain.std() / len(by_chain) ** 0.5)


def moved(trace: Trace, method: Any) -> Tensor:
    return trace.feasible(method)["x"].unflatten(0, (trace.chains, -1))


def reporter(problem: Problem) -> Callable[..., None]:
    print(problem.name)

    def report(title: str, draws: Tensor, kept: Tensor | None = None) -> None:
        bias, spread = error(problem, draws, kept)
        share = "" if kept is None else f"  ({kept.double().mean():.0%} kept)"
        print(f"  {title:52}{bias:.4f} +- {spread:.4f}{share}", flush=True)

    return report


def main() -> None:
    torch.manual_seed(0)
    eta = 0.03
    chains = 4000
    for problem in (box(3), halfspace(3), ball(3, radius=1.5, shift=1.5)):
        report = reporter(problem)
        for noise in ("averaged", "euler"):
            trace = penalized(problem, eta, chains, 120, noise=noise)
            report(f"drop, noise={noise}, eta = {eta}", trace.draws()["x"], trace.inside())
        report(f"project, eta = {eta}", moved(trace, "project"))
        report(
            f"reflect, delta = eta = {eta}", moved(penalized(problem, eta, chains, 60, delta=eta), "reflect")
        )
        for factor, time in ((1, 30), (30, 30), (100, 20)):
            report(f"clamped SGLD, eta / {factor}", clamped(problem, eta / factor, chains, time))

    eta = 0.01
    chains = 32
    problem = box(1000)
    report = reporter(problem)
    for title, options in (("delta = eta", {"delta": eta}), ("default delta", {})):
        for noise in ("euler", "averaged"):
            trace = penalized(problem, eta, chains, 30, noise=noise, **options)
            report(f"reflect, {title}, noise={noise}, eta = {eta}", moved(trace, "reflect"))
    report(f"project, default delta, eta = {eta}", moved(penalized(problem, eta, chains, 30), "project"))
    mirrored = penalized(problem, eta, chains, 30, delta=eta)
    report(f"project, delta = eta = {eta}", moved(mirrored, "project"))
    for method in ("project", "reflect"):
        print(
            f"  {method} leaves {(moved(mirrored, method) % 2 == 0).double().mean():.1%} of the entries on a "
            "wall"
        )
    report(f"clamped SGLD, eta = {eta}", clamped(problem, eta, chains, 30))

    # An average over entries hides no entry's error: the largest stays within Monte Carlo error of it.
    draws = moved(penalized(problem, eta, 256, 150, delta=eta), "reflect")
    errors = (draws.mean((0, 1)) - problem.mean) / problem.sd
    print(
        f"  reflect, delta = eta, 256 chains: RMS {errors.square().mean().sqrt():.4f}, max "
        f"{errors.abs().max():.4f}"
    )

    problem = ball(1000, radius=25.0, shift=10.0)
    report = reporter(problem)
    for title, options in (("default delta", {}), ("delta = eta", {"delta": eta})):
        trace = penalized(problem, eta, chains, 60, **options)
        for method in ("project", "reflect"):
            report(f"{method}, {title}, eta = {eta}", moved(trace, method))


if __name__ == "__main__":
    main()
