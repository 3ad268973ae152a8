"""An intersection of linear sets as one polytope, which is solved in finitely many steps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._active_set import Outcome
from ._base import Constraint
from ._box import Box
from ._linear import Affine, Halfspace, Planes
from ._monotone import Monotone
from ._polytope import Polytope
from ._polytope_solver import Faces, nearest_in_polytope
from ._simplex import Simplex

_LINEAR = (Affine, Box, Halfspace, Monotone, Polytope, Simplex)
_MOST_ENTRIES = 300  # each bound becomes a dense row


def is_small_polytope(members: Sequence[Constraint], d: int) -> bool:
    return d <= _MOST_ENTRIES and all(type(member) in _LINEAR for member in members)


def by_faces(members: Sequence[Constraint], x: Tensor) -> Outcome:
    """Project onto all the faces at once. Rounding may pull them apart, so failure proves nothing."""
    A, b = map(torch.cat, zip(*(_inequalities(member, x) for member in members), strict=True))
    faces = Faces.of(Planes.of(A[b.isfinite()], b[b.isfinite()]))
    points, solved, _ = nearest_in_polytope(faces, x, x.dtype)
    return Outcome(points, solved, torch.zeros_like(solved))


def _inequalities(member: Constraint, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the member as A x <= b, in the dtype and on the device of x."""
    axes, zeros = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device), x.new_zeros(x.shape[-1])
    if isinstance(member, Box):
        return torch.cat([axes, -axes]), torch.cat([zeros + member.upper.to(x), zeros - member.lower.to(x)])
    if isinstance(member, Monotone):
        return -axes.diff(dim=0), zeros[1:]
    if isinstance(member, Simplex):
        ones, total = torch.ones_like(axes[:1]), member.total.to(x).reshape(1)
        return torch.cat([-axes, ones, -ones]), torch.cat([zeros, total, -total])
    if isinstance(member, Affine):
        _, basis, anchor, _ = member._factors(x)
        both = torch.cat([basis, -basis])
        return both, both @ anchor
    assert isinstance(member, Halfspace | Polytope)
    planes = member._factors(x).planes
    return planes.normals, planes.offsets
