"""A bound on a quadratic form."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import real_tensor
from ._builtin import can_branch, check_entries, dot, eps, largest, length, slack
from ._factored import FactoredConstraint, precision
from .geometry import Geometry, Quadric, host_vector

_NEWTON_STEPS = 40
_ASYMMETRY = 1e-3  # more than inverting a covariance in float32 leaves


class _Axes(NamedTuple):
    """matrix = directions diag(roots^2) directions'."""

    directions: Tensor
    roots: Tensor
    magnitudes: Tensor  # |directions|
    leak: Tensor  # what a rotation there and back can add to each axis, for each entry of x


class Ellipsoid(FactoredConstraint[_Axes]):
    """The set (x - c)' M (x - c) <= 1. It costs O(d^2), after one eigendecomposition.

    P(x) = c + (I + t M)^-1 (x - c), with the t >= 0 that puts it on the wall, found by Newton's method.

    Args:
        matrix: M, symmetric and positive semidefinite, `[d, d]`. A singular one gives a cylinder. For k
            standard deviations of a covariance S, it is inv(S) / k^2.
        center: c, a scalar or a vector `[d]`; the origin by default.

    Examples:
        >>> Ellipsoid([[0.25, 0.0], [0.0, 1.0]]).project(torch.tensor([5.0, 0.0]))
        tensor([2., 0.])
    """

    matrix: Tensor
    center: Tensor | None
    _costly = True

    def __init__(self, matrix: Any, center: Any = None) -> None:
        super().__init__()
        form = real_tensor("matrix", matrix, ndim=(2,))
        if form.shape[0] != form.shape[1] or form.numel() == 0:
            raise ValueError(f"Ellipsoid: matrix must be square, [d, d], got shape {tuple(form.shape)}.")
        self.register_buffer("center", None if center is None else real_tensor("center", center, ndim=(0, 1)))
        self._check_length("center", self.center, len(form))
        self._register_exactly(matrix=form)

    def _factorize(self) -> _Axes:
        form = self._exact("matrix")
        asymmetry = (form - form.mT).abs().max()
        if asymmetry > _ASYMMETRY * form.abs().max():
            raise ValueError(
                f"Ellipsoid: matrix must be symmetric, but it differs from its transpose by {asymmetry:g}. "
                "For the set |B x| <= 1, pass B.T @ B."
            )
        values, directions = torch.linalg.eigh((form + form.mT) / 2)
        if values[0] < -4 * len(form) ** 0.5 * precision(form) * values[-1].clamp(min=0):
            raise ValueError(
                f"Ellipsoid: matrix must be positive semidefinite, but it has the eigenvalue {values[0]:g}, "
                "so the set is not convex. Check its sign, or add a multiple of the identity."
            )
        identity = torch.eye(len(form), dtype=form.dtype, device="cpu")
        orthogonality_error = (directions.mT @ directions - identity).abs()
        leak = 2 * directions.abs() @ orthogonality_error
        return _Axes(directions, values.clamp(min=0).sqrt(), directions.abs(), leak)

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        axes = self._factors(x)
        center = self._center(x)
        size = x.abs() + center.abs()
        rounding = torch.addmm(size @ axes.leak, size, axes.magnitudes, alpha=slack(x, dtype) / 2)
        offsets = (((x - center) @ axes.directions).abs() - rounding).clamp(min=0)
        return length(offsets * axes.roots).squeeze(-1) <= 1 + 16 * eps(x)

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        axes = self._factors(x)
        center = self._center(x)
        centered = (x - center) @ axes.directions
        values = axes.roots.square()
        stretched = centered * axes.roots
        # 1 / |stretched / (1 + t values)| is concave in t, so Newton's steps rise safely to the root.
        t = largest((stretched.abs() - 1).clamp(min=0) / values.where(values > 0, 1.0))
        for _ in range(_NEWTON_STEPS):
            shrink = 1 / (1 + t * values)
            point = stretched * shrink
            size = length(point)
            outside = size > 1 + 4 * eps(x)
            if can_branch(x) and not outside.any():
                break
            step = (size - 1) * size.square() / dot(point.square(), values * shrink)
            t = t + step.where(outside, 0.0)
        factors = (shrink / size.clamp(min=1)).where(values > 0, 1.0)  # a cylinder's free axes stay
        return (centered * factors) @ axes.directions.mT + center

    def _geometry(self, near: Tensor) -> Geometry:
        center = host_vector(self.center, near)
        form = self._exact("matrix")
        # With a unit diagonal, an entry of another scale costs the eigenvalues no digits.
        units = form.diagonal().where(form.diagonal() > 0, 1.0).sqrt()
        values, directions = torch.linalg.eigh((form + form.mT) / 2 / units / units.unsqueeze(-1))
        root = units.unsqueeze(-1) * directions * values.clamp(min=0).sqrt()
        return Geometry.of(center, Quadric(center, root))

    def _center(self, x: Tensor) -> Tensor:
        return x.new_zeros(()) if self.center is None else self.center.to(x)

    def _check_size(self, d: int) -> None:
        check_entries(self, f"matrix has shape {tuple(self.matrix.shape)}", len(self.matrix), d)
