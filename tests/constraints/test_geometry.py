"""Hulls, interior points and exit times, against each set's own projection."""

import pickle
from pathlib import Path

import pytest
import torch

from tests.sampling.checks import Projected
from torch_pnsgld import constraints as c
from torch_pnsgld.constraints import geometry_of
from torch_pnsgld.sampling import hull_basis

from .catalogue import NOT_SETS, both_dtypes, every_case


def origin(d):
    return torch.zeros(d, dtype=torch.float64)


@every_case
def test_a_ray_leaves_where_the_projection_says_and_through_its_normal(case):
    constraint = case.make(1.0)
    geometry = geometry_of(constraint, origin(case.d))
    basis = hull_basis(geometry)
    along_hull = basis @ basis.T
    x = geometry.interior.expand(8, -1)
    chords = constraint.project(3 * torch.randn_like(x)) - x
    torch.testing.assert_close(chords @ along_hull, chords, atol=1e-6, rtol=0)

    x = x + chords / 2  # from a ball's centre, every ray is a normal
    v = torch.randn_like(x) @ along_hull
    time = torch.full((8,), 20.0, dtype=torch.float64)
    normal = torch.zeros_like(x)
    for wall in geometry.boundary:
        exit_time, outward = wall.exit(x, v, time)
        normal = outward.where((exit_time < time).unsqueeze(-1), normal)
        time = time.minimum(exit_time)
    leaves = time < 20
    path = time.unsqueeze(-1) * v
    assert (time > 0).all()
    assert (constraint.distance(x + 0.999 * path) < 1e-9).all()
    assert (constraint.distance(x + 1.001 * path)[leaves] > 1e-9).all()

    # Only along a normal does a point that leaves the wall project back to where it left.
    on_wall = (x + path)[leaves]
    normal = normal[leaves] @ along_hull
    beyond = on_wall + normal / normal.norm(dim=-1, keepdim=True)
    torch.testing.assert_close(constraint.project(beyond), on_wall, atol=1e-3, rtol=0)


@pytest.mark.parametrize("wrap", [lambda constraint: constraint, Projected], ids=["stated", "probed"])
@pytest.mark.parametrize(
    ("constraint", "d", "dimension"),
    [
        (c.Simplex(), 30, 29),
        (c.Monotone(), 40, 40),
        (c.PositiveSemidefinite(4), 16, 10),
        (c.Box([0.0, 0.0, 2e6], [1e-6, 0.0, 3e6]), 3, 2),
        (c.Rows(c.Simplex(), 3), 12, 8),
        (c.Polytope([[1.0, -1, 0], [0, 1, -1], [-1, 0, 1]], 0.0), 3, 1),
        (c.Intersection(c.Simplex(), c.Halfspace([1.0, 1, 0, 0], 0.0)), 4, 1),
        (c.Intersection(c.L2Ball(2.0), c.Affine([[1.0, 2.0, 3.0]], [1.0])), 3, 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_hull_has_its_dimension(constraint, d, dimension, wrap):
    assert geometry_of(wrap(constraint), origin(d)).dimension == dimension


def test_a_flux_polytope_with_blocked_reactions_is_not_empty():
    # 0 feeds 1 and 2, which merge into 3. What 4 makes nothing uses, so it is blocked, and then so is 5.
    S = torch.tensor(
        [[1, -1, -1, 0, 0, -1], [0, 59.81, 1e-3, -1, 0, 0], [0, 0, 0, 0, 1, 0], [0, 0, 0, 0, -1, 1]]
    )
    S, axes = torch.cat([S, S[:1] + S[2:3]]).double(), torch.eye(6, dtype=torch.float64)
    A, b = torch.cat([S, -S, axes, -axes]), torch.cat([origin(10), origin(6) + 1000, origin(6)])
    polytope = c.Polytope(A, b)
    assert geometry_of(polytope, origin(6)).moving.tolist() == [True] * 4 + [False] * 2
    assert (polytope.project(100 * torch.randn(8, 6, dtype=torch.float64)) @ A.T - b).max() < 1e-9


@pytest.mark.slow
@both_dtypes
def test_conditions_that_a_point_meets_to_rounding_are_never_empty(dtype):
    for _ in range(40):
        x = torch.randn(5, dtype=torch.float64) * (torch.rand(5) < 0.8) * 10.0 ** torch.randint(-3, 4, (5,))
        A, E = torch.randn(2, 3, 5, dtype=torch.float64) * (torch.rand(2, 3, 5) < 0.6)
        lower, upper = (x + side * x.abs() * (torch.rand(5) < 0.6) for side in (-1, 1))
        data = [(c.Polytope, A, A @ x), (c.Affine, E, E @ x), (c.Box, lower, upper)]
        common = c.Intersection(*(kind(a.to(dtype), b.to(dtype)) for kind, a, b in data))
        geometry = geometry_of(common, x)
        assert geometry.inside(geometry.interior[None]) and common.contains(common.project(-x.to(dtype)))


def test_a_program_that_is_not_solved_is_not_called_empty(monkeypatch):
    from scipy import optimize

    monkeypatch.setattr(
        optimize, "linprog", lambda *_, **__: optimize.OptimizeResult(status=4, message="stalled")
    )
    with pytest.raises(RuntimeError, match=r"not solved \(stalled\)"):
        geometry_of(c.Intersection(c.Simplex(), c.Box(upper=0.5)), origin(3))


def test_a_linear_intersection_is_factorised_once_and_follows_its_members():
    box = c.Box(upper=0.5)
    capped, x = c.Intersection(c.Simplex(), box), torch.tensor([2.0, 0.2, 0.0])
    assert capped._polytope(3) is capped._polytope(3)
    box.upper.fill_(0.75)
    torch.testing.assert_close(capped.project(x), torch.tensor([0.75, 0.225, 0.025]))


def test_a_polytope_too_large_to_set_up_says_so(monkeypatch):
    monkeypatch.setattr("torch_pnsgld.constraints._polytope._SLOW_SETUP", 100)
    with pytest.warns(UserWarning, match="10 rows and 5 columns.*Box"):
        c.Polytope(torch.randn(10, 5), 1.0)


def test_sets_pickled_by_the_first_release_project_as_they_did():
    kept = pickle.loads((Path(__file__).parent / "sets_v1.pickle").read_bytes())
    assert {type(constraint).__name__ for constraint, _, _ in kept} == set(c.__all__) - NOT_SETS
    for constraint, x, nearest in kept:
        torch.testing.assert_close(constraint.project(x), nearest)
        assert geometry_of(constraint, x).dimension > 0


def test_polytopes_pickled_by_the_second_release_project_as_they_did():
    for polytope, x, nearest in pickle.loads((Path(__file__).parent / "polytopes_v2.pickle").read_bytes()):
        torch.testing.assert_close(polytope.project(x), nearest)
