"""Standard normals from scrambled Sobol points, as a pure function of (seed, path, dimension).

Path p is point p // 32 of scrambling p % 32. A scrambling permutes each binary digit by a hash of
the digits before it (Owen, 1995), so every point is uniform and the set stays as even as it was.
Words hold their digits in reverse here, the first in the lowest bit, since sums and products then
carry from the earlier digits to the later ones alone (Laine and Karras, 2011).

The formulas use operators alone, so that they serve NumPy, JAX and the native engine's nodes.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from rbexp.engine import noise

SAMPLINGS = ("random", "sobol")
#: With fewer, intervals cover too seldom on skewed costs; with more, each has too few points.
SCRAMBLINGS = 32
#: The most normals of a path that come from its point. The others are ordinary noise, which is
#: quicker to draw; on the paper's costs twice as many gained nothing that could be measured.
DIMENSIONS = 256
#: After 2**DIGITS points a scrambling goes on with a new, independent set.
DIGITS = 20
_SCRAMBLING_BITS = SCRAMBLINGS.bit_length() - 1
# The bits of a counter that no draw of the ordinary noise has.
_NO_DRAW = 2**63 - 2**60

# A least-squares fit of z / erf(z / sqrt(2)) against sqrt(9 - log(1 - erf^2)) - 3, good to 3e-8.
_ABOVE = (1.2533141, 2.562235, 3.3383286, 3.255763, 2.3151128, 1.1654294, 0.377934)
_BELOW = (1.0, 0.47357172, 1.1887574, 0.797132, 0.37936836, 0.2274386, 0.002284086)


@functools.cache
def directions() -> np.ndarray:
    """The words (dimension, bit) whose sum over the bits of a point's number is that point.

    They grow from the polynomials and first numbers of Joe and Kuo (2008). SciPy ships those, but
    its public generator gives them only after a million points.
    """
    with np.load(str(files("scipy") / "stats" / "_sobol_direction_numbers.npz")) as table:
        polynomials, firsts = (table[name][: DIMENSIONS + 1].tolist() for name in ("poly", "vinit"))
    # With its digits in reverse, the next direction is a sum of shifted earlier ones.
    rows = [[1 << bit for bit in range(DIGITS)]]
    for polynomial, first in zip(polynomials[1:], firsts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = [int(f"{first[bit]:0{bit + 1}b}"[::-1], 2) for bit in range(degree)]
        lags = [lag for lag in range(1, degree + 1) if polynomial >> degree - lag & 1]
        while len(row) < DIGITS:
            terms = (row[-lag] for lag in lags)
            row.append(functools.reduce(operator.xor, terms, row[-degree] << degree))
        rows.append(row)
    return np.array(rows, np.uint32)


def leg_seed(seed: noise.Words, t_start: float) -> noise.Words:
    """The seed of a run from `t_start`, which shares no noise with other legs or plain runs."""
    # With the sign set, the time's bits are no path's number.
    return noise.threefry(seed, noise.words(np.float64(-abs(float(t_start))).view(np.uint64)))


def path_keys(seed: noise.Words, paths: np.ndarray) -> tuple[Any, ...]:
    """For each path: the key of its ordinary noise, that of its scrambling, and its point.

    Each scrambling takes the points in an order of its own, in which any 2**k from a multiple of
    2**k on are still an even set. Else two legs of a run would pair up the same points' digits.
    """
    sets = paths >> DIGITS + _SCRAMBLING_BITS
    least = int(sets.min())
    own = (sets - least) * SCRAMBLINGS + (paths & SCRAMBLINGS - 1)
    # A run asks again for each of its batches. A traced seed cannot be remembered.
    find = _set_keys if isinstance(seed[0], np.generic) else _set_keys.__wrapped__
    key, order = ([word.take(own) for word in two] for two in find(seed, least, int(sets.max())))
    point = _scrambled(_reversed((paths >> _SCRAMBLING_BITS).astype(np.uint32)), *order)
    # The seed of a leg is random already, and the cipher takes keys that differ in a single bit.
    return *(a ^ b for a, b in zip(seed, noise.words(paths), strict=True)), *key, point


@functools.lru_cache(16)
def _set_keys(seed: noise.Words, first: int, last: int) -> tuple[noise.Words, noise.Words]:
    """For each scrambling of these sets of points: its key, and that of its order."""
    numbers = np.arange(first * SCRAMBLINGS, (last + 1) * SCRAMBLINGS, dtype=np.uint64)
    keys = noise.threefry(seed, noise.words(numbers | np.uint64(_NO_DRAW)))
    return keys, _hashed(keys, DIMENSIONS + 1)


def coordinate(
    key: Sequence[Any], point: Any, dimension: Any, row: Any, reverse: Callable | None = None
) -> Any:
    """A coordinate of a scrambled point, times 2**32. `row` has the dimension's directions.

    `reverse` is an engine's own way to reverse the bits of a word, if it has one.
    """
    signed = point.view(np.int32)
    terms = [((signed << bit) >> 31).view(np.uint32) & row[bit] for bit in range(DIGITS)]
    word = _scrambled(functools.reduce(operator.xor, terms), *_hashed(key, dimension))
    return (reverse or _reversed)(word)


def normal(word: Any, log: Callable[[Any], Any], sqrt: Callable[[Any], Any]) -> Any:
    """The normal quantile of (word + 1/2) / 2**32, in float32. It reaches 6.3 deviations."""
    upper = word.view(np.int32) >> 31
    tail = ((word.view(np.int32) ^ upper).astype(np.float32) + 0.5) * 2.0**-31
    t = sqrt(9 - log(tail * (2 - tail))) - 3
    return (tail - 1) * (upper | 1).astype(np.float32) * _series(t, _ABOVE) / _series(t, _BELOW)


def _series(x: Any, coefficients: Sequence[float]) -> Any:
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _mixed(word: Any) -> Any:
    """A hash in which each bit changes every other, with the constants of MurmurHash3."""
    word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
    word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
    return word ^ word >> 16


def _hashed(key: Sequence[Any], dimension: Any) -> noise.Words:
    """The two words that scramble one dimension."""
    first = _mixed(key[0] + dimension * np.uint32(0x4F1BBD))
    return first, _mixed(key[1] + first)


def _scrambled(word: Any, factor: Any, shift: Any) -> Any:
    """A random factor and shift give any two points the law of Owen's scrambling, and so the
    variance. The stages before them break up the lattice, whose errors would have long tails.
    """
    word = word + (factor >> 11)
    word = word ^ word * np.uint32(0x6A09E666)
    word = word ^ word * np.uint32(0xBB67AE84)
    return word * (factor | 1) + shift


def _reversed(word: Any) -> Any:
    for bits, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = (word >> bits) & mask | (word & mask) << bits
    return word >> 16 | word << 16
