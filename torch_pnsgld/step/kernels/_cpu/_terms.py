"""The terms that both optimizers' kernels compute on a tile: the prior, the wall and the mirror."""

from typing import Any

from numpy import float32, fmod

from . import _job as j
from ._intrinsics import Pointer, compiled, floats_at, inlined, multiply_add, never_inline, scratch
from ._tiles import Tile, columns_of, read


@compiled
def gradient_of(job: Any, tile: Tile, buffer: Pointer) -> Pointer:
    """Return grad - weight_decay prior_mean, to which weight_decay x is still to be added."""
    grad = read(job, j.GRADIENT, tile, buffer)
    if not job.has_prior_mean:
        return grad
    mean, weight = read(job, j.PRIOR_MEAN, tile, scratch()), float32(-job.weight_decay)
    for i in range(tile.rows * tile.width):
        buffer[i] = multiply_add(weight, mean[i], grad[i])
    return buffer


@compiled
def arm_of(job: Any, tile: Tile, x: Pointer, offset: Pointer, out: Pointer) -> Pointer:
    """Return x - P(x), or for a ball x - center, of which x - P(x) is a multiple."""
    if job.has_offset or job.constraint == j.FREE:
        return offset
    if job.constraint == j.BALL and job.lower_step == 0 and floats_at(job.lower)[0] == 0:
        return x
    if job.constraint == j.BOX and job.lower_step == job.upper_step == 0:
        low, high = floats_at(job.lower)[0], floats_at(job.upper)[0]
        for i in range(tile.rows * tile.width):
            out[i] = x[i] - clamp(x[i], low, high)
        return out
    lower = columns_of(job.lower, job.lower_step, tile, scratch())
    if job.constraint == j.BALL:
        for i in range(tile.rows * tile.width):
            out[i] = x[i] - lower[i]
    else:
        upper = columns_of(job.upper, job.upper_step, tile, scratch())
        for i in range(tile.rows * tile.width):
            out[i] = x[i] - clamp(x[i], lower[i], upper[i])
    return out


@compiled
def fold(job: Any, tile: Tile, x: Pointer, velocity: Pointer) -> None:
    """Bounce each entry between the box's walls, and reverse its velocity at each."""
    never_inline()
    lower = columns_of(job.lower, job.lower_step, tile, scratch())
    upper = columns_of(job.upper, job.upper_step, tile, scratch())
    count, far = tile.rows * tile.width, 0
    for i in range(count):
        far += abs(x[i] - clamp(x[i], lower[i], upper[i])) > upper[i] - lower[i]
    for i in range(count if far else 0):  # rare, and kept apart because it does not vectorise
        nearest, width = clamp(x[i], lower[i], upper[i]), upper[i] - lower[i]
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
    if job.tiles_per_chain == 1 or (beyond_an_end and job.skew == j.BAND):
        return -1, column, 0
    side = 1 if column < tile.column else 0
    if beyond_an_end:
        column = job.d - 1 if column < 0 else 0
    return tile.chain * job.tiles_per_chain + column // j.TILE, column, side


@inlined
def clamp(x: float32, lower: float32, upper: float32) -> float32:
    raised = lower if x < lower else x
    return upper if raised > upper else raised
