"""Test a manifold against the identities that its operations must meet."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.compilation import run_once
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.shooting import Geodesics


def check_manifold(
    manifold: Manifold, *, n_points: int = 3, seed: int = 0, tolerance: float = 1e-8
) -> dict[str, float]:
    """The relative error of each identity, at the origin and at random points reached from it.

    Raises ValueError, naming the broken identities and their errors, if any is above `tolerance`.
    """
    n_points = arguments.whole_number("n_points", n_points)
    manifold.check_complete()
    _mention_own_log(manifold)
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


def _mention_own_log(manifold: Manifold) -> None:
    """A subclass's `log` may mean anything, so it is not called. One of two points is suspect."""
    own = getattr(manifold, "log", None)
    if not (manifold.overrides("log") and inspect.ismethod(own)) or manifold.overrides(
        "closed_log"
    ):
        return
    if sum(p.default is p.empty for p in inspect.signature(own).parameters.values()) == 2:
        arguments.warn(
            f"{manifold!r} has a `log` of its own, which is neither checked nor used. If it is the "
            "Riemannian logarithm, name it `closed_log`"
        )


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

        def round_trip(x: Array, v: Array) -> Any:
            """The log and the squared distance of the geodesic's end, and what the latter is."""
            y = x + Geodesics(m, x).way(v)
            return Manifold.log(m, x, y), Manifold.distance(m, x, y) ** 2, m.inner_product(x, v, v)

        # Shooting follows from the connection, which is checked, and takes seconds to compile.
        self.round_trip = compiled(round_trip) if m.has_closed_log else None
        self.dim, self.noise_dim = m.dim, m.noise_dim
        self.projection, self.metric = with_derivative(m.projection), with_derivative(m.metric)
        self.noise = with_derivative(m.noise)
        self.constraint = with_derivative(lambda x, _: m.constraint(x))
        self.christoffel, self.inverse_metric = compiled(m.christoffel), compiled(m.inverse_metric)
        self.drifts = compiled(lambda x: (m.ito_drift(x), m.stratonovich_drift(x)))
        self._membership = compiled(lambda x: (m.constraint_error(x), jnp.asarray(m.contains(x))))
        self.tubular_retraction = compiled(m.tubular_retraction)
        self.natural_length = compiled(lambda x, v: m._length(x, v) * m._natural_factor(x, v))
        self.relative_constraint = m._relative_constraint
        self.retraction, self.curve = compiled(m.retraction), compiled(curve)

    def contains(self, x: Any) -> bool:
        return self._membership(x)[1]

    def distance(self, x: Any) -> float:
        """The constraint error, and 1 more for a point that breaks an inequality."""
        error, is_inside = self._membership(x)
        return error + (not is_inside)


def _gap(a: Any, b: Any, unit: Any = 1.0) -> float:
    """The largest difference, relative to the largest value or to `unit` if that is more."""
    a, b = np.broadcast_arrays(a / unit, b / unit)
    return np.abs(a - b).max(initial=0) / np.maximum(np.abs(a), np.abs(b)).max(initial=1)


def _basis(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    size = math.prod(shape)
    return (np.eye(1, size, k).reshape(shape) for k in range(size))


def _units(m: _Operations, x: Any, direction: Any) -> tuple[Any, Any]:
    """A natural length at `x` in the metric, and what it amounts to in each coordinate.

    On a product each factor has a length of its own, so that a large one cannot hide a small one.
    """
    variances = [np.vdot(e, m.inverse_metric(x, e)) for e in _basis(x.shape)]
    spread = np.sqrt(np.abs(variances)).reshape(x.shape)
    spread = np.where(spread > 0, spread, spread.max())
    u = m.projection(x, direction * spread, direction)[0]
    length = m.natural_length(x, u)
    return length * spread, length


def _log_identities(m: _Operations, x: Any, v: Any, unit: Any) -> dict[str, float]:
    if m.round_trip is None:
        return {}
    log, found, square = m.round_trip(x, v)
    # The end of the geodesic is rounded, which counts where the coordinates are large.
    rounding = 16 * np.finfo(float).eps * np.abs(x / unit).max()
    return {
        "log inverts the geodesic": np.maximum(_gap(log, v, unit) - rounding, 0),
        "distance is the length of the geodesic": np.maximum(
            _gap(found, square, square) - 4 * rounding, 0
        ),
    }


def _identities(m: _Operations, x: Any, a: Any, b: Any, w: Any) -> tuple[dict[str, float], Any]:
    """The errors at `x`, for standard normal a, b and w, and the next point to try.

    Vectors are measured in `unit`, and times and inner products in the square of `length`.
    """
    unit, length = _units(m, x, a)
    a, b, w, covector, time = a * unit, b * unit, w * unit, w / unit, length**2

    def project(w: Any) -> Any:
        return m.projection(x, w, w)[0]

    def inner(u: Any, v: Any) -> Any:
        return np.vdot(u, m.metric(x, v, v)[0] / time)

    u = project(a)
    v, dv = m.projection(x, b, u)
    covariant = dv + m.christoffel(x, u, v)
    growth = 2 * inner(v, dv) + np.vdot(v, m.metric(x, v, u)[1] / time)
    torsion = project(m.christoffel(x, u, v) - m.christoffel(x, v, u))
    leak, *slopes = (np.abs(m.constraint(x, y, y)[1]) for y in (u, a, b, w))
    slope = 1 if m.relative_constraint else np.where(sum(slopes) > 0, sum(slopes), 1)

    trace, rank, covariance, correction = 0, 0, 0, 0
    for e in _basis(x.shape):
        trace = trace + m.christoffel(x, e, project(m.inverse_metric(x, e)))
        rank = rank + np.vdot(project(e), e)
    for e in _basis((m.noise_dim,)):
        column = m.noise(x, e, u)[0]
        covariance = covariance + column * np.vdot(column, covector)
        correction = correction + m.noise(x, e, column)[1]
    ito, stratonovich = m.drifts(x)

    velocity, acceleration = m.curve(x, u)
    # The curvature at `x` may understate that nearby, so a step that fails is tried shorter.
    for share in 0.5 / 4.0 ** np.arange(30):
        step = share * u / np.sqrt(abs(inner(u, u)))
        moved = m.retraction(x, step)
        if np.isfinite(moved).all() and m.contains(moved):
            break
    return {
        "the point is on the manifold": m.distance(x),
        "the metric is symmetric": _gap(inner(a, b), inner(b, a)),
        "the metric is positive": np.maximum(-inner(u, u), 0),
        "inverse_metric inverts the metric": _gap(
            m.inverse_metric(x, m.metric(x, w, w)[0]), w, unit
        ),
        "the projection is idempotent": _gap(project(u), u, unit),
        "the projection is metric-compatible": _gap(inner(a, v), inner(u, v)),
        "the projection is tangent to the constraint": _gap(leak, 0, slope),
        "the projection has rank dim": _gap(rank, m.dim),
        "the connection is tangent": _gap(project(covariant), covariant, unit),
        "the connection is torsion-free": _gap(torsion, 0, unit),
        "the connection is metric-compatible": _gap(2 * inner(v, covariant), growth),
        "the noise has covariance P g^-1": _gap(
            covariance, project(m.inverse_metric(x, covector)), unit / time
        ),
        "ito_drift is the sum over the Christoffel function": _gap(ito, -trace / 2, unit / time),
        "stratonovich_drift matches ito_drift": _gap(
            stratonovich + correction / 2, ito, unit / time
        ),
        "the tubular retraction fixes the manifold": _gap(m.tubular_retraction(x, x), x, unit),
        "the retraction lands on the manifold": m.distance(moved),
        "the retraction is of first order": _gap(velocity, u, unit),
        "the retraction is of second order": _gap(acceleration, -m.christoffel(x, u, u), unit),
        **_log_identities(m, x, step, unit),
    }, moved
