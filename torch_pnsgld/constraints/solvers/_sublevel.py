"""The nearest point y to x on a smooth convex wall h(y) = 0, and a point where h is negative.

Three methods take turns, each slower and hardier than the last. The first two stop when y is the exact
projection of a point within `tolerance` (|y| + |x - y|) of x.
"""

import functools
import math

import torch
from torch import Tensor

from .._builtin import dot, eps, indices, length
from .._promote import Operator, promoting
from ._active_set import nearest_in_halfspaces

_TANGENT_STEPS = 40
_NEWTON_STEPS = 50
_BACKTRACKS = 20
_CUTS = 1500
_ROOT_STEPS = 200
_SEARCH_STEPS = 200


class Excess:
    """h(x) = fn(x) + alpha |x|^2 / 2 - level, `[n, d] -> [n, 1]`. Derivatives need inference mode off."""

    def __init__(self, fn: Operator, level: Tensor, alpha: Tensor) -> None:
        self.fn = promoting(fn)
        self.level = float(level)
        self.alpha = float(alpha)

    def __call__(self, x: Tensor) -> Tensor:
        value = self.fn(x)
        if not isinstance(value, Tensor) or value.shape != x.shape[:-1]:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"Sublevel: fn must map [..., d] to a tensor [...], but for shape {tuple(x.shape)} it "
                f"returned {got}. Reduce over the last axis only, as in x.square().sum(-1)."
            )
        excess = value.unsqueeze(-1).to(x.dtype) - self.level
        return excess + self.alpha / 2 * dot(x, x) if self.alpha else excess

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._differentiate(x, twice=False)[1:]

    def with_hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Operator]:
        """Return h, its gradient, and the product with its Hessian."""
        leaf, value, gradient = self._differentiate(x, twice=True)

        def times(v: Tensor) -> Tensor:
            if not gradient.requires_grad:
                return torch.zeros_like(v)
            (product,) = torch.autograd.grad(gradient, leaf, v, retain_graph=True, materialize_grads=True)
            return product.detach().nan_to_num(0.0, 0.0, 0.0)  # |x|^1.5 has no second derivative at 0

        return value, gradient.detach(), times

    def _differentiate(self, x: Tensor, twice: bool) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            leaf = x.detach().clone().requires_grad_()
            value = self(leaf)
            if not value.requires_grad:
                raise ValueError(
                    "Sublevel: fn's result has no gradient. Write fn in torch operations, without .detach(), "
                    ".item() or NumPy."
                )
            (gradient,) = torch.autograd.grad(value.sum(), leaf, create_graph=twice, materialize_grads=True)
        return leaf, value.detach(), gradient


def _conjugate_gradients(times: Operator, target: Tensor, accuracy: Tensor | float) -> Tensor:
    """Solve times(v) = target in each row, until the residual has shrunk by `accuracy`."""
    solution = torch.zeros_like(target)
    residual = target
    direction = target
    square = dot(residual, residual)
    goal = square * accuracy**2
    live = square > 0
    for _ in range(min(3 * target.shape[-1], 500)):
        product = times(direction)
        curvature = dot(direction, product)
        live = live & (curvature > 0)
        step = (square / curvature).where(live, 0.0)
        solution = solution + step * direction
        residual = residual - step * product
        previous = square
        square = dot(residual, residual)
        live = live & (square > goal)
        if not live.any():
            break
        direction = (residual + square / previous * direction).where(live, 0.0)
    return solution


def interior_point(h: Excess, like: Tensor) -> Tensor:
    """Return a point `[1, d]` well inside h < 0, or raise ValueError.

    It descends from the origin where h is finite there, so that the result does not depend on the batch.
    """
    powers = 2.0 ** torch.arange(-40, 41, dtype=like.dtype, device=like.device).unsqueeze(-1)
    ones = torch.ones_like(like[:1])
    starts = torch.cat([0 * ones, ones, ones / (2 * ones.numel()), -ones, like])
    usable = h(starts).isfinite().squeeze(-1)
    if not usable.any():
        raise ValueError(
            "Sublevel: fn is not finite at x, at 0 or at 1, so its set cannot be found. Write fn so that it "
            "is finite on all of R^d."
        )
    point = starts[usable][:1]
    for _ in range(_SEARCH_STEPS):
        value, gradient, hessian = h.with_hessian(point)
        gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        size = 1 + length(point)
        newton = _conjugate_gradients(hessian, gradient, 1e-6)
        # Try Newton's direction and the gradient's, each at every scale.
        steps = torch.cat([powers * newton, powers * size * gradient / length(gradient)]).nan_to_num(0.0, 0.0)
        values = h(point - steps).nan_to_num(math.inf, math.inf).squeeze(-1)
        # h may fall for ever, and a point far from the origin would cost digits.
        lengths = length(steps).squeeze(-1)
        needed = 0.0 if value < 0 else lengths.where(values < 0, math.inf).min()
        best = values.where(lengths <= 2 * needed + size[0], math.inf).argmin()
        improves = bool(values[best] < value - eps(value) * value.abs())
        if improves:
            point = point - steps[best]
        if value < 0:
            return point
        if not improves:
            break
    raise ValueError(
        f"Sublevel is empty, or has no interior: the least value found is {float(value) + h.level:g}, and "
        f"level={h.level:g}. Raise the level, and check that fn is smooth and convex."
    )


def nearest_on_wall(h: Excess, x: Tensor, tolerance: float) -> Tensor:
    """Return the projections of points `[n, d]` that are outside; NaN where the search failed."""
    nearest = _by_tangent_planes(h, x, tolerance)
    hard = indices(nearest[:, 0].isnan())
    if len(hard):
        anchor = interior_point(h, x[hard])
        nearest[hard] = _by_newton(h, anchor, x[hard], tolerance)
        hard = indices(nearest[:, 0].isnan())
        if len(hard):
            nearest[hard] = _by_cutting_planes(h, anchor, x[hard])
    return nearest


def _by_tangent_planes(h: Excess, x: Tensor, tolerance: float) -> Tensor:
    """Project x onto the linearisation of h at y, repeatedly.

    The error shrinks by distance times curvature for each gradient, which suits a chain just past the wall.
    A row that contracts slowly is given up.
    """
    result = torch.full_like(x, torch.nan)
    rows = torch.arange(len(x), device=x.device)
    y = x
    last = torch.full_like(x[:, :1], torch.inf)
    for _ in range(_TANGENT_STEPS):
        value, gradient = h.with_gradient(y)
        slope = length(gradient)
        normal = gradient / slope
        depth = value / slope + dot(normal, x - y)
        previous = y
        y = torch.addcmul(x, normal, depth, value=-1)
        moved = length(y - previous)
        done = (moved <= tolerance * (length(y) + depth)) & (depth > 0) & slope.isfinite()
        going = (~done & (moved < 0.5 * last)).squeeze(-1)
        last = moved
        if not going.all():
            result[rows] = y.where(done, torch.nan)
            keep = indices(going)
            if not len(keep):
                break
            rows = rows[keep]
            x = x[keep]
            y = y[keep]
            last = last[keep]
    return result


def _by_newton(h: Excess, anchor: Tensor, x: Tensor, tolerance: float) -> Tensor:
    """Descend |x - y| along the wall: a Newton step in the tangent plane, then back toward a point inside."""
    result = torch.full_like(x, torch.nan)
    rows = torch.arange(len(x), device=x.device)
    y = _crossing(h, anchor.expand_as(x), x)
    for _ in range(_NEWTON_STEPS):
        _, gradient, hessian = h.with_hessian(y)
        slope = length(gradient)
        gap = length(x - y)
        normal = gradient / slope
        depth = dot(x - y, normal)
        pull = _tangent(normal, _tangent(normal, x - y))  # twice, as the first leaves the rounding of x
        curved = functools.partial(_curved, hessian, normal, gap / slope)
        step = _conjugate_gradients(curved, pull, (length(pull) / gap).clamp(1e-6, 1e-3))
        step = step.where(length(step) > 0, pull)
        size = length(y) + length(y - anchor)
        # On a sharply curved wall, rounding in y alone leaves a pull, but not a step.
        settled = (length(pull) <= tolerance * gap) | (length(step) <= tolerance / 16 * size)
        done = ((settled & (depth > 0)) | (gap <= 4 * eps(x) * size)).squeeze(-1)
        last_step = step.where(length(step) <= tolerance * size, 0.0)
        result[rows[done]] = (y + last_step)[done]
        keep = indices(~done & pull.isfinite().all(-1))
        if not len(keep):
            break
        rows = rows[keep]
        x = x[keep]
        y = y[keep]
        step = step[keep]
        behind = depth[keep, 0] <= 0
        moved = _line_search(h, anchor, x, y, step)
        if behind.any():  # the far side of a thin set has local minima: cross over
            moved[behind] = _crossing(h, y[behind], x[behind])
        y = moved
    return result


def _by_cutting_planes(h: Excess, anchor: Tensor, x: Tensor) -> Tensor:
    """Project onto ever more tangent half-spaces, which needs no curvature and so gets past sharp edges."""

    def tangent_facing(y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        wall = _crossing(h, anchor.expand_as(y), y)
        gradient = h.with_gradient(wall)[1]
        normal = gradient / length(gradient)
        reached = dot(normal, y - wall) <= 64 * eps(y) * (length(y) + length(anchor))
        return normal, dot(normal, wall), ~(reached | (h(y) <= 0))

    points, solved, _ = nearest_in_halfspaces(x, tangent_facing, _CUTS)
    return points.where(solved.unsqueeze(-1), torch.nan)


def _tangent(normal: Tensor, v: Tensor) -> Tensor:
    return v - dot(v, normal) * normal


def _curved(hessian: Operator, normal: Tensor, multiplier: Tensor, v: Tensor) -> Tensor:
    """Multiply v by the Lagrangian's Hessian within the tangent plane."""
    return v + multiplier * _tangent(normal, hessian(_tangent(normal, v)))


def _line_search(h: Excess, anchor: Tensor, x: Tensor, y: Tensor, step: Tensor) -> Tensor:
    """Return a point of the wall in the direction of `step` that is enough nearer to x; NaN if none is."""
    result = torch.full_like(y, torch.nan)
    rows = torch.arange(len(y), device=y.device)
    # A flat piece of wall asks for a step as long as the way to x, however small the set is.
    size = length(y) + length(y - anchor)
    step = step * (4 * size / length(step)).clamp(max=1)
    noise = 16 * eps(y) * size * length(x - y)
    for _ in range(_BACKTRACKS):
        trial = _crossing(h, anchor.expand_as(y), y + step)
        gain = dot(trial - y, x - (y + trial) / 2)
        accepted = (gain + noise >= 0.3 * dot(step, x - y)).squeeze(-1)
        result[rows[accepted]] = trial[accepted]
        keep = indices(~accepted)
        if not len(keep):
            break
        rows = rows[keep]
        x = x[keep]
        y = y[keep]
        step = step[keep] / 2
        noise = noise[keep]
    return result


def _crossing(h: Excess, inner: Tensor, outer: Tensor) -> Tensor:
    """Return where the ray from `inner` through `outer` leaves the set, by safeguarded Newton steps."""
    ray = outer - inner
    t = torch.ones_like(ray[:, :1])
    low = torch.zeros_like(t)
    high = 2 * t
    last = 4 * t
    done = ~length(ray).isfinite()
    for _ in range(_ROOT_STEPS):
        value, gradient = h.with_gradient(inner + t * ray)
        slope = dot(gradient, ray)
        inside = value <= 0  # an overflow or a NaN is outside
        low = t.where(inside, low)
        high = high.where(inside, t)
        newton = t - value / slope
        change = (newton - t).abs()
        usable = (slope > 0) & slope.isfinite() & (newton >= low) & (newton <= high)
        trusted = usable & (change <= last / 2)
        # The root may be many orders of magnitude below 1, so bisect its logarithm.
        middle = (low.sqrt() * high.sqrt()).where(low > 0, high * high.clamp(1e-8, 0.5))
        following = newton.where(trusted, middle)
        last = (following - t).abs().minimum(following / 4)
        finished = (trusted & (change <= eps(t) ** 0.75 * t)) | (high - low <= 4 * eps(t) * high)
        t = t.where(done, following)
        done = done | finished
        if done.all():
            break
    return inner + t * ray
