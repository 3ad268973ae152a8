"""An intersection of linear sets as one polytope, which is solved in finitely many steps."""

import dataclasses
from collections.abc import Sequence

import torch

from ._base import Constraint
from ._box import Box
from ._composite import Product, Rows
from ._intersection_geometry import common_system
from ._linear import Affine, Halfspace
from ._monotone import Monotone
from ._polytope import Polytope
from ._simplex import Simplex
from .geometry import Copies, Geometry, Halfspaces

_MOST_ENTRIES = 300  # each bound becomes a dense row


class Merged(Polytope):
    """The rows of several linear sets. Mixed values no longer show whether some were rounded to float32."""

    def __init__(self, members: Sequence[Constraint], d: int) -> None:
        axes = torch.eye(d, dtype=torch.float64, device="cpu")
        system, _ = common_system(members, 0 * axes[0])
        opposites = [Copies(Halfspaces(-A, -b), entries) for (A, b), entries in system.equalities]
        walls = [*system.inequalities, *system.equalities, *opposites]
        A, b = dataclasses.replace(Geometry.of(axes[0]), walls=walls).halfspaces()
        A, b = torch.cat([A, axes, -axes]), torch.cat([b, system.upper, 0.0 - system.lower])
        kept = b.isfinite()
        kept[0] |= not kept.any()  # all of space still needs a row, switched off
        self._rounding = system.precision
        super().__init__(A[kept], b[kept])

    def _precision(self) -> float:
        return self._rounding


def is_small_polytope(members: Sequence[Constraint], d: int) -> bool:
    return d <= _MOST_ENTRIES and all(map(_is_linear, members))


def _is_linear(member: Constraint | None) -> bool:
    if type(member) is Rows:
        return _is_linear(member.constraint)
    if type(member) is Product:
        return all(_is_linear(factor) for factor, _ in member.parts)
    return member is None or type(member) in (Affine, Box, Halfspace, Monotone, Polytope, Simplex)
