"""The error of the mean on truncated Gaussians, for each way of keeping draws in the set."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tests.trace import truncated
from tests.trace.truncated import BURN_IN, SPACING, Problem, ball, box, halfspace, moved, penalized

from ..harness import Row, Run, table


def clamped(problem: Problem, eta: float, chains: int, time: float) -> Tensor:
    """Run SGLD with a projection after each step. Return `[chain, draw, d]`."""
    x = problem.constraint.project(torch.randn(chains, len(problem.center)))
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
    bias, standard_error = truncated.error(problem, draws, kept)
    return f"{bias:.4f} ± {standard_error:.4f}"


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
