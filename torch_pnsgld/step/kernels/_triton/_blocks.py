"""A block's reads and writes: its chunk of any tensor, whatever the strides and dtype."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from .. import _roles as r
from ._arguments import CHUNK_FIELDS, COLUMN, COUNT, FIRST, TENSOR, VECTOR, Launch


class BlockView(NamedTuple):
    launch: Any
    chunk: Any
    records: Any  # of the chunk's tensor
    first: Any  # the chunk's place in a chain of its tensor
    column: Any  # and in x
    count: Any
    chain: Any  # [rows, 1]
    lane: Any  # [1, width]
    is_owned: Any  # [rows, width]


@triton.jit
def chains_of(number: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return number.to(tl.int64) * V.rows + tl.arange(0, V.rows)[:, None]


@triton.jit
def this_block(launch: Launch, V: tl.constexpr) -> BlockView:
    chunk = tl.program_id(0) % launch.chunks
    chain = chains_of(tl.program_id(0) // launch.chunks, V)
    row = launch.buffers.chunks + chunk.to(tl.int64) * CHUNK_FIELDS
    records = launch.buffers.records + tl.load(row + TENSOR) * (r.ROLES * r.FIELDS)
    first = tl.load(row + FIRST).to(tl.int32)
    count = tl.load(row + COUNT).to(tl.int32)
    lane = tl.arange(0, V.width)[None, :]
    is_owned = (chain < launch.chains) & (lane < count)
    return BlockView(launch, chunk, records, first, tl.load(row + COLUMN), count, chain, lane, is_owned)


@triton.jit
def at_lanes(entries: tl.tensor, lane: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Return each row's entries at the given lanes, modulo the width.

    A flat gather goes through shared memory. For one along an axis, Triton 3.8 would crowd each row into one
    warp's registers, which then spill.
    """
    index = tl.arange(0, V.rows)[:, None] * V.width + (lane & (V.width - 1))
    count: tl.constexpr = V.rows * index.shape[1]
    picked = tl.gather(tl.reshape(entries, (V.rows * V.width,)), tl.reshape(index, (count,)), 0)
    return tl.reshape(picked, index.shape)


@triton.jit
def _is_aligned(b: BlockView, record: tl.tensor, element: tl.constexpr) -> tl.tensor:
    """Return whether each of the block's rows is made of whole vectors, at addresses that suit them."""
    size: tl.constexpr = VECTOR * element.primitive_bitwidth // 8
    is_whole = (b.count % VECTOR == 0) & (tl.load(record + r.CHAIN_STRIDE) % VECTOR == 0)
    return (tl.load(record + r.ACCESS) == r.CONTIGUOUS) & is_whole & (tl.load(record + r.ADDRESS) % size == 0)


@triton.jit
def _aligned_pointers(b: BlockView, record: tl.tensor, element: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Return pointers and a mask that the compiler can prove fit for vector instructions.

    The roundings change nothing. They make a broken promise show in the interpreter, which ignores hints.
    """
    size: tl.constexpr = VECTOR * element.primitive_bitwidth // 8
    address = tl.multiple_of((tl.load(record + r.ADDRESS) // size * size).to(tl.pointer_type(element)), size)
    start = (b.chain * tl.load(record + r.CHAIN_STRIDE) + b.first) // VECTOR * VECTOR
    return address + start + b.lane, (b.chain < b.launch.chains) & (b.lane < b.count // VECTOR * VECTOR)


@triton.jit
def _strided_pointers(b: BlockView, record: tl.tensor, element: tl.constexpr) -> tl.tensor:
    index = b.first + b.lane
    offset = b.lane * 0
    axes = b.launch.buffers.records + tl.load(record + r.AXES)
    count = tl.load(axes).to(tl.int32)
    for axis in range(count - 1):
        size = tl.load(axes + 2 * axis + 1).to(tl.int32)
        stride = tl.load(axes + 2 * axis + 2).to(tl.int32)
        offset += index % size * stride
        index = index // size
    offset += index * tl.load(axes + 2 * count).to(tl.int32)
    address = tl.load(record + r.ADDRESS).to(tl.pointer_type(element))
    return address + b.chain * tl.load(record + r.CHAIN_STRIDE) + offset


@triton.jit
def _load(b: BlockView, record: tl.tensor, element: tl.constexpr) -> tl.tensor:
    if _is_aligned(b, record, element):
        pointers, mask = _aligned_pointers(b, record, element)
        entries = tl.load(pointers, mask, other=0)
    elif tl.load(record + r.ACCESS) == r.CONSTANT:
        value = tl.load(tl.load(record + r.ADDRESS).to(tl.pointer_type(element)))
        entries = tl.broadcast_to(value, b.is_owned.shape)
    else:
        entries = tl.load(_strided_pointers(b, record, element), b.is_owned, other=0)
    return entries


@triton.jit
def _store(b: BlockView, record: tl.tensor, entries: tl.tensor) -> None:
    if _is_aligned(b, record, entries.dtype):
        pointers, mask = _aligned_pointers(b, record, entries.dtype)
        tl.store(pointers, entries, mask)
    else:
        tl.store(_strided_pointers(b, record, entries.dtype), entries, b.is_owned)


@triton.jit
def _widened(bits: tl.tensor, dtype: tl.tensor) -> tl.tensor:
    """The interpreter's bfloat16 is wrong, so that type is handled as bits, there and on a GPU alike."""
    of_bfloat16 = (bits.to(tl.int32) << 16).to(tl.float32, bitcast=True)
    return tl.where(dtype == r.BFLOAT16, of_bfloat16, bits.to(tl.float16, bitcast=True).to(tl.float32))


@triton.jit
def _narrowed(x: tl.tensor, dtype: tl.tensor) -> tl.tensor:
    """Round to the nearest value, and a tie to the even one."""
    bits = tl.where(x == x, x.to(tl.int32, bitcast=True), 0x7FC00000)  # a GPU's NaN would carry into the sign
    as_bfloat16 = ((bits + 0x7FFF + ((bits >> 16) & 1)) >> 16).to(tl.int16)
    return tl.where(dtype == r.BFLOAT16, as_bfloat16, x.to(tl.float16).to(tl.int16, bitcast=True))


@triton.jit
def read(b: BlockView, role: tl.constexpr) -> tl.tensor:
    """Return the block's entries of a float32 tensor. The spare lanes hold anything."""
    return _load(b, b.records + role * r.FIELDS, tl.float32)


@triton.jit
def write(b: BlockView, role: tl.constexpr, entries: tl.tensor) -> None:
    _store(b, b.records + role * r.FIELDS, entries)


@triton.jit
def read_any(b: BlockView, role: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    """Read the gradients or the parameters, which may be in half precision. A master that still rounds to
    its parameter takes that one's place.
    """
    record = b.records + role * r.FIELDS
    if V.has_masters:
        dtype = tl.load(record + r.DTYPE)
        if dtype == r.FLOAT32:
            entries = _load(b, record, tl.float32)
        else:
            entries = _widened(_load(b, record, tl.int16), dtype)
            if role == r.VALUES:
                master = read(b, r.MASTER)
                entries = tl.where(_widened(_narrowed(master, dtype), dtype) == entries, master, entries)
    else:
        entries = _load(b, record, tl.float32)
    return entries


@triton.jit
def write_values(b: BlockView, values: tl.tensor, V: tl.constexpr) -> None:
    record = b.records + r.VALUES * r.FIELDS
    if V.has_masters:
        write(b, r.MASTER, values)
        dtype = tl.load(record + r.DTYPE)
        if dtype == r.FLOAT32:
            _store(b, record, values)
        else:
            _store(b, record, _narrowed(values, dtype))
    else:
        _store(b, record, values)
