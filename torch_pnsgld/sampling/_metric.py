"""Metrics: linear maps x = L z from coordinates in which the posterior is about as wide as N(0, I).

L maps into the directions of the set's affine hull. Rows are points: `push` is L z, `pull` is L' g for a
gradient or a normal g, and `whiten` undoes `push`.
"""

import torch
from torch import Tensor

from ..constraints.geometry import Geometry


class Diagonal:
    """L = diag(scale) P, where P projects orthogonally onto the z that keep the equalities."""

    def __init__(self, scale: Tensor, geometry: Geometry) -> None:
        self.scale = scale.where(geometry.moving, 0.0)
        self.size = len(scale)
        self._geometry = geometry
        self._across = []
        self.axis_variances = geometry.moving.to(scale)  # of z under N(0, P)
        for A, _, _, entries in geometry.equalities:
            basis = torch.linalg.qr(A.T * self.scale[entries].unsqueeze(-1))[0]
            self._across.append((entries.view(-1), basis))
            self.axis_variances[entries] = (1 - basis.square().sum(-1)).clamp(min=1e-12)

    def push(self, z: Tensor) -> Tensor:
        return self._project(z) * self.scale

    def pull(self, gradient: Tensor) -> Tensor:
        return self._project(gradient * self.scale)

    def whiten(self, x: Tensor) -> Tensor:
        return x / self.scale.where(self._geometry.moving, torch.inf)

    def dense(self) -> "Dense":
        moving = self._geometry.moving
        k = self._geometry.dimension
        if self._across:
            generator = torch.Generator().manual_seed(0)
            z = torch.randn(k, self.size, generator=generator, dtype=self.scale.dtype, device="cpu")
            basis, _ = torch.linalg.qr(self._project(z * moving).T)  # k random directions span the hull
            axes = self._project(basis.T * moving)
        else:
            axes = self.scale.new_zeros(k, self.size).scatter_(1, moving.nonzero(), 1.0)
        return Dense(axes * self.scale, self.whiten(axes).T)

    def _project(self, z: Tensor) -> Tensor:
        for entries, basis in self._across:
            copies = z.index_select(1, entries).view(len(z), len(basis), -1).transpose(0, 1)
            across = (copies @ basis @ basis.mT).transpose(0, 1).flatten(1)
            z = z.index_add(1, entries, across, alpha=-1)
        return z


class LowRank(Diagonal):
    """L = diag(scale) P (I + U diag(widths - 1) U'), for orthonormal `axes` U `[d, r]` that P keeps."""

    def __init__(self, scale: Tensor, geometry: Geometry, axes: Tensor, widths: Tensor) -> None:
        super().__init__(scale, geometry)
        self.axes = axes
        self.widths = widths

    def push(self, z: Tensor) -> Tensor:
        return super().push(stretch(z, self.axes, self.widths))

    def pull(self, gradient: Tensor) -> Tensor:
        return stretch(super().pull(gradient), self.axes, self.widths)

    def whiten(self, x: Tensor) -> Tensor:
        return stretch(super().whiten(x), self.axes, 1 / self.widths)


def stretch(rows: Tensor, axes: Tensor, widths: Tensor) -> Tensor:
    """Multiply the part of each row along each of the orthonormal `axes` `[d, r]` by its width."""
    return (rows @ axes * (widths - 1) @ axes.T).add_(rows)


class Dense:
    """L' = `factor` `[k, d]`, and `inverse` `[d, k]` is its right inverse."""

    def __init__(self, factor: Tensor, inverse: Tensor) -> None:
        self.factor = factor
        self.inverse = inverse
        self.size = len(factor)
        self.scale = torch.linalg.vector_norm(factor, dim=0)
        self.axis_variances = factor.new_ones(self.size)

    def push(self, z: Tensor) -> Tensor:
        return z @ self.factor

    def pull(self, gradient: Tensor) -> Tensor:
        return gradient @ self.factor.T

    def whiten(self, x: Tensor) -> Tensor:
        return x @ self.inverse

    def dense(self) -> "Dense":
        return self

    def standardized(self) -> Tensor:
        """Return the factor for entries of unit scale: a root of their correlations."""
        return self.factor / self.scale.where(self.scale > 0, 1.0)


Metric = Diagonal | Dense


def hull_basis(geometry: Geometry) -> Tensor:
    """Return orthonormal columns `[d, k]` that span the directions of the affine hull."""
    return Diagonal(torch.ones_like(geometry.lower), geometry).dense().factor.T
