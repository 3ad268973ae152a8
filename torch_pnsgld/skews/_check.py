"""A numerical test of the conditions under which a skew operator preserves the target."""

import copy

import torch
from torch import Tensor

from .._checks import integer, real
from ._base import Skew

_SPREADS = (0.0, 0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 10.0, 100.0)
_TOLERANCE = 1e-6


def check(skew: Skew, d: int) -> None:
    """Raise ValueError unless `skew` is a valid operator on vectors of length d.

    At random points x of many magnitudes, it tests in float64 that `forward` is linear in v and acts on
    each chain alone, that J(x)' = -J(x), that |J(x)| <= `norm_bound(d)`, and that each column is
    divergence-free: sum_i dJ_ij / dx_i = 0. It builds `[d, d]` matrices, so keep d small.

    Examples:
        >>> skews.check(skews.TanhCross(2.0), 7)
    """
    if not isinstance(skew, Skew):
        raise TypeError(f"skew must be an instance of skews.Skew, got {skew!r}.")
    d = integer("d", d, at_least=1)
    skew._check_size(d)
    bound = real(f"norm_bound({d})", skew.norm_bound(d), at_least=0)
    skew = copy.deepcopy(skew).to("cpu", torch.float64)
    generator = torch.Generator().manual_seed(0)
    points, vectors = torch.randn(2, len(_SPREADS), d, dtype=torch.float64, device="cpu", generator=generator)
    points *= torch.tensor(_SPREADS, device="cpu").unsqueeze(-1)
    with torch.no_grad(), torch.device("cpu"):  # a user's forward may make tensors of its own
        products = _apply(skew, points, vectors)
        for x, v, product in zip(points, vectors, products, strict=True):
            fault = _fault_at(skew, x, v, product, bound)
            if fault:
                raise ValueError(f"{type(skew).__name__} fails at a point with |x| = {x.norm():.3g}: {fault}")


def _apply(skew: Skew, x: Tensor, v: Tensor) -> Tensor:
    return skew._product(x.clone(), v.clone())


def _fault_at(skew: Skew, x: Tensor, v: Tensor, product: Tensor, bound: float) -> str | None:
    d = len(x)
    basis = torch.eye(d, dtype=x.dtype, device=x.device)
    matrix = _apply(skew, x.expand(d, d), basis).T
    if not matrix.isfinite().all():
        return "J(x) is not finite."
    size = float(torch.linalg.matrix_norm(matrix, 2))
    if (matrix @ v - product).norm() > _TOLERANCE * size * v.norm():
        return "forward(x, v) must be linear in v, and act on each row of a batch alone."
    asymmetry = (matrix + matrix.T).abs().max()
    if asymmetry > _TOLERANCE * size:
        return f"J(x) is not skew-symmetric, as J + J' reaches {asymmetry:.3g}."
    if size > bound * (1 + _TOLERANCE):
        return f"|J(x)| = {size:.6g} exceeds norm_bound({d}) = {bound:.6g}. Return a larger bound."
    # Central differences serve operators that autograd cannot follow. Row i of J is -J e_i.
    step = 1e-6 * max(1.0, float(x.abs().max()))
    slopes = (_apply(skew, x - step * basis, basis) - _apply(skew, x + step * basis, basis)) / (2 * step)
    divergence = slopes.sum(0).abs().max()
    if divergence > 1e-4 * slopes.abs().sum(0).max() + 1e-7 * size:
        return (
            f"a column of J(x) has divergence {divergence:.3g}, which would change the target. "
            "Columns must be divergence-free: sum_i dJ_ij / dx_i = 0."
        )
    return None
