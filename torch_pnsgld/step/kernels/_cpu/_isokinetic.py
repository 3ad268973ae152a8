"""The passes of `AdaptivePNSGLD`'s fused step. `weighing` has the formula.

MEASURE only reads, and finds the inner products that give each chain's weights. UPDATE applies those. In a
ball, W is s (x - center).
"""

import math
from typing import Any

from numpy import float32, float64, int32, uint64

from .. import _roles as r
from .. import weighing as w
from .._sources import rebound
from . import _job as j
from . import _scalars
from ._compiling import (
    Pointer,
    bits_of,
    compiled,
    doubles_at,
    float_from_bits,
    floats_at,
    multiply_add,
    never_inline,
    scratch,
    shifted,
    summing,
)
from ._functions import inverse_fourth_root
from ._philox import box_muller, normals, philox
from ._terms import arm_of, beside, fold, gradient_of, product, shrink_of_ball
from ._tiles import Tile, read, read_bound, scalar_of, write

# A row's sums: inner products of s, G, u and W; |g|^2 + |x|^2; |x - center|^2; |x / s|^2; max s.
SS, GG, UG, UU, WW, GW, UW, SIZE, ARM, SCALED, TOP, SUMS = range(12)
AXIS = w.WEIGHTS  # one more weight: a cross product's axis is this times x / s, or the tanh of that

_weigh_sums = compiled(rebound(w.weigh, ops=_scalars))


def room(job: j.Job) -> tuple[int, int]:
    """Return the lengths of `tile_sums`, and of `chain_sums`: one chain's sums, then all the weights."""
    return SUMS * job.chains * job.tiles_per_chain, SUMS + (AXIS + 1) * job.chains


@compiled
def measure(job: Any, tile: Tile) -> None:
    x = read(job, r.VALUES, tile, scratch())
    s = read(job, r.SCALE, tile, scratch())
    u = read(job, r.VELOCITY, tile, scratch())
    g = _gradient(job, tile, x, gradient_of(job, tile, scratch()), scratch())
    arm = arm_of(job, tile, x, x, scratch()) if job.pull != 0 else x
    wall = _wall(job, tile, arm, s, scratch())
    for row in range(tile.rows):
        at = row * tile.width
        index = (tile.chain + row) * job.tiles_per_chain + tile.column // j.TILE
        sums = shifted(floats_at(job.tile_sums), SUMS * index)
        terms = (shifted(x, at), shifted(g, at), shifted(s, at), shifted(u, at))
        _sum_gradient(sums, terms, tile.width)
        if job.pull != 0:
            _sum_wall(sums, terms, shifted(wall, at), shifted(arm, at), tile.width)
        if job.skew == r.RADIAL_CROSS:
            sums[SCALED] = _sum_of_squared_ratios(terms[0], terms[2], tile.width)
    ends = shifted(floats_at(job.tile_ends), j.ENDS * tile.number)
    for side, i in ((0, 0), (2, tile.rows * tile.width - 1)):
        ends[side] = s[i] * g[i]
        ends[side + 1] = wall[i]


@compiled
def _gradient(job: Any, tile: Tile, x: Pointer, grad: Pointer, out: Pointer) -> Pointer:
    """Return g. It is 0 for an entry that a box holds fixed."""
    never_inline()
    data = float32(job.num_data)
    decay = float32(job.num_data * job.weight_decay)
    for i in range(tile.rows * tile.width):
        out[i] = multiply_add(decay, x[i], data * grad[i])
    if job.constraint == r.BOX and not scalar_of(job, r.LOWER) < scalar_of(job, r.UPPER):
        lower = read_bound(job, r.LOWER, tile, scratch())
        upper = read_bound(job, r.UPPER, tile, scratch())
        for i in range(tile.rows * tile.width):
            out[i] *= float32(lower[i] < upper[i])
    return out


@compiled
def _wall(job: Any, tile: Tile, arm: Pointer, s: Pointer, out: Pointer) -> Pointer:
    """Return W. With no wall its weight is 0, and any finite vector will do."""
    never_inline()
    if job.pull == 0:
        return s
    if job.constraint == r.BOX:
        for i in range(tile.rows * tile.width):
            out[i] = arm[i] / s[i]
    else:
        for i in range(tile.rows * tile.width):
            out[i] = arm[i] * s[i]
    return out


@summing
def _sum_gradient(sums: Pointer, terms: Any, count: int) -> None:
    x, g, s, u = terms
    ss = gg = ug = uu = size = float32(0)
    for i in range(count):
        scaled = s[i] * g[i]
        ss += s[i] * s[i]
        gg += scaled * scaled
        ug += u[i] * scaled
        uu += u[i] * u[i]
        size += g[i] * g[i] + x[i] * x[i]
    sums[SS] = ss
    sums[GG] = gg
    sums[UG] = ug
    sums[UU] = uu
    sums[SIZE] = size


@summing
def _sum_wall(sums: Pointer, terms: Any, wall: Pointer, arm: Pointer, count: int) -> None:
    _, g, s, u = terms
    ww = gw = uw = arms = float32(0)
    top = int32(0)
    for i in range(count):
        ww += wall[i] * wall[i]
        gw += s[i] * g[i] * wall[i]
        uw += u[i] * wall[i]
        arms += arm[i] * arm[i]
        top = max(top, bits_of(s[i]))  # positive floats are ordered as their bits, which vectorise
    sums[WW] = ww
    sums[GW] = gw
    sums[UW] = uw
    sums[ARM] = arms
    sums[TOP] = float_from_bits(top)


@summing
def _sum_of_squared_ratios(x: Pointer, s: Pointer, count: int) -> float32:
    total = float32(0)
    for i in range(count):
        total += (x[i] / s[i]) ** 2
    return total


@compiled
def weigh(job: Any) -> None:
    job.is_safe = True
    for chain in range(job.chains):
        _weigh_chain(job, chain)


@compiled
def _weigh_chain(job: Any, chain: int) -> None:
    """Turn a chain's sums into its weights. Tiles are added in order, whatever the threads did."""
    total = doubles_at(job.chain_sums)
    for kind in range(SUMS):
        total[kind] = 0
    for number in range(chain * job.tiles_per_chain, (chain + 1) * job.tiles_per_chain):
        of_tile = shifted(floats_at(job.tile_sums), SUMS * number)
        for kind in range(TOP):
            total[kind] += of_tile[kind]
        total[TOP] = max(total[TOP], of_tile[TOP])
    factor = 1.0
    if job.constraint == r.BALL:
        factor = (1 - shrink_of_ball(job, total[ARM])) / total[TOP] ** 2
    sums = w.Sums(total[SS], total[GG], total[UG], total[UU], total[WW], total[GW], total[UW], factor)

    words = philox(uint64(chain >> 1), uint64(job.step), uint64(job.idle_key))
    first_xi, second_xi = box_muller(words[2 * (chain & 1)], words[2 * (chain & 1) + 1])
    stored = shifted(doubles_at(job.chain_state), 4 * chain)
    state = w.ChainState(stored[0], stored[1], stored[2], stored[3])
    weights = _weigh_sums(job, float64(job.d), sums, state, first_xi, second_xi)
    out = _weights(job, chain)
    size = 0.0
    for kind in range(w.WEIGHTS):
        out[kind] = weights[kind]
        size += abs(weights[kind])
    if job.skew == r.RADIAL_CROSS:
        out[AXIS] = 1 / math.sqrt(weights.unit**2 + total[SCALED])
    else:
        out[AXIS] = 1 / (weights.unit * job.skew_scale)
    size += abs(weights.drift * job.skew_coefficient)
    if not (total[SIZE] < w.LARGEST_GRADIENT**2 and size < w.LARGEST_GRADIENT**2):
        job.is_safe = False


@compiled
def update(job: Any, tile: Tile) -> None:
    count = tile.rows * tile.width
    width = tile.width
    x = read(job, r.VALUES, tile, scratch())
    s = read(job, r.SCALE, tile, scratch())
    u = read(job, r.VELOCITY, tile, scratch())
    grad = gradient_of(job, tile, scratch())
    g = _gradient(job, tile, x, grad, scratch())
    spare = scratch()
    e = scratch()
    wall = _wall(job, tile, arm_of(job, tile, x, x, spare) if job.pull != 0 else x, s, scratch())
    for row in range(tile.rows):
        weights = _weights(job, tile.chain + row)
        of_gradient = float32(weights[w.OF_GRADIENT])
        of_wall = float32(weights[w.OF_WALL])
        for i in range(row * width, (row + 1) * width):
            e[i] = multiply_add(of_gradient, s[i] * g[i], of_wall * wall[i])
    turn = e
    if job.skew != r.NO_SKEW:
        turn = scratch()
        _skew(job, tile, x, s, e, turn)

    xi = e
    if job.temperature != 0:
        upcoming = (shifted(x, count), shifted(grad, count), shifted(u, count), shifted(s, count))
        xi = normals(spare, tile.chain * job.d + tile.column, count, job.step, job.key, upcoming)
    for row in range(tile.rows):
        at = row * width
        terms = (shifted(x, at), shifted(u, at), shifted(s, at), shifted(e, at), shifted(turn, at))
        _move(job, tile.chain + row, terms, shifted(xi, at), width, tile.column == 0)
    if job.reflects:
        fold(job, tile, x, u)
    if job.averaging != 0:
        _adapt(s, g, float32(job.averaging), float32(job.least_share), count)
        write(job, r.SCALE, tile, s)
    write(job, r.VELOCITY, tile, u)
    write(job, r.VALUES, tile, x)


@compiled
def _weights(job: Any, chain: int) -> Pointer:
    return shifted(doubles_at(job.chain_sums), SUMS + (AXIS + 1) * chain)


@compiled
def _move(job: Any, chain: int, terms: Any, xi: Pointer, count: int, is_first: bool) -> None:
    """Turn and refresh one row's velocity, and move its x. A chain's first tile also stores its state."""
    x, u, s, e, turn = terms
    weights = _weights(job, chain)
    shrink = 1.0
    next_state = shifted(weights, w.NEXT_STATE)
    keep = float32(weights[w.KEEP])
    push = float32(weights[w.PUSH])
    of_turned = float32(weights[w.OF_TURNED])
    spread = float32(job.spread)
    if job.temperature != 0 and job.tiles_per_chain == 1:
        squared = _squared_speed(u, e, xi, of_turned * keep, of_turned * push, spread, count)
        shrink = 1 / math.sqrt(squared + next_state[0] ** 2 + next_state[1] ** 2)
    of_turned = of_turned * float32(shrink)
    spread = spread * float32(shrink)
    half = float32(weights[w.STEP_LENGTH] / 2)
    drift = float32(weights[w.DRIFT] * job.skew_coefficient)
    path = scratch()
    for i in range(count):
        turned = multiply_add(keep, u[i], push * e[i])
        u[i] = multiply_add(of_turned, turned, spread * xi[i])
        path[i] = multiply_add(half, turned + u[i], drift * turn[i])
    for i in range(count):
        x[i] = multiply_add(s[i], path[i], x[i])
    if is_first:
        state = shifted(doubles_at(job.chain_state), 4 * chain)
        state[0] = shrink * next_state[0]
        state[1] = shrink * next_state[1]
        state[2] = next_state[2]
        state[3] = next_state[3]


@summing
def _squared_speed(
    u: Pointer, e: Pointer, xi: Pointer, of_u: float32, of_e: float32, of_xi: float32, count: int
) -> float32:
    total = float32(0)
    for i in range(count):
        entry = of_u * u[i] + of_e * e[i] + of_xi * xi[i]
        total += entry * entry
    return total


@compiled
def _adapt(s: Pointer, g: Pointer, averaging: float32, least_share: float32, count: int) -> None:
    """Move s^-4 toward 1 + g^2, without a division."""
    for i in range(count):
        square = s[i] * s[i]
        target = multiply_add(averaging * g[i], g[i], averaging)
        share = inverse_fourth_root(multiply_add(target * square, square, float32(1) - averaging))
        s[i] *= share if share > least_share else least_share


@compiled
def _skew(job: Any, tile: Tile, x: Pointer, s: Pointer, e: Pointer, out: Pointer) -> None:
    """Set `out` to J(x / S) e over the skew's coefficient."""
    axis = scratch()
    for row in range(tile.rows if job.skew >= r.TANH_CROSS else 0):
        factor = float32(_weights(job, tile.chain + row)[AXIS])
        for i in range(row * tile.width, (row + 1) * tile.width):
            axis[i] = factor * x[i] / s[i]
    before = _neighbour(job, tile, tile.column - 1)
    after = _neighbour(job, tile, tile.column + tile.width)
    product(job, tile, e, axis, before, after, out)


@compiled
def _neighbour(job: Any, tile: Tile, column: int) -> float32:
    """Return e at a column next to the tile, from what MEASURE saved: its owner may have moved it."""
    number, _, side = beside(job, tile, column)
    if number < 0:
        return float32(0)
    saved = shifted(floats_at(job.tile_ends), j.ENDS * number + 2 * side)
    weights = _weights(job, tile.chain)
    return multiply_add(float32(weights[w.OF_GRADIENT]), saved[0], float32(weights[w.OF_WALL]) * saved[1])
