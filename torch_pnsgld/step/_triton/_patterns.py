"""The five patterned skews on a block, without their scalar coefficient.

They act on v = p first + q second, where the weights p and q come from sums over the whole chain. A block's
neighbours may have moved their entries already, or may be moving them. So an earlier launch saves the terms
at each chunk's edges, and a block builds its halo from those.
"""

import triton
import triton.language as tl

from ._blocks import Block
from ._job import BAND, CHUNK_FIELDS, EDGE_COUNT, EDGE_TERMS, HALO, PAIRS, RING, TANH_CROSS
from ._terms import tanh


@triton.jit
def _edges_of_chains(b: Block) -> tl.tensor:
    return b.job.buffers.edges + b.chain * b.job.chunks * (EDGE_COUNT * EDGE_TERMS)


@triton.jit
def save_edges(b: Block, first: tl.tensor, second: tl.tensor, position: tl.tensor, V: tl.constexpr) -> None:
    edge = tl.arange(0, EDGE_COUNT)[None, :]
    lane = tl.where(edge < 2, edge, b.count - EDGE_COUNT + edge) & (V.width - 1)
    lane = tl.broadcast_to(lane, (V.rows, EDGE_COUNT))
    pointers = _edges_of_chains(b) + (b.chunk.to(tl.int64) * EDGE_COUNT + edge) * EDGE_TERMS
    is_chain = b.chain < b.job.chains
    tl.store(pointers, tl.gather(first, lane, 1), is_chain)
    tl.store(pointers + 1, tl.gather(second, lane, 1), is_chain)
    if V.skew >= TANH_CROSS:
        tl.store(pointers + 2, tl.gather(position, lane, 1), is_chain)


@triton.jit
def _halo(b: Block, term: tl.constexpr) -> tl.tensor:
    """Return a term at the two entries before the chunk and the two after, `[rows, 4]`; 0 beyond x's ends."""
    row = b.job.buffers.chunks + b.chunk.to(tl.int64) * CHUNK_FIELDS
    edge = tl.load(row + HALO + tl.arange(0, EDGE_COUNT)[None, :])
    exists = (b.chain < b.job.chains) & (edge >= 0)
    return tl.load(_edges_of_chains(b) + edge * EDGE_TERMS + term, exists, other=0)


@triton.jit
def _with_halo(b: Block, own: tl.tensor, halo: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Put the halo into the two lanes after the chunk, and into the last two, which wrap to before it."""
    place = tl.where(b.lane >= V.width - 2, b.lane & 1, 2 + ((b.lane - b.count) & 1))
    return tl.where(b.lane < b.count, own, tl.gather(halo, tl.broadcast_to(place, (V.rows, V.width)), 1))


@triton.jit
def _shifted(b: Block, entries: tl.tensor, shift: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return tl.gather(entries, tl.broadcast_to((b.lane + shift) & (V.width - 1), (V.rows, V.width)), 1)


@triton.jit
def product(
    b: Block,
    v: tl.tensor,
    p: tl.tensor,
    q: tl.tensor,
    position: tl.tensor,
    factor: tl.tensor,
    V: tl.constexpr,
) -> tl.tensor:
    """Return T v. A cross product's axis is `factor` times the position, or the tanh of that."""
    v = _with_halo(b, v, p * _halo(b, 0) + q * _halo(b, 1), V)
    if V.skew == BAND or V.skew == RING:
        result = _shifted(b, v, 1, V) - _shifted(b, v, -1, V)
    else:
        size: tl.constexpr = 2 if V.skew == PAIRS else 3
        place = ((b.column % size).to(tl.int32) + b.lane) % size
        following = tl.where(place == size - 1, 1 - size, 1)
        if V.skew == PAIRS:
            result = tl.where(place == 0, 1.0, -1.0) * _shifted(b, v, following, V)
        else:
            axis = factor * _with_halo(b, position, _halo(b, 2), V)
            if V.skew == TANH_CROSS:
                axis = tanh(axis)
            preceding = tl.where(place == 0, 2, -1)
            result = _shifted(b, axis, following, V) * _shifted(b, v, preceding, V)
            result -= _shifted(b, axis, preceding, V) * _shifted(b, v, following, V)
        result = tl.where(b.lane < b.job.d // size * size - b.column, result, 0.0)  # leftover entries get 0
    return result
