"""Thin, degenerate and badly scaled sets, against closed forms and optimality conditions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls
from sklearn.isotonic import isotonic_regression

from tests import dense
from tests.constraints.catalogue import CASES, A, UsersOrthant, both_dtypes
from torch_pnsgld import constraints as c
from torch_pnsgld.constraints import _intersection, _intersection_polytope
from torch_pnsgld.constraints.solvers import _polytope


def assert_near(found, expected, tolerance):
    expected = torch.as_tensor(expected, dtype=torch.float64).expand(found.shape)
    torch.testing.assert_close(found.double(), expected, atol=tolerance, rtol=0)


def assert_optimal(rows, limits, x, y):
    """y is feasible, and x - y is a nonnegative mix of the normals of the faces that y touches."""
    for point, nearest in zip(x.numpy(), y.numpy(), strict=True):
        excess, rounding = rows @ nearest - limits, 1e-9 * (1 + abs(nearest).max())
        assert (excess <= rounding).all()
        normals = np.vstack([rows[excess >= -rounding], 0 * point])
        assert nnls(normals.T, point - nearest, maxiter=1000)[1] <= 1e-7 * (1 + abs(point).max())


@pytest.mark.parametrize("by_nnls", [True, False], ids=["nnls", "active_set_alone"])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), flaw=st.sampled_from(["degenerate", "whole", "needle", "slab"]))
def test_untidy_polytopes(by_nnls, seed, flaw):
    rng = np.random.default_rng(seed)
    d, m = rng.integers(1, 9), rng.integers(3, 20)
    rows, center, room = rng.normal(size=(m, d)), 10 * rng.normal(size=d), rng.random(m)
    if flaw == "degenerate":
        room *= rng.random(m) < 0.4
    elif flaw == "whole":
        rows, center, room = rows.round(), center.round(), room.round()
    elif flaw == "needle":
        rows[:, 0] *= 1e-5
    else:
        rows, room = np.r_[rows, -3 * rows[:1], rows[:3]], np.r_[1e-9, room[1:], 0, room[:3]]
    limits, scales = rows @ center + room, 10.0 ** rng.integers(-6, 7, len(rows))
    x = torch.tensor(center + rng.normal(size=(4, d)) * [[1e-2], [1], [1e2], [1e8]])
    with pytest.MonkeyPatch.context() as patch:
        if not by_nnls:
            patch.setattr(_polytope, "_FACES_PER_ENTRY", 0)
        polytope = c.Polytope(rows * scales[:, None], limits * scales)
        assert_optimal(rows, limits, x, polytope.project(x))
        assert polytope.float().contains(polytope.project(x.float())).all()


def test_ordinary_polytopes_need_no_fallback(monkeypatch):
    monkeypatch.delattr(_polytope, "_by_active_set")  # it would hide a wrong least-distance program
    rows, x = np.random.default_rng(0).normal(size=(50, 20)), 3 * torch.randn(8, 20, dtype=torch.float64)
    assert_optimal(rows, 1.0, x, c.Polytope(rows, 1.0).project(x))


def test_very_many_faces_go_to_the_active_set_method(monkeypatch):
    monkeypatch.delattr(_polytope, "_by_least_distance")  # its time would grow faster than the faces
    rows, x = np.random.default_rng(0).normal(size=(2000, 5)), torch.randn(8, 5, dtype=torch.float64)
    assert_optimal(rows, 1.0, x, c.Polytope(rows, 1.0).project(x))


def test_a_very_far_point_finds_the_vertex_of_the_linear_program():
    rng = np.random.default_rng(1)
    rows, direction = rng.normal(size=(50, 20)), rng.normal(size=20)
    vertex = linprog(-direction, rows, np.ones(50), bounds=(None, None)).x
    assert_near(c.Polytope(rows, 1.0).project(torch.tensor(1e12 * direction)), vertex, 1e-9)


@pytest.mark.parametrize("angle", [1e-2, 1e-6])
def test_tip_of_a_thin_wedge(angle):
    rows, x = [[angle, 1, 0], [angle, -1, 0]], torch.tensor([5.0, 0.3, 2.0], dtype=torch.float64)
    for wedge in (c.Polytope(rows, angle), c.Intersection(*(c.Halfspace(row, angle) for row in rows))):
        assert_near(wedge.project(x), [1, 0, 2], 1e-5)


@both_dtypes
def test_sign_bounds_hold_exactly(dtype):
    cut = c.Halfspace(A[0], -0.1)
    for constraint in (
        c.Polytope(np.vstack([-3 * np.eye(6), A[:3]]), np.r_[np.zeros(6), 1, 1, 1]),
        c.Intersection(c.Simplex(), cut),
        c.Intersection(c.Rows(c.Box(lower=0.0), 2), cut),
        c.Intersection(UsersOrthant(), cut),
    ):
        y = constraint.to(dtype).project(torch.randn(50, 6, dtype=dtype))
        assert (y >= 0).all() and (y == 0).any() and constraint.contains(y).all()
    assert not c.Polytope(-np.eye(2), 0).contains(torch.tensor([1.0, -1e-30], dtype=dtype))


@both_dtypes
def test_a_point_straight_above_the_tip_of_a_cone(dtype):
    x = torch.tensor(A[0] * [[1], [1e6]]).to(dtype)
    for cone in (c.Halfspace(A[0], 0), c.Affine(A[:6], 0), c.Polytope(A[:1], 0), c.Polytope(np.r_[A, -A], 0)):
        y = cone.project(x)
        assert cone.contains(y).all() and (y.norm(dim=-1) <= 1e-6 * x.norm(dim=-1)).all()


def test_rows_made_redundant_in_float32_count_as_redundant():
    rows, solution, x = torch.randn(2, 5), torch.randn(5), torch.randn(4, 5, dtype=torch.float64)
    more = torch.cat([rows, rows[:1] * 1e6, rows.sum(0, keepdim=True)])
    expected = x - (x - solution) @ rows.double().T @ rows.double().pinverse().T
    assert_near(c.Affine(more, more @ solution).project(x), expected, 1e-5)


def test_a_cast_to_float32_does_not_change_a_factorised_set():
    rotation = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64)).Q
    needle = rotation * torch.tensor([1e-2, 1.0, 1e8], dtype=torch.float64) @ rotation.T
    for make, d in ((lambda: c.Ellipsoid(needle), 3), (lambda: CASES["redundant_affine"].make(1.0), 6)):
        x, loaded = torch.randn(5, d, dtype=torch.float64), make()
        loaded.load_state_dict(make().float().state_dict(), assign=True)
        assert torch.equal(loaded.project(x), make().project(x))


@both_dtypes
def test_ellipsoid_with_axes_of_every_length(dtype):
    weights, x = (
        np.logspace(-6, 10, 9),
        torch.randn(6, 9, dtype=dtype) * torch.logspace(-3, 2, 6).unsqueeze(-1),
    )
    ellipsoid = c.Ellipsoid(np.diag(weights)).to(dtype)
    expected = np.stack([dense.onto_weighted_ball(row, weights, 1.0) for row in x.double().numpy()])
    assert_near(ellipsoid.project(x), expected, 100 * torch.finfo(dtype).eps + 1e-9)
    assert ellipsoid.contains(ellipsoid.project(x)).all()


@pytest.mark.parametrize("d", [1, 2, 30, 3000])
def test_monotone_matches_pooling(d):
    ramp, noise = torch.linspace(0, 1, d, dtype=torch.float64), torch.randn(d, dtype=torch.float64)
    x = torch.stack([noise, noise.round(), -ramp, 1e6 + ramp + 0.01 * noise, (30 * ramp).exp().roll(-1)])
    expected = torch.from_numpy(np.stack([isotonic_regression(row) for row in x.numpy()]))
    torch.testing.assert_close(c.Monotone().project(x), expected, atol=1e-12, rtol=1e-12)


@both_dtypes
def test_large_sets_contain_their_projections(dtype):
    for constraint, d in (
        (c.Simplex(), 10**5),
        (c.L1Ball(5e4), 10**5),
        (c.Halfspace(np.ones(10**5), -1e4), 10**5),
        (c.SpectralBall(0.1, (100, 150)), 15000),
        (c.NuclearBall(500.0, (150, 100)), 15000),
        (c.PositiveSemidefinite(100), 10**4),
        (c.Ellipsoid(np.cov(np.random.default_rng(0).normal(size=(200, 100)))), 200),
    ):
        x = torch.randn(2, d, dtype=dtype)
        y = constraint.to(dtype).project(x)
        assert constraint.contains(y).all() and not constraint.contains(y.lerp(x, 0.01)).any()


@pytest.mark.slow
@pytest.mark.parametrize(("overlap", "tolerance"), [(1e-2, 1e-9), (1e-6, 1e-8), (0.0, 1e-5)])
@pytest.mark.parametrize("d", [2, 30])
def test_rim_of_a_thin_lens(d, overlap, tolerance):
    center, x = np.r_[2 - overlap, np.zeros(d - 1)], 3 * torch.randn(3, d, dtype=torch.float64)
    x[:, 1] += 10 * x[:, 1].sign()
    rim = torch.nn.functional.normalize(x[:, 1:]) * math.sqrt(1 - (center[0] / 2) ** 2)
    lens = c.Intersection(c.L2Ball(1.0), c.L2Ball(1.0, center))
    assert_near(lens.project(x), torch.nn.functional.pad(rim, (1, 0), value=center[0] / 2), tolerance)
    assert lens.float().contains(lens.project(x.float())).all()


@pytest.mark.parametrize("as_polytope", [False, True])
def test_intersection_of_a_box_and_planes_from_far_away(as_polytope, monkeypatch):
    if not as_polytope:
        monkeypatch.setattr(_intersection_polytope, "_MOST_ENTRIES", 0)
    rng = np.random.default_rng(0)
    rows, x = rng.normal(size=(5, 30)), torch.tensor(1e5 * rng.normal(size=(2, 30)))
    limits = rows @ np.full(30, 0.3)
    y = c.Intersection(c.Affine(rows, limits), c.Box(0, 1)).project(x)
    faces = np.vstack([rows, -rows, np.eye(30), -np.eye(30)])
    assert_optimal(faces, np.r_[limits, -limits, np.ones(30), np.zeros(30)], x, y)


def test_an_equality_given_twice_survives_float32():
    twice = c.Intersection(c.Simplex(0.3), c.Affine([1, 1, 1], 0.3), c.Box(upper=0.2)).float()
    assert_near(twice.project(torch.tensor([1.0, 0.05, 0.0])), [0.2, 0.075, 0.025], 1e-6)


def test_a_maximum_of_functions_is_an_intersection():
    discs = [c.Sublevel(lambda x, at=at: (x - torch.tensor([at, 0])).square().sum(-1), 25) for at in (-3, 3)]
    assert_near(c.Intersection(*discs).project(torch.tensor([0.5, 9.0])), [0, 4], 1e-5)


def test_sublevel_gets_past_edges():
    x = 2 * torch.randn(3, 4, dtype=torch.float64)
    expected = np.stack([dense.onto_l1_ball(row, 1.0) for row in x.numpy()])
    assert_near(c.Sublevel(lambda x: x.abs().sum(-1), 1.0).project(x), expected, 1e-9)


def test_sublevel_of_a_function_that_overflows():
    x = torch.tensor([1e4, 1e4], dtype=torch.float64)
    assert_near(c.Sublevel(lambda x: x.exp().sum(-1), 1.0).project(x), -math.log(2), 1e-9)


@both_dtypes
def test_intersections_of_unbounded_members_match_the_polytope(dtype):
    x = torch.randn(24, 3, dtype=dtype) * torch.logspace(0, 16, 24).unsqueeze(-1)
    for rows, limit in (([[1, -2, 0.5], [-1, 0.3, 1]], 0.0), ([[1, 2, 3], [3, 1, 1]], 1.0)):
        members = c.Intersection(c.Box(lower=0), *(c.Halfspace(row, limit) for row in rows)).to(dtype)
        expected = c.Polytope(np.r_[-np.eye(3), rows], [0, 0, 0, limit, limit]).project(x)
        y = members.project(x)
        assert members.contains(y).all()
        assert ((y - expected).norm(dim=-1) <= 1e-5 * (1 + expected.norm(dim=-1))).all()


@pytest.mark.parametrize("radius", [1e-3, 30.0, 1500.0])
def test_long_vectors_onto_an_l1_ball(radius):
    x = torch.randn(2, 3000, dtype=torch.float64)
    x = torch.cat([x, x.round(), (3 * x).exp()])
    expected = np.stack([dense.onto_l1_ball(row, radius) for row in x.numpy()])
    assert_near(c.L1Ball(radius).project(x), expected, 1e-9)


@pytest.mark.slow
def test_an_ellipsoid_that_touches_a_plane():
    axis = np.eye(20)[0]
    touching = c.Intersection(c.Ellipsoid(np.diag(np.linspace(1, 10, 20))), c.Halfspace(-axis, -1))
    assert_near(touching.project(torch.randn(8, 20, dtype=torch.float64)), axis, 1e-5)


@both_dtypes
@pytest.mark.parametrize("with_polytope", [False, True])
def test_linear_members_are_solved_as_one_polytope(with_polytope, dtype, monkeypatch):
    monkeypatch.setattr(_intersection, "nearest_in_members", None)
    rng, d = np.random.default_rng(0), 12
    rows, point, axes = rng.normal(size=(20, d)), np.sort(rng.dirichlet(np.ones(d))), np.eye(d)
    limits, equations = rows @ point + 1e-3, np.vstack([rng.normal(size=d), np.ones(d)])
    walls = [c.Polytope(rows, limits)] if with_polytope else map(c.Halfspace, rows, limits)
    others = c.Simplex(), c.Monotone(), c.Box(upper=0.5), c.Affine(equations[0], equations[0] @ point)
    x = torch.tensor(rng.normal(size=(3, d)) * [[1], [1e2], [1e4]]).float().double()
    members = c.Intersection(*walls, *others)
    faces = np.vstack([rows, equations, -equations, -axes, axes, -np.diff(axes, axis=0)])
    bounds = np.r_[limits, equations @ point, -equations @ point, [0] * d, [0.5] * d, [0] * (d - 1)]
    y = members.project(x)
    assert_optimal(faces, bounds, x, y)
    assert_near(members.to(dtype).project(x.to(dtype)), y, 1e-5)
