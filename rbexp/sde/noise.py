"""Standard normals as a pure function of (seed, path, step, component).

The bits come from the counter-based cipher Threefry-2x32 with 20 rounds (Salmon et al., 2011), in
plain uint32 arithmetic, so no JAX random-number flag can change them. Box-Muller turns them into
normals in float32, with a polynomial for the cosine. The normals reach 6.7 standard deviations.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
_AREA_STREAM = 1 << 31


def words(number: Any) -> Words:
    """The low and high 32 bits of a Python integer, or of an array of integers."""
    if isinstance(number, int):
        number = np.uint64(number)
    high = number >> 32 if number.dtype.itemsize > 4 else 0 * number
    return number.astype(np.uint32), high.astype(np.uint32)


def threefry(key: Words, counter: Words) -> Words:
    """Encrypt a 64-bit counter with a 64-bit key; the four words broadcast."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(jnp.add(counter[0], key[0]), jnp.add(counter[1], key[1]))
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = lax.add(a, b)
            rotated = lax.bitwise_or(
                lax.shift_left(b, np.uint32(bits)), lax.shift_right_logical(b, np.uint32(32 - bits))
            )
            b = lax.bitwise_xor(rotated, a)
        a = a + schedule[(group + 1) % 3]
        b = b + schedule[(group + 2) % 3] + np.uint32(group + 1)
    if jnp.result_type(int).itemsize < 8:
        return lax.optimization_barrier((a, b))
    # A loop of XLA has one result: in one word, the two cost a single run of the cipher.
    both = lax.optimization_barrier(a.astype(jnp.uint64) | b.astype(jnp.uint64) << 32)
    return words(both)


def path_keys(seed: Any, paths: Any) -> Words:
    """One key for each of the path numbers `paths`."""
    return threefry(words(seed), words(paths))


def _cosine(phase: Array) -> Array:
    """cos(2 pi phase / 2**32), to float32 accuracy."""
    turns = jnp.abs(lax.bitcast_convert_type(phase, jnp.int32).astype(jnp.float32))
    angle = (2.0**30 - turns) * (math.pi / 2**31)
    square = angle * angle
    series: Any = _SINE[-1]
    for coefficient in reversed(_SINE[:-1]):
        series = series * square + coefficient
    return angle * series


def normals(keys: Words, step: Array, size: int, stream: int = 0) -> Array:
    """An array (size, path) of independent standard normals, in float32."""
    pairs = np.arange((size + 1) // 2, dtype=np.uint32)[:, None] + np.uint32(stream)
    first, phase = threefry(keys, (step.astype(jnp.uint32), jnp.asarray(pairs)))
    uniform = ((first >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    radius = jnp.sqrt(jnp.abs(2 * jnp.log(uniform)))
    radius = lax.optimization_barrier(radius)
    quarter_turn = np.array([0, 1 << 30], dtype=np.uint32)[:, None]
    both = radius[:, None] * _cosine(phase[:, None] - quarter_turn)
    return lax.optimization_barrier(both.reshape(-1, both.shape[-1]))[:size]


def increments(keys: Words, step: Array, size: int, area: bool, parts: Array | None) -> list[Array]:
    """The Brownian increment of a step and, if `area`, its space-time Levy area, at variance 1.

    With `parts`, the step spans that many steps of a finer grid and is assembled from their noise,
    so that grids which share the finer one follow the same Brownian path.
    """

    def draw(index: Array) -> list[Array]:
        streams = (0, _AREA_STREAM) if area else (0,)
        return [normals(keys, index, size, stream).astype(float) for stream in streams]

    if parts is None:
        return draw(step)

    def add(k: Array, total: list[Array]) -> list[Array]:
        fine = draw(step * parts + k)
        if area:
            fine[1] = (fine[1] + math.sqrt(3) * (parts - 1 - 2 * k) * fine[0]) / parts
        return [a + b for a, b in zip(total, fine, strict=True)]

    zeros = [jnp.zeros((size, len(keys[0])))] * (1 + area)
    return [total / jnp.sqrt(1.0 * parts) for total in lax.fori_loop(0, parts, add, zeros)]
