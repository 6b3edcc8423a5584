"""The density of Brownian motion, on the manifolds where it is known exactly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rbexp.geometry import arguments, radial
from rbexp.geometry.euclidean import Euclidean
from rbexp.geometry.groups import SO
from rbexp.geometry.hyperbolic import Hyperbolic
from rbexp.geometry.lengths import root
from rbexp.geometry.logarithms import sine_cosine
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.products import Power, Product
from rbexp.geometry.sphere import Sphere

# Compiled once for each dimension, so that a call outside `jit` is quick too.
_on_sphere = jax.jit(radial.sphere, static_argnums=0)
_on_hyperbolic = jax.jit(radial.hyperbolic, static_argnums=0)
_on_rotations = jax.jit(radial.rotations)


def log_heat_kernel(manifold: Manifold, x: Any, y: Any, t: Any, diffusion: Any = 0.5) -> Array:
    """The log-density at `y`, per Riemannian volume, of Brownian motion from `x` after time `t`.

    The generator is `diffusion` times the Laplacian. This is a pure function of one pair of points,
    in JAX's current precision; `manifold.gradient` of it is the score.
    """
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a Manifold, such as Sphere(2), not {manifold!r}")
    if not has_heat_kernel(manifold):
        raise NotImplementedError(
            f"{manifold!r} with its metric has no exact heat kernel here; rbexp.simulate_bridge "
            "estimates it on any manifold. Exact ones cover Sphere, Euclidean, Hyperbolic up to "
            "dimension 3, SO(2) and SO(3) with a fixed multiple of the trace metric, and products "
            "of those"
        )
    t, diffusion = (
        arguments.positive_number("t", t),
        arguments.positive_number("diffusion", diffusion),
    )
    tau = jnp.asarray(diffusion * t, float)
    if tau.ndim:
        raise ValueError(f"t and diffusion must be numbers, not of shape {tau.shape}; use jax.vmap")
    return _log_kernel(manifold, *manifold._pair(x, y), tau)


def has_heat_kernel(manifold: Manifold) -> bool:
    """Whether `log_heat_kernel` covers this manifold."""
    return all(_formula(part) for part in manifold._parts)


def _log_kernel(manifold: Any, x: Array, y: Array, tau: Array) -> Array:
    formula: Any = _formula(manifold)
    return formula(manifold, x, y, tau)


def _euclidean(manifold: Euclidean, x: Array, y: Array, tau: Array) -> Array:
    return radial.flat(manifold.dim, Manifold.distance(manifold, x, y), tau)


def _sphere(manifold: Sphere, x: Array, y: Array, tau: Array) -> Array:
    across, cos = manifold._sine_cosine(x, y)
    return _round(manifold.dim, manifold.radius, root(across @ across), cos, tau)


def _round(dim: int, radius: Any, sin: Array, cos: Array, tau: Array, half: bool = False) -> Array:
    """The kernel of a sphere, or of SO(3), on which an angle of 1 has the length `radius`."""
    tau = tau / radius / radius
    at = radial.Angle.of(sin, cos, tau)
    return (_on_rotations(at, tau) if half else _on_sphere(dim, at, tau)) - dim * jnp.log(radius)


def _rotations(manifold: SO, x: Array, y: Array, tau: Array) -> Array:
    radius = (2 * manifold._gram.ravel()[0]) ** 0.5
    return _round(manifold.dim, radius, *sine_cosine(x.T @ (y - x)), tau, half=manifold.n == 3)


def _hyperbolic(manifold: Hyperbolic, x: Array, y: Array, tau: Array) -> Array:
    return _on_hyperbolic(manifold.dim, manifold.closed_distance(x, y), tau)


def _product(manifold: Product | Power, x: Array, y: Array, tau: Array) -> Array:
    return manifold._scalars(lambda factor, x, y: _log_kernel(factor, x, y, tau), x, y).sum()


# Each class with its formula, and the highest dimension in which that holds.
_FORMULAS: list[tuple[Any, Callable[..., Array], float]] = [
    (Euclidean, _euclidean, jnp.inf),
    (Sphere, _sphere, jnp.inf),
    (SO, _rotations, 3),
    (Hyperbolic, _hyperbolic, 3),
    (Product, _product, jnp.inf),
    (Power, _product, jnp.inf),
]


def _formula(manifold: Manifold) -> Callable[..., Array] | None:
    """A subclass has its parent's kernel as long as it has that one's geometry."""
    for kind, formula, highest in _FORMULAS:
        if isinstance(manifold, kind) and type(manifold).closed_log is kind.closed_log:
            return formula if manifold.has_closed_log and manifold.dim <= highest else None
    return None
