"""The nearest point of many half-spaces by Goldfarb and Idnani's dual method, for a batch of points.

The point y is always the projection of x onto some of the half-spaces. Each step adds one that y violates,
and drops those that no longer push. It works from a QR factorisation, so thin wedges keep their digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from .._builtin import dot, eps, indices, length

# Takes points and their rows in x. Returns for each a half-space normal . y <= offset, `[n, d]` and `[n, 1]`,
# and whether the point violates it, `[n, 1]`.
Oracle = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


class Outcome(NamedTuple):
    """The last points, whether each is the projection, and whether its half-spaces contradict each other."""

    points: Tensor
    solved: Tensor
    contradictory: Tensor

    @classmethod
    def at(cls, x: Tensor) -> "Outcome":
        """Return the outcome before any point is solved."""
        solved, contradictory = x.new_zeros(2, len(x), dtype=torch.bool)
        return cls(x.clone(), solved, contradictory)

    def update(self, rows: Tensor, other: "Outcome") -> None:
        for field, values in zip(self, other, strict=True):
            field[rows] = values


def nearest_in_halfspaces(x: Tensor, oracle: Oracle, steps: int) -> Outcome:
    """Project points `[n, d]` onto the half-spaces that `oracle` reveals."""
    n, d = x.shape
    outcome = Outcome.at(x)
    rows = torch.arange(n, device=x.device)
    y = x
    # A face is (normal, offset, multiplier). Active ones come first, and rows of zeros fill up.
    faces = x.new_zeros(n, 1, d + 2)
    count = x.new_zeros(n, 1, dtype=torch.long)
    entering = x.new_zeros(n, d + 2)
    waiting = x.new_zeros(n, 1, dtype=torch.bool)  # whether that face has yet to enter, as another left first
    for _ in range(steps):
        active = torch.arange(faces.shape[1], device=x.device) < count
        q, r = torch.linalg.qr(faces[..., :d].mT)
        q = q * active.unsqueeze(1)
        r = r + torch.diag_embed(~active)
        for _ in range(2):  # rounding at the scale of x has moved y off its faces
            residual = faces[..., :d] @ y.unsqueeze(-1) - faces[..., d : d + 1]
            y = y - (q @ solve_triangular(r.mT, residual, upper=False)).squeeze(-1)

        normal, offset, violated = oracle(y, rows)
        entering = entering.where(waiting, pad(torch.cat([normal, offset], -1), (0, 1)))
        solved = ~(waiting | violated)
        normal = entering[:, :d]
        offset = entering[:, d : d + 1]

        # normal = sum of shares times the active normals + free, where free is orthogonal to them.
        within = q.mT @ normal.unsqueeze(-1)
        free = normal.unsqueeze(-1) - q @ within
        free = (free - q @ (q.mT @ free)).squeeze(-1)
        shares = solve_triangular(r, within, upper=True).squeeze(-1)
        noise = 16 * eps(x) * (1 + shares.abs().sum(-1, keepdim=True))
        independent = (length(free) > noise) & (count < d)

        # The entering face's multiplier grows until y meets it, or until an active face's falls to 0.
        violation = (dot(normal, y) - offset).clamp(min=0)
        to_enter = (violation / dot(free, free)).where(independent, math.inf)
        to_leave, leaving = (faces[..., -1] / shares).where(shares > noise, math.inf).min(-1, keepdim=True)
        step = to_enter.minimum(to_leave)

        outcome.points[rows] = y
        outcome.solved[rows] = solved.squeeze(-1)
        outcome.contradictory[rows] = (~solved & (step == math.inf)).squeeze(-1)
        keep = indices(~solved & step.isfinite())
        if not len(keep):
            break
        y = y - step * free.where(independent, 0.0)
        faces[..., -1] = (faces[..., -1] - step * shares).clamp(min=0)
        entering[:, -1:] += step
        waiting = to_leave < to_enter
        state = (rows, y, faces, count, entering, waiting, leaving)
        rows, y, faces, count, entering, waiting, leaving = (tensor[keep] for tensor in state)
        faces, count = _exchange(faces, count, entering, leaving, waiting)
    return outcome


def _exchange(
    faces: Tensor, count: Tensor, entering: Tensor, leaving: Tensor, leaves: Tensor
) -> tuple[Tensor, Tensor]:
    """Where `leaves`, put the last face in the place of the one that is leaving; elsewhere append one."""
    faces = pad(faces, (0, 0, 0, 1))
    each = torch.arange(len(faces), device=faces.device)
    last = (count - leaves.long()).squeeze(-1)
    vacated = leaving.squeeze(-1).where(leaves.squeeze(-1), last)
    faces[each, vacated] = faces[each, last]
    faces[each, last] = entering.where(~leaves, 0.0)
    count = count + 1 - 2 * leaves.long()
    return faces[:, : max(int(count.max()), 1)], count
