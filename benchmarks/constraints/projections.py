"""The cost of each projection at a usual size and at ten times that, and `Polytope` against CVXPY."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pnsgld import constraints as c

from ..harness import Row, Run, race, significant, table


class Entry(NamedTuple):
    """A set as a function of a size n, the usual n, and a point's entries as a function of n."""

    make: Callable[[int], c.Constraint]
    size: int = 100
    entries: Callable[[int], int] = int


def random_polytope(d: int) -> c.Polytope:
    return c.Polytope(torch.randn(5 * d // 2, d).double(), 0.5 + torch.rand(5 * d // 2).double())


def ellipsoid(d: int) -> c.Ellipsoid:
    return c.Ellipsoid(torch.randn(d, 2 * d).double().cov())


def square_matrix(make: Callable[[int], c.Constraint]) -> Entry:
    return Entry(make, 10, lambda n: n * n)


ENTRIES = {
    "Box": Entry(lambda d: c.Box(-0.5, 0.5)),
    "L2Ball": Entry(lambda d: c.L2Ball(1.0)),
    "L1Ball": Entry(lambda d: c.L1Ball(1.0)),
    "Simplex": Entry(lambda d: c.Simplex()),
    "Monotone": Entry(lambda d: c.Monotone()),
    "Halfspace": Entry(lambda d: c.Halfspace(torch.ones(d), -d)),
    "Affine, d/10 rows": Entry(lambda d: c.Affine(torch.randn(d // 10, d), 1.0)),
    "Polytope, 2.5d faces": Entry(random_polytope, 20),
    "Ellipsoid": Entry(ellipsoid, 50),
    "Sublevel of sum(x^4)": Entry(lambda d: c.Sublevel(lambda x: x.square().square().sum(-1), d / 10)),
    "SpectralBall": square_matrix(lambda n: c.SpectralBall(1.0, (n, n))),
    "NuclearBall": square_matrix(lambda n: c.NuclearBall(1.0, (n, n))),
    "PositiveSemidefinite": square_matrix(c.PositiveSemidefinite),
    "Rows(L2Ball,10)": Entry(lambda d: c.Rows(c.L2Ball(1.0), 10)),
    "Product(L2Ball,Box)": Entry(lambda d: c.Product((c.L2Ball(1.0), d // 2), (c.Box(0.0), d // 2))),
    "Intersection(L2Ball,Box)": Entry(lambda d: c.Intersection(c.L2Ball(d**0.5 / 3), c.Box(-0.3, 0.5))),
}


@table(timed=True)
def projections(run: Run) -> Iterator[Row]:
    """The cost of projecting onto each set, and its growth at ten times the size."""
    points = run.setting("points", 64, smoke=1)
    rounds = run.rounds(3)
    for name in run.cases(ENTRIES):
        entry = ENTRIES[name]
        usual = entry.make(entry.size).float()
        large = entry.make(10 * entry.size).float()
        x = torch.randn(points, entry.entries(entry.size))
        steps = {
            "inside": partial(usual.project, usual.project(x)),
            "outside": partial(usual.project, x),
            "large": partial(large.project, torch.randn(points, entry.entries(10 * entry.size))),
        }
        seconds = race(steps, rounds)
        yield {
            "set": name,
            "size": entry.size,
            "inside, ms": significant(1e3 * seconds["inside"], 2),
            "outside, ms": significant(1e3 * seconds["outside"], 2),
            "growth": significant(seconds["large"] / seconds["outside"], 2),
        }


def cvxpy_projection(constraint: c.Polytope) -> Callable[[Tensor], Tensor]:
    """Return what projects each point by CVXPY's default solver, on one problem that it compiles once."""
    import cvxpy as cp

    y = cp.Variable(constraint.A.shape[1])
    point = cp.Parameter(constraint.A.shape[1])
    faces = [constraint.A.numpy() @ y <= constraint.b.numpy()]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - point)), faces)

    def project(x: Tensor) -> Tensor:
        results = []
        for row in x.numpy():
            point.value = row
            problem.solve()
            results.append(torch.tensor(y.value))
        return torch.stack(results)

    return project


@table(timed=True)
def polytope(run: Run) -> Iterator[Row]:
    """Projections onto 50 random faces in 20 dimensions, beside CVXPY."""
    points = run.setting("points", 256, smoke=2)
    run.note_versions("cvxpy")
    constraint = random_polytope(20)
    peer = cvxpy_projection(constraint)
    for sd in (0.3, 10.0):
        x = sd * torch.randn(points, 20, dtype=torch.float64)
        seconds = race({"ours": partial(constraint.project, x), "peer": partial(peer, x)}, run.rounds(3))
        yield {
            "the points' sd": sd,
            "`Polytope`, ms": 1e3 * seconds["ours"],
            "CVXPY's time over that": significant(seconds["peer"] / seconds["ours"], 2),
            "largest difference": f"{(peer(x) - constraint.project(x)).abs().max():.0e}",
        }
