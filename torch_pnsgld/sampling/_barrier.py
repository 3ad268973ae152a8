"""A centre and a first metric for a large polytope, whose shape the chains would take too long to find.

Both come from the barrier -sum log(slack): its minimum, the analytic centre, and its Hessian, whose inverse
is Dikin's ellipsoid.
"""

import torch
from torch import Tensor

from .._linalg import identity_like
from ..constraints.geometry import Geometry
from ._flight import distinct_faces
from ._metric import Dense, Diagonal

_LARGE = 300  # entries, from which a projection is slow
_LARGEST = 3000  # dimensions of a dense metric
_NEWTON_STEPS = 100
_CONVERGED = 0.1  # Newton's decrement
_REACH = 1e3  # an unbounded set counts as this many times wider than its interior point is long


def is_large_polytope(geometry: Geometry) -> bool:
    """Say whether it is large, and written with so many rows that a dense metric costs little more."""
    rows = sum(len(e.A) for e in geometry.equalities) + sum(len(c.wall.A) for c in geometry.flat_walls)
    is_large = int((~geometry.separate).sum()) > _LARGE
    return geometry.is_linear and is_large and geometry.dimension <= min(2 * rows, _LARGEST)


def analytic_center(geometry: Geometry) -> Tensor:
    """Return the point `[d]` that is furthest from all the faces, by Newton's method."""
    metric = _box_metric(geometry, torch.full_like(geometry.interior, torch.inf))
    faces, normals = distinct_faces(geometry, metric)
    slack = faces.slack(geometry.interior[None])[0]
    z = normals.new_zeros(metric.size)
    lengths = 2.0 ** -torch.arange(-4, 30, dtype=z.dtype, device="cpu").unsqueeze(-1)
    for _ in range(_NEWTON_STEPS):
        gradient = z + slack.reciprocal() @ normals
        step = -torch.cholesky_solve(gradient[:, None], _hessian_root(normals, slack), upper=True)[:, 0]
        if -gradient @ step < _CONVERGED**2:
            break
        slacks = slack - lengths * (normals @ step)
        points = z + lengths * step
        barriers = points.square().sum(-1) / 2 - slacks.log().sum(-1)
        best = barriers.nan_to_num(torch.inf).argmin()
        slack = slacks[best]
        z = points[best]
    return geometry.onto_hull(geometry.interior + metric.push(z[None]))[0]


def dikin_metric(geometry: Geometry, x: Tensor, scale: Tensor) -> Dense:
    """Return the metric of the barrier at x `[d]`, with no entry wider than `scale`."""
    metric = _box_metric(geometry, scale)
    faces, normals = distinct_faces(geometry, metric)
    root = _hessian_root(normals, faces.slack(x[None])[0])
    factor = torch.linalg.solve_triangular(root.T, metric.factor, upper=False)
    return Dense(factor, metric.inverse @ root.T)


def _box_metric(geometry: Geometry, scale: Tensor) -> Dense:
    reach = _REACH * (1 + geometry.interior.abs().max())
    return Diagonal(scale.minimum(geometry.upper - geometry.lower).minimum(reach), geometry).dense()


def _hessian_root(normals: Tensor, slack: Tensor) -> Tensor:
    """Return the triangular R with R' R the Hessian of the barrier plus |z|^2 / 2."""
    return torch.linalg.qr(torch.cat([normals / slack[:, None], identity_like(normals)]), mode="r")[1]
