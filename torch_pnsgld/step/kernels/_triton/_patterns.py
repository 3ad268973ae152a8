"""The five patterned skews on a block, without their scalar coefficient.

They act on v = p first + q second, where the weights p and q come from sums over the whole chain. A block's
neighbours may have moved their entries already, or may be moving them. So an earlier launch saves the terms
at each chunk's edges, and a block builds its halo from those.
"""

import triton
import triton.language as tl

from .. import _roles as r
from ._arguments import CHUNK_FIELDS, EDGE_COUNT, EDGE_TERMS, HALO
from ._blocks import BlockView, at_lanes
from ._terms import tanh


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
    """Return T v. A cross product's axis is `factor` times the position, or the tanh of that."""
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
        result = tl.where(
            b.lane < b.launch.d // size * size - b.column, result, 0.0
        )  # leftover entries get 0
    return result
