"""The elementary functions in plain arithmetic, so that they run in vector lanes.

Each reduces its argument and sums a Taylor series, and is good to a few units in the last place.
They take float64.
"""

import math
from collections.abc import Sequence

import numpy as np

from rbexp.engine.native.graph import Node, eq, fma, maximum, minimum, ne, where

# Each constant as a sum of doubles.
_LOG_2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_TWO_THIRDS = (2 / 3, 3.700743415417188e-17)
# Stephen Moshier's fit of (log(1 + f) - f + f^2 / 2) / f^3 in the Cephes library, and his log 2.
_CEPHES_LOG = (
    *(3.3333331174e-1, -2.4999993993e-1, 2.0000714765e-1, -1.6668057665e-1, 1.4249322787e-1),
    *(-1.2420140846e-1, 1.1676998740e-1, -1.1514610310e-1, 7.0376836292e-2),
)
_CEPHES_LOG_2 = (0.693359375, -2.12194440e-4)
# Adding this rounds a number to a whole one, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_SIGN = 1 << 63


def _series(x: Node, coefficients: Sequence[Node | float]) -> Node:
    """The polynomial with these coefficients, lowest first. Long ones run as two chains."""
    if len(coefficients) > 6:
        square = _product(x, x)
        return fma(x, _series(square, coefficients[1::2]), _series(square, coefficients[::2]))
    total = x.lift(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = fma(x, total, coefficient)
    return total


def _product(a: Node, b: Node | float) -> Node:
    """a b, which no later sum takes into a fused multiply-add."""
    return a.apply("rounded_mul", b)


def _two_sum(a: Node, b: Node) -> tuple[Node, Node]:
    """a + b and its rounding error, for |a| >= |b| or a = 0."""
    total = a + b
    return total, b - (total - a)


def _flip(x: Node, bits: Node) -> Node:
    """`x`, negated if the top one of `bits` is set."""
    return (x.view(np.uint64) ^ (bits.view(np.uint64) & _SIGN)).view(np.float64)


def _is_negative(x: Node) -> Node:
    return x.view(np.int64) < 0


def sqrt(x: Node) -> Node:
    return x.apply("sqrt")


def _exp_parts(x: Node, tail: Node | float = 0.0) -> tuple[Node, Node, Node]:
    """(p, a, b) with exp(x + tail) = (1 + p) a b. One power of 2 would overflow too soon."""
    x = minimum(maximum(x, -750), 750)
    k = fma(x, 1 / _LOG_2[0], _ROUNDER) - _ROUNDER
    r = fma(k, -_LOG_2[1], fma(k, -_LOG_2[0], x)) + tail
    half = fma(k, 0.5, _ROUNDER)
    a, b = (
        ((n.view(np.uint64) + 1023) << 52).view(np.float64)
        for n in (half, k - (half - _ROUNDER) + _ROUNDER)
    )
    return fma(r * r, _series(r, [1 / math.factorial(n) for n in range(2, 14)]), r), a, b


def exp(x: Node, tail: Node | float = 0.0) -> Node:
    p, a, b = _exp_parts(x, tail)
    return _product(fma(p, a, a), b)


def expm1(x: Node) -> Node:
    p, a, b = _exp_parts(x)
    scale = _product(a, b)
    return where(x > 40, exp(x), fma(scale, p, scale - 1))


def exp2(x: Node) -> Node:
    return _exp_of_product(x, x.lift(_LOG_2[0]), x.lift(_LOG_2[1]))


def _exp_of_product(y: Node, high: Node, low: Node) -> Node:
    """exp(y (high + low)), with the product kept to twice the precision."""
    head = _product(y, high)
    return exp(head, where(abs(head) < 750, fma(y, low, fma(y, high, -head)), 0))


def _split(x: Node) -> tuple[Node, Node]:
    """(m, e) with x = m 2^e and m between sqrt(1/2) and sqrt(2), for a positive x."""
    subnormal = x < np.finfo(x.dtype).tiny
    one, low, large = (x.lift(a).view(np.uint64) for a in (1, 0.5**0.5, 2.0**52))
    bits = where(subnormal, x * 2.0**54, x).view(np.uint64) + (one - low)
    exponent = ((bits >> 52) | large).view(x.dtype) - (2.0**52 + 1023)
    m = ((bits & (2**52 - 1)) + low).view(x.dtype)
    return m, where(subnormal, exponent - 54, exponent)


def _log_limits(x: Node, value: Node) -> Node:
    """`value` for a positive and finite x, and elsewhere what the logarithm is."""
    value = where(x < math.inf, value, x)
    return where(x <= 0, where(eq(x, 0), x.lift(-math.inf), math.nan), value)


def log(x: Node) -> Node:
    """From log m = 2 atanh(s) with s = f / (2 + f) and f = m - 1, where 2 s = f - s f."""
    m, exponent = _split(x)
    f = m - 1
    s = f / (m + 1)
    z = _product(s, s)
    rest = fma(-z, _series(z, [2 / (2 * n + 3) for n in range(10)]), f)
    return _log_limits(x, fma(exponent, _LOG_2[0], fma(-s, rest, f)))


def noise_log(x: Node, power: int = 0, factor: int = 1) -> Node:
    """factor log(x 2^power) for a positive, normal float32, rounded as in JAX 0.10 on a CPU.

    There both engines draw the very same normals, and their paths stay close however unstable.
    The factor must be a power of 2 or minus one, so that it changes no rounding.
    """
    low = int(np.float32(0.5**0.5).view(np.int32))
    bits = x.view(np.int32) + ((power << 23) - low)
    exponent, f = (bits >> 23).astype(x.dtype), ((bits & 2**23 - 1) + low).view(x.dtype) - 1
    square = _product(f, f)
    cube = _product(square, f)
    thirds = [_series(f, [factor * c for c in _CEPHES_LOG[k : k + 3]]) for k in (0, 3, 6)]
    rest = fma(_series(cube, thirds), cube, _product(exponent, factor * _CEPHES_LOG_2[1]))
    head = fma(f, -2, square) if factor == -2 else fma(square, -0.5, f) * factor
    return fma(exponent, factor * _CEPHES_LOG_2[0], head + rest)


def log1p(x: Node) -> Node:
    u = x.apply("add", 1)
    return log(u) + where((u > 0) & (u < math.inf), x.apply("add", 1 - u) / u, 0)


def _long_log(x: Node) -> tuple[Node, Node]:
    """The logarithm as a sum of two doubles, since `power` multiplies its error by up to 750."""
    m, exponent = _split(x)
    f, below = m - 1, m + 1
    s = f / below
    s_low = fma(-s, m - (below - 1), fma(-s, below, f)) / below
    z = _product(s, s)
    cube = _product(s, z)
    cube_low = fma(s, fma(s, s, -z), fma(s, z, -cube))
    third = _product(cube, _TWO_THIRDS[0])
    low = fma(cube, _TWO_THIRDS[0], -third) + cube * _TWO_THIRDS[1] + cube_low * _TWO_THIRDS[0]
    low = low + 2 * s_low * (1 + z) + cube * z * _series(z, [2 / (2 * n + 5) for n in range(11)])
    whole = _product(exponent, _LOG_2[0])
    low = low + fma(exponent, _LOG_2[1], fma(exponent, _LOG_2[0], -whole))
    high, first_error = _two_sum(s + s, third)
    high, second_error = _two_sum(whole, high)
    high, low = _two_sum(high, low + first_error + second_error)
    return _log_limits(x, high), low


def power(x: Node, y: Node) -> Node:
    """x^y, with the special cases of C."""
    size = _exp_of_product(y, *_long_log(abs(x)))
    size = where(eq(abs(x), 1) & eq(abs(y), math.inf), 1, size)
    is_whole = eq(y.apply("floor"), y)
    is_odd = is_whole & ne((y * 0.5).apply("floor") * 2, y)
    value = where(is_odd, _flip(size, x), size)
    value = where(~is_whole & (x < 0) & (x > -math.inf), math.nan, value)
    return where(eq(y, 0) | eq(x, 1), 1, value)


def cbrt(x: Node) -> Node:
    size = abs(x)
    y = exp(log(size) * (1 / 3))
    return where((size > 0) & (size < math.inf), _flip(y - (y - size / (y * y)) * (1 / 3), x), x)


def _sine(x: Node, quarter_turns: int, name: str) -> Node:
    shifted = fma(x, 1 / _HALF_PI[0], _ROUNDER)
    k, r = shifted - _ROUNDER, x
    for part in _HALF_PI:
        r = fma(k, -part, r)
    z = _product(r, r)
    odd, even = (
        _series(z, [(-1) ** (n + 1) / math.factorial(2 * n + first) for n in range(8)])
        for first in (3, 2)
    )
    quadrant = shifted.view(np.uint64) + quarter_turns
    value = where(eq(quadrant & 1, 0), fma(r * z, odd, r), fma(z, even, 1))
    # Beyond this the three parts of pi / 2 are too few, and the system's function takes over.
    return x.graph.node(name, x.dtype, (abs(x) > 2.0**45, x, _flip(value, quadrant << 62)))


def sin(x: Node) -> Node:
    return _sine(x, 0, "sin")


def cos(x: Node) -> Node:
    return _sine(x, 1, "cos")


def tan(x: Node) -> Node:
    return sin(x) / cos(x)


def atan2(y: Node, x: Node) -> Node:
    """The angle from the nearest of 0, pi / 4 and pi / 2, by the series of the arc tangent."""
    a, b = abs(y), abs(x)
    scale = where(a + b > 1e300, a.lift(0.25), 1)
    a, b = _product(a, scale), _product(b, scale)
    steep = a > b * (2**0.5 + 1)
    slanted = (a > b * (2**0.5 - 1)) | eq(a, math.inf)
    ratio = where(steep, -b, where(slanted, a - b, a)) / where(steep, a, where(slanted, a + b, b))
    ratio = where(eq(a, b), 0, ratio)  # also for two zeros and for two infinities
    turns = where(steep, 1, where(slanted, a.lift(0.5), 0))
    z = _product(ratio, ratio)
    angle = fma(ratio * z, _series(z, [(-1) ** (n + 1) / (2 * n + 3) for n in range(20)]), ratio)
    behind = _is_negative(x)
    turns, angle = where(behind, 2 - turns, turns), where(behind, -angle, angle)
    return _flip(fma(turns, _HALF_PI[0], fma(turns, _HALF_PI[1], angle)), y)


def atan(x: Node) -> Node:
    return atan2(x, x.lift(1))


def _cathetus(x: Node) -> Node:
    """sqrt(1 - x^2), from x as it was rounded: a cosine of exactly 1 must not give NaN."""
    return sqrt(fma(-x, x, 1))


def asin(x: Node) -> Node:
    return atan2(x, _cathetus(x))


def acos(x: Node) -> Node:
    return atan2(_cathetus(x), x)


def _half_exp(size: Node) -> Node:
    root = exp(size * 0.5)
    return _product(root * 0.5, root)


def sinh(x: Node) -> Node:
    t = expm1(abs(x))
    return _flip(where(abs(x) > 700, _half_exp(abs(x)), (t + t / (t + 1)) * 0.5), x)


def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    t = expm1(2 * minimum(abs(x), 20))
    return _flip(t / (t + 2), x)


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def asinh(x: Node) -> Node:
    a = abs(x)
    large = a > 1e150  # Here the square would overflow, and asinh(a) is log(2 a).
    value = log1p(where(large, a, a + a * a / (1 + sqrt(fma(a, a, 1)))))
    return _flip(where(large, value + _LOG_2[0], value), x)


def acosh(x: Node) -> Node:
    d, large = x.apply("add", -1), x > 1e150
    value = log1p(where(large, x, d + sqrt(d * (d + 2))))
    return where(d < 0, math.nan, where(large, value + _LOG_2[0], value))


def atanh(x: Node) -> Node:
    a = abs(x)
    return _flip(log1p(2 * a / (1 - a)) * 0.5, x)
