"""The same steps in plain JAX: `vmap`, `scan`, LAPACK and `jax.random.normal`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rbexp
from rbexp.geometry.small import skew, sym

INTEGRATORS = ("ito", "stratonovich", "geodesic", "geodesic_walk")


class Plain(NamedTuple):
    """A manifold's formulas. `bend` is pi'(x) Gamma(x; v, v)."""

    noise: Callable[[Array, Array], Array]
    retract: Callable[[Array], Array]
    ito_drift: Callable[[Array], Any]
    stratonovich_drift: Callable[[Array], Any] = lambda x: 0
    bend: Callable[[Array, Array], Any] = lambda x, v: 0
    squared_norm: Callable[[Array, Array], Array] = lambda x, v: jnp.vdot(v, v)


def _polar(q: Array) -> Array:
    u, _, vt = jnp.linalg.svd(q, full_matrices=False)
    return u @ vt


def _group(group: Any) -> Plain:
    n, basis, gram = group.n, group.basis, group.gram
    inverse_gram = np.linalg.inv(gram)
    frame = np.tensordot(np.linalg.inv(np.linalg.cholesky(gram)), basis, 1)
    retractions = {
        rbexp.SO: _polar,
        rbexp.SE: lambda q: q.at[:n, :n].set(_polar(q[:n, :n])),
        rbexp.SL: lambda q: q / jnp.linalg.det(q) ** (1 / n),
    }

    def coordinates(a: Array) -> Array:
        return jnp.tensordot(basis, a, 2)

    def bend(x: Array, v: Array) -> Array:
        a = jnp.linalg.solve(x, v)
        momentum = jnp.tensordot(gram @ coordinates(a), basis, 1)
        parts = inverse_gram @ coordinates(momentum @ a.T - a.T @ momentum) - coordinates(a @ a)
        return x @ jnp.tensordot(parts, basis, 1)

    def squared_norm(x: Array, v: Array) -> Array:
        c = coordinates(jnp.linalg.solve(x, v))
        return c @ gram @ c

    return Plain(
        lambda x, dw: x @ jnp.tensordot(dw, frame, 1),
        retractions.get(type(group), lambda q: q),
        lambda x: x @ group.ito_drift(group.origin),
        lambda x: x @ group.stratonovich_drift(group.origin),
        bend,
        squared_norm,
    )


def _spd(n: int) -> Plain:
    rows, columns = np.triu_indices(n)
    place = np.zeros((n, n), int)
    place[rows, columns] = place[columns, rows] = range(len(rows))
    weight = np.where(np.eye(n), 1, 0.5**0.5)

    def spectral(x: Array, function: Callable[[Array], Array]) -> Array:
        values, vectors = jnp.linalg.eigh(x)
        return (vectors * function(jnp.sqrt(values))) @ vectors.T

    def noise(x: Array, dw: Array) -> Array:
        root = spectral(x, lambda b: b)
        return root @ (dw[place] * weight) @ root

    def stratonovich(b: Array) -> Array:
        return b**2 * (n / 4 - (b / (b[:, None] + b)).sum(1) / 2)

    return Plain(
        noise,
        sym,
        lambda x: (n + 1) / 4 * x,
        lambda x: spectral(x, stratonovich),
        lambda x, v: -v @ jnp.linalg.solve(x, v),
        lambda x, v: jnp.trace(jnp.linalg.matrix_power(jnp.linalg.solve(x, v), 2)),
    )


def _stiefel(m: Any) -> Plain:
    a0, a1 = m.alpha

    def noise(x: Array, dw: Array) -> Array:
        w = dw.reshape(m.shape)
        return (w - x @ (x.T @ w)) / a0**0.5 + x @ skew(x.T @ w) / a1**0.5

    return Plain(
        noise,
        _polar,
        m.ito_drift,
        bend=lambda x, v: 2 * (1 - a1 / a0) * (v - x @ (x.T @ v)) @ (v.T @ x),
        squared_norm=lambda x, v: a0 * jnp.vdot(v, v) + (a1 - a0) * jnp.sum((x.T @ v) ** 2),
    )


def _level_set(constraint: Callable[[Array], Array]) -> Plain:
    """A hypersurface with the embedded metric, and four Newton steps back to it."""
    normal = jax.grad(constraint)

    def noise(x: Array, dw: Array) -> Array:
        n = normal(x)
        return dw - n * (n @ dw) / (n @ n)

    def retract(q: Array) -> Array:
        for _ in range(4):
            n = normal(q)
            q = q - n * constraint(q) / (n @ n)
        return q

    def drift(x: Array) -> Array:
        n, hessian = normal(x), jax.hessian(constraint)(x)
        return -n * (jnp.trace(hessian) - n @ hessian @ n / (n @ n)) / (2 * n @ n)

    return Plain(noise, retract, drift)


def plain(m: Any) -> Plain:
    """The plain formulas of a manifold of rbexp."""
    if isinstance(m, rbexp.MatrixGroup):
        return _group(m)
    if isinstance(m, rbexp.SPD):
        return _spd(m.n)
    if isinstance(m, rbexp.Stiefel):
        return _stiefel(m)
    if isinstance(m, rbexp.Grassmann):
        return Plain(lambda x, dw: m.projection(x, dw.reshape(m.shape)), _polar, m.ito_drift)
    if isinstance(m, rbexp.Sphere):
        return Plain(m.projection, lambda q: m.radius * q / jnp.linalg.norm(q), m.ito_drift)
    return _level_set(m.constraint)


def step(manifold: Any, integrator: str) -> Callable[[Array, Array, Any], Array]:
    """The function (x, standard normals, variance of the step) -> next point."""
    m = plain(manifold)

    def move(x: Array, normals: Array, h: Any) -> Array:
        dw = jnp.sqrt(h) * normals
        v = m.noise(x, dw)
        if integrator == "ito":
            return m.retract(x + v + h * m.ito_drift(x))
        if integrator == "stratonovich":
            return m.retract(x + (v + m.noise(x + v, dw)) / 2 + h * m.stratonovich_drift(x))
        if integrator == "geodesic_walk":
            v = v * jnp.sqrt(manifold.dim * h / m.squared_norm(x, v))
        return m.retract(x + v - m.bend(x, v) / 2)

    return move


def scanned(move: Callable, start: Any, noise_dim: int, n_path: int, n_div: int) -> Callable:
    """A compiled function (key, h) -> final points, which repeats `move` on every path."""

    @jax.jit
    def run(key: Array, h: Any) -> Array:
        def body(x: Array, key: Array) -> tuple[Array, None]:
            normals = jax.random.normal(key, (n_path, noise_dim))
            return jax.vmap(move, (0, 0, None))(x, normals, h), None

        x = jnp.broadcast_to(start, (n_path, *start.shape))
        return lax.scan(body, x, jax.random.split(key, n_div))[0]

    return run
