"""The terms that both kernels compute on a tile: the prior, the wall, the mirror and the skews."""

import math
from typing import Any

from numpy import float32, fmod

from .. import _roles as r
from . import _job as j
from ._compiling import Pointer, compiled, inlined, multiply_add, never_inline, scratch, shifted
from ._functions import tanh
from ._tiles import Tile, read, read_bound, scalar_of


@compiled
def gradient_of(job: Any, tile: Tile, buffer: Pointer) -> Pointer:
    """Return grad - weight_decay prior_mean, to which weight_decay x is still to be added."""
    grad = read(job, r.GRADIENT, tile, buffer)
    if not job.has_prior_mean:
        return grad
    mean = read(job, r.PRIOR_MEAN, tile, scratch())
    weight = float32(-job.weight_decay)
    for i in range(tile.rows * tile.width):
        buffer[i] = multiply_add(weight, mean[i], grad[i])
    return buffer


@compiled
def arm_of(job: Any, tile: Tile, x: Pointer, offset: Pointer, out: Pointer) -> Pointer:
    """Return x - P(x), or for a ball x - center, of which x - P(x) is a multiple."""
    never_inline()
    if job.has_offset or job.constraint == r.FREE:
        return offset
    low = scalar_of(job, r.LOWER)
    high = scalar_of(job, r.UPPER)
    if job.constraint == r.BALL and low == 0:
        return x
    if job.constraint == r.BOX and low <= high:
        for i in range(tile.rows * tile.width):
            out[i] = x[i] - clamp(x[i], low, high)
        return out
    lower = read_bound(job, r.LOWER, tile, scratch())
    if job.constraint == r.BALL:
        for i in range(tile.rows * tile.width):
            out[i] = x[i] - lower[i]
    else:
        upper = read_bound(job, r.UPPER, tile, scratch())
        for i in range(tile.rows * tile.width):
            out[i] = x[i] - clamp(x[i], lower[i], upper[i])
    return out


@inlined
def shrink_of_ball(job: Any, arm_squared: float) -> float:
    """Return the factor by which the ball's projection shortens a chain's arm."""
    radius = scalar_of(job, r.RADIUS)
    length = math.sqrt(arm_squared)
    padded = radius * r.PADDING_OF_RADIUS + job.center_length * r.PADDING_OF_CENTER
    return 1.0 if length <= padded else radius / length


@compiled
def fold(job: Any, tile: Tile, x: Pointer, velocity: Pointer) -> None:
    """Bounce each entry between the box's walls, and reverse its velocity at each."""
    never_inline()
    lower = read_bound(job, r.LOWER, tile, scratch())
    upper = read_bound(job, r.UPPER, tile, scratch())
    count = tile.rows * tile.width
    far = 0
    for i in range(count):
        far += abs(x[i] - clamp(x[i], lower[i], upper[i])) > upper[i] - lower[i]
    for i in range(count if far else 0):  # rare, and kept apart because it does not vectorise
        nearest = clamp(x[i], lower[i], upper[i])
        width = upper[i] - lower[i]
        gap = x[i] - nearest
        if abs(gap) > width > 0:
            gap = fmod(gap, float32(2) * width)
            if abs(gap) > width:  # it ends after a bounce at the other wall too
                x[i] = nearest + gap - float32(2) * (width if gap > 0 else -width)
            else:
                x[i] = nearest + gap
    for i in range(count):
        nearest = clamp(x[i], lower[i], upper[i])
        gap = x[i] - nearest
        velocity[i] = velocity[i] if gap == 0 else -velocity[i]
        x[i] = clamp(nearest - gap, lower[i], upper[i])


@inlined
def beside(job: Any, tile: Tile, column: int) -> tuple[int, int, int]:
    """Locate a column next to the tile for a banded skew: its tile (-1 for none), itself, and which end."""
    beyond_an_end = column < 0 or column == job.d
    if job.tiles_per_chain == 1 or not (job.skew == r.RING or (job.skew == r.BAND and not beyond_an_end)):
        return -1, column, 0
    side = 1 if column < tile.column else 0
    if beyond_an_end:
        column = job.d - 1 if column < 0 else 0
    return tile.chain * job.tiles_per_chain + column // j.TILE, column, side


@inlined
def clamp(x: float32, lower: float32, upper: float32) -> float32:
    raised = lower if x < lower else x
    return upper if raised > upper else raised


@compiled
def product(
    job: Any, tile: Tile, v: Pointer, axis: Pointer, before: float32, after: float32, out: Pointer
) -> None:
    """Set `out` to T v, a skew without its coefficient.

    A band needs v beside the tile. Any tanh is applied to `axis` here.
    """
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
        source = shifted(u, row * width)
        target = shifted(out, row * width)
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
        source = shifted(u, row * tile.width)
        target = shifted(out, row * tile.width)
        if wraps:
            before = source[last]
            after = source[0]
        if last == 0:
            target[0] = after - before
        else:
            target[0], target[last] = source[1] - before, after - source[last - 1]


@compiled
def _cross_triples(out: Pointer, axis: Pointer, u: Pointer, tile: Tile) -> None:
    rows, width = (1, tile.rows * tile.width) if tile.width % 3 == 0 else (tile.rows, tile.width)
    for row in range(rows):
        a = shifted(axis, row * width)
        v = shifted(u, row * width)
        target = shifted(out, row * width)
        for k in range(width // 3):
            a0 = a[3 * k]
            a1 = a[3 * k + 1]
            a2 = a[3 * k + 2]
            v0 = v[3 * k]
            v1 = v[3 * k + 1]
            v2 = v[3 * k + 2]
            target[3 * k] = a1 * v2 - a2 * v1
            target[3 * k + 1] = a2 * v0 - a0 * v2
            target[3 * k + 2] = a0 * v1 - a1 * v0
        for i in range(width - width % 3, width):
            target[i] = 0
