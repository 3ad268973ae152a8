"""Taming a gradient that is singular on the wall, as that of log x is at 0.

A Langevin step from a distance r of such a wall has the length eta / r, and throws the chain far away. So
the drift is truncated there (Roberts and Tweedie, 1996). The step s splits into the part that the set has
room for when it is taken backward, r = x - P(x - s), and the rest, which only a wall leaves:

    s <- r + clamp(s - r, -cap, cap),      cap = 4 max(sqrt(2 eta T), max |r|)

A step that is below the cap, or far from every wall, does not change by a bit.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ....constraints import BallForm, BoxForm
from ... import exploration
from ..._group import Group
from ...kernels import TAMING_CAP

# An infinite step is taken to be this many times the noise. A projection can still compute with that.
_INFINITE_STEP = 1e4


def noise_of(group: Group) -> float:
    options = group.options
    return math.sqrt(2 * exploration.temperature(options) * float(options["lr"]) / options["num_data"])


@torch.no_grad()
def tamed(group: Group, grads: list[Tensor | None]) -> list[Tensor | None]:
    """Return the gradients for a step of `PNSGLD` whose model stays in the set. It waits for the device."""
    lr = float(group.options["lr"])
    noise = noise_of(group)
    present = [i for i, grad in enumerate(grads) if grad is not None and grad.numel() and not grad.is_meta]
    if not noise or not present:
        return grads
    extremes = torch.stack([end for i in present for end in grads[i].aminmax()]).abs()  # type: ignore[union-attr]
    largest, position = (value.item() for value in extremes.max(0))
    is_long = lr * largest > TAMING_CAP * noise  # a NaN is left for the step to report
    if not is_long or _has_room(group, grads, present[int(position) // 2], lr * largest):
        return grads

    gradient = group.flat.gather(grads)
    x = group.values()
    step = (gradient * -lr).nan_to_num_(0, _INFINITE_STEP * noise, -_INFINITE_STEP * noise)
    room = x - group.project(x - step)
    cap = TAMING_CAP * room.abs().amax().clamp(min=noise)
    rest = step - room
    is_cut = rest.abs() > cap
    is_infinite_inside = gradient.isinf() & (room.abs() > noise / _INFINITE_STEP)  # not on a wall
    if is_infinite_inside.any() or not is_cut.any():
        return grads
    tamed_step = room + rest.clamp(-cap, cap)
    by_tensor = group.flat.views(torch.where(is_cut, tamed_step / -lr, gradient))
    pairs = zip(grads, by_tensor, strict=True)
    return [None if old is None else new.to(old).contiguous() for old, new in pairs]


def _has_room(group: Group, grads: Sequence[Tensor | None], index: int, step: float) -> bool:
    """Return whether the longest step, in tensor `index`, is harmless. That spares a network a projection.

    The Triton kernel asks the same of every entry, so that its step needs no wait of its own.
    """
    form = group.local_form()
    if isinstance(form, BallForm):
        return step < form.radius.item()
    if not isinstance(form, BoxForm):
        return False
    grad = grads[index]
    assert grad is not None
    entry = int(grad.abs().argmax())
    size = group.flat.sizes[index]
    wall = form.upper if grad.flatten()[entry] > 0 else form.lower
    bound = wall.expand(group.d)[sum(group.flat.sizes[:index]) + entry % size]
    return step < math.inf and bool(TAMING_CAP * (group.params[index].flatten()[entry] - bound).abs() >= step)
