"""Free flight within a set, mirrored at each wall (Neal 2011, section 5.1).

It keeps volume and |v|, and runs backwards when v is negated, so a Metropolis test after it is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.geometry import Geometry, Wall
from ._metric import Dense, Diagonal, Metric

# The way back has as many bounces, so rejecting a longer flight leaves the chain exact.
MOST_BOUNCES = 400
_LARGEST_TABLE = 2**22  # entries in the table of products of the walls' normals
_TINY = 1e-300


class Landing(NamedTuple):
    position: Tensor  # `[chains, d]`
    velocity: Tensor  # `[chains, k]`
    bounces: Tensor  # `[chains]`: those taken one after another; infinite for a flight that did not end


Flight = Callable[[Tensor, Tensor, Tensor], Landing]  # of positions, velocities and times `[chains, 1]`


def make_flight(geometry: Geometry, metric: Metric) -> Flight:
    """Return the quickest flight that fits the set and the metric."""
    folded = geometry.bounded & geometry.separate & isinstance(metric, Diagonal)
    walls = geometry.walls_with_bounds(geometry.bounded & ~folded)
    if (
        walls
        and isinstance(metric, Dense)
        and geometry.is_linear
        and geometry.face_count**2 <= _LARGEST_TABLE
    ):
        return _PolytopeFlight(geometry, metric)
    lower, upper = geometry.lower.where(folded, -torch.inf), geometry.upper.where(folded, torch.inf)
    folds = bool(folded.any())

    def fly(x: Tensor, v: Tensor, time: Tensor) -> Landing:
        if walls:
            landing = _between_walls(walls, metric, x, v, time.squeeze(-1))
        else:
            landing = Landing(x.addcmul(metric.push(v), time), v, x.new_zeros(len(x)))
        return _fold(landing, lower, upper) if folds else landing

    return fly


def _fold(landing: Landing, lower: Tensor, upper: Tensor) -> Landing:
    """Under a diagonal metric, entries with only their own bounds bounce on their own, and so all at once."""
    x, v, bounces = landing
    for _ in range(MOST_BOUNCES):
        excess = x - x.clamp(lower, upper)
        crossed = excess.sign().abs_()
        if not crossed.sum():
            break
        x, v, bounces = x.add(excess, alpha=-2), v.addcmul(v, crossed, value=-2), bounces + crossed.amax(-1)
    else:
        bounces = bounces.masked_fill(bounces >= MOST_BOUNCES, torch.inf)
    return Landing(x, v, bounces)


def _between_walls(walls: list[Wall], metric: Metric, x: Tensor, v: Tensor, left: Tensor) -> Landing:
    """Ask each wall when the ray leaves, go to the first, and go on with the chains that met one."""
    landing = Landing(x.clone(), v.clone(), torch.full_like(left, torch.inf))
    rows = torch.arange(len(x), device=x.device)
    for count in range(MOST_BOUNCES):
        direction, time, normal = metric.push(v), left, None
        for wall in walls:
            exit_time, outward = wall.exit(x, direction, time)
            normal = outward if normal is None else outward.where((exit_time < time).unsqueeze(-1), normal)
            time = time.minimum(exit_time)
            if len(walls) > 1:  # the next wall must get a horizon, even where this one failed
                left, time = left + 0 * time, time.nan_to_num(0.0)
        x, left = x.addcmul(direction, time.unsqueeze(-1)), left - time
        landing.position.index_copy_(0, rows, x)
        landing.velocity.index_copy_(0, rows, v)
        landing.bounces.index_copy_(0, rows, torch.full_like(left, count).where(left == 0, torch.inf))
        going = (left > 0).nonzero().squeeze(-1)
        if not len(going):
            break
        assert normal is not None
        rows, x, v, left, normal = (t.index_select(0, going) for t in (rows, x, v, left, normal))
        normal = metric.pull(normal)
        v = v.addcmul(normal, (v * normal).sum(-1, True) / (normal * normal).sum(-1, True), value=-2)
        left = left + 0 * v.sum(-1)
        v, left = v.nan_to_num(0.0), left.where(left > 0, torch.nan)
    return landing


class _PolytopeFlight:
    """Flight among flat walls that tracks the distance to each, and its rate of change.

    A bounce then needs one row of a table, and no matrix product (Chalkis et al. 2023, the accelerated
    billiard walk).
    """

    def __init__(self, geometry: Geometry, metric: Dense) -> None:
        A, b = geometry.halfspaces()
        normals = metric.pull(A)
        lengths = torch.linalg.vector_norm(normals, dim=-1, keepdim=True)
        kept = lengths.squeeze(-1) > 0
        self.A, self.b, self.normals = (
            (A / lengths)[kept],
            (b / lengths.squeeze(-1))[kept],
            (normals / lengths)[kept],
        )
        self.metric, self.products = metric, self.normals @ self.normals.T

    def __call__(self, x: Tensor, v: Tensor, time: Tensor) -> Landing:
        slack = torch.addmm(self.b, x, self.A.T, alpha=-1)
        # A wall that is further away than the whole path is long cannot be met.
        path = torch.linalg.vector_norm(v, dim=-1, keepdim=True) * time
        near = ((slack - path).amin(0) <= 0).nonzero().squeeze(-1)
        m, bounces = len(near), torch.zeros_like(time)
        if not m:
            return Landing(x.addcmul(self.metric.push(v), time), v, bounces.squeeze(-1))
        normals = self.normals.index_select(0, near)
        table = torch.cat([-self.products.index_select(0, near).index_select(1, near), normals], 1)
        # Each row holds the slacks and then z, or the rates of change of both.
        place = torch.cat([slack.index_select(1, near), torch.zeros_like(v)], 1)
        rates, left = torch.cat([-v @ normals.T, v], 1), time.clone()
        slack, closing = place[:, :m], rates[:, :m]
        for _ in range(MOST_BOUNCES):
            rate, wall = (closing / slack.clamp_(min=_TINY)).min(-1, keepdim=True)
            step = torch.minimum(left, rate.clamp_(max=-_TINY).reciprocal_().neg_())
            place.addcmul_(rates, step)
            hit = left.sub_(step).sign()
            if not hit.any():
                break
            rates.addcmul_(table.index_select(0, wall.view(-1)), rates.gather(1, wall).mul_(hit), value=2)
            bounces += hit
        bounces = bounces.masked_fill_(left != 0, torch.inf).squeeze(-1)
        return Landing(torch.addmm(x, place[:, m:], self.metric.factor), rates[:, m:], bounces)
