"""The terms that both optimizers' kernels compute on a block: the prior, the wall and the mirror."""

import triton
import triton.language as tl

from .. import _roles as r
from ._arguments import Launch, enumeration
from ._blocks import BlockView, read
from ._sums import save_sum, total

# Both kernels' first two sums, for a ball: |x - center|^2 and |center|^2.
ARM_SQUARED, CENTER_SQUARED = enumeration(2)


@triton.jit
def prior_gradient(b: BlockView, x: tl.tensor, weight_decay: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Return weight_decay (x - prior_mean)."""
    if V.has_prior_mean:
        x -= read(b, r.PRIOR_MEAN)
    return weight_decay * x


@triton.jit
def clamp(x: tl.tensor, lower: tl.tensor, upper: tl.tensor) -> tl.tensor:
    """Unlike `tl.clamp`, it keeps a NaN on every device."""
    raised = tl.where(x < lower, lower, x)
    return tl.where(raised > upper, upper, raised)


@triton.jit
def anchor_of(b: BlockView, x: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Return P(x), or a ball's center. The arm x - anchor is then a multiple of x - P(x)."""
    if V.constraint == r.BOX:
        anchor = clamp(x, read(b, r.LOWER), read(b, r.UPPER))
    elif V.constraint == r.BALL:
        anchor = read(b, r.CENTER)
    else:
        anchor = x
    return anchor


@triton.jit
def measure_ball(b: BlockView, x: tl.tensor, center: tl.tensor) -> None:
    save_sum(b, ARM_SQUARED, (x - center) * (x - center))
    save_sum(b, CENTER_SQUARED, center * center)


@triton.jit
def radius_of_ball(launch: Launch) -> tl.tensor:
    address = tl.load(launch.buffers.records + (r.RADIUS * r.FIELDS + r.ADDRESS))
    return tl.load(address.to(tl.pointer_type(tl.float32)))


@triton.jit
def shrink_of_ball(launch: Launch, chain: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Return the factor by which the ball's projection shortens each chain's arm."""
    radius, length = radius_of_ball(launch).to(tl.float64), tl.sqrt(total(launch, chain, ARM_SQUARED, V))
    center_length = tl.sqrt(total(launch, chain, CENTER_SQUARED, V))
    padded = radius * r.PADDING_OF_RADIUS + center_length * r.PADDING_OF_CENTER
    return tl.where(length <= padded, 1.0, radius / length)


@triton.jit
def fold(b: BlockView, x: tl.tensor, velocity: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Bounce each entry between the box's walls, however often, and reverse its velocity at each."""
    lower, upper = read(b, r.LOWER), read(b, r.UPPER)
    nearest, width = clamp(x, lower, upper), upper - lower
    gap = x - nearest
    depth = tl.abs(gap)
    depth = tl.where((depth > width) & (width > 0), depth % (2 * width), depth)
    twice = (depth > width) & (width > 0)
    depth = tl.where(twice, 2 * width - depth, depth)
    x = clamp(nearest - tl.where(gap < 0, -depth, depth), lower, upper)
    return x, tl.where((gap == 0) | twice, velocity, -velocity)


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    decay = tl.exp(-2 * tl.abs(x))
    size = (1 - decay) / (1 + decay)
    return tl.where(x < 0, -size, size)
