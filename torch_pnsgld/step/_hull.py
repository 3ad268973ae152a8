"""The directions in which a set's equalities let x move."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..constraints import geometry_of
from ._group import Group

# The geometry of a longer vector may not fit in memory, so it is found only for sets that state equalities.
_LONGEST_PROBED = 1024


@torch.no_grad()
def hull_projector(group: Group) -> Callable[[Tensor], Tensor] | None:
    """Return the orthogonal projection of vectors `[chains, d]` on those directions; None if all are free."""
    constraint = group.constraint
    flat = group.flat
    if constraint is None or group.shards or not group.d or group.params[0].is_meta:
        return None
    group.move_set_and_skew()
    probe = torch.arange(1, group.d + 1, dtype=flat.dtype, device=flat.device).unsqueeze(0)
    along = constraint.project_tangent(probe)
    if along is not None:
        is_free = along is probe or torch.equal(along, probe)
        return None if is_free else cast(Any, constraint.project_tangent)
    states_equalities = any(getattr(module, "_states_equalities", False) for module in constraint.modules())
    if group.d > _LONGEST_PROBED and not states_equalities:
        return None
    geometry = geometry_of(constraint, flat.gather(group.params)[0].nan_to_num_(0, 0, 0))
    if geometry.dimension == group.d:
        return None
    moving = geometry.moving.to(flat.dtype).to(flat.device)
    normals = []
    for equality in geometry.equalities:
        basis = torch.linalg.qr(equality.A.T).Q.to(flat.dtype)
        normals.append((basis.to(flat.device), equality.entries.flatten().to(flat.device)))

    def project(vectors: Tensor) -> Tensor:
        vectors = vectors * moving
        for basis, entries in normals:
            across = vectors.index_select(1, entries).view(-1, len(basis)) @ basis @ basis.T
            vectors.index_add_(1, entries, across.view(len(vectors), -1), alpha=-1)
        return vectors

    return project


class Equalities:
    """Those of a group's set. They are found at the first step, and again if the set's buffers change.

    A force across one moves nothing, so it must not turn a velocity or set a step size.
    """

    def __init__(self, group: Group) -> None:
        self.group = group
        self._versions: list[tuple[int, int]] | None = None
        self.projector: Callable[[Tensor], Tensor] | None = None

    def along(self, force: Tensor) -> Tensor:
        """Return the part of each chain's force, `[chains, d]`, that they let act. It may reuse `force`."""
        constraint = self.group.constraint
        form = self.group.local_form()
        if form is not None:
            return form._tangent(force)
        if constraint is None or (self._versions is not None and self.projector is None):
            return force
        versions = [(id(b), 0 if b.is_inference() else b._version) for b in constraint.buffers()]
        if versions != self._versions:
            try:
                self.projector = hull_projector(self.group)
            except Exception:  # a user's projection may refuse probes, and the step can do without
                self.projector = None
            self._versions = versions
        return force if self.projector is None else self.projector(force)
