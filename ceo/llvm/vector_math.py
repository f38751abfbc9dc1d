"""exp, log, pow, tanh and cosh in vector lanes, with NumPy's results at the edges of the range.

The C library has them for one number at a time only. Here they are arithmetic, so every lane runs at once.
The first three are within 2 ulp, and the others within 4.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from ceo.llvm.ir import Value

# ln 2 in two parts. The first ends in 21 zero bits, so its product with an exponent is exact.
_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255")
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_THIRDS_LOW = float(Fraction(2, 3) - Fraction(2 / 3))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Estrin's scheme, whose short chains of dependence keep the processor busy."""
    terms: list[Value | float] = list(coefficients)
    while True:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [*(x.code.intrinsic("fmuladd", high, x, low) for low, high in pairs), *unpaired]
        if len(terms) == 1:
            return x.code.to(terms[0], x.type)
        x = x * x


def _power_of_two(exponent: Value) -> Value:
    return ((exponent + 1023) << 52).cast("bitcast", "double")


def _reduced_exp(x: Value, tail: Value | None = None) -> tuple[Value, Value]:
    """k and p with exp(x + tail) = 2**k (1 + p), from a Taylor series in r, |r| <= ln(2) / 2."""
    code = x.code
    shifted = code.intrinsic("fmuladd", x, 1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    r = code.intrinsic("fmuladd", k, -_LN2_HIGH, x)
    r = code.intrinsic("fmuladd", k, -_LN2_LOW, r) if tail is None else r + (tail - k * _LN2_LOW)
    series = _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return shifted.cast("bitcast", "i64") - _ROUNDER_BITS, code.intrinsic("fmuladd", r * r, series, r)


def exp(x: Value, tail: Value | None = None) -> Value:
    """exp(x + tail)"""
    x = x.code.select(x > 710.0, 710.0, x)  # a NaN fails both tests and stays
    exponent, rest = _reduced_exp(x.code.select(x < -746.0, -746.0, x), tail)
    # Two factors reach the subnormals and infinity, which one exponent field cannot hold.
    half = exponent >> 1
    return (rest + 1.0) * _power_of_two(half) * _power_of_two(exponent - half)


def tanh(x: Value) -> Value:
    """e / (e + 2) with e = exp(2 |x|) - 1, which is formed with no cancellation."""
    code, size = x.code, abs(x)
    exponent, rest = _reduced_exp(2.0 * code.select(size > 20.0, 20.0, size))  # beyond, it rounds to 1
    scale = _power_of_two(exponent)
    e = code.intrinsic("fmuladd", scale, rest, scale - 1.0)
    return code.intrinsic("copysign", e / (e + 2.0), x)


def cosh(x: Value) -> Value:
    """(e + 1/e) / 2. Near overflow, e is made smaller first."""
    large = abs(x) > 700.0
    e = exp(x.code.select(large, abs(x) - 16.0, abs(x)))
    return x.code.select(large, e * (math.exp(16) / 2), 0.5 * e + 0.5 / e)


def _split(x: Value) -> tuple[Value, Value]:
    """k and f with x = 2**k (1 + f) and 1 + f between sqrt(1/2) and sqrt(2), for finite x > 0."""
    code = x.code
    subnormal = x < 2.0**-1022
    bits = code.select(subnormal, x * 2.0**54, x).cast("bitcast", "i64")
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    f = (bits - (exponent << 52)).cast("bitcast", "double") - 1.0
    k = (exponent + _ROUNDER_BITS).cast("bitcast", "double") - code.select(subnormal, _ROUNDER + 54, _ROUNDER)
    return k, f


def _log_edges(x: Value, result: Value) -> Value:
    edge = x.code.select(x.equals(0.0), -math.inf, x.code.select(x < 0.0, math.nan, x))
    return x.code.select((x > 0.0) & (x < math.inf), result, edge)


def log(x: Value) -> Value:
    """log(1 + f) = 2 atanh(s) with s = f / (2 + f), arranged so that the exact f is the leading term."""
    k, f = _split(x)
    s = f / (2.0 + f)
    z = s * s
    rest = z * _polynomial(z, [2 / n for n in range(3, 23, 2)])
    half_square = 0.5 * f * f
    small = x.code.intrinsic("fmuladd", s, half_square + rest, k * _LN2_LOW)
    return _log_edges(x, x.code.intrinsic("fmuladd", k, _LN2_HIGH, f - (half_square - small)))


def _exact_sum(large: Value, small: Value) -> tuple[Value, Value]:
    total = large + small
    return total, (large - total) + small


def _exact_product(a: Value, b: Value | float) -> tuple[Value, Value]:
    product = a * b
    return product, a.code.intrinsic("fma", a, b, -product)


def _long_log(x: Value) -> tuple[Value, Value]:
    """log(x) as a sum of two floats, to about 66 bits: pow magnifies its error up to 745 times."""
    k, f = _split(x)
    divisor, divisor_low = _exact_sum(x.code.to(2.0, x.type), f)
    s = f / divisor
    s_low = (x.code.intrinsic("fma", -s, divisor, f) - s * divisor_low) / divisor
    z, z_low = _exact_product(s, s)
    cube, cube_low = _exact_product(z, s)
    cube_low = cube_low + (z_low * s + 3.0 * z * s_low)
    rest = z * _polynomial(z, [2 / n for n in range(5, 29, 2)])
    factor, factor_low = _exact_sum(x.code.to(2 / 3, x.type), rest)
    factor_low = factor_low + (_TWO_THIRDS_LOW + 0.4 * (z_low + 2.0 * s * s_low))
    term, term_low = _exact_product(cube, factor)
    term_low = term_low + (cube_low * factor + cube * factor_low)
    series, series_low = _exact_sum(2.0 * s, term)
    total, total_low = _exact_sum(k * _LN2_HIGH, series)
    return _exact_sum(total, total_low + (series_low + (term_low + 2.0 * s_low) + k * _LN2_LOW))


def power(x: Value, y: Value) -> Value:
    """x**y = exp(y log|x|), with the signs and the special cases of C's pow. It needs fused multiply-add."""
    code = x.code
    size = abs(x)
    high, low = _long_log(size)
    product, tail = _exact_product(_log_edges(size, high), y)
    result = exp(product, code.select(abs(product) < 746.0, tail + low * y, 0.0))
    whole = code.intrinsic("floor", y).equals(y)
    odd = whole & code.intrinsic("floor", 0.5 * y).differs(0.5 * y)
    result = code.select(size.equals(1.0) & whole, 1.0, result)
    result = code.select(odd, code.intrinsic("copysign", result, x), result)
    result = code.select((x < 0.0) & (x > -math.inf) & ~whole, math.nan, result)
    return code.select(y.equals(0.0) | x.equals(1.0), 1.0, result)
