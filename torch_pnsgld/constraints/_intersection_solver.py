"""The nearest point of an intersection, from its members' projections alone.

Splitting is quick where the members cross at a fair angle, in any dimension. It crawls where they barely
overlap, and there cutting planes take over, which do not mind the angle.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._active_set import Outcome, nearest_in_halfspaces
from ._builtin import dot, eps, indices, length
from ._promote import Operator

_MEMORY = 8
_REBALANCE_EVERY = 15
_PROBES = (1.0, 1e-2, 1e-4, 1e-6, 0.0)


def by_splitting(members: Sequence[Operator], x: Tensor, start: Tensor, tolerance: float, steps: int) -> Outcome:
    """Run Douglas-Rachford splitting with Anderson acceleration.

    It stops when the members' points p_i agree. Then x - y is a sum of normals at the p_i, so y is the exact
    projection onto the members, each moved by no more than they disagree.
    """
    (n, d), k = x.shape, len(members)
    outcome, rows = Outcome.at(x), torch.arange(n, device=x.device)
    weight = (length(x - start) / length(start)).nan_to_num(1.0, 1.0).clamp(min=1)
    trial = (start + (x - start) / (k * weight)).repeat(1, k)
    point, residual = trial, torch.full_like(trial, math.inf)
    moves, changes = x.new_zeros(2, n, _MEMORY, k * d)
    plain = torch.ones_like(weight, dtype=torch.bool)
    for step in range(steps):
        w = trial.view(-1, k, d)
        p = torch.stack([project(w[:, i].contiguous()) for i, project in enumerate(members)], 1)
        y = (x + weight * (2 * p - w).sum(1)) / (1 + k * weight)
        found = (y.unsqueeze(1) - p).flatten(1)
        misfit, size = length(found), length(y)
        done = misfit <= tolerance * size + 8 * eps(x) * length(trial)
        done &= misfit * weight <= max(tolerance, eps(x) ** 0.65) * (size + length(x - y))

        # An extrapolation that made things worse is undone, and the history starts afresh.
        accepted = plain | (misfit <= length(residual))
        if step % _REBALANCE_EVERY:
            slot = step % _MEMORY
            changes[:, slot] = found - residual
            moves[:, slot] = trial - point + changes[:, slot]
            moves, changes = (t.where(accepted.unsqueeze(-1), 0.0) for t in (moves, changes))
        point, residual = trial.where(accepted, point), found.where(accepted, residual)
        trial, plain = point + residual - _correction(moves, changes, residual), ~accepted

        if (step + 1) % _REBALANCE_EVERY == 0:
            # Normals much longer than the sets are wide would take that many steps to build up.
            factor = _rebalance(w, p, y, x, weight).where(accepted, 1.0)
            trial = (p + (w - p) / factor.unsqueeze(-1)).flatten(1).where(factor != 1, trial.where(accepted, point + residual))
            weight, plain = weight * factor, torch.ones_like(plain)
            moves, changes = torch.zeros_like(moves), torch.zeros_like(changes)

        if done.any():
            outcome.points[rows], outcome.solved[rows] = y, done.squeeze(-1)
            keep = indices(~done)
            if not len(keep):
                break
            rows, x, weight, trial, point, residual, moves, changes, plain = (
                t[keep] for t in (rows, x, weight, trial, point, residual, moves, changes, plain)
            )
    return outcome


def _rebalance(w: Tensor, p: Tensor, y: Tensor, x: Tensor, weight: Tensor) -> Tensor:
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


def by_cutting_planes(
    members: Sequence[Operator], x: Tensor, scale: Tensor, tolerance: float, margin: float, steps: int
) -> Outcome:
    """Project onto ever more tangent half-spaces of the members, until the point is near enough to each.

    Each half-space is moved out by `margin` |y|, so that sets which only touch still overlap after rounding.
    """
    probes = x.new_tensor(_PROBES).view(-1, 1, 1)

    def deepest_cut(y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        each = torch.arange(len(y), device=y.device)
        nearest = torch.stack([project(y) for project in members])
        gap, member = length(y - nearest).max(0)
        p, member = nearest[member.squeeze(-1), each], member.squeeze(-1)
        size = length(p)
        room = margin * size.minimum(scale[rows])
        violated = ~(gap <= room + tolerance * size + eps(x) ** 1.5 * scale[rows])
        # The direction of a tiny gap is mostly rounding. Projecting from further out gives a true tangent.
        far = y + probes * size * ((y - p) / gap).nan_to_num(0.0)
        feet = torch.empty_like(far)
        for i, project in enumerate(members):
            if (own := member == i).any():
                feet[:, own] = project(far[:, own].flatten(0, 1)).view(len(far), -1, y.shape[-1])
        normals = ((far - feet) / length(far - feet)).nan_to_num(0.0)
        offsets = dot(normals, feet) + room
        deep = dot(normals, y) - offsets >= 0.7 * (gap - room)
        deep[-1] = True
        chosen = deep.squeeze(-1).byte().argmax(0)
        return normals[chosen, each], offsets[chosen, each], violated

    return nearest_in_halfspaces(x, deepest_cut, steps)
