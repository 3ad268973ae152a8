"""Moving the parameters into the set, when a sampler that keeps them there is built.

Scripts load weights and checkpoints before or after that, in any order, and each order must give the same x.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ._group import OFFSET, Group


def propose_start(group: Group) -> Callable[[], None]:
    """Project the parameters, and return the function that stores the result."""
    group.move_set_and_skew()
    given = _parameters(group)
    nearest = _nearest(group, given)

    def commit() -> None:
        group.unprojected = given
        group.store(nearest, {OFFSET: given - nearest} if group.keeps_offset else None)

    return commit


@torch.no_grad()
def undo_start(group: Group) -> None:
    """Before a checkpoint is loaded, give back weights that were projected: they may be its own."""
    given = group.unprojected
    group.unprojected = None
    if given is not None and _is_untouched_since(group, given):
        group.store(given)


@torch.no_grad()
def given_start(group: Group) -> Tensor:
    """Before the first step, return the weights as the user left them, whether projected since or not."""
    given = group.unprojected
    return given if given is not None and _is_untouched_since(group, given) else _parameters(group)


@torch.no_grad()
def confirm_start(group: Group) -> None:
    """Before the first step, start again from the parameters if other weights have been loaded."""
    group.unprojected = None
    group.move_set_and_skew()
    if not group.keeps_offset:
        group.store(_nearest(group, group.values()))
        return
    values = group.values()
    x = group.iterate()
    given = _parameters(group)
    # The offset is stale if values + offset no longer projects to the values.
    miss = group.length(group.project(x) - values)
    rounding = 100 * torch.finfo(x.dtype).eps * group.length(x)
    is_stale = miss > 0.01 * group.length(x - values) + rounding
    nearest = _nearest(group, given)
    offset = torch.where(is_stale, given - nearest, group.flat.gather(group.state(OFFSET)))
    group.store(torch.where(is_stale, nearest, values), {OFFSET: offset})


def _is_untouched_since(group: Group, given: Tensor) -> bool:
    if given.is_meta:
        return False
    if group.keeps_offset:
        return torch.equal(given - group.values(), group.flat.gather(group.state(OFFSET)))
    return torch.equal(group.values(), _nearest(group, given))


def _nearest(group: Group, x: Tensor) -> Tensor:
    """Return P(x), but a chain that is inside up to rounding stays bit for bit."""
    return torch.where(group.local_constraint().contains(x).unsqueeze(-1), x, group.project(x))


def _parameters(group: Group) -> Tensor:
    return group.flat.gather(group.local(group.params))
