"""The kernel of `AdaptivePNSGLD`'s step. `weighing` has the formula.

MEASURE only reads, and finds the inner products. WEIGH turns those into weights, and UPDATE applies them. In
a ball, W is s (x - center). A block's g lacks its gain, which is `num_data`, or less for a huge gradient.
"""

import triton
import triton.language as tl

from .. import _roles as r
from .. import weighing as w
from .._coefficients import IsokineticCoefficients
from .._sources import rebound
from ._arguments import Launch, Variant, enumeration
from ._blocks import BlockView, read, read_any, write, write_values
from ._philox import LARGEST_NORMAL, four_normals, normals
from ._sums import exact_weight, largest, save_alarm, save_largest, save_sum, save_weight, total, weight
from ._terms import anchor_of, fold, measure_ball, prior_gradient, product, save_edges, shrink_of_ball

# The sums after a ball's two: inner products of s, G, W, u and the noise N; |x / s|^2; the largest entries.
SS, GG, UG, UU, WW, GW, UW, NN, NU, NG, NW, SCALED, TOP_S, TOP_G, TOP_X, SUMS = enumeration(18)[2:]
# More weights: the factor that normalizes u'; that of x / s in a cross product's axis; and the gain.
SHRINK, AXIS, GAIN, WEIGHTS = enumeration(w.WEIGHTS + 4)[w.WEIGHTS :]
NORMALIZED_LENGTH = w.SHORT_CHAIN  # up to which a chain's step normalizes its velocity

_HUGE = tl.constexpr(1e30)  # it and its inverse are well within float32's range

_CONSTANTS = {name: tl.constexpr(value) for name, value in vars(w).items() if isinstance(value, float)}
_weigh_sums = triton.jit(rebound(w.weigh, ops=tl, Real=tl.tensor, **_CONSTANTS))


def trial_steps(V: Variant) -> list[IsokineticCoefficients]:
    """Return coefficients with which the probe sees a descent, a new velocity and a refreshed one."""
    pull = 0.05 * (V.constraint != r.FREE and not V.reflects)
    sampling = IsokineticCoefficients(0.1, 0.3, pull, 0.9, 0.02, 3.0, 1.5, 0.25, 0.9, 0.5, 1.0)
    return [sampling._replace(temperature=0.0, spread=0.0), sampling, sampling]


@triton.jit
def _gradient(b: BlockView, x: tl.tensor, c: IsokineticCoefficients, V: tl.constexpr) -> tl.tensor:
    """Return g over its gain. It is 0 for an entry that a box holds fixed."""
    g = read_any(b, r.GRADIENT, V) + prior_gradient(b, x, c.weight_decay, V)
    if V.constraint == r.BOX:
        g *= tl.where(read(b, r.LOWER) < read(b, r.UPPER), 1.0, 0.0)
    return g


@triton.jit
def _wall(x: tl.tensor, anchor: tl.tensor, s: tl.tensor, V: tl.constexpr) -> tl.tensor:
    if V.constraint == r.FREE or V.reflects:
        wall = tl.full(x.shape, 0, tl.float32)
    elif V.constraint == r.BOX:
        wall = (x - anchor) / s
    else:
        wall = (x - anchor) * s
    return wall


@triton.jit
def measure(b: BlockView, c: IsokineticCoefficients, V: tl.constexpr) -> None:
    x = read_any(b, r.VALUES, V)
    s = read(b, r.SCALE)
    u = read(b, r.VELOCITY)
    g = _gradient(b, x, c, V)
    anchor = anchor_of(b, x, V)
    wall = _wall(x, anchor, s, V)
    if V.skew != r.NO_SKEW:
        save_edges(b, s * g, wall, x / s, V)
    if V.skew == r.RADIAL_CROSS:
        save_sum(b, SCALED, (x / s) * (x / s))
    if V.constraint == r.BALL:
        measure_ball(b, x, anchor)

    # Each row's gradient is summed in units of its largest entry, so that no finite one overflows.
    top = save_largest(b, TOP_G, tl.abs(g))
    unit = tl.minimum(tl.maximum(top, 1 / _HUGE), _HUGE)
    scaled = s * (g * (1 / unit))
    wide_unit = unit.to(tl.float64)
    save_largest(b, TOP_S, s)
    save_largest(b, TOP_X, tl.abs(x))
    save_sum(b, SS, s * s)
    save_sum(b, UU, u * u)
    save_sum(b, GG, scaled * scaled, wide_unit * wide_unit)
    save_sum(b, UG, u * scaled, wide_unit)
    if V.constraint != r.FREE and not V.reflects:
        save_sum(b, WW, wall * wall)
        save_sum(b, UW, u * wall)
        save_sum(b, GW, scaled * wall, wide_unit)
    if V.normalizes:
        xi = normals(b, 0, V)
        save_sum(b, NN, xi * xi)
        save_sum(b, NU, xi * u)
        save_sum(b, NW, xi * wall)
        save_sum(b, NG, xi * scaled, wide_unit)


@triton.jit
def weigh(launch: Launch, chain: tl.tensor, c: IsokineticCoefficients, V: tl.constexpr) -> None:
    """Turn each chain's sums into its weights, in float64."""
    gain = tl.minimum(w.LARGEST_GRADIENT / largest(launch, chain, TOP_G, V), c.num_data)
    top_scale = largest(launch, chain, TOP_S, V)
    ss = total(launch, chain, SS, V)
    uu = total(launch, chain, UU, V)
    gg = gain * gain * total(launch, chain, GG, V)
    ug = gain * total(launch, chain, UG, V)
    zero = tl.full(ss.shape, 0, tl.float64)
    ww = zero
    gw = zero
    uw = zero
    factor = zero + 1
    if V.constraint != r.FREE and not V.reflects:
        ww = total(launch, chain, WW, V)
        uw = total(launch, chain, UW, V)
        gw = gain * total(launch, chain, GW, V)
    if V.constraint == r.BALL:
        factor = (1 - shrink_of_ball(launch, chain, V)) / (top_scale * top_scale)

    stored = launch.buffers.chain_state + 4 * chain
    exists = chain < launch.chains
    first_idle = tl.load(stored, exists)
    second_idle = tl.load(stored + 1, exists)
    state = w.ChainState(first_idle, second_idle, tl.load(stored + 2, exists), tl.load(stored + 3, exists))
    first_xi, second_xi = _idle_noise(chain, launch.step, launch.idle_key)
    sums = w.Sums(ss, gg, ug, uu, ww, gw, uw, factor)
    weights = _weigh_sums(c, launch.d.to(tl.float64), sums, state, first_xi, second_xi)
    for kind in tl.static_range(tl.constexpr(w.WEIGHTS)):
        save_weight(launch, chain, kind, weights[kind])

    shrink = zero + 1
    if V.normalizes:  # |u'|^2 from the sums, since the turned velocity has length 1
        with_e = weights.of_gradient * gain * total(launch, chain, NG, V)
        with_e += weights.of_wall * total(launch, chain, NW, V)
        with_u = total(launch, chain, NU, V) + first_idle * first_xi + second_idle * second_xi
        across = 2 * c.spread * (weights.keep * with_u + weights.push * with_e)
        noise_squared = total(launch, chain, NN, V) + first_xi * first_xi + second_xi * second_xi
        squared = weights.of_turned * (weights.of_turned + across) + c.spread * c.spread * noise_squared
        shrink = 1 / tl.sqrt(tl.maximum(squared, w.TINY))
    if V.skew == r.RADIAL_CROSS:
        axis = 1 / tl.sqrt(weights.unit * weights.unit + total(launch, chain, SCALED, V))
    else:
        axis = 1 / (weights.unit * launch.derived.skew_scale)
    save_weight(launch, chain, SHRINK, shrink)
    save_weight(launch, chain, AXIS, axis)
    save_weight(launch, chain, GAIN, gain)

    # No entry of e or of the turned velocity exceeds 1. A sum that is not finite makes `move` NaN.
    drift = tl.abs(weights.drift * launch.derived.skew_coefficient)
    move = top_scale * (weights.step_length * (1 + LARGEST_NORMAL) + 2 * drift) + 0 * (gg + ww + uu + axis)
    save_alarm(launch, chain, largest(launch, chain, TOP_X, V) + move < launch.derived.largest_value / 2)


@triton.jit
def _idle_noise(chain: tl.tensor, step: tl.tensor, key: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    first, second, third, fourth = four_normals(chain >> 1, step, key)
    is_even = chain & 1 == 0
    return tl.where(is_even, first, third).to(tl.float64), tl.where(is_even, second, fourth).to(tl.float64)


@triton.jit
def update(b: BlockView, c: IsokineticCoefficients, V: tl.constexpr) -> None:
    x = read_any(b, r.VALUES, V)
    s = read(b, r.SCALE)
    u = read(b, r.VELOCITY)
    g = _gradient(b, x, c, V)
    of_gradient = (exact_weight(b, w.OF_GRADIENT) * exact_weight(b, GAIN)).to(tl.float32)
    of_wall = weight(b, w.OF_WALL)
    e = of_gradient * (s * g) + of_wall * _wall(x, anchor_of(b, x, V), s, V)
    turned = weight(b, w.KEEP) * u + weight(b, w.PUSH) * e
    path = tl.full(x.shape, 0, tl.float32)
    if V.skew != r.NO_SKEW:
        drift = weight(b, w.DRIFT) * b.launch.derived.skew_coefficient
        path = drift * product(b, e, of_gradient, of_wall, x / s, weight(b, AXIS), V)
    u = turned
    if c.temperature != 0:
        u = weight(b, SHRINK) * (weight(b, w.OF_TURNED) * turned + c.spread * normals(b, 0, V))
    x += s * (path + weight(b, w.STEP_LENGTH) / 2 * (turned + u))
    if V.reflects:
        x, u = fold(b, x, u)

    tl.debug_barrier()  # the thread that writes an entry need not be the one that read it
    write_values(b, x, V)
    write(b, r.VELOCITY, u)
    if c.averaging != 0:  # s^-4 moves toward 1 + g^2
        g *= weight(b, GAIN)
        growth = (1 - c.averaging) + c.averaging * (1 + g * g) * (s * s) * (s * s)
        write(b, r.SCALE, s * tl.maximum(tl.rsqrt(tl.sqrt(growth)), c.least_share))
    if b.chunk == 0:
        for kind in tl.static_range(4):
            value = exact_weight(b, w.NEXT_STATE + kind)
            if kind < 2:  # the idle entries
                value *= exact_weight(b, SHRINK)
            tl.store(b.launch.buffers.chain_state + 4 * b.chain + kind, value, b.chain < b.launch.chains)
