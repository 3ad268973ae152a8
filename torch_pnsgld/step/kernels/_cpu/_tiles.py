"""Reading and writing a tile of x across tensor boundaries, in logical order whatever the strides."""

from typing import Any, NamedTuple

from numpy import bool_, int64

from ._filters import CHANNELS, TAPS, read_filters, write_filters
from ._intrinsics import (
    Pointer,
    compiled,
    fetch_and_add,
    floats_at,
    inlined,
    integers_at,
    never_inline,
    prefetch,
    shifted,
)
from ._job import MEASURE, TILE, Job

_NEXT_TILE, _MEASURED = Job.next_tile.offset, Job.measured.offset


class Tile(NamedTuple):
    """Entries `column` to `column + width` of `rows` chains from `chain` on. Its buffers are row-major."""

    number: int
    chain: int
    rows: int
    column: int
    width: int


@inlined
def tile_at(job: Any, number: int) -> Tile:
    if job.tiles_per_chain == 1:
        chain = number * job.chains_per_tile
        return Tile(number, chain, min(job.chains_per_tile, job.chains - chain), 0, job.d)
    chain = number // job.tiles_per_chain
    column = (number - chain * job.tiles_per_chain) * TILE
    return Tile(number, chain, 1, column, min(TILE, job.d - column))


@inlined
def next_tiles(job: Any, address: int) -> tuple[int, int]:
    """Take the next range of tiles for this thread. It is empty when none is left."""
    first = min(fetch_and_add(integers_at(address + _NEXT_TILE), job.batch), job.tiles)
    last = min(first + job.batch, job.tiles)
    # MEASURE goes from the end, so that UPDATE starts on what is still in the cache.
    return (job.tiles - last, job.tiles - first) if job.task == MEASURE else (first, last)


@inlined
def is_last_to_finish(job: Any, address: int, count: int) -> bool:
    """Report that `count` more tiles are measured, and return whether all now are."""
    if fetch_and_add(integers_at(address + _MEASURED), count) + count < job.tiles:
        return False
    job.measured = 0
    return True


@inlined
def read(job: Any, role: int, tile: Tile, buffer: Pointer) -> Pointer:
    return _access(job, int64(role), tile, buffer, bool_(False))


@inlined
def write(job: Any, role: int, tile: Tile, entries: Pointer) -> None:
    _access(job, int64(role), tile, entries, bool_(True))


@compiled
def _access(job: Any, role: int, tile: Tile, buffer: Pointer, writes: bool) -> Pointer:
    """Read a tile of one list of tensors and return where it is, or write back what a read returned.

    A tile within one contiguous tensor is used in place. Any other is copied through `buffer`.
    """
    never_inline()
    starts, table = integers_at(job.starts), integers_at(job.table)
    tensor = _tensor_holding(starts, job.tensors, tile.column)
    done = 0
    while done < tile.width:
        size, within = starts[tensor + 1] - starts[tensor], tile.column + done - starts[tensor]
        count = min(size - within, tile.width - done)
        entry = 2 * (role * job.tensors + tensor)
        address, layout = table[entry], table[entry + 1]
        if count == tile.width and address != 0 and layout == 0:
            return shifted(floats_at(address), tile.chain * size + within)
        for row in range(tile.rows):
            part, first = shifted(buffer, row * tile.width + done), (tile.chain + row) * size + within
            if address == 0:
                for i in range(count):
                    part[i] = 0
            elif layout != 0:
                _copy_strided(floats_at(address), shifted(table, layout), first, count, part, writes)
            elif writes:
                copy(part, shifted(floats_at(address), first), count)
            else:
                copy(shifted(floats_at(address), first), part, count)
        done += count
        tensor += 1
    return buffer


@compiled
def columns_of(address: int, step: int, tile: Tile, buffer: Pointer) -> Pointer:
    """Return a scalar (step 0) or a vector `[d]` (step 1), laid out like the tile."""
    never_inline()
    source = shifted(floats_at(address), tile.column * step)
    if step == 0:
        value = source[0]
        for i in range(tile.rows * tile.width):
            buffer[i] = value
    elif tile.rows == 1:
        return source
    else:
        for row in range(tile.rows):
            copy(source, shifted(buffer, row * tile.width), tile.width)
    return buffer


@inlined
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def _tensor_holding(starts: Pointer, tensors: int, column: int) -> int:
    low, high = 0, tensors
    while high - low > 1:
        middle = (low + high) >> 1
        if starts[middle] <= column:
            low = middle
        else:
            high = middle
    return low


@compiled
def _copy_strided(
    data: Pointer, layout: Pointer, first: int, count: int, part: Pointer, writes: bool
) -> None:
    """`layout` is the number of axes, at least 2, and then each one's size and stride, innermost first."""
    never_inline()
    size, stride, lines, line_stride = layout[1], layout[2], layout[3], layout[4]
    done = 0
    while done < count:
        rest, within = divmod(first + done, size)
        rest, line = divmod(rest, lines)
        plane = data
        for axis in range(2, layout[0]):
            rest, position = divmod(rest, layout[1 + 2 * axis])
            plane = shifted(plane, position * layout[2 + 2 * axis])
        # Take the rest of a line, or as many whole lines as fit.
        run = min(size - within, count - done)
        whole = min(lines - line, (count - done) // size) if run == size else 1
        memory, entries = shifted(plane, line * line_stride + within * stride), shifted(part, done)
        if run == size == TAPS and line_stride == 1 and whole >= CHANNELS:
            for block in range(0, whole, CHANNELS):
                at = min(block, whole - CHANNELS)  # the last block may overlap the one before
                if writes:
                    write_filters(shifted(memory, at), stride, shifted(entries, at * TAPS))
                else:
                    for tap in range(TAPS):  # the processor cannot foresee nine short runs
                        prefetch(shifted(plane, (2 * lines + line + at) * TAPS + tap * CHANNELS))
                    read_filters(shifted(memory, at), stride, shifted(entries, at * TAPS))
        else:
            for i in range(whole):
                strided, logical = shifted(memory, i * line_stride), shifted(entries, i * size)
                if writes:
                    for k in range(run):
                        strided[k * stride] = logical[k]
                else:
                    for k in range(run):
                        logical[k] = strided[k * stride]
        done += whole * run
