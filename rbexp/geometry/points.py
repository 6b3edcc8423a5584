"""The check that the user's points lie on a manifold."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.compilation import run_once
from rbexp.geometry.iteration import without_closure
from rbexp.geometry.manifold import Manifold

# Loose enough for a point that was worked out in float32.
TOLERANCE = 1e-6


def checked_points(manifold: Manifold, name: str, x: Any, count: int | None = None) -> Any:
    """`x` as one point, or as `count` of them, with rounding errors retracted away."""
    x = arguments.real_array(name, x)
    shapes = [manifold.shape] if count is None else [manifold.shape, (count, *manifold.shape)]
    if x.shape not in shapes:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {x.shape}")
    # The manifold's own parameters may be traced, or the call may stand under `jit`.
    if arguments.is_traced((x, _trial(manifold))):
        return x
    points = x.reshape(-1, *manifold.shape)

    def label(index: Any) -> str:
        return name if x.shape == manifold.shape else f"{name}[{index}]"

    with precision():
        errors, inside = jax.device_get(
            run_once(jax.vmap(lambda y: (manifold.constraint_error(y), manifold.contains(y))))(
                points
            )
        )
        if not inside.all():
            raise ValueError(
                f"{label(inside.argmin())} is outside {manifold!r}: a determinant, an eigenvalue "
                "or a height that must be positive is not"
            )
        if not (errors <= TOLERANCE).all():
            raise ValueError(
                f"{label(errors.argmax())} is off the manifold {manifold!r}: the constraint error "
                f"is {errors.max():.3g}, and at most {TOLERANCE:g} is allowed"
            )
        if not manifold.overrides("projection") and not manifold.overrides("inverse_metric"):
            _check_regular(manifold, points, label)
        if errors.max() <= 1e-14:
            return x
        retracted = run_once(jax.vmap(lambda y: manifold.tubular_retraction(y, y)))(points)
    keep = (errors <= 1e-14).reshape(-1, *[1] * len(manifold.shape))
    return np.where(keep, points, retracted).reshape(x.shape)


def _trial(manifold: Manifold) -> Any:
    """Values that are traced if anything that the manifold's checks compute would be."""

    def look(x: Any) -> Any:
        return manifold.constraint(x), manifold.metric(x, x)

    found = without_closure(look, jax.ShapeDtypeStruct(manifold.shape, jnp.result_type(float)))[1]
    return found, jnp.zeros(()) + 0


def _check_regular(manifold: Manifold, points: np.ndarray, label: Callable[[int], str]) -> None:
    """Raise unless the constraint has full rank, and the metric is one, at every point."""
    has_metric = manifold.overrides("metric")

    def matrices(x: Any) -> Any:
        return manifold.jacobian(x), manifold.matrix_of(manifold.metric, x) if has_metric else 0

    jacobians, metrics = jax.device_get(run_once(jax.vmap(matrices))(points))
    count = jacobians.shape[1]
    if count:
        ranks = np.linalg.matrix_rank(np.nan_to_num(jacobians, posinf=0, neginf=0), rtol=1e-7)
        if ranks.min() < count:
            raise ValueError(
                f"constraint has rank {ranks.min()} at {label(ranks.argmin())}, but {count} "
                "equations; give each independent equation once (of a symmetric matrix, the upper "
                "triangle), and start at a point where it is smooth and regular"
            )
    if has_metric:
        for index, metric in enumerate(metrics):
            where = f"metric at {label(index)}"
            arguments.positive_definite(where, arguments.real_array(where, metric))
