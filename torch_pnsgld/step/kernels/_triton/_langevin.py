"""The kernel of `PNSGLD`'s step. `LangevinCoefficients` has the formula.

MEASURE only reads x, so a divergence is found before anything is written. WEIGH adds up its sums, and UPDATE
draws the noise and moves x. In a ball under `keep_feasible`, WEIGH and SPLIT then project it.
"""

import triton
import triton.language as tl

from ...dynamics.isokinetic._coefficients import LangevinCoefficients
from ...dynamics.langevin._taming import CAP
from ._blocks import BlockView, chains_of, read, read_gradient, read_values, this_block, write, write_values
from ._job import (
    BALL,
    BOX,
    LOWER,
    MEASURE,
    MOMENTUM,
    NO_SKEW,
    OFFSET,
    RADIAL_CROSS,
    UNSPECIALIZED,
    UPDATE,
    UPPER,
    WEIGH,
    Buffers,
    Derived,
    Job,
    enumeration,
)
from ._patterns import product, save_edges
from ._philox import LARGEST_NORMAL, normals
from ._sums import save_alarm, save_sum, save_weight, total, weight
from ._terms import anchor_of, fold, measure_ball, prior_gradient, shrink_of_ball

# The sums after a ball's two: |x|^2, and the count of entries whose step might not be finite, or be tamed.
X_SQUARED, UNSAFE, SUMS = enumeration(5)[2:]
# A chain's weights: P(x) = center + SHRINK arm;  x - P(x) = OUTSIDE arm;  RADIAL = 1 / sqrt(1 + |x|^2).
SHRINK, OUTSIDE, RADIAL, WEIGHTS = enumeration(4)

_CAP = tl.constexpr(CAP)
_SAFE_SIZE = tl.constexpr(1e17)  # a block's sum of such squares fits float32


@triton.jit(do_not_specialize=UNSPECIALIZED)
def langevin_step(
    buffers: Buffers,
    c: LangevinCoefficients,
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
        _weigh(job, chains_of(tl.program_id(0), V), V)
    elif task == UPDATE:
        _update(this_block(job, V), c, V)
    else:
        _split(this_block(job, V), V)


@triton.jit
def _terms(b: BlockView, grad: tl.tensor, c: LangevinCoefficients, V: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return the values, x, the gradient with the prior's, and the anchor and the arm of the wall."""
    values = read_values(b, V)
    if V.keeps_offset:
        anchor, arm = values, read(b, OFFSET)
        x = values + arm
    elif V.reflects:
        x, anchor, arm = values, values, tl.full(values.shape, 0, tl.float32)
    else:
        x, anchor = values, anchor_of(b, values, V)
        arm = x - anchor
    return values, x, grad + prior_gradient(b, x, c.weight_decay, V), anchor, arm


@triton.jit
def _measure(b: BlockView, c: LangevinCoefficients, V: tl.constexpr) -> None:
    grad = read_gradient(b, V)
    values, x, gradient, anchor, arm = _terms(b, grad, c, V)
    if V.constraint == BALL and not V.keeps_offset:
        measure_ball(b, x, anchor)
    if V.skew == RADIAL_CROSS:
        save_sum(b, X_SQUARED, x * x)
    if V.skew != NO_SKEW:
        save_edges(b, gradient, arm, x, V)

    # A skew adds two neighbours' drifts to an entry. So no result exceeds twice the largest `size`.
    drift = tl.abs(gradient) + c.penalty * tl.abs(arm) + c.noise / c.lr * LARGEST_NORMAL
    if V.has_momentum and V.has_masters:  # what earlier steps left there is too small to overflow float32
        drift += tl.abs(read(b, MOMENTUM))
    size = tl.abs(x) + tl.abs(arm) + c.lr * drift * (1 + 2 * tl.abs(b.job.derived.skew_coefficient))
    is_safe = (2 * size < b.job.derived.largest_value) & (size + drift / _SAFE_SIZE < _SAFE_SIZE)
    if V.reflects or V.keeps_offset:
        is_safe &= ~_may_be_tamed(b, values, grad, c.lr, V)
    save_sum(b, UNSAFE, tl.where(is_safe, 0.0, 1.0))


@triton.jit
def _may_be_tamed(
    b: BlockView, values: tl.tensor, grad: tl.tensor, lr: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    """Return where a step is long, and lacks the room that `_taming` looks for."""
    step = lr * tl.abs(grad)
    if V.constraint == BALL:
        is_cramped = step >= tl.load(b.job.buffers.radius)
    else:
        is_cramped = step > tl.abs(values - tl.where(grad > 0, read(b, UPPER), read(b, LOWER))) * _CAP
    return is_cramped & (step > b.job.derived.untamed_step)


@triton.jit
def _weigh(job: Job, chain: tl.tensor, V: tl.constexpr) -> None:
    if V.constraint == BALL:
        shrink = shrink_of_ball(job, chain, V)
        save_weight(job, chain, SHRINK, shrink)
        save_weight(job, chain, OUTSIDE, 1 - shrink)
    if V.skew == RADIAL_CROSS:
        save_weight(job, chain, RADIAL, 1 / tl.sqrt(1 + total(job, chain, X_SQUARED, V)))
    save_alarm(job, chain, total(job, chain, UNSAFE, V) == 0)


@triton.jit
def _update(b: BlockView, c: LangevinCoefficients, V: tl.constexpr) -> None:
    values, x, gradient, _, arm = _terms(b, read_gradient(b, V), c, V)
    pull = c.penalty * weight(b, OUTSIDE) if V.constraint == BALL and not V.keeps_offset else c.penalty
    u = gradient + pull * arm
    velocity = u
    if V.has_momentum:
        velocity += c.momentum * read(b, MOMENTUM)

    xi = tl.full(x.shape, 0, tl.float32)
    draws = tl.where(c.noise == 0, 0, tl.where(c.averaged, 2, 1))
    for later in range(draws):
        xi += normals(b, later, V)
    if V.has_momentum:
        velocity -= c.noise / c.lr * xi
        move = -c.lr * velocity
    else:
        move = tl.where(c.averaged, c.noise / 2, c.noise) * xi - c.lr * u
    if V.skew != NO_SKEW:
        factor = weight(b, RADIAL) if V.skew == RADIAL_CROSS else 1 / b.job.derived.skew_scale
        move -= c.lr * b.job.derived.skew_coefficient * product(b, u, 1.0, pull, x, factor, V)
    x += move
    if V.reflects:
        x, velocity = fold(b, x, velocity)

    tl.debug_barrier()  # the thread that writes an entry need not be the one that read it
    if V.has_momentum:
        write(b, MOMENTUM, velocity)
    if not V.keeps_offset:
        write_values(b, x, V)
    elif V.constraint == BOX:
        _write_split(b, x, anchor_of(b, x, V), V)
    else:  # until SPLIT, the model stays where it was, inside the ball
        write(b, OFFSET, x - values)
        measure_ball(b, values + (x - values), anchor_of(b, x, V))


@triton.jit
def _split(b: BlockView, V: tl.constexpr) -> None:
    x, shrink = read_values(b, V) + read(b, OFFSET), weight(b, SHRINK)
    center = anchor_of(b, x, V)
    tl.debug_barrier()
    _write_split(b, x, tl.where(shrink == 1, x, center + shrink * (x - center)), V)


@triton.jit
def _write_split(b: BlockView, x: tl.tensor, nearest: tl.tensor, V: tl.constexpr) -> None:
    write_values(b, nearest, V)
    write(b, OFFSET, x - nearest)
