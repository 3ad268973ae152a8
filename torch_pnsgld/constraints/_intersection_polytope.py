"""An intersection of linear sets as one polytope, which is solved in finitely many steps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._base import Constraint
from ._box import Box
from ._composite import Product, Rows
from ._linear import Affine, Halfspace
from ._monotone import Monotone
from ._polytope import Polytope
from ._simplex import Simplex
from .geometry import Halfspaces, on_host

_MOST_ENTRIES = 300  # each bound becomes a dense row


class _Merged(Polytope):
    """Rows of several sets, whose mixed values no longer show whether some were rounded to float32."""

    def __init__(self, A: Tensor, b: Tensor, precision: float) -> None:
        self._rounding = precision
        super().__init__(A, b)

    def _precision(self) -> float:
        return self._rounding


def is_small_polytope(members: Sequence[Constraint], d: int) -> bool:
    return d <= _MOST_ENTRIES and all(map(_is_linear, members))


def as_polytope(members: Sequence[Constraint], d: int, precision: float) -> Polytope:
    A, b = map(torch.cat, zip(*(_inequalities(member, d) for member in members), strict=True))
    kept = b.isfinite()
    kept[0] |= not kept.any()  # all of space still needs a row, switched off
    return _Merged(A[kept], b[kept], precision)


def _is_linear(member: Constraint | None) -> bool:
    if type(member) is Rows:
        return _is_linear(member.constraint)
    if type(member) is Product:
        return all(_is_linear(factor) for factor, _ in member.parts)
    return member is None or type(member) in (Affine, Box, Halfspace, Monotone, Polytope, Simplex)


def _inequalities(member: Constraint | None, d: int) -> Halfspaces:
    """Return a linear set's rows as they were written, in float64 on the CPU."""
    if isinstance(member, Rows):
        member = Product(*[(member.constraint, member.width)] * (d // member.width))
    if isinstance(member, Product):
        matrices, limits = zip(*(_inequalities(*part) for part in member.parts), strict=True)
        return Halfspaces(torch.block_diag(*matrices), torch.cat(limits))
    axes = torch.eye(d, dtype=torch.float64, device="cpu")
    zeros = axes.new_zeros(d)
    if isinstance(member, Box):
        upper, lower = zeros + on_host(member.upper), zeros + on_host(member.lower)
        return Halfspaces(torch.cat([axes, -axes]), torch.cat([upper, zeros - lower]))
    if isinstance(member, Monotone):
        return Halfspaces(-axes.diff(dim=0), zeros[1:])
    if isinstance(member, Simplex):
        ones, total = torch.ones_like(axes[:1]), on_host(member.total).reshape(1)
        return Halfspaces(torch.cat([-axes, ones, -ones]), torch.cat([zeros, total, -total]))
    if isinstance(member, Halfspace):
        return Halfspaces(member._exact("a").unsqueeze(0), member._exact("b").reshape(1))
    if isinstance(member, Polytope):
        return Halfspaces(member._exact("A"), member._exact("b"))
    if isinstance(member, Affine):
        A, b = member._exact("A"), member._exact("b")
        return Halfspaces(torch.cat([A, -A]), torch.cat([b, -b]))
    return Halfspaces(axes[:0], zeros[:0])
