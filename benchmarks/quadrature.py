"""Expectations over one step of an integrator, by quadrature in place of sampling."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

from rbexp.geometry.compilation import run_once
from rbexp.sde.guard import guarded_step
from rbexp.sde.integrators.base import Increment


def gaussian_rule(dim: int, radii: int = 2, turns: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the standard normal law, exact up to degree 5.

    Each of `radii` spheres holds `turns` random rotations of the points +-e_i and (+-e_i +- e_j) /
    sqrt(2). More of both make the rule accurate for functions that are far from polynomials.
    """
    axes = np.eye(dim)
    i, j = np.triu_indices(dim, 1)
    half = np.concatenate([axes, (axes[i] + axes[j]) / 2**0.5, (axes[i] - axes[j]) / 2**0.5])
    share = np.where(np.arange(len(half)) < dim, (4 - dim) / 2, 1) / (dim * (dim + 2))
    squares, masses = special.roots_genlaguerre(radii, dim / 2 - 1)
    rotations = stats.ortho_group.rvs(dim, radii * turns, random_state=0).reshape(
        radii, -1, dim, dim
    )
    points = (np.sqrt(2 * squares)[:, None, None, None] * (half @ rotations)).reshape(-1, dim)
    weights = np.kron(masses / masses.sum(), np.tile(share, turns) / turns)
    return np.concatenate([points, -points]), np.tile(weights, 2)


def one_step_mean(
    process: Any, integrator: Any, function: Callable, x: Any, t: float = 0.0, **rule: int
) -> Callable[[float], np.ndarray]:
    """The function h -> E function(X_(t + h)), where one step leads from `x` to X_(t + h)."""
    size, area = process.noise_dim, integrator.needs_area(process)
    if getattr(integrator, "fixed_length", False) and not hasattr(process, "noise_function"):
        # Only the direction of the tangent part counts, and that is no polynomial of the rest.
        columns = run_once(jax.vmap(lambda e: process.noise(x, t, e).ravel()))(jnp.eye(size))
        points, weights = gaussian_rule(process.manifold.dim, **rule)
        points = points @ linalg.orth(np.asarray(columns), 1e-8).T
    else:
        points, weights = gaussian_rule(size * (1 + area), **rule)

    @run_once
    def mean(h: Any, points: jax.Array) -> jax.Array:
        def value(z: jax.Array) -> jax.Array:
            increment = Increment(t, h, z[:size], z[size:] if area else None)
            return function(guarded_step(process, integrator, jnp.asarray(x), increment)[0])

        return jnp.tensordot(weights, jax.vmap(value)(jnp.sqrt(h) * points), 1)

    return lambda h: np.asarray(mean(h, points))
