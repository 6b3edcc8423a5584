"""Test a manifold against the identities that its operations must meet."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.compilation import run_once
from rbexp.geometry.manifold import Manifold


def check_manifold(
    manifold: Manifold, *, n_points: int = 3, seed: int = 0, tolerance: float = 1e-8
) -> dict[str, float]:
    """The relative error of each identity, at the origin and at random points reached from it.

    Raises ValueError, naming the broken identities and their errors, if any is above `tolerance`.
    """
    n_points = arguments.whole_number("n_points", n_points)
    manifold.check_complete()
    random = np.random.default_rng(seed)
    worst: dict[str, float] = {}
    with precision():
        operations, x = _Operations(manifold), np.asarray(manifold.origin, float)
        for _ in range(n_points):
            with np.errstate(all="ignore"):
                errors, moved = _identities(operations, x, *random.normal(size=(3, *x.shape)))
            for name, error in errors.items():
                size = float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
                worst[name] = max(worst.get(name, 0.0), size)
            x = np.asarray(moved) if np.isfinite(moved).all() else x
    broken = [f"  {name}: off by {error:.3g}" for name, error in worst.items() if error > tolerance]
    if broken:
        raise ValueError("\n".join([f"{manifold!r} breaks these identities:", *broken]))
    return worst


class _Operations:
    """A manifold's operations as NumPy functions, each compiled once.

    `projection`, `metric`, `noise` and `constraint` return their value and its derivative in x
    along their last argument.
    """

    def __init__(self, m: Manifold) -> None:
        def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
            jitted = run_once(function)
            return lambda *args: jax.device_get(jitted(*args))

        def with_derivative(operation: Callable[..., Any]) -> Callable[..., Any]:
            return compiled(lambda x, w, dx: jax.jvp(lambda y: operation(y, w), (x,), (dx,)))

        def curve(x: Array, v: Array) -> Any:
            """R(x, s v) and its first two derivatives, at s = 0."""

            def with_velocity(w: Array) -> Any:
                return jax.jvp(lambda u: m.retraction(x, u), (w,), (v,))

            return jax.jvp(with_velocity, (0 * v,), (v,))[1]

        self.dim, self.noise_dim = m.dim, m.noise_dim
        self.projection, self.metric = with_derivative(m.projection), with_derivative(m.metric)
        self.noise = with_derivative(m.noise)
        self.constraint = with_derivative(lambda x, _: m.constraint(x))
        self.christoffel, self.inverse_metric = compiled(m.christoffel), compiled(m.inverse_metric)
        self.drifts = compiled(lambda x: (m.ito_drift(x), m.stratonovich_drift(x)))
        self.distance = compiled(lambda x: m.constraint_error(x) + jnp.where(m.contains(x), 0, 1))
        self.tubular_retraction = compiled(m.tubular_retraction)
        self.retraction, self.curve = compiled(m.retraction), compiled(curve)


def _gap(a: Any, b: Any) -> float:
    return np.max(np.abs(a - b), initial=0) / np.maximum(1, np.max(np.abs(b), initial=0))


def _identities(m: _Operations, x: Any, a: Any, b: Any, w: Any) -> tuple[dict[str, float], Any]:
    """The errors at `x`, for ambient vectors a, b and w, and the next point to try."""

    def project(w: Any) -> Any:
        return m.projection(x, w, w)[0]

    def inner(u: Any, v: Any) -> Any:
        return np.vdot(u, m.metric(x, v, v)[0])

    u = project(a)
    v, dv = m.projection(x, b, u)
    covariant = dv + m.christoffel(x, u, v)
    growth = 2 * inner(v, dv) + np.vdot(v, m.metric(x, v, u)[1])
    torsion = project(m.christoffel(x, u, v) - m.christoffel(x, v, u))

    ambient, noises = np.eye(x.size).reshape(-1, *x.shape), np.eye(m.noise_dim)
    trace = sum(m.christoffel(x, e, project(m.inverse_metric(x, e))) for e in ambient)
    columns = [m.noise(x, e, u)[0] for e in noises]
    correction = sum(m.noise(x, e, column)[1] for e, column in zip(noises, columns, strict=True))
    ito, stratonovich = m.drifts(x)

    bend = m.christoffel(x, u, u)
    velocity, acceleration = m.curve(x, u)
    # The step is short against both the unit length and the radius of curvature.
    length = np.maximum(np.sqrt(abs(inner(u, u))), np.linalg.norm(bend) / np.linalg.norm(u))
    moved = m.retraction(x, 0.5 * u / length)
    return {
        "the point is on the manifold": m.distance(x),
        "the metric is symmetric": _gap(inner(a, b), inner(b, a)),
        "the metric is positive": np.maximum(-inner(u, u), 0),
        "inverse_metric inverts the metric": _gap(m.inverse_metric(x, m.metric(x, w, w)[0]), w),
        "the projection is idempotent": _gap(project(u), u),
        "the projection is metric-compatible": _gap(inner(a, v), inner(u, v)),
        "the projection is tangent to the constraint": _gap(m.constraint(x, u, u)[1], 0),
        "the projection has rank dim": _gap(sum(np.vdot(project(e), e) for e in ambient), m.dim),
        "the connection is tangent": _gap(project(covariant), covariant),
        "the connection is torsion-free": _gap(torsion, 0),
        "the connection is metric-compatible": _gap(2 * inner(v, covariant), growth),
        "the noise has covariance P g^-1": _gap(
            sum(column * np.vdot(column, w) for column in columns), project(m.inverse_metric(x, w))
        ),
        "ito_drift is the sum over the Christoffel function": _gap(ito, -trace / 2),
        "stratonovich_drift matches ito_drift": _gap(stratonovich + correction / 2, ito),
        "the tubular retraction fixes the manifold": _gap(m.tubular_retraction(x, x), x),
        "the retraction lands on the manifold": m.distance(moved),
        "the retraction is of first order": _gap(velocity, u),
        "the retraction is of second order": _gap(acceleration, -bend),
    }, moved
