"""Walls, as a billiard sees them: when a ray leaves through one, and its normal there.

Points and directions are `[n, width]`, in float64 unless the wall is a box.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

# A ray stops this share of its length short of a curved wall, so that the next one starts inside. With
# less, the eigenvalue that gives the next exit time loses the digits that it needs.
STANDOFF = 1e-5
_NEWTON_STEPS = 60  # enough for bisection alone to reach float64's resolution
_NEWTON_TOLERANCE = 1e-10  # of the ray's length
_TINY = 1e-300


class Wall(Protocol):
    def inside(self, x: Tensor) -> Tensor:
        """Return whether each point is strictly inside, `[n]`."""

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        """Return the t `[n]` at which x + t v leaves, and an outward normal there, of any length.

        A ray that is still inside at `horizon` `[n]` may get any later time. NaN means that it was not found.
        """


class Halfspaces(NamedTuple):
    """A x <= b."""

    A: Tensor
    b: Tensor

    def slack(self, x: Tensor) -> Tensor:
        return torch.addmm(self.b, x, self.A.T, alpha=-1)

    def inside(self, x: Tensor) -> Tensor:
        return self.slack(x).amin(-1) > 0

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        rates = v @ self.A.T / self.slack(x).clamp_(min=_TINY)  # 1 / the time to each plane
        rate, row = rates.max(-1)
        return rate.clamp_(min=_TINY).reciprocal_(), self.A.index_select(0, row)


class Bounds(NamedTuple):
    """lower <= x <= upper."""

    lower: Tensor
    upper: Tensor

    def inside(self, x: Tensor) -> Tensor:
        return (x - self.lower).minimum(self.upper - x).amin(-1) > 0

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        tiny = max(_TINY, torch.finfo(x.dtype).tiny)  # a box may be in float32
        rising = v / (self.upper - x).clamp_(min=tiny)
        falling = v / (self.lower - x).clamp_(max=-tiny)
        rate, entry = rising.maximum(falling).max(-1, keepdim=True)
        normal = torch.zeros_like(x).scatter_(1, entry, v.gather(1, entry))
        return rate.squeeze(-1).clamp_(min=tiny).reciprocal_(), normal


class Quadric(NamedTuple):
    """|(x - center) root| <= 1, where `root` is a matrix or a scalar."""

    center: Tensor
    root: Tensor

    def inside(self, x: Tensor) -> Tensor:
        return self._times_root(x - self.center).square().sum(-1) < 1

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        p = self._times_root(x - self.center)
        q = self._times_root(v)
        # Solve |p + t q|^2 = 1, which is a t^2 + 2 b t = room.
        a = (q * q).sum(-1)
        b = (p * q).sum(-1)
        room = (1 - (p * p).sum(-1)).clamp_(min=0)
        root = (b * b + a * room).sqrt()
        # Each of the two forms of the root is free of cancellation on one side.
        time = torch.where(b > 0, room / (b + root), (root - b) / a).where(a > 0, math.inf)
        normal = p.addcmul(q, time.minimum(horizon).unsqueeze(-1))
        return time, normal @ self.root.T if self.root.ndim else normal

    def _times_root(self, x: Tensor) -> Tensor:
        return x @ self.root if self.root.ndim else x * self.root


class MatrixInequality(NamedTuple):
    """offset I + M(x) is positive semidefinite, for a linear map M into the symmetric matrices.

    With L L' = offset I + M(x), a ray leaves at -1 / (the least eigenvalue of inv(L) M(v) inv(L)').
    """

    offset: float
    matrix: Callable[[Tensor], Tensor]  # M
    adjoint: Callable[[Tensor], Tensor]  # u `[n, size]` -> the gradient of u' M(x) u

    def inside(self, x: Tensor) -> Tensor:
        return self._cholesky(x)[1] == 0

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        time = torch.full_like(horizon, math.inf)
        normal = torch.zeros_like(x)
        _, ends_outside = self._cholesky(x.addcmul(v, horizon.unsqueeze(-1)))
        rows = ends_outside.nonzero().squeeze(-1)
        if len(rows):
            factor, failures = self._cholesky(x[rows])
            half = torch.linalg.solve_triangular(factor, self.matrix(v[rows]), upper=False)
            whole = torch.linalg.solve_triangular(factor, half.mT, upper=False)
            values, vectors = torch.linalg.eigh(whole.nan_to_num_(0.0, 0.0, 0.0))
            null = torch.linalg.solve_triangular(factor.mT, vectors[..., :1], upper=True).squeeze(-1)
            time[rows] = ((STANDOFF - 1) / values[:, 0].clamp(max=-_TINY)).where(failures == 0, math.nan)
            normal[rows] = -self.adjoint(null)
        return time, normal

    def _cholesky(self, x: Tensor) -> tuple[Tensor, Tensor]:
        matrices = self.matrix(x)
        matrices.diagonal(dim1=1, dim2=2).add_(self.offset)
        return torch.linalg.cholesky_ex(matrices)


class LevelSet(NamedTuple):
    """h(x) <= 0, for a convex h. `excess` returns h `[n]` and a subgradient `[n, width]`.

    Along a ray, Newton's method descends from the far end to the exit without passing it. Bisection stands in
    wherever h is not finite.
    """

    excess: Callable[[Tensor], tuple[Tensor, Tensor]]

    def inside(self, x: Tensor) -> Tensor:
        return self.excess(x)[0] < 0

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        time = torch.full_like(horizon, math.inf)
        normal = torch.zeros_like(x)
        t = horizon * (1 - _NEWTON_TOLERANCE)  # h may be undefined on the wall that set the horizon
        value, gradient = self.excess(x.addcmul(v, t.unsqueeze(-1)))
        rows = (~(value <= 0)).nonzero().squeeze(-1)
        if not len(rows):
            return time, normal
        x = x[rows]
        v = v[rows]
        t = t[rows]
        value = value[rows]
        gradient = gradient[rows]
        low = torch.zeros_like(t)
        high = t
        tolerance = _NEWTON_TOLERANCE * t
        exit_normal = gradient
        done = by_newton = torch.zeros_like(t, dtype=torch.bool)
        for _ in range(_NEWTON_STEPS):
            within = value <= 0
            step = value / (gradient * v).sum(-1)
            done = done | (by_newton & (within | (step.abs() <= tolerance)))
            if done.all():
                break
            # The normal is that of the last point clearly outside, whose tangent plane gave the exit.
            by_newton = ~done & ~within & step.isfinite()
            exit_normal = gradient.where(by_newton.unsqueeze(-1), exit_normal)
            low = t.where(within, low)
            high = high.where(within, t)
            newton = (t - step.abs()).clamp(min=0)
            t = t.where(done, newton.where(by_newton, (low + high) / 2))
            value, gradient = self.excess(x.addcmul(v, t.unsqueeze(-1)))
        time[rows] = (t * (1 - STANDOFF)).where(done, math.nan)
        normal[rows] = exit_normal
        return time, normal


class Copies(NamedTuple):
    """One wall, laid on several sets of entries of a longer vector: `entries` is `[copies, width]`."""

    wall: Wall
    entries: Tensor

    def inside(self, x: Tensor) -> Tensor:
        return self.wall.inside(self._cut(x)).view(len(x), -1).all(-1)

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        n = len(x)
        copies = len(self.entries)
        if copies == 1:
            time, normal = self.wall.exit(self._cut(x), self._cut(v), horizon)
            return time, torch.zeros_like(x).index_copy_(1, self.entries[0], normal)
        times, normals = self.wall.exit(self._cut(x), self._cut(v), horizon.repeat_interleave(copies))
        time, first = times.view(n, copies).min(-1)
        normal = normals.view(n, copies, -1).take_along_dim(first.view(n, 1, 1), 1).squeeze(1)
        return time, torch.zeros_like(x).scatter_(1, self.entries[first], normal)

    def _cut(self, x: Tensor) -> Tensor:
        return x.index_select(1, self.entries.view(-1)).view(-1, self.entries.shape[1])
