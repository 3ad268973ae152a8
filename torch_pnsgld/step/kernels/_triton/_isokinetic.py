"""The kernel of `AdaptivePNSGLD`'s step. `IsokineticCoefficients` has the formula.

With s the stored scale and g the gradient over `num_data`, e is a mix of two vectors: G = s g, and the wall's
W, which is (x - P(x)) / s for a box and s (x - center) for a ball. MEASURE only reads, and finds their inner
products with each other and with the velocity. WEIGH turns those into weights, and UPDATE applies them.
"""

import triton
import triton.language as tl

from ...dynamics.isokinetic import _coefficients as shared
from ...dynamics.isokinetic._coefficients import IsokineticCoefficients
from ._blocks import BlockView, chains_of, read, read_gradient, read_values, this_block, write, write_values
from ._job import (
    BALL,
    BOX,
    FREE,
    MEASURE,
    NO_SKEW,
    RADIAL_CROSS,
    SCALE,
    UNSPECIALIZED,
    VELOCITY,
    WEIGH,
    Buffers,
    Derived,
    Job,
    enumeration,
)
from ._patterns import product, save_edges
from ._philox import LARGEST_NORMAL, four_normals, normals
from ._sums import (
    exact_weight,
    largest,
    row_largest,
    row_sum,
    save,
    save_alarm,
    save_sum,
    save_weight,
    total,
    weight,
)
from ._terms import anchor_of, fold, measure_ball, prior_gradient, shrink_of_ball, tanh

# The sums after a ball's two: inner products of s, G, W, u and the noise N; |x / s|^2; the largest entries.
SS, GG, UG, UU, WW, GW, UW, NN, NU, NG, NW, SCALED, TOP_S, TOP_G, TOP_X, SUMS = enumeration(18)[2:]
# A chain's weights: e = OF_GRADIENT G + OF_WALL W;  u <- KEEP u + PUSH e;  u' = OF_TURNED u + OF_NOISE xi;
# x moves by s (STRIDE (u + u') / 2 + DRIFT T(AXIS x / s) e). GAIN is `num_data`, or less for a huge gradient.
OF_GRADIENT, OF_WALL, KEEP, PUSH, OF_TURNED, OF_NOISE, STRIDE, DRIFT, AXIS, GAIN = enumeration(10)
NEXT_STATE, WEIGHTS = tl.constexpr(10), tl.constexpr(14)  # the four entries of the next `chain_state`

_DESCENT_MOMENTUM = tl.constexpr(shared.DESCENT_MOMENTUM)
_LARGEST_GRADIENT = tl.constexpr(shared.LARGEST_GRADIENT)
_LARGEST_TURN = tl.constexpr(shared.LARGEST_TURN)
_LEAST_COSINE = tl.constexpr(shared.LEAST_COSINE)
_FLOOR = tl.constexpr(shared.SQUARED_GRADIENT_FLOOR)
_EPS = tl.constexpr(2.0**-23)  # float32's
_HUGE = tl.constexpr(1e30)  # it and its inverse are well within float32's range


@triton.jit(do_not_specialize=UNSPECIALIZED)
def isokinetic_step(
    buffers: Buffers,
    c: IsokineticCoefficients,
    derived: Derived,
    chains: tl.int64,
    chunks: tl.int32,
    d: tl.int64,
    key: tl.int64,
    idle_key: tl.int64,
    step: tl.int64,
    task: tl.constexpr,
    V: tl.constexpr,
) -> None:
    job = Job(buffers, derived, chains, chunks, d, key, step)
    if task == MEASURE:
        _measure(this_block(job, V), c, V)
    elif task == WEIGH:
        _weigh(job, chains_of(tl.program_id(0), V), c, idle_key, V)
    else:
        _update(this_block(job, V), c, V)


@triton.jit
def _wall(x: tl.tensor, anchor: tl.tensor, s: tl.tensor, V: tl.constexpr) -> tl.tensor:
    if V.constraint == FREE or V.reflects:
        w = tl.full(x.shape, 0, tl.float32)
    elif V.constraint == BOX:
        w = (x - anchor) / s
    else:
        w = (x - anchor) * s
    return w


@triton.jit
def _measure(b: BlockView, c: IsokineticCoefficients, V: tl.constexpr) -> None:
    x, s, u = read_values(b, V), read(b, SCALE), read(b, VELOCITY)
    g, anchor = read_gradient(b, V) + prior_gradient(b, x, c.weight_decay, V), anchor_of(b, x, V)
    w = _wall(x, anchor, s, V)
    if V.skew != NO_SKEW:
        save_edges(b, s * g, w, x / s, V)
    if V.skew == RADIAL_CROSS:
        save_sum(b, SCALED, (x / s) * (x / s))
    if V.constraint == BALL:
        measure_ball(b, x, anchor)

    # Each row's gradient is summed in units of its largest entry, so that no finite one overflows.
    top = row_largest(b, tl.abs(g))
    unit = tl.minimum(tl.maximum(top, 1 / _HUGE), _HUGE)
    scaled, wide_unit = s * (g * (1 / unit)), unit.to(tl.float64)
    save(b, TOP_G, top)
    save(b, TOP_S, row_largest(b, s))
    save(b, TOP_X, row_largest(b, tl.abs(x)))
    save_sum(b, SS, s * s)
    save_sum(b, UU, u * u)
    save(b, GG, row_sum(b, scaled * scaled) * wide_unit * wide_unit)
    save(b, UG, row_sum(b, u * scaled) * wide_unit)
    if V.constraint != FREE and not V.reflects:
        save_sum(b, WW, w * w)
        save_sum(b, UW, u * w)
        save(b, GW, row_sum(b, scaled * w) * wide_unit)
    if V.normalizes:
        xi = normals(b, 0, V)
        save_sum(b, NN, xi * xi)
        save_sum(b, NU, xi * u)
        save_sum(b, NW, xi * w)
        save(b, NG, row_sum(b, xi * scaled) * wide_unit)


@triton.jit
def _inverse_root(square: tl.tensor) -> tl.tensor:
    return tl.where(square == 0, 0.0, 1 / tl.sqrt(square))


@triton.jit
def _weigh(
    job: Job, chain: tl.tensor, c: IsokineticCoefficients, idle_key: tl.tensor, V: tl.constexpr
) -> None:
    """Turn each chain's sums into its weights, in float64."""
    state, is_chain = job.buffers.chain_state + 4 * chain, chain < job.chains
    first_idle, second_idle = tl.load(state, is_chain), tl.load(state + 1, is_chain)
    ratio, force = tl.load(state + 2, is_chain), tl.load(state + 3, is_chain)
    size = (job.d + 2).to(tl.float64)

    gain = tl.minimum(1 / largest(job, chain, TOP_G, V) * _LARGEST_GRADIENT, c.num_data)
    scale_squared, gradient_squared = total(job, chain, SS, V), total(job, chain, GG, V)
    gradient_squared = tl.where(gradient_squared * _HUGE < 1 / _HUGE, 0.0, gradient_squared)
    unit, gradient_rms = tl.sqrt((size - 2) / scale_squared), gain * tl.sqrt(gradient_squared / scale_squared)
    if c.averaging != 0:
        force = tl.sqrt(force * force + c.averaging * (gradient_rms * gradient_rms - force * force))
        ratio = c.looseness + (1 - c.looseness) * tl.minimum(c.force_limit / force, 1.0)
    h = ratio * c.lr

    of_gradient = (
        gain * unit * (h / c.temperature if c.temperature != 0 else 1 / gradient_rms * _LARGEST_TURN)
    )
    of_gradient = tl.where(gradient_squared == 0, 0.0, of_gradient)
    of_wall, kick_squared = tl.full(h.shape, 0, tl.float64), of_gradient * of_gradient * gradient_squared
    along, top_scale = of_gradient * total(job, chain, UG, V), largest(job, chain, TOP_S, V)
    if V.constraint != FREE and not V.reflects:
        wall_squared = total(job, chain, WW, V)
        of_wall = tl.where(wall_squared == 0, 0.0, c.pull / (h * unit))
        if V.constraint == BALL:
            of_wall *= (1 - shrink_of_ball(job, chain, V)) / (top_scale * top_scale)
        apart = kick_squared + of_wall * of_wall * wall_squared
        # Where the two cancel, rounding decides |kick|. The turn needs only the product of that and e.
        kick_squared = apart + 2 * of_gradient * of_wall * total(job, chain, GW, V)
        kick_squared = tl.where(kick_squared < apart * _EPS, apart * _EPS, kick_squared)
        along += of_wall * total(job, chain, UW, V)
    inverse, turn = -_inverse_root(kick_squared), tl.sqrt(kick_squared * size) / (size - 1)
    of_gradient, of_wall, along = of_gradient * inverse, of_wall * inverse, along * inverse
    speed_squared = total(job, chain, UU, V) + first_idle * first_idle + second_idle * second_idle

    stride = h * tl.sqrt(size) * unit
    drift = stride * tanh(turn) * job.derived.skew_coefficient
    of_turned, of_noise = tl.full(h.shape, 1, tl.float64), tl.full(h.shape, 0, tl.float64)
    if c.temperature != 0:
        keep, push = _turn(turn, along, speed_squared)
        of_turned, of_noise = of_turned * c.momentum, of_noise + job.derived.spread
        first_xi, second_xi = _idle_noise(chain, job.step, idle_key)
        if V.normalizes:
            turned_squared = keep * (keep * speed_squared + 2 * push * along) + push * push
            across = keep * (total(job, chain, NU, V) + first_idle * first_xi + second_idle * second_xi)
            across += push * (of_gradient * total(job, chain, NG, V) + of_wall * total(job, chain, NW, V))
            noise_squared = total(job, chain, NN, V) + first_xi * first_xi + second_xi * second_xi
            squared = of_turned * (of_turned * turned_squared + 2 * of_noise * across)
            shrink = 1 / tl.sqrt(tl.maximum(squared + of_noise * of_noise * noise_squared, _EPS))
            of_turned, of_noise = of_turned * shrink, of_noise * shrink
        first_idle = of_turned * keep * first_idle + of_noise * first_xi
        second_idle = of_turned * keep * second_idle + of_noise * second_xi
    else:
        keep, push = tl.full(h.shape, _DESCENT_MOMENTUM, tl.float64), tanh(turn)
        stride /= tl.sqrt(tl.maximum(keep * keep * speed_squared + push * (push + 2 * keep * along), 1.0))
        first_idle, second_idle = keep * first_idle, keep * second_idle

    if V.skew == RADIAL_CROSS:
        axis = 1 / tl.sqrt(unit * unit + total(job, chain, SCALED, V))
    else:
        axis = 1 / (unit * job.derived.skew_scale)
    weights = (of_gradient, of_wall, keep, push, of_turned, of_noise, stride, drift, axis, gain)
    for kind in tl.static_range(NEXT_STATE):
        save_weight(job, chain, kind, weights[kind])
    next_state = (first_idle, second_idle, ratio, force)
    for kind in tl.static_range(4):
        save_weight(job, chain, NEXT_STATE + kind, next_state[kind])

    # No entry of e or of the turned velocity exceeds 1. A sum that is not finite makes `move` NaN.
    move = top_scale * (stride * (1 + LARGEST_NORMAL) + 2 * tl.abs(drift))
    move += 0 * (gradient_squared + kick_squared + speed_squared + axis)
    save_alarm(job, chain, largest(job, chain, TOP_X, V) + move < job.derived.largest_value / 2)


@triton.jit
def _turn(turn: tl.tensor, along: tl.tensor, speed_squared: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the weights of the stored velocity and of e in the turned unit velocity."""
    slowness = _inverse_root(speed_squared)  # a new velocity is 0
    cosine, z = tl.minimum(tl.maximum(along * slowness, _LEAST_COSINE), 1.0), tl.exp(-turn)
    length = 1 + z * z + cosine * (1 - z * z)
    return 2 * z * slowness / length, (1 - z) * (1 + z + cosine * (1 - z)) / length


@triton.jit
def _idle_noise(chain: tl.tensor, step: tl.tensor, key: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    first, second, third, fourth = four_normals(chain >> 1, step, key)
    is_even = chain & 1 == 0
    return tl.where(is_even, first, third).to(tl.float64), tl.where(is_even, second, fourth).to(tl.float64)


@triton.jit
def _update(b: BlockView, c: IsokineticCoefficients, V: tl.constexpr) -> None:
    x, s, u = read_values(b, V), read(b, SCALE), read(b, VELOCITY)
    g = read_gradient(b, V) + prior_gradient(b, x, c.weight_decay, V)
    of_gradient, of_wall = weight(b, OF_GRADIENT), weight(b, OF_WALL)
    e = of_gradient * (s * g) + of_wall * _wall(x, anchor_of(b, x, V), s, V)
    turned = weight(b, KEEP) * u + weight(b, PUSH) * e
    path = tl.full(x.shape, 0, tl.float32)
    if V.skew != NO_SKEW:
        path = weight(b, DRIFT) * product(b, e, of_gradient, of_wall, x / s, weight(b, AXIS), V)
    u = turned
    if c.temperature != 0:
        u = weight(b, OF_TURNED) * turned + weight(b, OF_NOISE) * normals(b, 0, V)
    x += s * (path + weight(b, STRIDE) / 2 * (turned + u))
    if V.reflects:
        x, u = fold(b, x, u)

    tl.debug_barrier()  # the thread that writes an entry need not be the one that read it
    write_values(b, x, V)
    write(b, VELOCITY, u)
    if c.averaging != 0:  # s^-4 moves toward 1 + g^2 / floor
        g *= weight(b, GAIN)
        growth = (1 - c.averaging) + c.averaging * (1 + g * g / _FLOOR) * (s * s) * (s * s)
        write(b, SCALE, s * tl.rsqrt(tl.sqrt(growth)))
    if b.chunk == 0:
        for kind in tl.static_range(4):
            pointers = b.job.buffers.chain_state + 4 * b.chain + kind
            tl.store(pointers, exact_weight(b, NEXT_STATE + kind), b.chain < b.job.chains)
