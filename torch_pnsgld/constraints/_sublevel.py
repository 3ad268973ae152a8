"""The sublevel set of a smooth convex function."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import real
from ._builtin import BuiltinConstraint, dot, eps, length, rounded, scalar, slack, widen
from .geometry import Geometry, LevelSet, on_host
from .solvers import Excess, interior_point, nearest_on_wall

_NUDGES = 30


class Sublevel(BuiltinConstraint):
    """The set fn(x) + alpha |x|^2 / 2 <= level, for a smooth convex `fn`.

    P(x) is found by iteration in float64, to 2e-12 (|P(x)| + |x - P(x)|) or to the rounding of x's dtype, and
    `project` raises if that fails. A point just outside costs a few gradients of `fn`. A maximum of several
    functions is not smooth: use an `Intersection` of their sublevel sets.

    Args:
        fn: `[..., d] -> [...]`, in torch operations that autograd can differentiate twice. A checkpoint
            does not hold it, and pickling needs a function with a name or an `nn.Module`.
        level: a number above the least value of the left side.
        alpha: a positive value makes the set strongly convex. It is the paper's regularised set, with
            h = fn - level.

    Examples:
        >>> Sublevel(lambda x: x.pow(4).sum(-1), 2.0).project(torch.tensor([3.0, -3.0]))
        tensor([ 1., -1.])
    """

    level: Tensor
    alpha: Tensor
    _iterative = True

    def __init__(self, fn: Callable[[Tensor], Tensor], level: float, *, alpha: float = 0.0) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function such as lambda x: x.square().sum(-1), got {fn!r}.")
        self.fn = fn
        self.register_buffer("level", scalar(real("level", level)))
        self.register_buffer("alpha", scalar(real("alpha", alpha, at_least=0)))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        h = Excess(self.fn, self.level, self.alpha)
        value, gradient = h.with_gradient(x)
        return (value <= _allowance(h, x, gradient, slack(x, dtype))).squeeze(-1)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        h = Excess(self.fn, self.level, self.alpha)
        y = nearest_on_wall(h, x, max(eps(x) ** 0.75, torch.finfo(dtype).eps / 16))
        for attempt in range(_NUDGES):
            stored = rounded(y, dtype)
            value, gradient = h.with_gradient(stored)
            outside = ~(value <= _allowance(h, stored, gradient, slack(x, dtype) / 2))
            if not outside.any():
                return y
            # What is left is rounding, perhaps inside fn: step inward until it no longer shows.
            slope = length(gradient)
            y = torch.where(outside, y - 2**attempt * (value / slope) * (gradient / slope), y)
            if y.isnan().any():
                break
        raise RuntimeError(
            f"Sublevel: the projection of {int(outside.sum())} of {len(x)} points did not converge. fn must "
            "be smooth and convex. For a maximum of several functions use an Intersection of their Sublevel "
            "sets, and for a sum of absolute values use L1Ball."
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def _geometry(self, near: Tensor) -> Geometry:
        h = Excess(self.fn, self.level, self.alpha)
        wide = widen(near).unsqueeze(0)

        @torch.inference_mode(False)
        def excess(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = h.with_gradient(x.to(wide.dtype).to(wide.device))
            return on_host(value).squeeze(-1), on_host(gradient)

        return Geometry.of(on_host(interior_point(h, wide))[0], LevelSet(excess))


def _allowance(h: Excess, x: Tensor, gradient: Tensor, rounding: float) -> Tensor:
    """Return how far rounding x and the level can lift h."""
    return rounding / 2 * (dot(gradient.abs(), x.abs()).nan_to_num(0.0, 0.0) + abs(h.level) / 2)
