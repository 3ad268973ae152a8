"""Gaussian noise from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and the Box-Muller transform.

Entry i of the flat `[chains, d]` noise is output i % 4 of the counter (i // 4, step). Any thread can
therefore make any entry, and the result does not depend on which one does.
"""

import math

from numpy import float32, int32, sqrt, uint32, uint64

from ._compiling import (
    Pointer,
    bits_of,
    compiled,
    float_from_bits,
    inlined,
    interleaved,
    multiply_add,
    prefetch,
    scratch,
    shifted,
)
from ._functions import cosine_and_sine, log

_MULTIPLIERS = (uint64(0xD2511F53), uint64(0xCD9E8D57))
_KEY_STEPS = (uint64(0x9E3779B9), uint64(0xBB67AE85))
_LOW = uint64(0xFFFFFFFF)
_HALF = uint64(32)
_BLOCKS_AT_ONCE = 32


@inlined
def philox(index: uint64, step: uint64, key: uint64) -> tuple[uint32, uint32, uint32, uint32]:
    """Return the four words for the counter (index, step). Each 64-bit argument is two words, low first."""
    # The words stay in 64-bit lanes, whose upper halves the multiplication ignores.
    a = index
    b = index >> _HALF
    c = step
    d = step >> _HALF
    key_low = key
    key_high = key >> _HALF
    for _ in range(10):
        first = _MULTIPLIERS[0] * (a & _LOW)
        second = _MULTIPLIERS[1] * (c & _LOW)
        a = (second >> _HALF) ^ b ^ key_low
        b = second
        c = (first >> _HALF) ^ d ^ key_high
        d = first
        key_low += _KEY_STEPS[0]
        key_high += _KEY_STEPS[1]
    return uint32(a), uint32(b), uint32(c), uint32(d)


@inlined
def box_muller(first: uint32, second: uint32) -> tuple[float32, float32]:
    """Return r (cos t, sin t) for r^2 = -2 log((first + 1/2) / 2^32) and t = 2 pi second / 2^32."""
    radius = sqrt(float32(-2) * log(multiply_add(float32(first), float32(2.0**-32), float32(2.0**-33))))
    # Dropping the top bit takes t into [-pi / 2, pi / 2); where that is half a turn, r changes sign.
    cosine, sine = cosine_and_sine(float32(int32(second << 1)) * float32(math.pi * 2.0**-32))
    if int32(second + 2**30) < 0:
        radius = -radius
    return radius * cosine, radius * sine


@compiled
def normals(
    buffer: Pointer, start: int, count: int, step: int, key: int, upcoming: tuple[Pointer, ...]
) -> Pointer:
    """Make entries `start` to `start + count` in a scratch tile, and return a pointer to the first.

    Noise needs no memory, so meanwhile `count` entries at each of the `upcoming` pointers are fetched.
    """
    blocks = ((start & 3) + count + 3) >> 2
    radii = scratch()
    angles = scratch()
    for first in range(0, blocks, _BLOCKS_AT_ONCE):
        last = min(first + _BLOCKS_AT_ONCE, blocks)
        for pointer in upcoming:
            for line in range(_BLOCKS_AT_ONCE // 4):
                prefetch(shifted(pointer, 4 * first + 16 * line))
        interleaved(_draw_block, first, last, (start >> 2, step, key, radii, angles))
        interleaved(_transform_pair, 2 * first, 2 * last, (radii, angles, buffer))
    return shifted(buffer, start & 3)


@inlined
def _draw_block(k: int, origin: int, step: int, key: int, radii: Pointer, angles: Pointer) -> None:
    a, b, c, d = philox(uint64(origin + k), uint64(step), uint64(key))
    radii[2 * k], radii[2 * k + 1] = float_from_bits(int32(a)), float_from_bits(int32(c))
    angles[2 * k], angles[2 * k + 1] = float_from_bits(int32(b)), float_from_bits(int32(d))


@inlined
def _transform_pair(k: int, radii: Pointer, angles: Pointer, out: Pointer) -> None:
    out[2 * k], out[2 * k + 1] = box_muller(uint32(bits_of(radii[k])), uint32(bits_of(angles[k])))
