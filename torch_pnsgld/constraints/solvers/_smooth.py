"""A user's convex function in wide arithmetic, with its derivatives and a point where it is negative."""

import math

import torch
from torch import Tensor

from .._builtin import dot, eps, length
from .._promote import Operator, promoting

_SEARCH_STEPS = 200


class Excess:
    """h(x) = fn(x) + alpha |x|^2 / 2 - level, `[n, d] -> [n, 1]`. Derivatives need inference mode off."""

    def __init__(self, fn: Operator, level: Tensor, alpha: Tensor) -> None:
        self.fn, self.level, self.alpha = promoting(fn), float(level), float(alpha)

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
        _, value, gradient = self._differentiate(x, twice=False)
        return value, gradient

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


def conjugate_gradients(times: Operator, target: Tensor, accuracy: Tensor | float) -> Tensor:
    """Solve times(v) = target in each row, until the residual has shrunk by `accuracy`."""
    solution, residual, direction = torch.zeros_like(target), target, target
    square = dot(residual, residual)
    goal = square * accuracy**2
    live = square > 0
    for _ in range(min(3 * target.shape[-1], 500)):
        product = times(direction)
        curvature = dot(direction, product)
        live = live & (curvature > 0)
        step = (square / curvature).where(live, 0.0)
        solution, residual = solution + step * direction, residual - step * product
        previous, square = square, dot(residual, residual)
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
        newton = conjugate_gradients(hessian, gradient, 1e-6)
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
