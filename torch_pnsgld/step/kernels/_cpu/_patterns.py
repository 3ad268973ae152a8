"""The five patterned skews on one tile, without their scalar coefficient."""

from typing import Any

from numpy import float32

from .. import _roles as r
from ._compiling import Pointer, compiled
from ._functions import tanh
from ._intrinsics import shifted
from ._tiles import Tile


@compiled
def product(
    job: Any, tile: Tile, v: Pointer, axis: Pointer, before: float32, after: float32, out: Pointer
) -> None:
    """Set `out` to T v. A band needs v beside the tile. Any tanh is applied to `axis` here."""
    if job.skew == r.PAIRS:
        _rotate_pairs(out, v, tile)
    elif job.skew == r.BAND or job.skew == r.RING:
        _difference(out, v, tile, job.skew == r.RING and job.tiles_per_chain == 1, before, after)
    else:
        for i in range(tile.rows * tile.width if job.skew == r.TANH_CROSS else 0):
            axis[i] = tanh(axis[i])
        _cross_triples(out, axis, v, tile)


@compiled
def _rotate_pairs(out: Pointer, u: Pointer, tile: Tile) -> None:
    rows, width = (1, tile.rows * tile.width) if tile.width % 2 == 0 else (tile.rows, tile.width)
    for row in range(rows):
        source, target = shifted(u, row * width), shifted(out, row * width)
        target[width - 1] = 0
        for k in range(width >> 1):
            target[2 * k], target[2 * k + 1] = source[2 * k + 1], -source[2 * k]


@compiled
def _difference(out: Pointer, u: Pointer, tile: Tile, wraps: bool, before: float32, after: float32) -> None:
    """Set out_j = u_{j+1} - u_{j-1}. A row's ends meet if it `wraps`, else `before` and `after`."""
    for i in range(tile.rows * tile.width - 2):
        out[i + 1] = u[i + 2] - u[i]
    last = tile.width - 1
    for row in range(tile.rows):
        source, target = shifted(u, row * tile.width), shifted(out, row * tile.width)
        if wraps:
            before, after = source[last], source[0]
        if last == 0:
            target[0] = after - before
        else:
            target[0], target[last] = source[1] - before, after - source[last - 1]


@compiled
def _cross_triples(out: Pointer, axis: Pointer, u: Pointer, tile: Tile) -> None:
    rows, width = (1, tile.rows * tile.width) if tile.width % 3 == 0 else (tile.rows, tile.width)
    for row in range(rows):
        a, v, target = shifted(axis, row * width), shifted(u, row * width), shifted(out, row * width)
        for k in range(width // 3):
            a0, a1, a2 = a[3 * k], a[3 * k + 1], a[3 * k + 2]
            v0, v1, v2 = v[3 * k], v[3 * k + 1], v[3 * k + 2]
            target[3 * k] = a1 * v2 - a2 * v1
            target[3 * k + 1] = a2 * v0 - a0 * v2
            target[3 * k + 2] = a0 * v1 - a1 * v0
        for i in range(width - width % 3, width):
            target[i] = 0
