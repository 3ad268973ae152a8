"""The passes of `AdaptivePNSGLD`'s fused step. `IsokineticCoefficients` has the formula.

With s the stored scale, e is a mix of two vectors: s g, and the wall's w, which is (x - P(x)) / s for a box
and s (x - center) for a ball. MEASURE only reads, and finds their inner products with each other and with the
velocity. Those give each chain's weights, and UPDATE applies them.
"""

import math
from typing import Any

from numpy import float32, int32, uint64

from ...dynamics.isokinetic._coefficients import (
    DESCENT_MOMENTUM,
    LARGEST_GRADIENT,
    LARGEST_TURN,
    LEAST_COSINE,
    SQUARED_GRADIENT_FLOOR,
)
from . import _job as j
from ._functions import inverse_fourth_root
from ._intrinsics import (
    Pointer,
    bits_of,
    compiled,
    doubles_at,
    float_from_bits,
    floats_at,
    job_at,
    multiply_add,
    never_inline,
    scratch,
    shifted,
    summing,
)
from ._patterns import cross_triples, difference, rotate_pairs, tanh_of
from ._philox import box_muller, normals, philox
from ._terms import arm_of, beside, fold, gradient_of
from ._tiles import Tile, is_last_to_finish, next_tiles, read, tile_at, write

# A row's sums: inner products of s, G = s g, u and W = w; |g|^2 + |x|^2; |x - center|^2; |x / s|^2; max s.
SS, GG, UG, UU, WW, GW, UW, SIZE, ARM, SCALED, TOP = range(j.ROW_SUMS)
# A chain's weights: e = OF_GRADIENT s g + OF_WALL w;  u <- KEEP u + PUSH e;  x moves by STRIDE s times the
# velocity, and by DRIFT s T(x / (UNIT s)) e. From IDLE on is the next `chain_state`.
OF_GRADIENT, OF_WALL, KEEP, PUSH, STRIDE, DRIFT, UNIT, RADIAL, IDLE, _, RATIO, FORCE = range(j.WEIGHTS)


def work(address: int) -> None:
    """Run the job's pass on tiles until none is left. Each thread calls this."""
    job = job_at(address)
    while True:
        first, last = next_tiles(job, address)
        if first == last:
            return
        for number in range(first, last):
            if job.task == j.MEASURE:
                _measure(job, tile_at(job, number))
            else:
                _update(job, tile_at(job, number))
        if job.task == j.MEASURE and is_last_to_finish(job, address, last - first):
            job.is_safe = True
            for chain in range(job.chains):
                _weigh(job, chain)


@compiled
def _measure(job: Any, tile: Tile) -> None:
    x, s = read(job, j.VALUES, tile, scratch()), read(job, j.SCALE, tile, scratch())
    u, grad = read(job, j.VELOCITY, tile, scratch()), gradient_of(job, tile, scratch())
    arm = arm_of(job, tile, x, x, scratch()) if job.pull != 0 else x
    w = _wall(job, tile, arm, s, scratch())
    data, decay = float32(job.num_data), float32(job.num_data * job.weight_decay)
    for row in range(tile.rows):
        at, index = row * tile.width, (tile.chain + row) * job.tiles_per_chain + tile.column // j.TILE
        sums = shifted(floats_at(job.tile_sums), j.ROW_SUMS * index)
        terms = (shifted(x, at), shifted(grad, at), shifted(s, at), shifted(u, at))
        _sum_gradient(sums, terms, data, decay, tile.width)
        if job.pull != 0:
            _sum_wall(sums, terms, data, decay, shifted(w, at), shifted(arm, at), tile.width)
        if job.skew == j.RADIAL_CROSS:
            sums[SCALED] = _sum_of_squared_ratios(terms[0], terms[2], tile.width)
    ends = shifted(floats_at(job.tile_ends), j.ENDS * tile.number)
    for side, i in ((0, 0), (2, tile.rows * tile.width - 1)):
        ends[side], ends[side + 1] = s[i] * multiply_add(decay, x[i], data * grad[i]), w[i]


@compiled
def _wall(job: Any, tile: Tile, arm: Pointer, s: Pointer, out: Pointer) -> Pointer:
    """Return w. With no wall its weight is 0, and any finite vector will do."""
    never_inline()
    if job.pull == 0:
        return s
    if job.constraint == j.BOX:
        for i in range(tile.rows * tile.width):
            out[i] = arm[i] / s[i]
    else:
        for i in range(tile.rows * tile.width):
            out[i] = arm[i] * s[i]
    return out


@summing
def _sum_gradient(sums: Pointer, terms: Any, data: float32, decay: float32, count: int) -> None:
    x, grad, s, u = terms
    ss = gg = ug = uu = size = float32(0)
    for i in range(count):
        g = multiply_add(decay, x[i], data * grad[i])
        scaled = s[i] * g
        ss += s[i] * s[i]
        gg += scaled * scaled
        ug += u[i] * scaled
        uu += u[i] * u[i]
        size += g * g + x[i] * x[i]
    sums[SS], sums[GG], sums[UG], sums[UU], sums[SIZE] = ss, gg, ug, uu, size


@summing
def _sum_wall(
    sums: Pointer, terms: Any, data: float32, decay: float32, w: Pointer, arm: Pointer, count: int
) -> None:
    x, grad, s, u = terms
    ww = gw = uw = arms = float32(0)
    top = int32(0)
    for i in range(count):
        ww += w[i] * w[i]
        gw += s[i] * multiply_add(decay, x[i], data * grad[i]) * w[i]
        uw += u[i] * w[i]
        arms += arm[i] * arm[i]
        top = max(top, bits_of(s[i]))  # positive floats are ordered as their bits, which vectorise
    sums[WW], sums[GW], sums[UW], sums[ARM], sums[TOP] = ww, gw, uw, arms, float_from_bits(top)


@summing
def _sum_of_squared_ratios(x: Pointer, s: Pointer, count: int) -> float32:
    total = float32(0)
    for i in range(count):
        total += (x[i] / s[i]) ** 2
    return total


@compiled
def _total(job: Any, chain: int, kind: int) -> float:
    """Add up a chain's tiles in a fixed order, so that the result does not depend on the threads."""
    sums, total = shifted(floats_at(job.tile_sums), j.ROW_SUMS * chain * job.tiles_per_chain + kind), 0.0
    for number in range(job.tiles_per_chain):
        part = sums[j.ROW_SUMS * number]
        total = max(total, part) if kind == TOP else total + part
    return total


@compiled
def _weigh(job: Any, chain: int) -> None:
    """Turn a chain's sums into its weights."""
    state, out = (
        shifted(doubles_at(job.chain_state), 4 * chain),
        shifted(doubles_at(job.weights), j.WEIGHTS * chain),
    )
    size, ratio, force = job.d + 2, state[2], state[3]
    scale_squared, gradient_squared = _total(job, chain, SS), _total(job, chain, GG)
    unit, gradient_rms = math.sqrt(job.d / scale_squared), math.sqrt(gradient_squared / scale_squared)
    if job.averaging != 0:
        force = math.sqrt(force * force + job.averaging * (gradient_rms * gradient_rms - force * force))
        ratio = job.looseness + (1 - job.looseness) * min(1.0, job.force_limit / force)
    h = ratio * job.lr

    if job.temperature != 0:
        of_gradient = unit * h / job.temperature
    else:
        of_gradient = unit * LARGEST_TURN / gradient_rms if gradient_rms > 0 else 0.0
    of_wall = job.pull / (h * unit)
    kick_squared, along = of_gradient**2 * gradient_squared, of_gradient * _total(job, chain, UG)
    if job.pull != 0:
        if job.constraint == j.BALL:
            length = math.sqrt(_total(job, chain, ARM))
            outside = 0.0 if length <= job.padded_radius else 1 - job.radius / length
            of_wall *= outside / _total(job, chain, TOP) ** 2
        wall_squared = of_wall**2 * _total(job, chain, WW)
        separate, kick_squared = kick_squared + wall_squared, kick_squared + wall_squared
        kick_squared += 2 * of_gradient * of_wall * _total(job, chain, GW)
        along += of_wall * _total(job, chain, UW)
        if kick_squared < 1e-3 * separate:  # the two cancel, and these float32 sums have lost the rest
            job.is_safe = False
    inverse = 1 / math.sqrt(kick_squared) if kick_squared > 0 else 0.0
    turn, along = math.sqrt(kick_squared * size) / (size - 1), -along * inverse
    speed_squared = _total(job, chain, UU) + state[0] * state[0] + state[1] * state[1]

    stride = h * math.sqrt(size) * unit
    out[DRIFT] = stride * math.tanh(turn) * job.skew_coefficient
    if job.temperature != 0:
        slowness = 1 / math.sqrt(speed_squared) if speed_squared > 0 else 0.0
        cosine, z = min(max(along * slowness, LEAST_COSINE), 1.0), math.exp(-turn)
        length = 1 + z * z + cosine * (1 - z * z)
        keep, push = 2 * z * slowness / length, (1 - z) * (1 + z + cosine * (1 - z)) / length
        words, spread = philox(uint64(chain >> 1), uint64(job.step), uint64(job.idle_key)), _spread(job)
        first, second = box_muller(words[2 * (chain & 1)], words[2 * (chain & 1) + 1])
        out[IDLE] = job.momentum * keep * state[0] + spread * first
        out[IDLE + 1] = job.momentum * keep * state[1] + spread * second
    else:
        keep, push = DESCENT_MOMENTUM, math.tanh(turn)
        stride /= math.sqrt(max(1.0, keep * keep * speed_squared + push * (push + 2 * keep * along)))
        out[IDLE], out[IDLE + 1] = keep * state[0], keep * state[1]
    out[OF_GRADIENT], out[OF_WALL] = -of_gradient * inverse, -of_wall * inverse
    out[KEEP], out[PUSH], out[STRIDE], out[UNIT], out[RATIO], out[FORCE] = (
        keep,
        push,
        stride,
        unit,
        ratio,
        force,
    )
    out[RADIAL] = (
        1 / math.sqrt(unit * unit + _total(job, chain, SCALED)) if job.skew == j.RADIAL_CROSS else 0.0
    )

    largest = abs(out[OF_GRADIENT]) + abs(out[OF_WALL]) + keep + stride + abs(out[DRIFT]) + turn * 0
    if not (_total(job, chain, SIZE) < LARGEST_GRADIENT**2 and largest < LARGEST_GRADIENT**2):
        job.is_safe = False


@compiled
def _spread(job: Any) -> float:
    return math.sqrt((1 - job.momentum * job.momentum) / (job.d + 2))


@compiled
def _update(job: Any, tile: Tile) -> None:
    count, width = tile.rows * tile.width, tile.width
    x, s = read(job, j.VALUES, tile, scratch()), read(job, j.SCALE, tile, scratch())
    u, grad = read(job, j.VELOCITY, tile, scratch()), gradient_of(job, tile, scratch())
    spare, e = scratch(), scratch()
    w = _wall(job, tile, arm_of(job, tile, x, x, spare) if job.pull != 0 else x, s, scratch())
    data, decay = float32(job.num_data), float32(job.num_data * job.weight_decay)
    g = scratch()
    for row in range(tile.rows):
        weights = _weights(job, tile.chain + row)
        of_gradient, of_wall = float32(weights[OF_GRADIENT]), float32(weights[OF_WALL])
        for i in range(row * width, (row + 1) * width):
            g[i] = multiply_add(decay, x[i], data * grad[i])
            e[i] = multiply_add(of_gradient, s[i] * g[i], of_wall * w[i])
    turn = e
    if job.skew != j.NO_SKEW:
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
        _adapt(s, g, float32(job.averaging), count)
        write(job, j.SCALE, tile, s)
    write(job, j.VELOCITY, tile, u)
    write(job, j.VALUES, tile, x)


@compiled
def _weights(job: Any, chain: int) -> Pointer:
    return shifted(doubles_at(job.weights), j.WEIGHTS * chain)


@compiled
def _move(job: Any, chain: int, terms: Any, xi: Pointer, count: int, is_first: bool) -> None:
    """Turn and refresh one row's velocity, and move its x. A chain's first tile also stores its state."""
    x, u, s, e, turn = terms
    weights, shrink = _weights(job, chain), 1.0
    keep, push, drift = float32(weights[KEEP]), float32(weights[PUSH]), float32(weights[DRIFT])
    momentum, spread = float32(1), float32(0)
    if job.temperature != 0:
        momentum, spread = float32(job.momentum), float32(_spread(job))
        if job.tiles_per_chain == 1:
            squared = _squared_speed(u, e, xi, momentum * keep, momentum * push, spread, count)
            shrink = 1 / math.sqrt(squared + weights[IDLE] ** 2 + weights[IDLE + 1] ** 2)
    momentum, spread, half = (
        momentum * float32(shrink),
        spread * float32(shrink),
        float32(weights[STRIDE] / 2),
    )
    path = scratch()
    for i in range(count):
        turned = multiply_add(keep, u[i], push * e[i])
        u[i] = multiply_add(momentum, turned, spread * xi[i])
        path[i] = multiply_add(half, turned + u[i], drift * turn[i])
    for i in range(count):
        x[i] = multiply_add(s[i], path[i], x[i])
    if is_first:
        state = shifted(doubles_at(job.chain_state), 4 * chain)
        state[0], state[1] = shrink * weights[IDLE], shrink * weights[IDLE + 1]
        state[2], state[3] = weights[RATIO], weights[FORCE]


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
def _adapt(s: Pointer, g: Pointer, averaging: float32, count: int) -> None:
    """Move s^-4 toward 1 + g^2 / floor, without a division."""
    rest, weight = float32(1) - averaging, averaging / float32(SQUARED_GRADIENT_FLOOR)
    for i in range(count):
        square = s[i] * s[i]
        target = multiply_add(weight * g[i], g[i], averaging)
        s[i] *= inverse_fourth_root(multiply_add(target * square, square, rest))


@compiled
def _skew(job: Any, tile: Tile, x: Pointer, s: Pointer, e: Pointer, out: Pointer) -> None:
    """Set `out` to J(x / S) e over the skew's coefficient."""
    if job.skew == j.PAIRS:
        rotate_pairs(out, e, tile)
    elif job.skew == j.BAND or job.skew == j.RING:
        before, after = (
            _neighbour(job, tile, tile.column - 1),
            _neighbour(job, tile, tile.column + tile.width),
        )
        difference(out, e, tile, job.skew == j.RING and job.tiles_per_chain == 1, before, after)
    else:
        axis = scratch()
        for row in range(tile.rows):
            weights = _weights(job, tile.chain + row)
            factor = float32(
                1 / (weights[UNIT] * job.skew_scale) if job.skew == j.TANH_CROSS else weights[RADIAL]
            )
            for i in range(row * tile.width, (row + 1) * tile.width):
                axis[i] = factor * x[i] / s[i]
        if job.skew == j.TANH_CROSS:
            tanh_of(axis, axis, tile.rows * tile.width, float32(1))
        cross_triples(out, axis, e, tile)


@compiled
def _neighbour(job: Any, tile: Tile, column: int) -> float32:
    """Return e at a column next to the tile, from what MEASURE saved: its owner may have moved it."""
    number, _, side = beside(job, tile, column)
    if number < 0:
        return float32(0)
    saved, weights = shifted(floats_at(job.tile_ends), j.ENDS * number + 2 * side), _weights(job, tile.chain)
    return multiply_add(float32(weights[OF_GRADIENT]), saved[0], float32(weights[OF_WALL]) * saved[1])
