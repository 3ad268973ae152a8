"""The terms that both kernels compute on a block: the prior, the wall, the mirror and the skews.

A skew acts on v = p first + q second, where the weights p and q come from sums over the whole chain. A
block's neighbours may have moved their entries already, or may be moving them. So an earlier launch saves the
terms at each chunk's edges, and a block builds its halo from those.
"""

import triton
import triton.language as tl

from .. import _roles as r
from ._arguments import CHUNK_FIELDS, EDGE_COUNT, EDGE_TERMS, HALO, Launch, enumeration
from ._blocks import BlockView, at_lanes, read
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
    radius = radius_of_ball(launch).to(tl.float64)
    length = tl.sqrt(total(launch, chain, ARM_SQUARED, V))
    center_length = tl.sqrt(total(launch, chain, CENTER_SQUARED, V))
    padded = radius * r.PADDING_OF_RADIUS + center_length * r.PADDING_OF_CENTER
    return tl.where(length <= padded, 1.0, radius / length)


@triton.jit
def fold(b: BlockView, x: tl.tensor, velocity: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Bounce each entry between the box's walls, however often, and reverse its velocity at each."""
    lower = read(b, r.LOWER)
    upper = read(b, r.UPPER)
    nearest = clamp(x, lower, upper)
    width = upper - lower
    gap = x - nearest
    depth = tl.abs(gap)
    depth = tl.where((depth > width) & (width > 0), depth % (2 * width), depth)
    twice = (depth > width) & (width > 0)
    depth = tl.where(twice, 2 * width - depth, depth)
    x = clamp(nearest - tl.where(gap < 0, -depth, depth), lower, upper)
    return x, tl.where((gap == 0) | twice, velocity, -velocity)


@triton.jit
def _edges_of_chains(b: BlockView) -> tl.tensor:
    return b.launch.buffers.edges + b.chain * b.launch.chunks * (EDGE_COUNT * EDGE_TERMS)


@triton.jit
def save_edges(
    b: BlockView, first: tl.tensor, second: tl.tensor, position: tl.tensor, V: tl.constexpr
) -> None:
    edge = tl.arange(0, EDGE_COUNT)[None, :]
    lane = tl.where(edge < 2, edge, b.count - EDGE_COUNT + edge)
    pointers = _edges_of_chains(b) + (b.chunk.to(tl.int64) * EDGE_COUNT + edge) * EDGE_TERMS
    is_chain = b.chain < b.launch.chains
    tl.store(pointers, at_lanes(first, lane, V), is_chain)
    tl.store(pointers + 1, at_lanes(second, lane, V), is_chain)
    if V.skew >= r.TANH_CROSS:
        tl.store(pointers + 2, at_lanes(position, lane, V), is_chain)


@triton.jit
def _halo(b: BlockView, place: tl.constexpr, term: tl.constexpr) -> tl.tensor:
    """Return a term at one of the four entries around the chunk, `[rows, 1]`. It is 0 beyond x's ends."""
    edge = tl.load(b.launch.buffers.chunks + b.chunk.to(tl.int64) * CHUNK_FIELDS + HALO + place)
    exists = (b.chain < b.launch.chains) & (edge >= 0)
    return tl.load(_edges_of_chains(b) + edge * EDGE_TERMS + term, exists, other=0)


@triton.jit
def _lane_of(b: BlockView, place: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    """The halo takes the last two lanes, which wrap to before the chunk, and the two after the chunk."""
    return V.width - 2 + place if place < 2 else b.count + (place - 2)


@triton.jit
def product(
    b: BlockView,
    v: tl.tensor,
    p: tl.tensor,
    q: tl.tensor,
    position: tl.tensor,
    factor: tl.tensor,
    V: tl.constexpr,
) -> tl.tensor:
    """Return T v, a skew without its coefficient. An axis is `factor` times the position, or its tanh."""
    is_cross: tl.constexpr = V.skew >= r.TANH_CROSS
    for place in tl.static_range(0 if is_cross else 1, 4 if is_cross else 3):
        is_there = b.lane == _lane_of(b, place, V)
        v = tl.where(is_there, p * _halo(b, place, 0) + q * _halo(b, place, 1), v)
        if is_cross:
            position = tl.where(is_there, _halo(b, place, 2), position)
    if V.skew == r.BAND or V.skew == r.RING:
        result = at_lanes(v, b.lane + 1, V) - at_lanes(v, b.lane - 1, V)
    else:
        size: tl.constexpr = 2 if V.skew == r.PAIRS else 3
        member = ((b.column % size).to(tl.int32) + b.lane) % size
        following = tl.where(member == size - 1, 1 - size, 1)
        if V.skew == r.PAIRS:
            result = tl.where(member == 0, 1.0, -1.0) * at_lanes(v, b.lane + following, V)
        else:
            axis = factor * position
            if V.skew == r.TANH_CROSS:
                axis = tanh(axis)
            preceding = tl.where(member == 0, 2, -1)
            result = at_lanes(axis, b.lane + following, V) * at_lanes(v, b.lane + preceding, V)
            result -= at_lanes(axis, b.lane + preceding, V) * at_lanes(v, b.lane + following, V)
        # Leftover entries get 0.
        result = tl.where(b.lane < b.launch.d // size * size - b.column, result, 0.0)
    return result


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    decay = tl.exp(-2 * tl.abs(x))
    size = (1 - decay) / (1 + decay)
    return tl.where(x < 0, -size, size)
