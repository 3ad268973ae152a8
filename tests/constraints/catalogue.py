"""One example of each set, and some untidy ones, with the same set written for CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_pnsgld import constraints as c


class Case(NamedTuple):
    d: int
    make: Callable  # takes a factor by which the set is scaled about the origin
    conditions: Callable  # takes a CVXPY variable
    reads_values: bool = False


class UsersSlab(c.Constraint):
    """|direction . x| <= width, with a matrix product that refuses mixed dtypes."""

    def __init__(self, direction, width):
        super().__init__()
        self.register_buffer("direction", torch.tensor(direction / np.linalg.norm(direction)))
        self.width = width

    def project(self, x):
        height = (x @ self.direction).unsqueeze(-1)
        return (
            x
            - (height - height.clamp(-self.width, self.width))
            * self.direction
            / self.direction.square().sum()
        )


class UsersOrthant(c.Constraint):
    def project(self, x):
        return torch.from_numpy(np.maximum(x.cpu().numpy(), 0)).to(x.device)


_rng = np.random.default_rng(0)
A, CENTER, ROOT = _rng.normal(size=(14, 6)), _rng.normal(size=6), _rng.normal(size=(6, 6))
B = A @ CENTER + _rng.random(14)
SCALES = np.array([1e6, 1, 1e-6, 1, 1e3, 1, 1])
REDUNDANT = np.vstack([A[:3], A[:2], A[0] - 2 * A[2], 0 * A[0]]) * SCALES[:, None]
FLAT = np.vstack([-np.eye(6), np.ones(6), -np.ones(6), A[0], A[1], -A[0] - A[1]])
FLAT_LIMITS = np.r_[np.zeros(6), FLAT[6:].sum(1) / 6]
PYRAMID = np.c_[A[:, :5], np.ones(14)]  # 14 faces meet at the origin


def matrix(v, *shape):
    return cp.reshape(v, shape, order="C")


def semidefinite(m):
    return [m == m.T, m >> 0]


def _log_sum_exp(s):
    rows, limits = torch.tensor(A / s, dtype=torch.float32), torch.tensor(B)
    return c.Sublevel(lambda x: (x @ rows.to(x.device).T - limits.to(x)).logsumexp(-1), 3.0)


CASES = {
    "box": Case(6, lambda s: c.Box(s * (CENTER - 1), s * 3), lambda v: [v >= CENTER - 1, v <= 3]),
    "l2": Case(6, lambda s: c.L2Ball(s * 1.3, s * CENTER), lambda v: [cp.norm(v - CENTER) <= 1.3]),
    "l1": Case(6, lambda s: c.L1Ball(s * 2.1), lambda v: [cp.norm1(v) <= 2.1]),
    "shifted_l1": Case(6, lambda s: c.L1Ball(s * 0.7, s * CENTER), lambda v: [cp.norm1(v - CENTER) <= 0.7]),
    "simplex": Case(6, lambda s: c.Simplex(s * 0.3), lambda v: [v >= 0, cp.sum(v) == 0.3]),
    "halfspace": Case(6, lambda s: c.Halfspace(A[0] * 1e6, -s * 1e6), lambda v: [A[0] @ v <= -1]),
    "affine": Case(6, lambda s: c.Affine(A[:2], s * B[:2]), lambda v: [A[:2] @ v == B[:2]]),
    "subspace": Case(6, lambda s: c.Affine(A[:5], 0), lambda v: [A[:5] @ v == 0]),
    "redundant_affine": Case(
        6, lambda s: c.Affine(REDUNDANT, s * REDUNDANT @ CENTER), lambda v: [A[:3] @ v == A[:3] @ CENTER]
    ),
    "polytope": Case(6, lambda s: c.Polytope(A, s * B), lambda v: [A @ v <= B], True),
    "unbounded_polytope": Case(
        6,
        lambda s: c.Polytope(REDUNDANT, s * REDUNDANT @ CENTER),
        lambda v: [REDUNDANT / SCALES[:, None] @ (v - CENTER) <= 0],
        True,
    ),
    "flat_polytope": Case(
        6, lambda s: c.Polytope(FLAT, s * FLAT_LIMITS), lambda v: [FLAT @ v <= FLAT_LIMITS], True
    ),
    "cone": Case(6, lambda s: c.Polytope(PYRAMID, 0), lambda v: [PYRAMID @ v <= 0], True),
    "ellipsoid": Case(
        6,
        lambda s: c.Ellipsoid(ROOT.T @ ROOT / s**2, s * CENTER),
        lambda v: [cp.norm(ROOT @ (v - CENTER)) <= 1],
    ),
    "cylinder": Case(
        3,
        lambda s: c.Ellipsoid(np.diag([4.0, 0, 0.5]) / s**2),
        lambda v: [4 * v[0] ** 2 + v[2] ** 2 / 2 <= 1],
    ),
    "monotone": Case(7, lambda s: c.Monotone(), lambda v: [cp.diff(v) >= 0]),
    "long_monotone": Case(200, lambda s: c.Monotone(), lambda v: [cp.diff(v) >= 0]),
    "spectral": Case(
        6, lambda s: c.SpectralBall(s * 1.1, (3, 2)), lambda v: [cp.sigma_max(matrix(v, 3, 2)) <= 1.1]
    ),
    "nuclear": Case(
        12, lambda s: c.NuclearBall(s * 2.2, (3, 2, 2)), lambda v: [cp.normNuc(matrix(v, 3, 4)) <= 2.2]
    ),
    "semidefinite": Case(9, lambda s: c.PositiveSemidefinite(3), lambda v: semidefinite(matrix(v, 3, 3))),
    "sublevel": Case(
        6,
        lambda s: c.Sublevel(lambda x: (x / s - 1).pow(4).sum(-1), 2.0),
        lambda v: [cp.norm(v - 1, 4) <= 2**0.25],
        True,
    ),
    "regularised": Case(
        3,
        lambda s: c.Sublevel(lambda x: x.sum(-1) / s, 1.0, alpha=0.5 / s**2),
        lambda v: [cp.sum(v) + cp.sum_squares(v) / 4 <= 1],
        True,
    ),
    "log_sum_exp": Case(6, _log_sum_exp, lambda v: [cp.log_sum_exp(A @ v - B) <= 3], True),
    "rows": Case(6, lambda s: c.Rows(c.Simplex(s), 3), lambda v: [v >= 0, cp.sum(matrix(v, 2, 3), 1) == 1]),
    "product": Case(
        9,
        lambda s: c.Product((c.Monotone(), 3), (None, 2), (c.Rows(c.L2Ball(s), 2), 4)),
        lambda v: [cp.diff(v[:3]) >= 0, cp.norm(v[5:7]) <= 1, cp.norm(v[7:]) <= 1],
    ),
    "capped_simplex": Case(
        6,
        lambda s: c.Intersection(c.Simplex(s), c.Box(upper=s * 0.3)),
        lambda v: [v >= 0, v <= 0.3, cp.sum(v) == 1],
        True,
    ),
    "nested_intersection": Case(
        6,
        lambda s: c.Intersection(c.Intersection(c.L1Ball(s * 2), c.L2Ball(s)), c.Halfspace(A[0], -s * 0.2)),
        lambda v: [cp.norm1(v) <= 2, cp.norm(v) <= 1, A[0] @ v <= -0.2],
        True,
    ),
    "correlations": Case(
        9,
        lambda s: c.Intersection(c.PositiveSemidefinite(3), c.Affine(np.eye(9)[::4], s)),
        lambda v: [*semidefinite(matrix(v, 3, 3)), v[::4] == 1],
        True,
    ),
    "users_intersection": Case(
        6,
        lambda s: c.Intersection(UsersOrthant(), UsersSlab(A[0], s * 0.1), c.L2Ball(s * 2)),
        lambda v: [v >= 0, cp.abs(A[0] @ v) <= 0.1 * np.linalg.norm(A[0]), cp.norm(v) <= 2],
        True,
    ),
}

# Their solvers are the costliest, and other cases keep their classes among the quick tests.
MARKS = dict.fromkeys(["log_sum_exp", "nested_intersection", "correlations"], pytest.mark.slow)
every_case = pytest.mark.parametrize(
    "case", [pytest.param(case, id=name, marks=MARKS.get(name, ())) for name, case in CASES.items()]
)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])


def by_cvxpy(conditions, x):
    v = cp.Variable(len(x))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(v) / 2 - x.double().numpy() @ v), conditions(v))
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.from_numpy(v.value)


NOT_SETS = {"BallForm", "BoxForm", "Constraint", "SmoothMap"}  # the other public names
