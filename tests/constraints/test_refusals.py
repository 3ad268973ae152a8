"""Empty sets, wrong sizes and wrong types get an error that says what is wrong."""

import math

import numpy as np
import pytest
import torch

from torch_pnsgld import PNSGLD
from torch_pnsgld import constraints as c
from torch_pnsgld.constraints.solvers._active_set import nearest_in_halfspaces


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: c.Box(1, 0), "empty"),
        (lambda: c.L2Ball(0), "radius"),
        (lambda: c.L1Ball(-1), "radius"),
        (lambda: c.Simplex(0), "total"),
        (lambda: c.Halfspace([0, 0], 1), "a is zero"),
        (lambda: c.Halfspace([1, 0], [1, 2]), "b must be a real number"),
        (lambda: c.Affine([[1, 1], [2e6, 2e6]], [1, 2.001e6]), "empty"),
        (lambda: c.Affine([[0, 0]], 1), "empty"),
        (lambda: c.Affine([[1, math.nan]], 1), "finite"),
        (lambda: c.Polytope([[1, 0], [-1e6, 0]], [1, -1e6 - 0.01]), "empty"),
        (lambda: c.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, -1e-9]), "empty"),
        (lambda: c.Polytope([[0, 0], [1, 0]], [-1, 1]), "empty"),
        (lambda: c.Polytope([[1, 0]], -math.inf), "empty"),
        (lambda: c.Polytope(np.eye(2), [1, 2, 3]), "2 rows, but b has length 3"),
        (lambda: c.Polytope(np.zeros((0, 2)), []), "at least one row"),
        (lambda: c.Ellipsoid([[1, 0], [0, -1]]), "positive semidefinite"),
        (lambda: c.Ellipsoid([[1, 1], [0, 1]]), "symmetric"),
        (lambda: c.Ellipsoid(np.ones((2, 3))), "square"),
        (lambda: c.Ellipsoid(np.eye(2), [0, 0, 0]), "center has length 3"),
        (lambda: c.SpectralBall(1, (4,)), "rows, columns"),
        (lambda: c.NuclearBall(1, (4, 0)), "at least 1"),
        (lambda: c.PositiveSemidefinite(2.0), "integer"),
        (lambda: c.Rows(c.L2Ball, 2), "Constraint object"),
        (lambda: c.Rows(c.Box([0, 0, 0]), 2), "length 3"),
        (lambda: c.Product(c.Simplex(), 3), "pairs"),
        (lambda: c.Product((c.PositiveSemidefinite(2), 3)), "4 entries"),
        (lambda: c.Intersection(), "at least one"),
        (lambda: c.Intersection([c.Simplex()]), "Unpack"),
        (lambda: c.Sublevel(1.0, 1.0), "function"),
        (lambda: c.Sublevel(torch.sum, 1.0, alpha=-1), "alpha"),
    ],
)
def test_refused_when_built(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "constraint",
    [
        c.L1Ball(1, [0, 0]),
        c.Halfspace([1, 1], 0),
        c.Affine([1, 1], 0),
        c.Polytope(np.eye(2), 1),
        c.Ellipsoid(np.eye(2)),
        c.SpectralBall(1, (2, 2)),
        c.NuclearBall(1, (2, 2)),
        c.PositiveSemidefinite(2),
        c.Rows(c.Simplex(), 2),
        c.Product((None, 1), (c.Simplex(), 3)),
        c.Intersection(c.Simplex(), c.Box([0, 0])),
    ],
    ids=lambda constraint: type(constraint).__name__,
)
def test_a_wrong_size_is_refused_by_the_sampler_and_by_project(constraint):
    with pytest.raises(ValueError, match="has 5"):
        PNSGLD([torch.zeros(5, requires_grad=True)], lr=0.1, num_data=1, constraint=constraint)
    with pytest.raises(ValueError, match="has 5"):
        constraint.project(torch.zeros(5))


@pytest.mark.parametrize(
    ("constraint", "d", "message"),
    [
        (c.Intersection(c.L2Ball(1), c.L2Ball(1, [2.001, 0])), 2, "empty"),
        (c.Intersection(c.Halfspace([1, 2, 3], 0), c.Halfspace([-1, -2, -3], -1)), 3, "empty"),
        (c.Intersection(c.Simplex(), c.Box(upper=0.003)), 250, "empty"),
        pytest.param(c.Intersection(c.L2Ball(1), c.Box(lower=0.1)), 2000, "empty", marks=pytest.mark.slow),
        (c.Sublevel(lambda x: x.square().sum(-1) + 2, 1), 2, "empty"),
        (c.Sublevel(lambda x: x.square().sum(), 1), 2, "last axis"),
        (c.Sublevel(lambda x: x.detach().square().sum(-1), 1), 2, "no gradient"),
    ],
)
def test_refused_at_the_first_projection(constraint, d, message):
    with pytest.raises(ValueError, match=message):
        constraint.project(torch.randn(1, d))


def test_solvers_raise_instead_of_returning_a_wrong_point(monkeypatch):
    polytope, x = c.Polytope(torch.randn(20, 4), 1.0), torch.full((4,), 50.0)
    monkeypatch.setattr("torch_pnsgld.constraints.solvers._polytope._FACES_PER_ENTRY", 0)
    monkeypatch.setattr(
        "torch_pnsgld.constraints.solvers._polytope.nearest_in_halfspaces",
        lambda x, oracle, steps: nearest_in_halfspaces(x, oracle, 1),
    )
    for name in ("_TANGENT_STEPS", "_NEWTON_STEPS", "_CUTS"):
        monkeypatch.setattr(f"torch_pnsgld.constraints.solvers._sublevel.{name}", 1)
    for constraint in (polytope, c.Sublevel(lambda x: x.pow(4).cumsum(-1).sum(-1), 1.0)):
        with pytest.raises(RuntimeError, match="did not converge"):
            constraint.project(x)


def test_points_must_be_floating_point_tensors():
    for x in ([1.0, 2.0], torch.tensor([1, 2])):
        with pytest.raises(TypeError, match="floating-point tensor"):
            c.Simplex().project(x)


def test_lists_arrays_and_tensors_give_the_same_set_and_are_copied():
    rows, x = np.array([[1.0, 2.0], [0.0, 1.0], [5.0, 5.0]]), torch.tensor([4.0, 5.0])
    sets = [c.Polytope(A, [1, 0, math.inf]) for A in (rows.tolist(), rows, torch.from_numpy(rows))]
    rows *= -1
    for polytope in sets:
        torch.testing.assert_close(polytope.project(x), torch.tensor([1.4, -0.2]))
