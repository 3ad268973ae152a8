"""The kernels of `PNSGLD`'s step. `LangevinCoefficients` has the formula.

`measure` only reads x, so a divergence is found before anything is written. `weigh` adds up its sums, and
`update` draws the noise and moves x. In a ball under `keep_feasible`, `weigh` and `split` then project it.
"""

import triton
import triton.language as tl

from .._coefficients import LangevinCoefficients
from ._blocks import Block, chains_of, read, read_values, this_block, write, write_values
from ._job import BALL, BOX, MOMENTUM, NO_SKEW, OFFSET, RADIAL_CROSS, Buffers, Derived, Job, enumeration, kernel
from ._patterns import product, save_edges
from ._philox import normals
from ._sums import save_sum, save_verdict, save_weight, total, weight
from ._terms import anchor_of, fold, gradient_of, measure_ball, shrink_of_ball

# The sums after a ball's two: |x|^2, and the count of entries whose step might not be finite.
X_SQUARED, UNSAFE, SUMS = enumeration(5)[2:]
# A chain's weights: P(x) = center + SHRINK arm;  x - P(x) = OUTSIDE arm;  RADIAL = 1 / sqrt(1 + |x|^2).
SHRINK, OUTSIDE, RADIAL, WEIGHTS = enumeration(4)

_LARGEST_NORMAL = tl.constexpr(7.0)  # that 32-bit uniforms can give
_SAFE_SIZE = tl.constexpr(1e17)  # a block's sum of such squares fits float32


@triton.jit
def _terms(b: Block, c: LangevinCoefficients, V: tl.constexpr) -> tuple[tl.tensor, ...]:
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
    return values, x, gradient_of(b, x, c.weight_decay, V), anchor, arm


@kernel
def measure(
    buffers: Buffers,
    c: LangevinCoefficients,
    derived: Derived,
    chains: tl.int64,
    chunks: tl.int32,
    d: tl.int64,
    key: tl.int64,
    step: tl.int64,
    V: tl.constexpr,
) -> None:
    b = this_block(Job(buffers, chains, chunks, d), V)
    _, x, gradient, anchor, arm = _terms(b, c, V)
    if V.constraint == BALL and not V.keeps_offset:
        measure_ball(b, x, anchor)
    if V.skew == RADIAL_CROSS:
        save_sum(b, X_SQUARED, x * x)
    if V.skew != NO_SKEW:
        save_edges(b, gradient, arm, x, V)

    # A skew adds two neighbours' drifts to an entry. So no result exceeds twice the largest `size`.
    drift = tl.abs(gradient) + c.penalty * tl.abs(arm) + _LARGEST_NORMAL * (c.noise / c.lr)
    if V.has_momentum and V.has_masters:  # what earlier steps left there is too small to overflow float32
        drift += tl.abs(read(b, MOMENTUM))
    size = tl.abs(x) + tl.abs(arm) + c.lr * drift * (1 + 2 * tl.abs(derived.skew_coefficient))
    is_safe = (2 * size < derived.largest_value) & (size + drift / _SAFE_SIZE < _SAFE_SIZE)
    save_sum(b, UNSAFE, tl.where(is_safe, 0.0, 1.0))


@kernel
def weigh(
    buffers: Buffers,
    c: LangevinCoefficients,
    derived: Derived,
    chains: tl.int64,
    chunks: tl.int32,
    d: tl.int64,
    key: tl.int64,
    step: tl.int64,
    V: tl.constexpr,
) -> None:
    job, chain = Job(buffers, chains, chunks, d), chains_of(tl.program_id(0), V)
    if V.constraint == BALL:
        shrink = shrink_of_ball(job, chain, V)
        save_weight(job, chain, SHRINK, shrink)
        save_weight(job, chain, OUTSIDE, 1 - shrink)
    if V.skew == RADIAL_CROSS:
        save_weight(job, chain, RADIAL, 1 / tl.sqrt(1 + total(job, chain, X_SQUARED, V)))
    save_verdict(job, chain, total(job, chain, UNSAFE, V) == 0)


@kernel
def update(
    buffers: Buffers,
    c: LangevinCoefficients,
    derived: Derived,
    chains: tl.int64,
    chunks: tl.int32,
    d: tl.int64,
    key: tl.int64,
    step: tl.int64,
    V: tl.constexpr,
) -> None:
    b = this_block(Job(buffers, chains, chunks, d), V)
    values, x, gradient, _, arm = _terms(b, c, V)
    pull = c.penalty * weight(b, OUTSIDE) if V.constraint == BALL and not V.keeps_offset else c.penalty
    u = gradient + pull * arm
    velocity = u
    if V.has_momentum:
        velocity += c.momentum * read(b, MOMENTUM)

    xi = tl.full(x.shape, 0, tl.float32)
    draws = tl.where(c.noise == 0, 0, tl.where(c.averaged, 2, 1))
    for later in range(draws):
        xi += normals(b, step.to(tl.int64) + later, key, V)
    if V.has_momentum:
        velocity -= c.noise / c.lr * xi
        move = -c.lr * velocity
    else:
        move = tl.where(c.averaged, c.noise / 2, c.noise) * xi - c.lr * u
    if V.skew != NO_SKEW:
        factor = weight(b, RADIAL) if V.skew == RADIAL_CROSS else 1 / derived.skew_scale
        move -= c.lr * derived.skew_coefficient * product(b, u, 1.0, pull, x, factor, V)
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
    else:  # until `split`, the model stays where it was, inside the ball
        write(b, OFFSET, x - values)
        measure_ball(b, values + (x - values), anchor_of(b, x, V))


@kernel
def split(
    buffers: Buffers,
    c: LangevinCoefficients,
    derived: Derived,
    chains: tl.int64,
    chunks: tl.int32,
    d: tl.int64,
    key: tl.int64,
    step: tl.int64,
    V: tl.constexpr,
) -> None:
    b = this_block(Job(buffers, chains, chunks, d), V)
    x, shrink = read_values(b, V) + read(b, OFFSET), weight(b, SHRINK)
    center = anchor_of(b, x, V)
    tl.debug_barrier()
    _write_split(b, x, tl.where(shrink == 1, x, center + shrink * (x - center)), V)


@triton.jit
def _write_split(b: Block, x: tl.tensor, nearest: tl.tensor, V: tl.constexpr) -> None:
    write_values(b, nearest, V)
    write(b, OFFSET, x - nearest)
