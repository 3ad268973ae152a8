"""The directions in which a set's equalities let x move."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..constraints import Affine, BallForm, Polytope, Simplex, geometry_of
from ._group import Group

# The geometry of a longer vector may not fit in memory, so it is found only for sets that state equalities.
_LONGEST_PROBED = 1024


@torch.no_grad()
def hull_projector(group: Group) -> Callable[[Tensor], Tensor] | None:
    """Return the orthogonal projection of vectors `[chains, d]` on those directions; None if all are free."""
    constraint, flat = group.constraint, group.flat
    if constraint is None or group.shards or not group.d or group.params[0].is_meta:
        return None
    states_equalities = any(isinstance(part, Affine | Polytope | Simplex) for part in constraint.modules())
    if isinstance(constraint._form(), BallForm) or (group.d > _LONGEST_PROBED and not states_equalities):
        return None
    geometry = geometry_of(constraint, flat.gather(group.params)[0].nan_to_num_(0, 0, 0))
    if geometry.dimension == group.d:
        return None
    moving = geometry.moving.to(flat.dtype).to(flat.device)
    normals = [
        (torch.linalg.qr(each.A.T).Q.to(flat.dtype).to(flat.device), each.entries.flatten().to(flat.device))
        for each in geometry.equalities
    ]

    def project(vectors: Tensor) -> Tensor:
        vectors = vectors * moving
        for basis, entries in normals:
            across = vectors.index_select(1, entries).view(-1, len(basis)) @ basis @ basis.T
            vectors.index_add_(1, entries, across.view(len(vectors), -1), alpha=-1)
        return vectors

    return project
