"""Many nearest points of a polytope at once: guess the active faces, solve, and check that it is optimal."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._builtin import dot, eps, indices, largest, length
from ._active_set import Outcome
from ._planes import MOST_CANCELLATION, Planes, tolerance

_FEW_FACES = 3  # a point past so few walls is its own guess
_BURSTS = (5, 8, 20, 40)  # before each attempt
_SWEEPS = 10  # in a burst
_PENALTY = 0.3  # of the splitting: the first, and the largest
_BALANCE = 0.7  # the ratio of the positive scores' size to the negative ones' that the penalty aims at
_RELAXATION = 0.9
_ROUNDS = 12  # of pivots, in an attempt


class _Modes(NamedTuple):
    """normals normals' = modes diag(gains) modes'."""

    modes: Tensor  # [m, min(m, d)]
    gains: Tensor


def by_guessing(planes: Planes, x: Tensor, dtype: torch.dtype) -> Outcome:
    """Project points `[n, d]` that are outside. A guess decides only the time, and which stay unsolved."""
    outcome = Outcome.at(x)

    def attempt(rows: Tensor, scores: Tensor, rounds: int, swap_all: bool = False) -> None:
        if not len(rows):
            return
        for _ in range(rounds):
            guess = _Guess.of(planes, scores.nan_to_num(0.0, 0.0, 0.0))
            y, solved, multipliers, violations = _solve_on_faces(planes, x[rows], guess, dtype)
            outcome.points[rows] = y
            outcome.solved[rows] = solved
            keep = indices(~solved)
            if not len(keep):
                return
            rows, multipliers, violations = (t[keep] for t in (rows, multipliers, violations))
            guess = _Guess(*(field[keep] for field in guess))
            if swap_all:  # quick for a few faces, but it cycles near a vertex
                scores = violations.scatter_add(1, guess.chosen, multipliers)
            else:
                scores = _pivot(planes, guess, multipliers, violations)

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
    scores = excess.float()
    penalty = torch.full_like(excess[:, :1], _PENALTY)
    left, values, _ = torch.linalg.svd(planes.normals, full_matrices=False)
    faces = _Modes(left.contiguous(), values.square())
    for bursts in _BURSTS:
        if not len(rows):
            return outcome
        for _ in range(bursts):
            scores, penalty = _split_dual(faces, excess, scores, penalty)
        attempt(rows, scores * unit, rounds=_ROUNDS)
        keep = indices(~outcome.solved[rows])
        rows, excess, unit, scores, penalty = (t[keep] for t in (rows, excess, unit, scores, penalty))
    return outcome


def _split_dual(faces: _Modes, excess: Tensor, scores: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Run Douglas-Rachford on the dual, min {|normals' w|^2 / 2 - excess . w : w >= 0}.

    A positive score is a face's multiplier, and a negative one the room before it divided by the penalty.
    """
    damping = faces.gains / (faces.gains + penalty)
    undamped = excess - (excess @ faces.modes * damping) @ faces.modes.mT
    drive = (undamped * (2 / penalty)).float()
    modes = faces.modes.float()
    damping = damping.float()
    back = (-2 * modes.mT).contiguous()
    for _ in range(_SWEEPS):
        size = scores.abs()
        reflected = torch.addmm(drive, (size @ modes).mul_(damping), back).add_(size)
        scores = scores.lerp(reflected, _RELAXATION)
    # It converges fastest when the two kinds of score are alike in size. Far points need a small penalty.
    pushes = scores.clamp(min=0)
    room = scores.clamp(max=0)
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
        n = len(scores)
        d = planes.normals.shape[1]
        most_faces = int((scores > 0).sum(-1).max())
        width = min(max(most_faces, 1), d)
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
    y = x
    multipliers = torch.zeros_like(guess.scores)
    excess = planes.excess(x)
    for _ in range(2):
        change = guess.mix(excess)
        y = y - torch.zeros_like(excess).scatter_(1, guess.chosen, change) @ planes.normals
        multipliers = multipliers + change
        excess = planes.excess(y)
    allowed = tolerance(planes, y, x, dtype)
    violations = excess - allowed
    touches_and_pushes = guess.pick(excess + allowed).minimum(multipliers).amin(-1) >= 0
    # Large multipliers that cancel mean faces almost parallel, where the Gram matrix has lost its digits.
    trusted = multipliers.sum(-1) <= MOST_CANCELLATION * largest(x - y).squeeze(-1)
    is_optimal = (violations.amax(-1) <= 0) & touches_and_pushes & trusted
    return y, is_optimal, multipliers, violations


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
