"""Test a manifold against the identities that its operations must meet."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.manifold import Manifold, derivative, second_derivative, sum_over_basis
from rbexp.geometry.precision import clears_stale_traces, precision


@clears_stale_traces
def check_manifold(
    manifold: Manifold, *, n_points: int = 3, seed: int = 0, tolerance: float = 1e-8
) -> dict[str, float]:
    """The relative error of each identity, at the origin and at random points reached from it.

    Raises ValueError, naming the broken identities and their errors, if any is above `tolerance`.
    """
    n_points = arguments.whole_number("n_points", n_points)
    random = np.random.default_rng(seed)
    worst: dict[str, float] = {}
    with precision():
        check = jax.jit(lambda *args: _identities(manifold, *args))
        x = np.asarray(manifold.origin, float)
        for _ in range(n_points):
            errors, moved = check(x, *random.normal(size=(3, *manifold.shape)))
            for name, error in errors.items():
                size = float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
                worst[name] = max(worst.get(name, 0.0), size)
            x = np.asarray(moved) if np.isfinite(moved).all() else x
    broken = [f"  {name}: off by {error:.3g}" for name, error in worst.items() if error > tolerance]
    if broken:
        raise ValueError("\n".join([f"{manifold!r} breaks these identities:", *broken]))
    return worst


def _gap(a: Any, b: Any) -> Array:
    return jnp.max(jnp.abs(a - b), initial=0) / jnp.maximum(1, jnp.max(jnp.abs(b), initial=0))


def _identities(m: Manifold, x: Array, a: Array, b: Array, w: Array) -> tuple[dict, Array]:
    """The errors at `x`, for ambient vectors a, b and w, and the next point to try."""
    u, v = m.projection(x, a), m.projection(x, b)
    size = math.prod(m.shape)

    def field(y: Array) -> Array:
        return m.projection(y, b)

    def cometric(w: Array) -> Array:
        return m.projection(x, m.inverse_metric(x, w))

    def christoffel_term(e: Array) -> Array:
        return m.christoffel(x, e.reshape(m.shape), cometric(e.reshape(m.shape)))

    def noise_term(e: Array) -> Array:
        return derivative(lambda y: m.noise(y, e), x, m.noise(x, e))

    def curve(time: Array) -> Array:
        return m.retraction(x, time * u)

    covariant = derivative(field, x, u) + m.christoffel(x, u, v)
    growth = derivative(lambda y: m.inner_product(y, field(y), field(y)), x, u)
    covariance = sum_over_basis(lambda e: m.noise(x, e) * jnp.vdot(m.noise(x, e), w), m.noise_dim)
    rank = sum_over_basis(lambda e: m.projection(x, e.reshape(m.shape)).ravel() @ e, size)
    torsion = m.projection(x, m.christoffel(x, u, v) - m.christoffel(x, v, u))
    zero, one = jnp.zeros(()), jnp.ones(())
    # The step is short against both the unit length and the radius of curvature.
    bend = jnp.linalg.norm(m.christoffel(x, u, u)) / jnp.linalg.norm(u)
    moved = curve(0.5 / jnp.maximum(jnp.sqrt(m.inner_product(x, u, u)), bend))
    return {
        "the point is on the manifold": m.constraint_error(x) + jnp.where(m.contains(x), 0, 1),
        "the metric is symmetric": _gap(m.inner_product(x, a, b), m.inner_product(x, b, a)),
        "the metric is positive": jnp.maximum(-m.inner_product(x, u, u), 0),
        "inverse_metric inverts the metric": _gap(m.inverse_metric(x, m.metric(x, w)), w),
        "the projection is idempotent": _gap(m.projection(x, u), u),
        "the projection is metric-compatible": _gap(
            m.inner_product(x, a, v), m.inner_product(x, u, v)
        ),
        "the projection is tangent to the constraint": _gap(derivative(m.constraint, x, u), 0),
        "the projection has rank dim": _gap(rank, m.dim),
        "the connection is tangent": _gap(m.projection(x, covariant), covariant),
        "the connection is torsion-free": _gap(torsion, 0),
        "the connection is metric-compatible": _gap(2 * m.inner_product(x, v, covariant), growth),
        "the noise has covariance P g^-1": _gap(covariance, cometric(w)),
        "ito_drift is the sum over the Christoffel function": _gap(
            m.ito_drift(x), -sum_over_basis(christoffel_term, size) / 2
        ),
        "stratonovich_drift matches ito_drift": _gap(
            m.stratonovich_drift(x) + sum_over_basis(noise_term, m.noise_dim) / 2, m.ito_drift(x)
        ),
        "the tubular retraction fixes the manifold": _gap(m.tubular_retraction(x, x), x),
        "the retraction lands on the manifold": m.constraint_error(moved),
        "the retraction is of first order": _gap(derivative(curve, zero, one), u),
        "the retraction is of second order": _gap(
            second_derivative(curve, zero, one, one), -m.christoffel(x, u, u)
        ),
    }, moved
