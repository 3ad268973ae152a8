"""The nearest point of a polytope: by a quick method where that proves optimal, else by the active set."""

import contextlib

import torch
from torch import Tensor

from .._builtin import eps, indices, largest, length
from ._active_set import Outcome, nearest_in_halfspaces
from ._guessing import by_guessing
from ._planes import MOST_CANCELLATION, Planes, tolerance

# A point touches at most d faces. Among many more than that, the active-set method is the faster.
_FACES_PER_ENTRY = 100
_LARGEST_LOOP = 600  # entries of all points, up to which NNLS on each beats guessing for all at once
_ROUNDINGS = 400  # of P(x), that NNLS may leave on a face; a far point leaves more, and is solved again


class Faces(tuple):
    """Stands in for the factors that earlier releases pickled with a polytope, which makes them anew."""

    def __new__(cls, *factors: object) -> "Faces":
        return super().__new__(cls, factors)


def nearest_in_polytope(planes: Planes, x: Tensor, dtype: torch.dtype) -> Outcome:
    """Return the projections of points `[n, d]` that are outside."""
    outcome = Outcome.at(x)
    if len(planes.offsets) <= _FACES_PER_ENTRY * x.shape[1]:
        quick_method = _by_least_distance if x.numel() < _LARGEST_LOOP else by_guessing
        outcome = quick_method(planes, x, dtype)
    hard = indices(~outcome.solved)
    if len(hard):
        outcome.update(hard, _by_active_set(planes, x[hard], dtype))
    return outcome


def _by_least_distance(planes: Planes, x: Tensor, dtype: torch.dtype) -> Outcome:
    """Solve Lawson and Hanson's (1974) least-distance program for each point, and check the result.

    With N the normals and e the excess at x, let u >= 0 minimise |N' u|^2 + (1 - e . u)^2. Then the
    multipliers are u / (1 - e . u).
    """
    from scipy.optimize import nnls

    excess = planes.excess(x)
    unit = excess.amax(-1, keepdim=True)
    scaled = (excess / unit).nan_to_num(0.0, 0.0, 0.0).cpu().double().numpy()
    matrix = torch.cat([planes.normals.mT, excess[:1]]).cpu().double().contiguous().numpy()
    target = 0 * matrix[:, 0]
    target[-1] = 1
    weights = 0 * scaled
    for row, limits in enumerate(scaled):
        matrix[-1] = limits
        with contextlib.suppress(RuntimeError, ValueError):  # it gave up, which the check below shows
            weights[row] = nnls(matrix, target)[0]
    multipliers = x.new_tensor(weights) * unit / x.new_tensor(1 - (weights * scaled).sum(-1, keepdims=True))
    y = x - multipliers @ planes.normals
    excess = planes.excess(y)
    allowed = tolerance(planes, y, x, dtype) + _ROUNDINGS * eps(x) * length(y)
    holds = (excess <= allowed) & ((multipliers == 0) | (excess >= -allowed)) & (multipliers >= 0)
    trusted = multipliers.sum(-1) <= MOST_CANCELLATION * largest(x - y).squeeze(-1)
    return Outcome(y, holds.all(-1) & trusted, torch.zeros_like(trusted))


def _by_active_set(planes: Planes, x: Tensor, dtype: torch.dtype) -> Outcome:
    outcome = _on_moved_faces(planes, x, x.new_zeros(len(x), len(planes.offsets)), dtype)
    # At a sharp vertex where too many faces meet, rounding can look like a contradiction. Make room there.
    stuck = indices(~outcome.solved)
    if len(stuck):
        margins = planes.allowance(outcome.points[stuck], x.dtype) / 4
        outcome.update(stuck, _on_moved_faces(planes, x[stuck], margins, dtype))
    return outcome


def _on_moved_faces(planes: Planes, x: Tensor, margins: Tensor, dtype: torch.dtype) -> Outcome:
    def worst_face(y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        excess, face = (planes.excess(y) - margins[rows] - tolerance(planes, y, x[rows], dtype)).max(-1)
        offset = planes.offsets[face] + margins[rows, face]
        return planes.normals[face], offset.unsqueeze(-1), ~(excess <= 0).unsqueeze(-1)

    return nearest_in_halfspaces(x, worst_face, steps=100 + 20 * sum(planes.normals.shape))
