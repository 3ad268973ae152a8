"""Uniform fluxes of cobra's iJO1366 (2,583 reactions, 582 free dimensions), beside hopsy's set-up."""

from collections.abc import Iterator
from importlib import resources

import numpy as np

from torch_pnsgld import constraints

from ..harness import Row, Run, Stopwatch, table
from .accuracy import quiet_sample
from .posteriors import effective_samples


def steady_fluxes(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the stoichiometric matrix, and the lower and upper bounds, of a model that cobra ships."""
    import cobra

    model = cobra.io.read_sbml_model(str(resources.files("cobra") / "data" / f"{name}.xml.gz"))
    lower, upper = np.array([reaction.bounds for reaction in model.reactions], dtype=float).T
    return cobra.util.create_stoichiometric_matrix(model), lower, upper


def round_by_hopsy(matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Do all that hopsy needs before its first step: PolyRound's rounding, and a starting point."""
    import hopsy

    axes = np.eye(len(lower))
    problem = hopsy.Problem(np.vstack([axes, -axes]), np.concatenate([upper, -lower]))
    problem = hopsy.round(hopsy.add_equality_constraints(problem, matrix, np.zeros(len(matrix))))
    hopsy.compute_chebyshev_center(problem)


@table
def genome(run: Run) -> Iterator[Row]:
    """A whole run on a genome-scale polytope, beside the time of hopsy's set-up."""
    matrix, lower, upper = steady_fluxes(run.setting("model", "iJO1366", smoke="textbook"))
    init = np.zeros((run.setting("chains", 32), len(lower)))
    steps = run.setting("steps", 1000, smoke=20)
    run.note_versions("hopsy")
    run.note("process CPU time")
    with Stopwatch() as ours:
        fluxes = constraints.Intersection(constraints.Affine(matrix, 0.0), constraints.Box(lower, upper))
        lengths = {"warmup": steps, "steps": steps, "thin": max(1, steps // 100)}
        trace = quiet_sample(lambda x: 0 * x.sum(), init, constraint=fluxes, seed=0, **lengths)
    with Stopwatch() as theirs:
        round_by_hopsy(matrix, lower, upper)
    draws = trace.draws()["x"]
    x = draws.numpy()
    violation = max(np.abs(x @ matrix.T).max(), (lower - x).max(), (x - upper).max())
    yield {
        "`sample`, seconds in all": f"{ours.seconds:,.0f}",
        "ESS": f"{effective_samples(draws):,.0f}",
        "warnings": len(trace.report.warnings),
        "worst violation": f"{violation:.0e}",
        "hopsy, seconds to its first step": f"{theirs.seconds:,.0f}",
    }
