"""The reflecting wall: a step that has left the set is mirrored back, and the velocity with it."""

from typing import Any

import torch
from torch import Tensor

from .._group import Group
from ._base import Move, Wall, ratio, supporting_plane

# A point deep in a sharp corner may need more. It is then projected, which is right to a lower order.
_MOST_MIRRORS = 8
_MOST_PLANES = 4  # in a metric, where each costs two rotations
# That projection biases the draws. So the step adapts until it moves a chain by over a tenth of its step, in
# the metric, at one step in fifty (Robbins-Monro).
_TOLERATED_LEFT_OVER = 0.1
_TARGET_RATE = 0.02


class Mirror(Wall):
    """In a metric, a step is mirrored at one supporting plane at a time."""

    def leave(self, x: Tensor, p: Tensor, root: Tensor) -> Move:
        metric = self.metric
        group = self.group
        if metric.is_diagonal:
            mirrored: Any = metric.constraint().mirror_step(x, x, p)  # a box's does not read the start
            return Move(*mirrored)

        project = metric.constraint().project
        nearest = project(x)
        best = nearest  # the projection of the image that has come closest to the set
        gap = x - nearest
        least_distance = group.length(gap)
        for _ in range(_MOST_PLANES):
            if x.is_cpu and not least_distance.any():
                break
            normal, depth, squared_length = supporting_plane(metric, x, x - nearest, root)
            (p_dot_normal,) = metric.rotated_dots((p, normal))
            # x moves against p, so p points outward where p . n < 0. Only then is it reflected.
            along_normal = ratio(p_dot_normal, squared_length, p).clamp_(max=0)
            p = p.addcmul_(normal, along_normal, value=-2)
            x = x - metric.tangent(metric.rotate_back(normal.mul_(root))) * (2 * depth)
            nearest = project(x)
            distance = group.length(x - nearest)
            is_closer = distance <= least_distance
            best = nearest.where(is_closer, best)
            gap = (x - nearest).where(is_closer, gap)
            least_distance = distance.minimum(least_distance)
        left_over = metric.rotate(metric.tangent(gap)) / root
        left_over_squared, step_squared = metric.rotated_dots((left_over, left_over), (p, p))
        is_biased = left_over_squared > _TOLERATED_LEFT_OVER**2 * step_squared
        return Move(best, p, _TARGET_RATE - is_biased.to(p.dtype))


def reflect(group: Group, x: Tensor, velocity: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return the point and the velocity, `[chains, d]`, after a step from the group's values to x."""
    start = group.values()
    mirrored = group.local_constraint().mirror_step(start, x, velocity)
    if mirrored is None:
        return _mirror_by_projection(group, start, x, velocity)
    x, velocity = mirrored
    return group.project(x), velocity


def _mirror_by_projection(
    group: Group, start: Tensor, x: Tensor, velocity: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Apply x -> 2 project(x) - x until x is inside, or off the set only across an equality."""
    eps = torch.finfo(x.dtype).eps
    size = group.length(x)
    length = group.length(x - start)
    # A finite difference whose rounding matches its chance of meeting another wall.
    probe = (eps * (size + length) * length).sqrt().minimum(length / 2)
    nearest = group.project(x)
    active = (x != nearest).any(-1, keepdim=True)
    for count in range(_MOST_MIRRORS):
        if not x.is_meta and not active.any():
            break
        image = torch.where(active, 2 * nearest - x, x)
        inner = group.project(image)
        is_moved = group.length(inner - nearest) > 16 * eps * size
        if velocity is not None:
            turns = active & is_moved if count else active  # an equality turns the velocity once only
            velocity = torch.where(turns, _mirrored(group, x, nearest, velocity, probe), velocity)
        x = image
        nearest = inner
        active = active & is_moved & (image != inner).any(-1, keepdim=True)
    return nearest, velocity


def _mirrored(group: Group, x: Tensor, nearest: Tensor, velocity: Tensor, probe: Tensor) -> Tensor:
    """Return the derivative of 2 P(x) - x along the velocity. It mirrors at each wall that x is beyond."""
    speed = group.length(velocity)
    time = (probe / speed).nan_to_num(0, 0).to(x)
    ahead = x.addcmul(velocity, time)
    turned = velocity - 2 * ((ahead - group.project(ahead)) - (x - nearest)) / time
    factor = (speed / group.length(turned)).to(x)
    return torch.where(factor.isfinite(), turned * factor, velocity)
