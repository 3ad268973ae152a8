"""The passes of `PNSGLD`'s fused step. `LangevinCoefficients` has the formula, and `_job` the fields.

MEASURE only reads, so that a divergence is found before anything is written. UPDATE draws the noise and
moves x. SPLIT, under `keep_feasible`, turns x into P(x) and x - P(x).
"""

import math
from typing import Any

from numpy import float32, float64

from .. import _roles as r
from . import _job as j
from ._compiling import (
    Pointer,
    compiled,
    doubles_at,
    floats_at,
    inlined,
    multiply_add,
    never_inline,
    scratch,
    shifted,
    summing,
)
from ._philox import normals
from ._terms import arm_of, beside, clamp, fold, gradient_of, product, shrink_of_ball
from ._tiles import Tile, copy, read, read_bound, write

# Sums of squares, kept for each tile and each long chain: of x, of the gradient, and of the arm, which is
# x - center for a ball and x - P(x) otherwise.
X_SQUARED, GRADIENT_SQUARED, ARM_SQUARED, SUMS = range(4)
_SAFE_SIZE = 1e17  # its square still fits float32


def room(job: j.Job) -> tuple[int, int]:
    """Return the lengths of `tile_sums` and `chain_sums`. Short chains are added up together."""
    return SUMS * job.tiles, SUMS * (job.chains if job.tiles_per_chain > 1 else 1)


@compiled
def measure(job: Any, tile: Tile) -> None:
    count = tile.rows * tile.width
    x, offset = _iterate(job, tile, read(job, r.VALUES, tile, scratch()), scratch(), scratch())
    grad = gradient_of(job, tile, scratch())
    sums = shifted(floats_at(job.tile_sums), SUMS * tile.number)
    sums[X_SQUARED], sums[GRADIENT_SQUARED] = _sums_of_squares(x, grad, count)
    arm = arm_of(job, tile, x, offset, scratch())
    sums[ARM_SQUARED] = _sums_of_squares(arm, arm, count)[0]
    ends = shifted(floats_at(job.tile_ends), j.ENDS * tile.number)
    for side, i in ((0, 0), (3, count - 1)):
        ends[side] = x[i]
        ends[side + 1] = grad[i]
        ends[side + 2] = offset[i]


@compiled
def weigh(job: Any) -> None:
    """Bound the size of the step's result."""
    x = _norm(job, X_SQUARED)
    gradient = _norm(job, GRADIENT_SQUARED)
    arm = _norm(job, ARM_SQUARED)
    drift = gradient + job.weight_decay * (x + 1) + job.penalty * (arm + 1)
    move = job.lr * (drift + 1) * (1 + 2 * abs(job.skew_coefficient)) + job.noise
    job.is_safe = x + arm + move + (drift + job.noise / job.lr) / _SAFE_SIZE < _SAFE_SIZE


@compiled
def _norm(job: Any, kind: int) -> float:
    """Add up the tiles' sums in a fixed order, so that the result does not depend on the threads."""
    long_chains = job.chains if job.tiles_per_chain > 1 else 1
    span = job.tiles // long_chains
    total = 0.0
    for chain in range(long_chains):
        of_chain = 0.0
        for number in range(chain * span, (chain + 1) * span):
            of_chain += floats_at(job.tile_sums)[SUMS * number + kind]
        doubles_at(job.chain_sums)[SUMS * chain + kind] = of_chain
        total += of_chain
    return math.sqrt(total)


@compiled
def update(job: Any, tile: Tile) -> None:
    start = tile.chain * job.d + tile.column
    count = tile.rows * tile.width
    lr = float32(job.lr)
    u = scratch()
    spare = scratch()
    values = read(job, r.VALUES, tile, scratch())
    x, offset = _iterate(job, tile, values, scratch(), scratch())
    grad = gradient_of(job, tile, spare)
    m = read(job, r.MOMENTUM, tile, scratch()) if job.momentum != 0 else offset
    _drift(job, tile, x, grad, offset, u)
    turn = u
    coefficient = float32(job.skew_coefficient)
    if job.skew != r.NO_SKEW:
        turn = scratch()
        _skew(job, tile, x, u, turn)

    xi = u
    kick = float32(job.noise)
    if kick != 0:
        upcoming = (shifted(values, count), shifted(grad, count), shifted(m, count))
        xi = normals(spare, start, count, job.step, job.key, upcoming)
        if job.averaged:
            later = normals(scratch(), start, count, job.step + 1, job.key, upcoming)
            for i in range(count):
                xi[i] = float32(0.5) * (xi[i] + later[i])

    if job.momentum != 0:
        momentum = float32(job.momentum)
        push = float32(job.noise / job.lr)
        for i in range(count):
            next_m = multiply_add(-push, xi[i], multiply_add(momentum, m[i], u[i]))
            m[i] = next_m
            u[i] = next_m
        kick = float32(0)

    if job.has_offset:
        copy(x, values, count)
    for i in range(count):
        values[i] += multiply_add(kick, xi[i], -lr * multiply_add(coefficient, turn[i], u[i]))
    if job.reflects:
        fold(job, tile, values, m if job.momentum != 0 else u)
    if job.momentum != 0:
        write(job, r.MOMENTUM, tile, m)
    write(job, r.VALUES, tile, values)


@compiled
def split(job: Any, tile: Tile) -> None:
    count = tile.rows * tile.width
    x = read(job, r.VALUES, tile, scratch())
    offset = read(job, r.OFFSET, tile, scratch())
    lower = read_bound(job, r.LOWER, tile, scratch())
    if job.constraint == r.BOX:
        upper = read_bound(job, r.UPPER, tile, scratch())
        for i in range(count):
            nearest = clamp(x[i], lower[i], upper[i])
            offset[i] = x[i] - nearest
            x[i] = nearest
    else:
        arm = arm_of(job, tile, x, offset, scratch())
        for row in range(tile.rows):
            shrink = float32(_shrink(job, tile, row, arm))
            for i in range(row * tile.width, (row + 1) * tile.width):
                nearest = x[i] if shrink == 1 else multiply_add(shrink, arm[i], lower[i])
                offset[i] = x[i] - nearest
                x[i] = nearest
    write(job, r.VALUES, tile, x)
    write(job, r.OFFSET, tile, offset)


@compiled
def _iterate(job: Any, tile: Tile, values: Pointer, first: Pointer, second: Pointer) -> tuple[Pointer, ...]:
    """Return x and the stored offset, in the two buffers. Without an offset, both are the values."""
    if not job.has_offset:
        return values, values
    offset = read(job, r.OFFSET, tile, second)
    for i in range(tile.rows * tile.width):
        first[i] = values[i] + offset[i]
    return first, offset


@compiled
def _drift(job: Any, tile: Tile, x: Pointer, grad: Pointer, offset: Pointer, u: Pointer) -> None:
    """Set u = grad + weight_decay x + penalty (x - P(x))."""
    never_inline()
    arm = arm_of(job, tile, x, offset, scratch())
    weight_decay = float32(job.weight_decay)
    by_chain = job.constraint == r.BALL and not job.has_offset
    rows, width = (tile.rows, tile.width) if by_chain else (1, tile.rows * tile.width)
    for row in range(rows):
        pull = float32(job.penalty * (1 - _shrink(job, tile, row, arm)) if by_chain else job.penalty)
        for i in range(row * width, (row + 1) * width):
            u[i] = multiply_add(pull, arm[i], multiply_add(weight_decay, x[i], grad[i]))


@compiled
def _skew(job: Any, tile: Tile, x: Pointer, u: Pointer, out: Pointer) -> None:
    """Set `out` to J(x) u over the skew's coefficient."""
    axis = scratch()
    for row in range(tile.rows if job.skew >= r.TANH_CROSS else 0):
        factor = float32(1 / job.skew_scale)
        if job.skew == r.RADIAL_CROSS:
            factor = float32(1 / math.sqrt(1 + _chain_sum(job, tile, row, x, X_SQUARED)))
        for i in range(row * tile.width, (row + 1) * tile.width):
            axis[i] = factor * x[i]
    before = _neighbour(job, tile, tile.column - 1)
    after = _neighbour(job, tile, tile.column + tile.width)
    product(job, tile, u, axis, before, after, out)


@compiled
def _neighbour(job: Any, tile: Tile, column: int) -> float32:
    """Return u at a column next to the tile, from what MEASURE saved: its owner may have moved it."""
    number, column, side = beside(job, tile, column)
    if number < 0:
        return float32(0)
    saved = shifted(floats_at(job.tile_ends), j.ENDS * number + 3 * side)
    u = scratch()
    _drift(job, Tile(number, tile.chain, 1, column, 1), saved, shifted(saved, 1), shifted(saved, 2), u)
    return u[0]


@inlined
def _shrink(job: Any, tile: Tile, row: int, arm: Pointer) -> float:
    """Return the factor by which the ball's projection shortens a chain's arm."""
    return shrink_of_ball(job, _chain_sum(job, tile, row, arm, ARM_SQUARED))


@inlined
def _chain_sum(job: Any, tile: Tile, row: int, entries: Pointer, kind: int) -> float:
    """Return a whole chain's sum of squares: MEASURE's for a long chain, else that of the tile's row."""
    if job.tiles_per_chain > 1:
        return doubles_at(job.chain_sums)[SUMS * tile.chain + kind]
    return _exact_sum_of_squares(shifted(entries, row * tile.width), tile.width)


@summing
def _exact_sum_of_squares(entries: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += float64(entries[i]) * float64(entries[i])
    return total


@summing
def _sums_of_squares(first: Pointer, second: Pointer, count: int) -> tuple[float32, float32]:
    of_first = of_second = float32(0)
    for i in range(count):
        of_first += first[i] * first[i]
        of_second += second[i] * second[i]
    return of_first, of_second
