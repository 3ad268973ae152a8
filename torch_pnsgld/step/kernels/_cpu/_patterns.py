"""The five patterned skews on one tile, without their scalar coefficient."""

from numpy import float32

from ._functions import tanh
from ._intrinsics import Pointer, compiled, shifted
from ._tiles import Tile


@compiled
def rotate_pairs(out: Pointer, u: Pointer, tile: Tile) -> None:
    rows, width = (1, tile.rows * tile.width) if tile.width % 2 == 0 else (tile.rows, tile.width)
    for row in range(rows):
        source, target = shifted(u, row * width), shifted(out, row * width)
        target[width - 1] = 0
        for k in range(width >> 1):
            target[2 * k], target[2 * k + 1] = source[2 * k + 1], -source[2 * k]


@compiled
def difference(out: Pointer, u: Pointer, tile: Tile, wraps: bool, before: float32, after: float32) -> None:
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
def tanh_of(out: Pointer, x: Pointer, count: int, factor: float32) -> None:
    for i in range(count):
        out[i] = tanh(x[i] * factor)


@compiled
def cross_triples(out: Pointer, axis: Pointer, u: Pointer, tile: Tile) -> None:
    rows, width = (1, tile.rows * tile.width) if tile.width % 3 == 0 else (tile.rows, tile.width)
    for row in range(rows):
        a, v, target = shifted(axis, row * width), shifted(u, row * width), shifted(out, row * width)
        for k in range(width // 3):
            a0, a1, a2, v0, v1, v2 = (
                a[3 * k],
                a[3 * k + 1],
                a[3 * k + 2],
                v[3 * k],
                v[3 * k + 1],
                v[3 * k + 2],
            )
            target[3 * k] = a1 * v2 - a2 * v1
            target[3 * k + 1] = a2 * v0 - a0 * v2
            target[3 * k + 2] = a0 * v1 - a1 * v0
        for i in range(width - width % 3, width):
            target[i] = 0
