"""Elementary functions as float32 polynomials. A call into libm would stop a loop from vectorising."""

import math

from numpy import float32, int32

from ._compiling import bits_of, float_from_bits, inlined, multiply_add

# Taylor coefficients, highest power first. Each series is cut where its error falls below 1e-7.
_ATANH = tuple(float32(2 / n) for n in (9, 7, 5, 3, 1))
_SINE = tuple(float32((-1) ** (n // 2) / math.factorial(n)) for n in (11, 9, 7, 5, 3, 1))
_COSINE = tuple(float32((-1) ** (n // 2) / math.factorial(n)) for n in (12, 10, 8, 6, 4, 2, 0))
_EXPM1 = tuple(float32(1 / math.factorial(n)) for n in (7, 6, 5, 4, 3, 2, 1))
_SQRT_HALF_BITS = int(float32(math.sqrt(0.5)).view(int32))
_FOURTH_ROOT_BITS = round(1.25 * (127 - 0.045) * 2**23)  # 0.045 centres the error of bits as a logarithm
_LOG_2 = float32(math.log(2))
_TANH_IS_ONE = float32(10)


@inlined
def _polynomial(coefficients: tuple[float32, ...], x: float32) -> float32:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = multiply_add(total, x, coefficient)
    return total


@inlined
def log(x: float32) -> float32:
    """For normal x > 0: x = 2^e m with m near 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    exponent = int32(int32(bits_of(x) - _SQRT_HALF_BITS) >> 23)
    mantissa = float_from_bits(int32(bits_of(x) - (exponent << 23)))
    s = (mantissa - float32(1)) / (mantissa + float32(1))
    return multiply_add(float32(exponent), _LOG_2, s * _polynomial(_ATANH, s * s))


@inlined
def cosine_and_sine(angle: float32) -> tuple[float32, float32]:
    """For |angle| <= pi / 2."""
    square = angle * angle
    return _polynomial(_COSINE, square), angle * _polynomial(_SINE, square)


@inlined
def inverse_fourth_root(x: float32) -> float32:
    """For normal x > 0: Newton's method, from a guess that divides the exponent by -4 and is within 4%."""
    y = float_from_bits(int32(_FOURTH_ROOT_BITS - (bits_of(x) >> 2)))
    for _ in range(3):
        y = multiply_add(float32(0.25) * y, multiply_add(-x * (y * y), y * y, float32(1)), y)
    return y


@inlined
def tanh(x: float32) -> float32:
    """tanh |x| = e / (e + 2) with e = exp(2 |x|) - 1, and exp(y) = 2^n exp(y - n log 2)."""
    y = float32(2) * (abs(x) if abs(x) < _TANH_IS_ONE else _TANH_IS_ONE)
    n = int32(multiply_add(y, float32(1) / _LOG_2, float32(0.5)))
    rest = multiply_add(float32(n), -_LOG_2, y)
    power = float_from_bits(int32((n + 127) << 23))
    e = multiply_add(power, rest * _polynomial(_EXPM1, rest), power - float32(1))
    return float32(math.copysign(e / (e + float32(2)), x))
