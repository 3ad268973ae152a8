"""Reading and writing a tile of x across tensor boundaries, in logical order whatever the strides."""

import math
from typing import Any, NamedTuple

from numpy import bool_, float32, int64

from .. import _roles as r
from ._compiling import Pointer, compiled, floats_at, inlined, integers_at, never_inline, shifted


class Tile(NamedTuple):
    """Entries `column` to `column + width` of `rows` chains from `chain` on. Its buffers are row-major."""

    number: int
    chain: int
    rows: int
    column: int
    width: int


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
    starts = integers_at(job.starts)
    table = integers_at(job.table)
    tensor = _tensor_holding(starts, job.tensors, tile.column)
    done = 0
    while done < tile.width:
        size = starts[tensor + 1] - starts[tensor]
        within = tile.column + done - starts[tensor]
        count = min(size - within, tile.width - done)
        record = shifted(table, (tensor * r.ROLES + role) * r.FIELDS)
        data = floats_at(record[r.ADDRESS])
        access = record[r.ACCESS]
        chain_stride = record[r.CHAIN_STRIDE]
        if count == tile.width and access == r.CONTIGUOUS and (tile.rows == 1 or chain_stride == size):
            return shifted(data, tile.chain * chain_stride + within)
        for row in range(tile.rows):
            part = shifted(buffer, row * tile.width + done)
            chain = shifted(data, (tile.chain + row) * chain_stride)
            if access == r.CONSTANT:
                _fill(part, data[0], count)
            elif access == r.STRIDED:
                _copy_strided(chain, shifted(table, record[r.AXES]), within, count, part, writes)
            elif writes:
                copy(part, shifted(chain, within), count)
            else:
                copy(shifted(chain, within), part, count)
        done += count
        tensor += 1
    return buffer


@inlined
def scalar_of(job: Any, role: int) -> float32:
    """Return one of the set's tensors if it is a scalar, and else NaN."""
    record = shifted(integers_at(job.table), role * r.FIELDS)
    return floats_at(record[r.ADDRESS])[0] if record[r.ACCESS] == r.CONSTANT else float32(math.nan)


@inlined
def read_bound(job: Any, role: int, tile: Tile, buffer: Pointer) -> Pointer:
    """Read one of the set's tensors. A scalar needs no walk through the tile's rows."""
    value = scalar_of(job, role)
    if math.isnan(value):
        return read(job, role, tile, buffer)
    _fill(buffer, value, tile.rows * tile.width)
    return buffer


@inlined
def _fill(target: Pointer, value: float32, count: int) -> None:
    for i in range(count):
        target[i] = value


@inlined
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def _tensor_holding(starts: Pointer, tensors: int, column: int) -> int:
    low = 0
    high = tensors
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
    """Copy entries of a chain whose axes are at `layout` in the table."""
    never_inline()
    size = layout[1]
    stride = layout[2]
    lines = layout[3]
    line_stride = layout[4]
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
        memory = shifted(plane, line * line_stride + within * stride)
        entries = shifted(part, done)
        for i in range(whole):
            strided = shifted(memory, i * line_stride)
            logical = shifted(entries, i * size)
            if writes:
                for k in range(run):
                    strided[k * stride] = logical[k]
            else:
                for k in range(run):
                    logical[k] = strided[k * stride]
        done += whole * run
