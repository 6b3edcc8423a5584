"""The Brownian bridge on Sobol points in JAX, for a block of paths whose axis is the last."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine import bridge, noise, sobol
from rbexp.engine.paths import Clock
from rbexp.engine.xla.noise import normals


def empty_levels(depth: int, size: int, n_path: int) -> Array:
    """Room for the two parts at each level, for the whole, and for the zeros above it."""
    return jnp.zeros((depth + 2, 2, size, n_path))


def _normals(keys: Sequence[Array], rank: Array, size: int) -> Array:
    """The vector of this rank, as an array (size, path)."""
    n_ranks, count = bridge.sobol_share(size)

    def ordinary() -> Array:
        return normals((keys[0], keys[1]), rank, size)

    def from_points() -> Array:
        dimensions = rank * count + np.arange(count, dtype=np.uint32)[:, None]
        row = jnp.asarray(sobol.directions().T)[:, dimensions]
        words = lax.optimization_barrier(sobol.coordinate(keys[2:4], keys[4], dimensions, row))
        found = sobol.normal(words, jnp.log, jnp.sqrt)
        return found if count == size else jnp.concatenate([found, ordinary()[count:]])

    return lax.cond(rank < n_ranks, from_points, ordinary).astype(float)


def increments(
    keys: Sequence[Array], levels: Array, k: Array, is_first: Any, clock: Clock, n_streams: int
) -> tuple[Array, list[Array]]:
    """The levels after step `k`, and its normals. Unless it is the first, step k - 1 left them."""
    size, total, parts = levels.shape[2], jnp.uint32(clock.total), jnp.uint32(clock.parts)
    depth = 32 - lax.clz(total - 1)

    def add(part: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        draw = k.astype(jnp.uint32) * parts + part
        # A draw begins new pieces below its lowest set bit.
        stale = jnp.where(is_first & (part == 0), depth + 1, lax.population_count(~draw & draw - 1))

        def descend(done: Array, levels: Array) -> Array:
            level = stale - 1 - done
            usual = bridge.split(draw, level, total, jnp.minimum)
            rank, *counts = (
                jnp.where(level < depth, a, b) for a, b in zip(usual, (0, 0, 1), strict=True)
            )
            split = bridge.Split(rank, *(count.astype(float) for count in counts))
            whole = levels[level + 1, draw >> level + 1 & 1]
            both = jnp.stack(split.parts(whole, _normals(keys, rank, size), jnp.sqrt))
            return lax.dynamic_update_index_in_dim(levels, lax.optimization_barrier(both), level, 0)

        levels = lax.fori_loop(np.uint32(0), stale, descend, carry[0])
        fine = [levels[0, draw & 1], *[_normals(keys, total + draw, size) for _ in carry[1][1:]]]
        terms = noise.contributions(fine, part.astype(float), parts.astype(float))
        return levels, [a + b for a, b in zip(carry[1], terms, strict=True)]

    zeros = [jnp.zeros(levels.shape[2:])] * n_streams
    levels, totals = lax.fori_loop(np.uint32(0), parts, add, (levels, zeros))
    return levels, [each * (1 / jnp.sqrt(parts.astype(float))) for each in totals]
