"""The CPU kernel's noise: entry i of the flat `[chains, d]` is output i % 4 of Philox at (i // 4, step).

The Box-Muller transform uses only operations that IEEE 754 rounds exactly, and no vendor's logarithm or sine.
"""

import math

import triton
import triton.language as tl

from ._blocks import BlockView, at_lanes

LARGEST_NORMAL = tl.constexpr(7.0)  # that 32-bit uniforms can give
_LOG_2 = tl.constexpr(math.log(2))
_SQRT_HALF_BITS = tl.constexpr(0x3F3504F3)
_HALF_TURN_OF_A_WORD = tl.constexpr(math.pi * 2.0**-32)


@triton.jit
def _log(x: tl.tensor) -> tl.tensor:
    """For normal x > 0: x = 2^e m with m near 1, and log m = 2 atanh((m - 1) / (m + 1)), to 1e-7."""
    bits = x.to(tl.int32, bitcast=True)
    exponent = (bits - _SQRT_HALF_BITS) >> 23
    mantissa = (bits - (exponent << 23)).to(tl.float32, bitcast=True)
    s = tl.div_rn(mantissa - 1, mantissa + 1)
    square = s * s
    series = tl.fma(tl.fma(tl.fma(tl.fma(square, 2 / 9, 2 / 7), square, 2 / 5), square, 2 / 3), square, 2.0)
    return tl.fma(exponent.to(tl.float32), _LOG_2, s * series)


@triton.jit
def _cosine_and_sine(angle: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """For |angle| <= pi / 2: Taylor series, to 1e-7."""
    t = angle * angle
    cosine = tl.fma(tl.fma(tl.fma(t, 1 / 479001600, -1 / 3628800), t, 1 / 40320), t, -1 / 720)
    sine = tl.fma(tl.fma(tl.fma(t, -1 / 39916800, 1 / 362880), t, -1 / 5040), t, 1 / 120)
    cosine = tl.fma(tl.fma(tl.fma(cosine, t, 1 / 24), t, -1 / 2), t, 1.0)
    return cosine, angle * tl.fma(tl.fma(sine, t, -1 / 6), t, 1.0)


@triton.jit
def _box_muller(first: tl.tensor, second: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return r (cos t, sin t) for r^2 = -2 log((first + 1/2) / 2^32) and t = 2 pi second / 2^32."""
    radius = tl.sqrt_rn(-2 * _log(tl.fma(first.to(tl.float32), 2.0**-32, 2.0**-33)))
    # Dropping the top bit takes t into [-pi / 2, pi / 2); where that is half a turn, r changes sign.
    word = second.to(tl.int32, bitcast=True)
    cosine, sine = _cosine_and_sine((word << 1).to(tl.float32) * _HALF_TURN_OF_A_WORD)
    radius = tl.where((word ^ (word << 1)) < 0, -radius, radius)
    return radius * cosine, radius * sine


@triton.jit
def four_normals(counter: tl.tensor, step: tl.tensor, key: tl.tensor) -> tuple[tl.tensor, ...]:
    steps = counter * 0 + step
    low = counter.to(tl.uint32)
    high = (counter >> 32).to(tl.uint32)
    a, b, c, d = tl.philox(key, low, high, steps.to(tl.uint32), (steps >> 32).to(tl.uint32))
    first, second = _box_muller(a, b)
    third, fourth = _box_muller(c, d)
    return first, second, third, fourth


@triton.jit
def _run_of_normals(
    counter: tl.tensor, step: tl.tensor, key: tl.tensor, rows: tl.constexpr, width: tl.constexpr
) -> tl.tensor:
    """Return `[rows, width]` entries, from each row's `counter` on."""
    first, second, third, fourth = four_normals(counter + tl.arange(0, width // 4)[None, :], step, key)
    return tl.reshape(tl.join(tl.join(first, third), tl.join(second, fourth)), (rows, width))


@triton.jit
def normals(b: BlockView, later: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Return the block's noise for this step or a `later` one. A chunk may start amid a counter's four."""
    start = b.chain * b.launch.d + b.column
    run = _run_of_normals(start >> 2, b.launch.step.to(tl.int64) + later, b.launch.key, V.rows, V.width)
    return at_lanes(run, b.lane + (start & 3).to(tl.int32), V)


@triton.jit(do_not_specialize=["key", "step"])
def add_noise(
    out: tl.tensor, scale: tl.float64, count: tl.int64, key: tl.int64, step: tl.int64, lanes: tl.constexpr
) -> None:
    """Add `scale` times the noise to `count` contiguous float32 or float64 entries."""
    start = tl.program_id(0).to(tl.int64) * lanes
    index = start + tl.arange(0, lanes)[None, :]
    entries = tl.load(out + index, index < count)
    xi = _run_of_normals(start >> 2, step, key, 1, lanes).to(entries.dtype)
    tl.store(out + index, entries + xi * tl.full((), scale, entries.dtype), index < count)


@triton.jit(do_not_specialize=["key"])
def draw_noise(
    out: tl.tensor, count: tl.int64, key: tl.int64, counter: tl.tensor, lanes: tl.constexpr
) -> None:
    """Fill `count` contiguous entries with the noise of the step that `counter` points to."""
    start = tl.program_id(0).to(tl.int64) * lanes
    index = start + tl.arange(0, lanes)[None, :]
    xi = _run_of_normals(start >> 2, tl.load(counter), key, 1, lanes)
    tl.store(out + index, xi.to(out.dtype.element_ty), index < count)
