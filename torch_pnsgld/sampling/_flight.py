"""Free flight within a set, mirrored at each wall (Neal 2011, section 5.1).

It keeps volume and |v|, and runs backwards when v is negated, so a Metropolis test after it is exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.geometry import Geometry, Halfspaces
from ._metric import Dense, Diagonal, LowRank, Metric

# The way back has as many bounces, so rejecting a longer flight leaves the chain exact.
_MOST_BOUNCES = 400
_MOST_IN_EACH_DIMENSION = 4
_LARGEST_TABLE = 2**25  # entries in the table of products of the walls' normals
_PARALLEL = 1e-9  # the difference up to which two unit normals are one


class Landing(NamedTuple):
    position: Tensor  # `[chains, d]`
    velocity: Tensor  # `[chains, k]`
    bounces: Tensor  # `[chains]`: those taken one after another; infinite for a flight that did not end


def make_flight(geometry: Geometry, metric: Metric, unrolled: int | None) -> "_WallFlight | _PolytopeFlight":
    """Return the quickest flight that fits, a function of positions, velocities and times `[chains, 1]`."""
    if isinstance(metric, Dense) and geometry.is_linear and geometry.face_count and unrolled is None:
        faces, normals = distinct_faces(geometry, metric)
        if len(normals) ** 2 <= _LARGEST_TABLE:
            return _PolytopeFlight(faces, normals, metric)
    return _WallFlight(geometry, metric, unrolled)


def distinct_faces(geometry: Geometry, metric: Dense) -> tuple[Halfspaces, Tensor]:
    """Return the faces, scaled to unit normals in the metric's coordinates, and those normals.

    Of the faces that are parallel within the hull, only the nearest is kept.
    """
    A, b = geometry.halfspaces()
    normals = metric.pull(A)
    lengths = torch.linalg.vector_norm(normals, dim=-1)
    distances = (b - A @ geometry.interior) / lengths
    normals /= lengths.unsqueeze(-1)
    kept = distances.isfinite().nonzero().squeeze(-1)
    # Equal normals become neighbours when they are sorted along any generic direction.
    generic = torch.randn(metric.size, generator=torch.Generator().manual_seed(0), device="cpu").to(b)
    kept = kept[(normals @ generic)[kept].argsort()]
    differs = (normals[kept] - normals[kept.roll(1)]).abs().amax(-1) > _PARALLEL
    group = differs.cumsum(0)
    by_distance = distances[kept].argsort()
    order = by_distance[group[by_distance].argsort(stable=True)]  # by group, and within one by distance
    is_first_of_group = group.diff(prepend=group[:1] - 1) > 0
    kept = kept[order[is_first_of_group]].sort().values
    return Halfspaces(A[kept] / lengths[kept, None], b[kept] / lengths[kept]), normals[kept]


class _WallFlight:
    """Flight that asks each wall when the ray leaves, and goes to the first.

    Entries that have only their own bounds and their own scale bounce on their own, and so all at once.
    A flight in a box can be `unrolled` to a fixed number of bounces, and then reads no value.
    """

    def __init__(self, geometry: Geometry, metric: Metric, unrolled: int | None) -> None:
        folded = geometry.bounded & geometry.separate & isinstance(metric, Diagonal)
        if isinstance(metric, LowRank):
            folded &= ~metric.axes.any(-1)
        self.walls = geometry.walls_with_bounds(geometry.bounded & ~folded)
        self.folds = bool(folded.any())
        self.lower = geometry.lower.where(folded, -torch.inf)
        self.upper = geometry.upper.where(folded, torch.inf)
        self.metric = metric
        self.is_unrolled = unrolled is not None
        self.most_bounces = _MOST_BOUNCES if unrolled is None else unrolled

    def __call__(self, x: Tensor, v: Tensor, time: Tensor) -> Landing:
        if not self.walls:
            landing = Landing(x.addcmul(self.metric.push(v), time), v, x.new_zeros(len(x)))
        elif self.is_unrolled:
            landing = self._unrolled(x, v, time.squeeze(-1))
        else:
            landing = self._between_walls(x, v, time.squeeze(-1))
        return self._fold(*landing) if self.folds else landing

    def _fold(self, x: Tensor, v: Tensor, bounces: Tensor) -> Landing:
        """Reflect each entry that has passed its own bound, until none has."""
        for _ in range(self.most_bounces):
            excess = x - x.clamp(self.lower, self.upper)
            crossed = excess.sign().abs_()
            if not self.is_unrolled and not crossed.sum():
                break
            x = x.add(excess, alpha=-2)
            v = v.addcmul(v, crossed, value=-2)
            bounces = bounces + crossed.amax(-1)
        return Landing(x, v, bounces.masked_fill(bounces >= _MOST_BOUNCES, torch.inf))

    def _between_walls(self, x: Tensor, v: Tensor, left: Tensor) -> Landing:
        """After each bounce, it goes on with only the chains that met a wall."""
        landing = Landing(x.clone(), v.clone(), torch.full_like(left, torch.inf))
        rows = torch.arange(len(x), device=x.device)
        for count in range(self.most_bounces):
            direction = self.metric.push(v)
            time = left
            normal = None
            for wall in self.walls:
                exit_time, outward = wall.exit(x, direction, time)
                first = (exit_time < time).unsqueeze(-1)
                normal = outward if normal is None else outward.where(first, normal)
                time = time.minimum(exit_time)
                if len(self.walls) > 1:  # the next wall must get a horizon, even where this one failed
                    left = left + 0 * time  # a NaN marks the flight as failed
                    time = time.nan_to_num(0.0)
            x = x.addcmul(direction, time.unsqueeze(-1))
            left = left - time
            landing.position.index_copy_(0, rows, x)
            landing.velocity.index_copy_(0, rows, v)
            landing.bounces.index_copy_(0, rows, torch.full_like(left, count).where(left == 0, torch.inf))
            going = (left > 0).nonzero().squeeze(-1)
            if not len(going):
                break
            assert normal is not None
            rows, x, v, left, normal = (t.index_select(0, going) for t in (rows, x, v, left, normal))
            v = self._mirrored(v, normal)
            left = left + 0 * v.sum(-1)  # likewise for a normal that was not found
            v = v.nan_to_num(0.0)
            left = left.where(left > 0, torch.nan)
        return landing

    def _unrolled(self, x: Tensor, v: Tensor, left: Tensor) -> Landing:
        (bounds,) = self.walls
        bounces = torch.zeros_like(left)
        for _ in range(self.most_bounces + 1):
            direction = self.metric.push(v)
            time, normal = bounds.exit(x, direction, left)
            time = time.minimum(left)
            x = x.addcmul(direction, time.unsqueeze(-1))
            left = left - time
            v = self._mirrored(v, normal).where((left > 0).unsqueeze(-1), v)
            bounces = bounces + left.sign()
        return Landing(x, v, bounces.where(left == 0, torch.inf))

    def _mirrored(self, v: Tensor, normal: Tensor) -> Tensor:
        """Return v - 2 n (v . n) / (n . n), for the normal n in the metric's coordinates."""
        normal = self.metric.pull(normal)
        normal = normal / normal.abs().amax(-1, keepdim=True)  # or its square may overflow
        across = (v * normal).sum(-1, keepdim=True) / (normal * normal).sum(-1, keepdim=True)
        return v.addcmul(normal, across, value=-2)


class _PolytopeFlight:
    """Flight among flat walls that tracks the distance to each, and its rate of change.

    A bounce then needs one row of a table, and no matrix product (Chalkis et al. 2023, the accelerated
    billiard walk).
    """

    def __init__(self, faces: Halfspaces, normals: Tensor, metric: Dense) -> None:
        self.faces = faces
        self.normals = normals
        self.metric = metric
        self.table = torch.cat([-normals @ normals.T, normals], 1)
        self.most_bounces = max(_MOST_BOUNCES, _MOST_IN_EACH_DIMENSION * metric.size)

    def __call__(self, x: Tensor, v: Tensor, time: Tensor) -> Landing:
        slack = self.faces.slack(x)
        tiny = torch.finfo(x.dtype).tiny ** 0.9
        # A wall that is further away than the whole path is long cannot be met.
        path = torch.linalg.vector_norm(v, dim=-1, keepdim=True) * time
        near = ((slack - path).amin(0) <= 0).nonzero().squeeze(-1)
        m = len(near)
        bounces = torch.zeros_like(time)
        if not m:
            return Landing(x.addcmul(self.metric.push(v), time), v, bounces.squeeze(-1))
        normals = self.normals
        table = self.table
        if 2 * m < len(normals):  # or else cutting the table costs more than it saves
            normals = normals.index_select(0, near)
            slack = slack.index_select(1, near)
            table = torch.cat([table.index_select(0, near).index_select(1, near), normals], 1)
        m = len(normals)
        # Each row holds the slacks and then z, or the rates of change of both.
        place = torch.cat([slack, torch.zeros_like(v)], 1)
        rates = torch.cat([-v @ normals.T, v], 1)
        left = time.clone()
        slack = place[:, :m]
        closing = rates[:, :m]
        for _ in range(self.most_bounces):
            rate, wall = (closing / slack.clamp_(min=tiny)).min(-1, keepdim=True)
            step = torch.minimum(left, rate.clamp_(max=-tiny).reciprocal_().neg_())
            place.addcmul_(rates, step)
            hit = left.sub_(step).sign()
            if not hit.any():
                break
            closing_rate = rates.gather(1, wall).mul_(hit)
            rates.addcmul_(table.index_select(0, wall.view(-1)), closing_rate, value=2)  # the reflection
            bounces += hit
        bounces = bounces.masked_fill_(left != 0, torch.inf).squeeze(-1)
        return Landing(torch.addmm(x, place[:, m:], self.metric.factor), rates[:, m:], bounces)
