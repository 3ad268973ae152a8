"""The reflecting wall: a step that has left the set is mirrored back, and the velocity with it."""

import torch
from torch import Tensor

from ..constraints import BallForm, BoxForm
from ._group import Group

# A point deep in a sharp corner may need more. It is then projected, which is right to a lower order.
_MOST_MIRRORS = 8


def reflect(group: Group, x: Tensor, velocity: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return the point and the velocity, `[chains, d]`, after a step from the group's values to x."""
    form = group.local_form()
    if isinstance(form, BoxForm):
        return fold(form, x, velocity)
    if isinstance(form, BallForm):
        return _billiard(group, form, x, velocity)
    return _mirror_by_projection(group, x, velocity)


def fold(box: BoxForm, x: Tensor, velocity: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Bounce each entry between its two walls, however often."""
    nearest, width = x.clamp(*box), box.upper - box.lower
    gap = x - nearest
    depth = gap.abs().fmod_((2 * width).where(width > 0, torch.inf))
    twice = (depth > width) & (width > 0)
    x = nearest.sub_(torch.where(twice, 2 * width - depth, depth).copysign_(gap)).clamp_(*box)
    return x, None if velocity is None else velocity.where((gap == 0) | twice, -velocity)


def _billiard(
    group: Group, ball: BallForm, x: Tensor, velocity: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Follow the path exactly. It stays in one plane, where each chord turns it by the same angle."""
    start = group.project(group.values())
    step, arm = x - start, start if ball.center is None else start - ball.center
    arm_squared, along, step_squared = group.dots((arm, arm), (arm, step), (step, step))
    radius, length = ball.radius.to(along), step_squared.sqrt()
    root = (along.square() + step_squared * (radius.square() - arm_squared).clamp(min=0)).sqrt()
    exit_time = (root - along) / step_squared
    leaves = exit_time < 1

    eps = torch.finfo(x.dtype).eps
    cosine = (root / (length * radius)).clamp(eps, 1)  # between the path and the normal where it leaves
    sine = (1 - cosine.square()).sqrt()
    normal = arm.addcmul(step, exit_time.to(x)).div_(radius.to(x))
    tangent = step.addcmul_(normal, -(length * cosine).to(x))
    tangent.mul_(torch.where(sine > 8 * eps**0.5, 1 / (length * sine), 0).to(x))  # else it is rounding

    chord, rest = 2 * radius * cosine, (1 - exit_time) * length
    angle = 2 * cosine.asin() * (rest / chord).floor()
    rest, cos, sin = rest.remainder(chord), angle.cos(), angle.sin()
    outward, sideways = radius - rest * cosine, rest * sine
    end = normal * (outward * cos - sideways * sin).to(x)
    end.addcmul_(tangent, (outward * sin + sideways * cos).to(x))
    x = group.project(torch.where(leaves, end if ball.center is None else end.add_(ball.center), x))
    if velocity is None:
        return x, None
    across, onward = group.dots((velocity, normal), (velocity, tangent))
    turned = velocity.addcmul(normal, (-across * (1 + cos) - onward * sin).to(x))
    turned.addcmul_(tangent, (onward * (cos - 1) - across * sin).to(x))
    return x, torch.where(leaves, turned, velocity)


def _mirror_by_projection(group: Group, x: Tensor, velocity: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Apply x -> 2 P(x) - x until x is inside, or off the set only across an equality."""
    eps = torch.finfo(x.dtype).eps
    size, length = group.length(x), group.length(x - group.values())
    # A finite difference whose rounding matches its chance of meeting another wall.
    probe = (eps * (size + length) * length).sqrt().minimum(length / 2)
    nearest = group.project(x)
    active = (x != nearest).any(-1, keepdim=True)
    for count in range(_MOST_MIRRORS):
        if not x.is_meta and not active.any():
            break
        image = torch.where(active, 2 * nearest - x, x)
        inner = group.project(image)
        is_moved = group.length(inner - nearest) > 16 * eps * size
        if velocity is not None:
            turns = active & is_moved if count else active  # an equality turns the velocity once only
            velocity = torch.where(turns, _mirrored(group, x, nearest, velocity, probe), velocity)
        x, nearest, active = image, inner, active & is_moved & (image != inner).any(-1, keepdim=True)
    return nearest, velocity


def _mirrored(group: Group, x: Tensor, nearest: Tensor, velocity: Tensor, probe: Tensor) -> Tensor:
    """Return the derivative of 2 P(x) - x along the velocity. It mirrors at each wall that x is beyond."""
    speed = group.length(velocity)
    time = (probe / speed).nan_to_num(0, 0).to(x)
    ahead = x.addcmul(velocity, time)
    turned = velocity - 2 * ((ahead - group.project(ahead)) - (x - nearest)) / time
    factor = (speed / group.length(turned)).to(x)
    return torch.where(factor.isfinite(), turned * factor, velocity)
