"""Charts: smooth maps that take the place of some walls, or lighten heavy tails.

A wall serves well where the density is about level beside it. Where the density vanishes or diverges there,
or has a long tail, these maps serve better:

    a half-line    x = bound +- exp(y)
    an interval    x = lower + (upper - lower) Phi(y), with the normal distribution function Phi
    a simplex      x = total softmax(y), where y keeps the equality sum y = total
    the line       x = center + width sinh(y), which turns a power law into an exponential tail
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._geometry import Geometry


class Image(NamedTuple):
    """A point x(y). The gradient in y of U(x) - `log_jacobian` is `Chart.pull` of that of U."""

    x: Tensor
    log_jacobian: Tensor | float
    slope: Tensor | None  # dx / dy, entry by entry; x itself on a simplex


def _simplices(geometry: Geometry) -> list[tuple[Tensor, float]]:
    """Return the entries `[copies, width]` and the total of the simplices that no other wall touches."""
    touched = torch.zeros_like(geometry.moving)
    found = []
    for copies in geometry.walls:
        touched[copies.entries] = True
    for A, b, _, entries in geometry.equalities:
        if len(A) == 1 and (A[0, 0] == A).all():
            total = float(b / A[0, 0])
            free = ~touched & (geometry.lower == 0) & (geometry.upper >= total) & geometry.moving
            plain = free[entries].all(-1)
            if plain.any():
                found.append((entries[plain], total))
    return found


def _indices(mask: Tensor) -> Tensor:
    return mask.nonzero().squeeze(-1)


class Chart:
    """x(y) on the `wanted` entries `[d]` that have such a map, and x = y on the others.

    `tails` `[2, d]` holds a center and a width for each entry. A free entry with a width of 0 has no map.

    Attributes:
        mapped: those entries, `[d]`.
        simplices: the entries `[copies, width]` and the total of the simplices among them.
        geometry: that of y.
    """

    def __init__(self, geometry: Geometry, wanted: Tensor, tails: Tensor) -> None:
        found = _simplices(geometry)
        self.tails = tails
        mapped = wanted & geometry.moving & geometry.separate & (geometry.bounded | (tails[1] > 0))
        for entries, _ in found:
            mapped[entries] = wanted[entries].all(-1, keepdim=True)
        self.mapped = mapped
        self.is_identity = not mapped.any()

        lower = geometry.lower
        upper = geometry.upper
        alone = mapped & geometry.separate
        two_sided = lower.isfinite() & upper.isfinite()
        self._half = _indices(alone & geometry.bounded & ~two_sided)
        self._bound = lower.where(lower.isfinite(), upper)[self._half]
        self._sign = 2 * lower.isfinite()[self._half].to(lower) - 1
        self._interval = _indices(alone & two_sided)
        self._lower = lower[self._interval]
        self._upper = upper[self._interval]
        self._line = _indices(alone & ~geometry.bounded)
        self._center, self._width = tails[:, self._line]
        self.simplices: list[tuple[Tensor, float]] = []
        for entries, total in found:
            is_mapped = mapped[entries[:, 0]]  # a simplex is mapped whole, or not at all
            if is_mapped.any():
                self.simplices.append((entries[is_mapped], total))

        interior = self.inverse(geometry.interior.unsqueeze(0))[0]
        lower = lower.masked_fill(mapped, -math.inf)
        upper = upper.masked_fill(mapped, math.inf)
        self.geometry = dataclasses.replace(geometry, interior=interior, lower=lower, upper=upper)

    def __call__(self, y: Tensor) -> Image:
        if self.is_identity:
            return Image(y, 0.0, None)
        x = y.clone()
        slope = torch.ones_like(y)
        log_jacobian = y.new_zeros(len(y))
        if len(self._half):
            logs = y.index_select(1, self._half)
            offset = logs.exp().mul_(self._sign)
            x.index_copy_(1, self._half, self._bound + offset)
            slope.index_copy_(1, self._half, offset)
            log_jacobian += logs.sum(-1)
        if len(self._interval):
            scores = y.index_select(1, self._interval)
            width = self._upper - self._lower
            depth = (scores.abs() * math.sqrt(0.5)).erfc_().mul_(width / 2)  # from the nearer bound
            logs = scores.square().mul_(-0.5)
            values = torch.where(scores > 0, self._upper - depth, self._lower + depth)
            x.index_copy_(1, self._interval, values)
            slope.index_copy_(1, self._interval, logs.exp().mul_(width / math.sqrt(2 * math.pi)))
            log_jacobian += logs.sum(-1)
        if len(self._line):
            angles = y.index_select(1, self._line)
            x.index_copy_(1, self._line, self._center.addcmul(self._width, angles.sinh()))
            slope.index_copy_(1, self._line, self._width * angles.cosh())
            log_jacobian += angles.cosh().log().sum(-1)
        for entries, total in self.simplices:
            logs = y[:, entries].log_softmax(-1).flatten(1)
            weights = logs.exp().mul_(total)
            x.index_copy_(1, entries.view(-1), weights)
            slope.index_copy_(1, entries.view(-1), weights)
            log_jacobian += logs.sum(-1)
        return Image(x, log_jacobian, slope)

    def pull(self, y: Tensor, image: Image, gradient: Tensor) -> Tensor:
        """Return the gradient in y of U(x(y)) - log |dx / dy|, from that of U in x."""
        if image.slope is None:
            return gradient
        result = gradient * image.slope
        if len(self._half):
            result.index_copy_(1, self._half, result.index_select(1, self._half) - 1)
        if len(self._interval):
            result.index_add_(1, self._interval, y.index_select(1, self._interval))
        if len(self._line):
            result.index_add_(1, self._line, y.index_select(1, self._line).tanh(), alpha=-1)
        for entries, total in self.simplices:
            pulls = result[:, entries] - 1
            pulls.addcmul_(image.x[:, entries], pulls.sum(-1, keepdim=True), value=-1 / total)
            result.index_copy_(1, entries.view(-1), pulls.flatten(1))
        return result

    def slope_at(self, x: Tensor) -> Tensor:
        """Return dx / dy at points `[n, d]` that touch no wall."""
        slope = self(self.inverse(x)).slope
        return torch.ones_like(x) if slope is None else slope

    def inverse(self, x: Tensor) -> Tensor:
        """Return y for points `[n, d]` that touch no wall."""
        if self.is_identity:
            return x
        y = x.clone()
        y[:, self._half] = (x[:, self._half] - self._bound).abs().log()
        y[:, self._line] = ((x[:, self._line] - self._center) / self._width).asinh()
        below = x[:, self._interval] - self._lower
        above = self._upper - x[:, self._interval]
        scores = torch.special.ndtri(below.minimum(above) / (below + above))
        y[:, self._interval] = scores.copysign(below - above)
        for entries, total in self.simplices:
            logs = x[:, entries].log()
            y[:, entries] = logs - logs.mean(-1, keepdim=True) + total / entries.shape[1]
        return y
