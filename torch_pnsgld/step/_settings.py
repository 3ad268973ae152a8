"""Settings under which a set ruins a network, found before the step that would do it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._norms import norm, wide_dtype
from ..constraints import BallForm, BoxForm, L1Ball
from ._group import Group
from ._interface import Rule
from ._start import given_start

# A smaller group may start anywhere and cross a soft wall: many of its draws are inside all the same.
NETWORK_SIZE = 1000
_SLICE = 2**16  # entries of a chain that a temporary holds


def _is_network(group: Group) -> bool:
    """Return whether a group is large, has a set, moves, and holds values that can be read."""
    is_large = group.constraint is not None and group.d >= NETWORK_SIZE
    return is_large and group.options["lr"] > 0 and not group.params[0].is_meta


def erasure(rule: Rule) -> str | None:
    """Before the first step, return a warning if the set takes over half of the weights' length."""
    group = rule.group
    if group.options["step"] or not _is_network(group):
        return None
    before, after = (length.mean().item() for length in _lengths_at_start(group))
    if not after < before / 2:
        return None
    return (
        f"The constraint of group {group.index}, {type(group.constraint).__name__}, erases most of its "
        f"weights: their norm is {before:.3g}, and that of the nearest point of the set is {after:.3g}. Make "
        "the set hold the start: widen its radius or bounds, or put it around pretrained weights, as in "
        "L2Ball(radius, center=model.parameters()). If the start does not matter, scale it down first."
    )


@torch.no_grad()
def _lengths_at_start(group: Group) -> tuple[Tensor, Tensor]:
    """Return each chain's |x| and |P(x)|. Where a kernel would step without a copy of x, this makes none."""
    group.move_set_and_skew()
    form = group.local_form()
    if form is None or group.stays_inside or group.shards:
        x = given_start(group)
        return group.length(x), group.length(group.project(x))
    before = _length_of(lambda x: x, group)
    if isinstance(form, BoxForm):
        return before, _length_of(torch.clamp, group, *form)
    center = form.radius.new_zeros(()) if form.center is None else form.center
    share = (form.radius / _length_of(torch.sub, group, center)).clamp(max=1).to(group.flat.dtype)
    return before, _length_of(lambda x, c: c + share * (x - c), group, center)


def _length_of(entrywise: Callable[..., Tensor], group: Group, *vectors: Tensor) -> Tensor:
    """Return each chain's norm of `entrywise(x, *vectors)`, `[chains, 1]`, a slice at a time."""
    flat = group.flat
    pieces = [vector.expand(flat.d).split_with_sizes(flat.sizes) for vector in vectors]
    squared = torch.zeros(flat.chains, 1, dtype=wide_dtype(flat.device), device=flat.device)
    for param, size, *own in zip(group.params, flat.sizes, *pieces, strict=True):
        slices = (tensor.split(_SLICE, -1) for tensor in (param.reshape(flat.chains, size), *own))
        for x, *others in zip(*slices, strict=True):
            squared += norm(entrywise(x.to(flat.dtype), *others)).square()
    return squared.sqrt()


def wall_too_thick(group: Group, delta: float) -> str | None:
    """Return a warning if the penalty's wall is thicker than the set is wide. `delta` includes T.

    An entry strays sqrt(delta / 2) beyond a wall. Around a ball of radius R, the norm settles at
    (R + sqrt(R^2 + 2 delta d)) / 2.
    """
    if not group.is_penalized or not _is_network(group):
        return None
    half_width = half_width_of(group)
    stray = math.sqrt(delta * group.d / 2)
    if stray <= half_width:
        return None
    return (
        f"The noise is too long for the constraint of group {group.index}, {type(group.constraint).__name__}"
        f": over {group.d:,} entries it keeps the chain about {stray:.3g} from the middle of a set of radius "
        f"{half_width:.3g}, so every draw will be far outside. Widen the set well beyond that, lower lr or "
        "the temperature, or pass wall='reflect'."
    )


def half_width_of(group: Group) -> float:
    """Return the radius of a ball that holds the set, or infinity if none is known."""
    assert group.constraint is not None
    form = group.constraint.closed_form()
    if isinstance(form, BoxForm):
        return (form.upper - form.lower).square().mean().mul(group.d).sqrt().item() / 2
    if isinstance(form, BallForm):
        return form.radius.item()
    return float(group.constraint.radius) if isinstance(group.constraint, L1Ball) else math.inf
