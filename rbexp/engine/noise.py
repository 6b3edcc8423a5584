"""Standard normals as a pure function of (seed, path, step, component).

The bits come from the counter-based cipher Threefry-2x32 with 20 rounds (Salmon et al., 2011), in
plain uint32 arithmetic, so no JAX random-number flag can change them. Box-Muller turns them into
normals in float32, with a polynomial for the cosine. The normals reach 6.7 standard deviations.

The formulas use operators alone, so that they serve NumPy, JAX and the native engine's nodes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

Words = tuple[Any, Any]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
#: The first counters of the Brownian increment and of its Levy area. Each gives two normals.
STREAMS = (np.uint32(0), np.uint32(1 << 31))
QUARTER_TURN = np.uint32(1 << 30)


def words(number: Any) -> Words:
    """The low and high 32 bits of a Python integer, or of an array of integers."""
    if isinstance(number, int):
        number = np.uint64(number)
    high = number >> 32 if number.dtype.itemsize > 4 else 0 * number
    return number.astype(np.uint32), high.astype(np.uint32)


def schedule(key: Words) -> list[Words]:
    """The words that the cipher adds at its start, and after every four rounds."""
    three = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    return [(three[k % 3], three[(k + 1) % 3] + np.uint32(k)) for k in range(6)]


def encrypt(added: Sequence[Words], counter: Words) -> Words:
    """`threefry`, from the `schedule` of its key."""
    a, b = counter[0] + added[0][0], counter[1] + added[0][1]
    for group, (first, second) in enumerate(added[1:]):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = (b << bits | b >> 32 - bits) ^ a
        a, b = a + first, b + second
    return a, b


def threefry(key: Words, counter: Words) -> Words:
    """Encrypt a 64-bit counter with a 64-bit key; the four words broadcast."""
    with np.errstate(over="ignore"):
        return encrypt(schedule(key), counter)


def path_keys(seed: Any, paths: Any) -> Words:
    """One key for each of the path numbers `paths`."""
    return threefry(words(seed), words(paths))


def uniform(bits: Any) -> Any:
    """2**31 u, for the u between 0 and 1 that 31 of the bits give. The radius is sqrt(-2 log u)."""
    return (bits >> 1).astype(np.int32).astype(np.float32) + 0.5


def cosine(phase: Any) -> Any:
    """cos(2 pi phase / 2**32), to float32 accuracy."""
    angle = (2.0**30 - abs(phase.view(np.int32).astype(np.float32))) * (math.pi / 2**31)
    square = angle * angle
    series: Any = _SINE[-1]
    for coefficient in reversed(_SINE[:-1]):
        series = series * square + coefficient
    return angle * series


def contributions(fine: list[Any], k: Any, parts: Any) -> list[Any]:
    """What part `k` of a step's `parts` adds to its increment, and to its area if there is one.

    The sums, over sqrt(parts), are the step's own normals. So grids that share the finer one follow
    the same Brownian path.
    """
    dw, *areas = fine
    return [dw, *((area + math.sqrt(3) * (parts - 1 - 2 * k) * dw) / parts for area in areas)]
