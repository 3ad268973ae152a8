"""The nearest point of an intersection, from its members' projections alone.

Splitting is quick where the members cross at a fair angle, in any dimension. It crawls where they barely
overlap. There tangent planes serve for smooth walls, and a long run of splitting for edges and corners.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._builtin import dot, eps, indices, length
from .._promote import Operator
from ._active_set import Outcome, nearest_in_halfspaces

_SHORT_RUN = 400  # steps of splitting, at first
_LONG_RUN = 10_000  # and as the last resort
_MEMORY = 10  # steps that Anderson acceleration mixes
_FIRST_PERIOD = 15  # steps between changes of the splitting's weight
_LONGEST_PERIOD = 100
_TANGENT_STEPS = 400
_PATIENCE = 60  # tangent steps that may come no nearer to the members
_CUTS = 200  # cutting planes, spent on proving that the members do not meet
_AVERAGES = 500  # averaged projections, spent on the same
# Two parallel walls, tilted by rounding, meet this many times further away than anything of interest.
_HORIZON = 1e10


class Members(NamedTuple):
    """The projections of the members. Their walls move out by `margin` |y|, so that touching ones overlap."""

    projections: Sequence[Operator]
    margin: float

    def project(self, points: Tensor) -> Tensor:
        """Project each of the points `[n, k, d]` onto its own member."""
        return torch.stack([p(points[:, i].contiguous()) for i, p in enumerate(self.projections)], 1)

    def nearest(self, y: Tensor) -> Tensor:
        """Project onto every member, `[n, d] -> [n, k, d]`."""
        return torch.stack([project(y) for project in self.projections], 1)

    def room(self, y: Tensor, scale: Tensor) -> Tensor:
        return self.margin * length(y).minimum(scale)

    def tolerance(self, y: Tensor, scale: Tensor) -> Tensor:
        """Return the distance from a member at which y counts as inside."""
        return self.room(y, scale) + eps(y) ** 0.8 * length(y) + eps(y) ** 1.5 * scale


def nearest_in_members(members: Members, x: Tensor, start: Tensor, dtype: torch.dtype) -> Outcome:
    """Project points `[n, d]` from a guess `start`. Each method gets those that the last left unsolved."""
    for project in members.projections:
        start = project(start)
    scale = length(x) + length(start)
    tolerance = max(eps(x) ** 0.75, torch.finfo(dtype).eps / 8)
    outcome = by_splitting(members, x, start, tolerance, _SHORT_RUN)
    near = outcome.points.clone()
    hard = indices(~outcome.solved)
    if len(hard):
        outcome.update(hard, by_tangent_planes(members, x[hard], near[hard], scale[hard]))
    hard = indices(~outcome.solved)
    if len(hard):
        y = near[hard]
        size = scale[hard]
        if _cuts_contradict(members, y, size) or _averages_stall(members, y, size):
            return outcome._replace(contradictory=~outcome.solved)
        outcome.update(hard, by_splitting(members, x[hard], y, tolerance, _LONG_RUN))
    return outcome._replace(contradictory=(length(outcome.points) > _HORIZON * scale).squeeze(-1))


def by_splitting(members: Members, x: Tensor, start: Tensor, tolerance: float, steps: int) -> Outcome:
    """Run Douglas-Rachford splitting with Anderson acceleration, from a point `start` near the members.

    It stops when the members' points p_i agree. Then x - y is a sum of normals at the p_i, so y is the exact
    projection onto the members, each moved by no more than they disagree.
    """
    n, d = x.shape
    k = len(members.projections)
    outcome = Outcome.at(x)
    rows = torch.arange(n, device=x.device)
    weight = (length(x - start) / length(start)).nan_to_num(1.0, 1.0).clamp(min=1)
    trial = (start + (x - start) / (k * weight)).repeat(1, k)
    point = trial
    residual = torch.full_like(trial, math.inf)
    moves, changes = x.new_zeros(2, n, _MEMORY, k * d)
    plain = torch.ones_like(weight, dtype=torch.bool)  # whether the trial is a step with no extrapolation
    age = 0
    period = _FIRST_PERIOD
    for step in range(steps):
        w = trial.view(-1, k, d)
        p = members.project(w)
        y = (x + weight * (2 * p - w).sum(1)) / (1 + k * weight)
        trial_residual = (y.unsqueeze(1) - p).flatten(1)
        misfit = length(trial_residual)
        size = length(y)
        done = misfit <= tolerance * size + 8 * eps(x) * length(trial)
        done &= misfit * weight <= max(tolerance, eps(x) ** 0.65) * (size + length(x - y))

        # An extrapolation that made things worse is undone, and the history starts afresh.
        accepted = plain | (misfit <= length(residual))
        if age:
            slot = step % _MEMORY
            changes[:, slot] = trial_residual - residual
            moves[:, slot] = trial - point + changes[:, slot]
            undone = indices(~accepted)
            moves[undone] = 0.0
            changes[undone] = 0.0
        point = trial.where(accepted, point)
        residual = trial_residual.where(accepted, residual)
        trial = point + residual - _correction(moves, changes, residual)
        plain = ~accepted

        age += 1
        if age == period:
            age = 0
            period = min(period + 8, _LONGEST_PERIOD)
            factor = _rebalance(p, y, weight).where(accepted, 1.0)
            trial = (p + (w - p) / factor.unsqueeze(-1)).flatten(1).where(factor != 1, trial)
            weight = weight * factor
            plain = torch.ones_like(plain)
            moves = torch.zeros_like(moves)
            changes = torch.zeros_like(changes)

        if done.any() or step + 1 == steps:
            outcome.points[rows] = y
            outcome.solved[rows] = done.squeeze(-1)
            keep = indices(~done)
            if not len(keep):
                break
            state = (rows, x, weight, trial, point, residual, moves, changes, plain)
            rows, x, weight, trial, point, residual, moves, changes, plain = (t[keep] for t in state)
    return outcome


def _rebalance(p: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Return a factor for the weight: above 1 if the members disagree, and below if they drift together."""
    mean = p.mean(1)
    disagreement = length((p - mean.unsqueeze(1)).flatten(1))
    drift = length(y - mean) * math.sqrt(p.shape[1])
    ratio = (disagreement / drift).nan_to_num(1.0).clamp(1e-2, 1e2)
    ratio = ratio.where((ratio > 5) | (ratio < 0.2), 1.0).sqrt()
    return (weight * ratio).clamp(min=0.3) / weight


def _correction(moves: Tensor, changes: Tensor, residual: Tensor) -> Tensor:
    """Return the mix of earlier moves whose changes best cancel the residual."""
    gram = changes @ changes.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1e-10 * (diagonal + dot(residual, residual)) + torch.finfo(gram.dtype).tiny
    mix = torch.linalg.solve_ex(gram, changes @ residual.unsqueeze(-1)).result
    return (mix.mT @ moves).squeeze(1).nan_to_num(0.0, 0.0, 0.0)


def by_tangent_planes(members: Members, x: Tensor, y: Tensor, scale: Tensor) -> Outcome:
    """Step from y toward x within one tangent half-space of each member, as far as the curvature allows.

    It stops when y is in every member and is also the projection of x onto those half-spaces.
    """
    outcome = Outcome.at(x)
    rows = torch.arange(len(x), device=x.device)
    normals = _unit(y.unsqueeze(1) - members.nearest(y))
    previous = y
    least = torch.full_like(scale, math.inf)
    idle = torch.zeros_like(scale)
    for _ in range(_TANGENT_STEPS):
        probes = y.unsqueeze(1) + 0.01 * length(y).unsqueeze(1) * normals
        feet = members.project(probes)
        earlier = normals
        normals = _unit(probes - feet)
        offsets = dot(normals, feet) + members.room(y, scale).unsqueeze(1)
        whole_way = _onto_planes(x, normals, offsets)
        gap = length(y.unsqueeze(1) - members.nearest(y)).amax(1)
        inside = gap <= members.tolerance(y, scale)

        # The walls' curvature shows in how far the normals have turned since the last step.
        multipliers = (torch.linalg.pinv(normals.mT) @ (x - whole_way.points).unsqueeze(-1)).abs()
        push = multipliers.sum(1)
        size = length(y)
        distance = length(x - y)
        bending = (multipliers * length(normals - earlier)).sum(1) / length(y - previous)
        stiffness = 1 + bending.where(bending.isfinite(), push / size)
        # Rounding slides y along a thin wedge, and the curvature turns that into a tilt of the planes.
        noise = eps(x) * push * (1e3 + 8 * stiffness * size / distance)
        allowed = eps(x) ** 0.45 * (size + distance) + noise.minimum(1e-3 * distance)
        solved = (inside & (length(whole_way.points - y) <= allowed)).squeeze(-1) & whole_way.solved
        outcome.points[rows] = y
        outcome.solved[rows] = solved

        # A full step can bounce from side to side where the curvature depends on the direction.
        step = _onto_planes(y + (x - y) / (1.7 * stiffness), normals, offsets)
        previous = y
        y = step.points
        # At an edge it goes to and fro without coming nearer.
        idle = (idle + 1).masked_fill(inside | (gap < least / 2), 0.0)
        least = gap.where(idle == 0, least)
        keep = indices(~solved & ~step.contradictory & (idle < _PATIENCE).squeeze(-1))
        if not len(keep):
            break
        state = (rows, x, y, previous, scale, normals, least, idle)
        rows, x, y, previous, scale, normals, least, idle = (t[keep] for t in state)
    return outcome


def _onto_planes(x: Tensor, normals: Tensor, offsets: Tensor) -> Outcome:
    """Project each point onto its own half-spaces, `[n, k, d]` and `[n, k, 1]`."""

    def worst_plane(y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        excess, plane = (dot(normals[rows], y.unsqueeze(1)) - offsets[rows]).squeeze(-1).max(-1)
        return normals[rows, plane], offsets[rows, plane], excess.unsqueeze(-1) > 32 * eps(y) * length(y)

    return nearest_in_halfspaces(x, worst_plane, steps=4 * normals.shape[1] + 4)


def _cuts_contradict(members: Members, start: Tensor, scale: Tensor) -> bool:
    """Return whether tangent half-spaces show that the members do not meet. That suits few dimensions."""

    def deepest_cut(y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gaps = y.unsqueeze(1) - members.nearest(y)
        gap = gaps.take_along_dim(length(gaps).argmax(1, keepdim=True), 1).squeeze(1)
        # The direction of a tiny gap is mostly rounding, so each cut stands back from its member.
        room = members.room(y - gap, scale[rows]) + eps(y) ** 0.45 * length(y - gap)
        return _unit(gap), dot(_unit(gap), y - gap) + room, length(gap) > 2 * room

    points, _, contradictory = nearest_in_halfspaces(start, deepest_cut, _CUTS)
    return bool(contradictory.any() or (length(points) > _HORIZON * scale).any())


def _averages_stall(members: Members, y: Tensor, scale: Tensor) -> bool:
    """Return whether averaging the members' projections shows that they do not meet.

    With r_i = y - P_i(y), a common point is at least sum |r_i|^2 / |sum r_i| away from y.
    """
    earlier = y
    for step in range(_AVERAGES):
        gaps = y.unsqueeze(1) - members.nearest(y)
        apart = length(gaps).amax(1) > 2 * members.tolerance(y, scale)
        too_far = dot(gaps, gaps).sum(1) > 1e6 * length(y) * length(gaps.sum(1))
        if (apart & too_far).any():
            return True
        mean = y - gaps.mean(1)
        momentum = (step % 50) / (step % 50 + 3)  # Nesterov's, with restarts
        y = mean + momentum * (mean - earlier)
        earlier = mean
    return False


def _unit(v: Tensor) -> Tensor:
    return (v / length(v)).nan_to_num(0.0, 0.0, 0.0)
