"""A force across one of the set's equalities moves nothing, so it must not turn the velocity or set h."""

from collections.abc import Callable

from torch import Tensor

from ....constraints import BoxForm
from ..._group import Group
from ..._hull import hull_projector


class Equalities:
    """Those of a group's set. They are found at the first step, and again if the set's buffers change."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._versions: list[tuple[int, int]] | None = None
        self.projector: Callable[[Tensor], Tensor] | None = None

    def along(self, force: Tensor) -> Tensor:
        """Return the part of each chain's force, `[chains, d]`, that they let act. It may reuse `force`."""
        constraint, form = self.group.constraint, self.group.local_form()
        if isinstance(form, BoxForm):
            return force.mul_(form.lower < form.upper)
        if constraint is None or (self._versions is not None and self.projector is None):
            return force
        versions = [(id(b), 0 if b.is_inference() else b._version) for b in constraint.buffers()]
        if versions != self._versions:
            try:
                self.projector = hull_projector(self.group)
            except (
                Exception
            ):  # SciPy is absent, or a user's projection refuses probes. The step needs neither.
                self.projector = None
            self._versions = versions
        return force if self.projector is None else self.projector(force)
