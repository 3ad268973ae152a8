"""The nearest point of a polytope: guess the active faces, solve for them, and check that it is optimal.

A guess decides only the time taken. What no guess settles goes to the active-set method.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._builtin import dot, eps, indices, largest, length
from ._active_set import Outcome, nearest_in_halfspaces
from ._planes import Planes

_FEW_FACES = 3  # a point past so few walls is its own guess
_BURSTS = (5, 8, 20, 40)  # before each attempt
# A point touches at most d faces. Among many more than that, sweeps are slow to tell which, while the
# active-set method looks at each face only once a step. The two are level at 50 to 400 faces an entry.
_FACES_PER_ENTRY = 150
_SWEEPS = 10  # in a burst
_PENALTY = 0.3
_BALANCE = 0.7
_ROUNDS = 12
_RELAXATION = 0.9


class Faces(NamedTuple):
    """The inequalities of a polytope. normals normals' = modes diag(gains) modes'."""

    planes: Planes
    modes: Tensor  # [m, min(m, d)]
    gains: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, planes: Planes) -> "Faces":
        left, values, _ = torch.linalg.svd(planes.normals, full_matrices=False)
        return cls(planes, left.contiguous(), values.square(), *planes.bounds())


def nearest_in_polytope(faces: Faces, x: Tensor, dtype: torch.dtype) -> Outcome:
    """Return the projections of points `[n, d]` that are outside."""
    planes = faces.planes
    outcome = Outcome.at(x)

    def attempt(rows: Tensor, scores: Tensor, rounds: int, swap_all: bool = False) -> None:
        for _ in range(rounds if len(rows) else 0):
            guess = _Guess.of(planes, scores.nan_to_num(0.0, 0.0, 0.0))
            y, solved, multipliers, violations = _solve_on_faces(planes, x[rows], guess, dtype)
            outcome.points[rows], outcome.solved[rows] = y, solved
            keep = indices(~solved)
            if not len(keep):
                return
            rows, multipliers, violations, *rest = (t[keep] for t in (rows, multipliers, violations, *guess))
            if swap_all:  # quick for a few faces, but it cycles near a vertex
                scores = violations.scatter_add(1, rest[0], multipliers)
            else:
                scores = _pivot(planes, _Guess(*rest), multipliers, violations)

    excess = planes.excess(x)
    near = indices((excess > 0).sum(-1) <= _FEW_FACES)
    if 2 * len(near) > len(x):  # otherwise they ride along with the rest for less
        attempt(near, excess[near], rounds=3, swap_all=True)

    rows = indices(~outcome.solved)
    if not len(rows):
        return outcome
    excess = excess[rows]
    unit = excess.amax(-1, keepdim=True)
    excess = (excess / unit).clamp(min=-100)  # so that float32 can do the guessing
    scores, penalty = excess.float(), torch.full_like(excess[:, :1], _PENALTY)
    is_tall = len(planes.offsets) > _FACES_PER_ENTRY * x.shape[1]
    for bursts in () if is_tall else _BURSTS:
        if not len(rows):
            return outcome
        for _ in range(bursts):
            scores, penalty = _split_dual(faces, excess, scores, penalty)
        attempt(rows, scores * unit, rounds=_ROUNDS)
        keep = indices(~outcome.solved[rows])
        rows, excess, unit, scores, penalty = (t[keep] for t in (rows, excess, unit, scores, penalty))
    if len(rows):
        outcome.update(rows, by_active_set(planes, x[rows], dtype))
    return outcome


def _split_dual(faces: Faces, excess: Tensor, scores: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Run Douglas-Rachford on the dual, min {|normals' w|^2 / 2 - excess . w : w >= 0}.

    A positive score is a face's multiplier, and a negative one the room before it divided by the penalty.
    """
    damping = faces.gains / (faces.gains + penalty)
    drive = ((excess - (excess @ faces.modes * damping) @ faces.modes.mT) * (2 / penalty)).float()
    modes, damping = faces.modes.float(), damping.float()
    back = (-2 * modes.mT).contiguous()
    for _ in range(_SWEEPS):
        size = scores.abs()
        scores = scores.lerp(torch.addmm(drive, (size @ modes).mul_(damping), back).add_(size), _RELAXATION)
    # It converges fastest when the two kinds of score are alike in size. Far points need a small penalty.
    pushes, room = scores.clamp(min=0), scores.clamp(max=0)
    change = (_BALANCE * length(room) / length(pushes)).nan_to_num(1.0).clamp(0.1, 3)
    balanced = (penalty * change).clamp(1e-9, _PENALTY)
    return pushes.addcmul(room, (penalty / balanced).float()), balanced


class _Guess(NamedTuple):
    """The faces `chosen` `[n, k]` for each point. Those whose `scores` are 0 only fill up the batch."""

    chosen: Tensor
    scores: Tensor
    factor: Tensor  # Cholesky's, of the Gram matrix of their normals

    @classmethod
    def of(cls, planes: Planes, scores: Tensor) -> "_Guess":
        n, d = len(scores), planes.normals.shape[1]
        width = min(max(int((scores > 0).sum(-1).max()), 1), d)
        top, chosen = scores.topk(width, sorted=False)
        normals = planes.normals.index_select(0, chosen.reshape(-1)).view(n, width, d)
        normals *= (top > 0).to(normals).unsqueeze(-1)
        gram = normals @ normals.mT
        gram.diagonal(dim1=1, dim2=2).fill_(1 + 16 * eps(gram))  # repeated rows then share their multiplier
        return cls(chosen, top.clamp(min=0), torch.linalg.cholesky_ex(gram).L)

    def pick(self, values: Tensor) -> Tensor:
        """Return the values of the guessed faces, `[n, m] -> [n, k]`."""
        return values.gather(1, self.chosen) * self.scores.sign()

    def mix(self, products: Tensor) -> Tensor:
        """Return the weights of the mix of the guessed normals that has the given products with them."""
        half = solve_triangular(self.factor, self.pick(products).unsqueeze(-1), upper=False)
        return solve_triangular(self.factor.mT, half, upper=True).squeeze(-1)


def _solve_on_faces(
    planes: Planes, x: Tensor, guess: _Guess, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Project onto the guessed planes. Return the points, which are optimal, multipliers and violations."""
    y, multipliers, excess = x, torch.zeros_like(guess.scores), planes.excess(x)
    for _ in range(2):
        change = guess.mix(excess)
        y = y - torch.zeros_like(excess).scatter_(1, guess.chosen, change) @ planes.normals
        multipliers, excess = multipliers + change, planes.excess(y)
    allowed = _tolerance(planes, y, x, dtype)
    violations = excess - allowed
    touches_and_pushes = guess.pick(excess + allowed).minimum(multipliers).amin(-1) >= 0
    # Large multipliers that cancel mean faces almost parallel, where the Gram matrix has lost its digits.
    trusted = multipliers.sum(-1) <= 1e4 * largest(x - y).squeeze(-1)
    return y, (violations.amax(-1) <= 0) & touches_and_pushes & trusted, multipliers, violations


def _pivot(planes: Planes, guess: _Guess, multipliers: Tensor, violations: Tensor) -> Tensor:
    """Return better scores, which differ from the guess in one face or two.

    If all the guessed faces push, the most violated one enters, and may push another out. Otherwise the
    scores move toward the multipliers until one reaches 0.
    """
    pushing = multipliers.amin(-1, keepdim=True) >= 0
    worst, entering = violations.max(-1, keepdim=True)
    products = planes.normals[entering.squeeze(-1)] @ planes.normals.mT
    shares = guess.mix(products)
    to_enter = worst / (1 - dot(shares, guess.pick(products))).clamp(min=eps(shares))
    start = multipliers.where(pushing, guess.scores)
    descent = shares.where(pushing, start - multipliers)
    to_leave = (start / descent).where(descent > 0, torch.inf).amin(-1, keepdim=True)
    step = to_enter.where(pushing, 1.0).minimum(to_leave * (1 + 1e-9))
    scores = torch.zeros_like(violations).scatter_(1, guess.chosen, start - step * descent)
    return scores.scatter_add_(1, entering, step * pushing)


def _tolerance(planes: Planes, y: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    return planes.allowance(y, dtype) / 2 + noise_floor(x)


def noise_floor(x: Tensor) -> Tensor:
    """Return what a refined solve can leave in an entry of P(x) that should be 0."""
    return eps(x) ** 1.5 * largest(x)


def by_active_set(planes: Planes, x: Tensor, dtype: torch.dtype) -> Outcome:
    outcome = _on_moved_faces(planes, x, x.new_zeros(len(x), len(planes.offsets)), dtype)
    # At a sharp vertex where too many faces meet, rounding can look like a contradiction. Make room there.
    stuck = indices(~outcome.solved)
    if len(stuck):
        margins = planes.allowance(outcome.points[stuck], x.dtype) / 4
        outcome.update(stuck, _on_moved_faces(planes, x[stuck], margins, dtype))
    return outcome


def _on_moved_faces(planes: Planes, x: Tensor, margins: Tensor, dtype: torch.dtype) -> Outcome:
    def worst_face(y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        excess, face = (planes.excess(y) - margins[rows] - _tolerance(planes, y, x[rows], dtype)).max(-1)
        offset = planes.offsets[face] + margins[rows, face]
        return planes.normals[face], offset.unsqueeze(-1), ~(excess <= 0).unsqueeze(-1)

    return nearest_in_halfspaces(x, worst_face, steps=100 + 20 * sum(planes.normals.shape))
