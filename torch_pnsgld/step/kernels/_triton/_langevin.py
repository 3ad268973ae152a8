"""The kernel of `PNSGLD`'s step. `LangevinCoefficients` has the formula.

MEASURE only reads x, so a divergence is found before anything is written. WEIGH adds up its sums, and UPDATE
draws the noise and moves x. In a ball under `keep_feasible`, WEIGH and SPLIT then project it.
"""

import triton
import triton.language as tl

from .. import _roles as r
from .._coefficients import TAMING_CAP, LangevinCoefficients
from ._arguments import Launch, Variant, enumeration
from ._blocks import BlockView, read, read_any, write, write_values
from ._philox import LARGEST_NORMAL, normals
from ._sums import save_alarm, save_sum, save_weight, total, weight
from ._terms import (
    anchor_of,
    fold,
    measure_ball,
    prior_gradient,
    product,
    radius_of_ball,
    save_edges,
    shrink_of_ball,
)

# The sums after a ball's two: |x|^2, and the count of entries whose step might not be finite, or be tamed.
X_SQUARED, UNSAFE, SUMS = enumeration(5)[2:]
# A chain's weights: P(x) = center + SHRINK arm;  x - P(x) = OUTSIDE arm;  RADIAL = 1 / sqrt(1 + |x|^2).
SHRINK, OUTSIDE, RADIAL, WEIGHTS = enumeration(4)
NORMALIZED_LENGTH = 0

_CAP = tl.constexpr(TAMING_CAP)
_SAFE_SIZE = tl.constexpr(1e17)  # a block's sum of such squares fits float32


def trial_steps(V: Variant) -> list[LangevinCoefficients]:
    """Return coefficients with which the probe sees every term of a variant."""
    penalty = 2.0 * (V.constraint != r.FREE and not V.reflects)
    return [LangevinCoefficients(0.1, 0.3, penalty, 0.5 * V.has_momentum, 0.2, averaged=not V.has_momentum)]


@triton.jit
def _terms(b: BlockView, grad: tl.tensor, c: LangevinCoefficients, V: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return the values, x, the gradient with the prior's, and the anchor and the arm of the wall."""
    values = read_any(b, r.VALUES, V)
    if V.keeps_offset:
        anchor = values
        arm = read(b, r.OFFSET)
        x = values + arm
    elif V.reflects:
        x = values
        anchor = values
        arm = tl.full(values.shape, 0, tl.float32)
    else:
        x = values
        anchor = anchor_of(b, values, V)
        arm = x - anchor
    return values, x, grad + prior_gradient(b, x, c.weight_decay, V), anchor, arm


@triton.jit
def measure(b: BlockView, c: LangevinCoefficients, V: tl.constexpr) -> None:
    grad = read_any(b, r.GRADIENT, V)
    values, x, gradient, anchor, arm = _terms(b, grad, c, V)
    if V.constraint == r.BALL and not V.keeps_offset:
        measure_ball(b, x, anchor)
    if V.skew == r.RADIAL_CROSS:
        save_sum(b, X_SQUARED, x * x)
    if V.skew != r.NO_SKEW:
        save_edges(b, gradient, arm, x, V)

    # A skew adds two neighbours' drifts to an entry. So no result exceeds twice the largest `size`.
    drift = tl.abs(gradient) + c.penalty * tl.abs(arm) + c.noise / c.lr * LARGEST_NORMAL
    if V.has_momentum and V.has_masters:  # what earlier steps left there is too small to overflow float32
        drift += tl.abs(read(b, r.MOMENTUM))
    size = tl.abs(x) + tl.abs(arm) + c.lr * drift * (1 + 2 * tl.abs(b.launch.derived.skew_coefficient))
    is_safe = (2 * size < b.launch.derived.largest_value) & (size + drift / _SAFE_SIZE < _SAFE_SIZE)
    if V.reflects or V.keeps_offset:
        is_safe &= ~_may_be_tamed(b, values, grad, c.lr, V)
    save_sum(b, UNSAFE, tl.where(is_safe, 0.0, 1.0))


@triton.jit
def _may_be_tamed(
    b: BlockView, values: tl.tensor, grad: tl.tensor, lr: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    """Return where a step is long, and lacks the room that `_taming` looks for."""
    step = lr * tl.abs(grad)
    if V.constraint == r.BALL:
        is_cramped = step >= radius_of_ball(b.launch)
    else:
        is_cramped = step > tl.abs(values - tl.where(grad > 0, read(b, r.UPPER), read(b, r.LOWER))) * _CAP
    return is_cramped & (step > b.launch.derived.untamed_step)


@triton.jit
def weigh(launch: Launch, chain: tl.tensor, c: LangevinCoefficients, V: tl.constexpr) -> None:
    if V.constraint == r.BALL:
        shrink = shrink_of_ball(launch, chain, V)
        save_weight(launch, chain, SHRINK, shrink)
        save_weight(launch, chain, OUTSIDE, 1 - shrink)
    if V.skew == r.RADIAL_CROSS:
        save_weight(launch, chain, RADIAL, 1 / tl.sqrt(1 + total(launch, chain, X_SQUARED, V)))
    save_alarm(launch, chain, total(launch, chain, UNSAFE, V) == 0)


@triton.jit
def update(b: BlockView, c: LangevinCoefficients, V: tl.constexpr) -> None:
    values, x, gradient, _, arm = _terms(b, read_any(b, r.GRADIENT, V), c, V)
    pull = c.penalty * weight(b, OUTSIDE) if V.constraint == r.BALL and not V.keeps_offset else c.penalty
    u = gradient + pull * arm
    velocity = u
    if V.has_momentum:
        velocity += c.momentum * read(b, r.MOMENTUM)

    xi = tl.full(x.shape, 0, tl.float32)
    draws = tl.where(c.noise == 0, 0, tl.where(c.averaged, 2, 1))
    for later in range(draws):
        xi += normals(b, later, V)
    if V.has_momentum:
        velocity -= c.noise / c.lr * xi
        move = -c.lr * velocity
    else:
        move = tl.where(c.averaged, c.noise / 2, c.noise) * xi - c.lr * u
    if V.skew != r.NO_SKEW:
        factor = weight(b, RADIAL) if V.skew == r.RADIAL_CROSS else 1 / b.launch.derived.skew_scale
        move -= c.lr * b.launch.derived.skew_coefficient * product(b, u, 1.0, pull, x, factor, V)
    x += move
    if V.reflects:
        x, velocity = fold(b, x, velocity)

    tl.debug_barrier()  # the thread that writes an entry need not be the one that read it
    if V.has_momentum:
        write(b, r.MOMENTUM, velocity)
    if not V.keeps_offset:
        write_values(b, x, V)
    elif V.constraint == r.BOX:
        _write_split(b, x, anchor_of(b, x, V), V)
    else:  # until r.SPLIT, the model stays where it was, inside the ball
        write(b, r.OFFSET, x - values)
        measure_ball(b, values + (x - values), anchor_of(b, x, V))


@triton.jit
def split(b: BlockView, V: tl.constexpr) -> None:
    x = read_any(b, r.VALUES, V) + read(b, r.OFFSET)
    shrink = weight(b, SHRINK)
    center = anchor_of(b, x, V)
    tl.debug_barrier()
    _write_split(b, x, tl.where(shrink == 1, x, center + shrink * (x - center)), V)


@triton.jit
def _write_split(b: BlockView, x: tl.tensor, nearest: tl.tensor, V: tl.constexpr) -> None:
    write_values(b, nearest, V)
    write(b, r.OFFSET, x - nearest)
