"""The cost of each projection at a usual size and at ten times that, and `Polytope` against a CVXPY loop.

Run it with `python -m benchmarks.projections`. Times are the best of several, in CPU time on one thread.
"""

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import torch
from torch import Tensor

from torch_pnsgld import constraints as c

POINTS = 64


class Entry(NamedTuple):
    """A set as a function of a size n. `work` is its stated number of operations."""

    make: Callable[[int], c.Constraint]
    size: int
    cost: str
    work: Callable[[int], float]
    entries: Callable[[int], int] = int


def polytope(d: int) -> c.Polytope:
    return c.Polytope(torch.randn(5 * d // 2, d).double(), 0.5 + torch.rand(5 * d // 2).double())


def tall_polytope(m: int) -> c.Polytope:
    return c.Polytope(torch.randn(m, 20).double(), 1.0)


def ellipsoid(d: int) -> c.Ellipsoid:
    return c.Ellipsoid(torch.randn(d, 2 * d).double().cov())


def linear(make: Callable[[int], c.Constraint], size: int = 100) -> Entry:
    return Entry(make, size, "d", float)


def sorting(make: Callable[[int], c.Constraint]) -> Entry:
    return Entry(make, 100, "d log d", lambda d: d * math.log(d))


def square_matrix(make: Callable[[int], c.Constraint]) -> Entry:
    return Entry(make, 10, "n^3", lambda n: n**3, lambda n: n * n)


ENTRIES = {
    "Box": linear(lambda d: c.Box(-0.5, 0.5)),
    "L2Ball": linear(lambda d: c.L2Ball(1.0)),
    "L1Ball": sorting(lambda d: c.L1Ball(1.0)),
    "Simplex": sorting(lambda d: c.Simplex()),
    "Monotone": sorting(lambda d: c.Monotone()),
    "Halfspace": linear(lambda d: c.Halfspace(torch.ones(d), -d)),
    "Affine, m = d / 10": Entry(lambda d: c.Affine(torch.randn(d // 10, d), 1.0), 100, "m d", lambda d: d**2),
    "Polytope, m = 2.5 d": Entry(polytope, 20, "k m d", lambda d: d**3),
    "Polytope, d = 20": Entry(tall_polytope, 2000, "m log m", lambda m: m * math.log(m), lambda m: 20),
    "Ellipsoid": Entry(ellipsoid, 50, "d^2", lambda d: d**2),
    "Sublevel, sum of x^4": linear(lambda d: c.Sublevel(lambda x: x.square().square().sum(-1), d / 10)),
    "SpectralBall, n x n": square_matrix(lambda n: c.SpectralBall(1.0, (n, n))),
    "NuclearBall, n x n": square_matrix(lambda n: c.NuclearBall(1.0, (n, n))),
    "PositiveSemidefinite(n)": square_matrix(c.PositiveSemidefinite),
    "Rows(L2Ball, 10)": linear(lambda d: c.Rows(c.L2Ball(1.0), 10)),
    "Product(L2Ball, Box)": linear(lambda d: c.Product((c.L2Ball(1.0), d // 2), (c.Box(0.0), d // 2))),
    "Intersection(L2Ball, Box)": linear(lambda d: c.Intersection(c.L2Ball(d**0.5 / 3), c.Box(-0.3, 0.5))),
}


def milliseconds(task: Callable[[], Any], repeats: int = 5) -> float:
    times: list[float] = []
    while len(times) < repeats or sum(times) < 0.05:
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def growth_table() -> bool:
    """Print the table, and return whether every cost grows no faster than stated."""
    print(f"{POINTS} standard normal points in float32, milliseconds\n")
    print("| set | size | inside | outside | outside, 10 x size | growth | stated |")
    print("|---" + "|--:" * 6 + "|")
    holds = True
    for name, entry in ENTRIES.items():
        sizes = (entry.size, 10 * entry.size)
        problems = [(entry.make(n).float(), torch.randn(POINTS, entry.entries(n))) for n in sizes]
        usual, large = (milliseconds(partial(constraint.project, x), 3) for constraint, x in problems)
        constraint, x = problems[0]
        inside = milliseconds(partial(constraint.project, constraint.project(x)))
        stated = entry.work(sizes[1]) / entry.work(sizes[0])
        holds &= large / usual <= stated
        times = f"{inside:.2g} | {usual:.2g} | {large:.3g}"
        print(f"| {name} | {entry.size} | {times} | {large / usual:.1f} | {stated:.0f} ({entry.cost}) |")
    return holds


def cvxpy_loop(constraint: c.Polytope, x: Tensor, reuse: bool) -> Tensor:
    """Project each point with CVXPY's default solver, on a new problem or on one that it has compiled."""
    y = cp.Variable(x.shape[1])
    point = cp.Parameter(x.shape[1])
    faces = [constraint.A.numpy() @ y <= constraint.b.numpy()]
    compiled = cp.Problem(cp.Minimize(cp.sum_squares(y - point)), faces)
    results = []
    for row in x.numpy():
        point.value = row
        (compiled if reuse else cp.Problem(cp.Minimize(cp.sum_squares(y - row)), faces)).solve()
        results.append(torch.tensor(y.value))
    return torch.stack(results)


def polytope_table() -> None:
    print("\n256 points of N(0, spread^2 I) onto 50 faces in 20 dimensions, float64, milliseconds\n")
    print("| spread | faces touched | Polytope | CVXPY loop | ratio | compiled once | ratio | difference |")
    print("|--:" * 8 + "|")
    constraint = polytope(20)
    for spread in (0.3, 1.0, 3.0, 10.0):
        x = spread * torch.randn(256, 20, dtype=torch.float64)
        y = constraint.project(x)
        touched = (y @ constraint.A.T > constraint.b - 1e-9).sum(-1).double().mean()
        ours = milliseconds(partial(constraint.project, x), 20)
        peers = [
            milliseconds(partial(cvxpy_loop, constraint, x, reuse), 1 + reuse) for reuse in (False, True)
        ]
        difference = (cvxpy_loop(constraint, x, True) - y).abs().max()
        cells = " | ".join(f"{peer:.0f} | {peer / ours:.0f}" for peer in peers)
        print(f"| {spread:g} | {touched:.0f} | {ours:.1f} | {cells} | {difference:.0e} |")


def main() -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    holds = growth_table()
    polytope_table()
    if not holds:
        sys.exit("A projection grew faster than its stated cost.")


if __name__ == "__main__":
    main()
