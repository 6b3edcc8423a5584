"""The ordinary noise in JAX, for a block of paths whose axis is the last."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine import noise


def normals(keys: noise.Words, draw: Array, size: int, stream: Any = 0) -> Array:
    """An array (size, path) of independent standard normals, in float32."""
    pairs = np.arange((size + 1) // 2, dtype=np.uint32)[:, None] + np.uint32(stream)
    bits = noise.threefry(keys, (draw.astype(jnp.uint32), jnp.asarray(pairs)))
    # XLA runs the cipher once for each word. Packed in one, they would halve its vectors' width.
    first, phase = lax.optimization_barrier(bits)
    radius = lax.optimization_barrier(jnp.sqrt(abs(2 * jnp.log(noise.uniform(first) * 2.0**-31))))
    quarter_turn = np.array([0, noise.QUARTER_TURN], dtype=np.uint32)[:, None]
    both = radius[:, None] * noise.cosine(phase[:, None] - quarter_turn)
    return lax.optimization_barrier(both.reshape(-1, both.shape[-1]))[:size]


def increments(
    keys: noise.Words, first: Array, size: int, n_streams: int, parts: Any = None
) -> list[Array]:
    """The normals of each stream for one step: those of the draw `first`, or of `parts` from it."""

    def draw(number: Array) -> list[Array]:
        return [normals(keys, number, size, s).astype(float) for s in noise.STREAMS[:n_streams]]

    if parts is None:
        return draw(first)

    def add(k: Array, totals: list[Array]) -> list[Array]:
        terms = noise.contributions(draw(first + k), k.astype(float), parts.astype(float))
        return [a + b for a, b in zip(totals, terms, strict=True)]

    zeros = [jnp.zeros((size, len(keys[0])))] * n_streams
    totals = lax.fori_loop(np.uint32(0), parts, add, zeros)
    return [total / jnp.sqrt(parts.astype(float)) for total in totals]
