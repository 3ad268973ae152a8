"""Gaussian noise from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and the Box-Muller transform.

Entry i of the flat `[chains, d]` noise is output i % 4 of the counter (i // 4, step). Any thread can
therefore make any entry, and the result does not depend on which one does.
"""

import math

from numpy import float32, int32, sqrt, uint32, uint64

from ._functions import cosine_and_sine, log
from ._intrinsics import Pointer, compiled, float_from_bits, inlined, multiply_add, scratch, shifted
from ._intrinsics import bits_of as _bits

_MULTIPLIERS = (uint64(0xD2511F53), uint64(0xCD9E8D57))
_KEY_STEPS = (uint64(0x9E3779B9), uint64(0xBB67AE85))
_LOW, _HALF = uint64(0xFFFFFFFF), uint64(32)


@inlined
def philox(index: uint64, step: uint64, key: uint64) -> tuple[uint32, uint32, uint32, uint32]:
    """Return the four words for the counter (index, step). Each 64-bit argument is two words, low first."""
    # The words stay in 64-bit lanes, whose upper halves the multiplication ignores.
    a, b, c, d = index, index >> _HALF, step, step >> _HALF
    key_low, key_high = key, key >> _HALF
    for _ in range(10):
        first, second = _MULTIPLIERS[0] * (a & _LOW), _MULTIPLIERS[1] * (c & _LOW)
        a, b, c, d = (second >> _HALF) ^ b ^ key_low, second, (first >> _HALF) ^ d ^ key_high, first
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
def normals(buffer: Pointer, start: int, count: int, step: int, key: int) -> Pointer:
    """Make entries `start` to `start + count` in a scratch tile, and return a pointer to the first."""
    first, blocks = start >> 2, ((start & 3) + count + 3) >> 2
    # Two short loops overlap their iterations better than one long one.
    radii, angles = scratch(), scratch()
    for k in range(blocks):
        a, b, c, d = philox(uint64(first + k), uint64(step), uint64(key))
        radii[2 * k], radii[2 * k + 1] = float_from_bits(int32(a)), float_from_bits(int32(c))
        angles[2 * k], angles[2 * k + 1] = float_from_bits(int32(b)), float_from_bits(int32(d))
    for k in range(2 * blocks):
        buffer[2 * k], buffer[2 * k + 1] = box_muller(uint32(_bits(radii[k])), uint32(_bits(angles[k])))
    return shifted(buffer, start & 3)
