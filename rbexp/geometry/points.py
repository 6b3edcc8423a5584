"""The check that the user's points lie on a manifold, or so near that they can be moved there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.engine.precision import is_double, precision
from rbexp.geometry import arguments
from rbexp.geometry.attributes import is_built_in
from rbexp.geometry.compilation import run_each
from rbexp.geometry.iteration import without_closure

# Constraint errors of a point that was worked out in float64, in float32, or rounded to 4 decimals.
_EXACT, _FLOAT32, ROUNDED = 1e-14, 1e-6, 1e-3
# The most numbers that the matrices of one batch of points may take.
_BATCH = 2**24

Manifold = Any  # That class checks a new origin with this module, so it cannot be imported here.
Label = Callable[[Any], str]


def checked_points(manifold: Manifold, name: str, x: Any, count: int | None = None) -> Any:
    """`x` as one point, or as `count` of them, with rounding errors removed.

    A warning says how far points moved, if that is more than the rounding of float32.
    """
    is_single = getattr(x, "dtype", None) == np.float32
    x = arguments.real_array(name, x)
    shapes = [manifold.shape] if count is None else [manifold.shape, (count, *manifold.shape)]
    if x.shape not in shapes:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {x.shape}")
    if arguments.is_traced(x) or has_traced_parameters(manifold):
        return x
    points = x.reshape(-1, *manifold.shape)

    def label(index: Any) -> str:
        return name if x.shape == manifold.shape else f"{name}[{index}]"

    moved, is_notable = manifold._settled(points, label, is_single)
    if is_notable:
        arguments.warn(
            f"{name} was moved to the nearest point of {manifold!r}, by up to "
            f"{np.abs(moved - points).max():.2g} in an entry"
        )
    return moved.reshape(x.shape)


def settled(
    manifold: Manifold, points: np.ndarray, label: Label, is_single: bool
) -> tuple[np.ndarray, bool]:
    """The points on the manifold, and whether any moved notably; raises for one that is far off."""
    _check_conditioning(manifold, points, label, is_single)
    with precision(), jax.core.eval_context():
        return _moved(manifold, points, _checked_errors(manifold, points, label), label)


def has_traced_parameters(manifold: Manifold) -> bool:
    """Whether `manifold` was built from values that `jit`, `vmap` or `grad` is tracing."""
    return any(map(_holds_traced, manifold._parts))


def _holds_traced(manifold: Manifold) -> bool:
    held = list(vars(manifold).values())
    if is_built_in(manifold) and not any(map(callable, held)):
        return arguments.is_traced(held)

    def look(x: Any) -> Any:
        return manifold.constraint(x), manifold.metric(x, x)

    point = jax.ShapeDtypeStruct(manifold.shape, jnp.result_type(float))
    with precision(is_double()):
        return arguments.is_traced(manifold.origin) or bool(without_closure(look, point)[1])


def _check_conditioning(
    manifold: Manifold, points: np.ndarray, label: Label, is_single: bool
) -> None:
    """Raise for a matrix whose smallest eigenvalue or singular value is its entries' rounding."""
    ratios = manifold._conditioning(points)
    if ratios is None:
        return
    # A matrix in float64 was computed in it, with several roundings in each entry.
    rounding = np.finfo(np.float32).eps / 2 if is_single else 4 * np.finfo(float).eps
    if ratios.min() <= points.shape[-1] ** 0.5 * rounding:
        raise ValueError(
            f"{label(ratios.argmin())} is singular to the precision of "
            f"{'float32' if is_single else 'float64'}, so it is not in {manifold!r}: with its rows "
            f"and columns scaled alike, its smallest singular value is {ratios.min():.2g} of the "
            "largest. Drop the redundant rows and columns, or add to the diagonal"
        )


def _checked_errors(manifold: Manifold, points: np.ndarray, label: Label) -> np.ndarray:
    """The constraint errors; raises unless each point is inside, near, and regular."""
    is_derived = not manifold.overrides("projection") and not manifold.overrides("inverse_metric")
    has_metric = is_derived and manifold.overrides("metric")
    count, size = manifold._n_constraints if is_derived else 0, points[0].size
    stretch = np.random.default_rng(0).uniform(0.5, 1, manifold.shape)

    @run_each
    def survey(x: Any) -> Any:
        slopes = jax.jvp(manifold.jacobian, (x,), (stretch * x,)) if count else ()
        metric = manifold.matrix_of(manifold.metric, x) if has_metric else ()
        return manifold.constraint_error(x), manifold.contains(x), slopes, metric

    found, batch = [], max(_BATCH // (size * (1 + 2 * count + size * has_metric)), 1)
    for first in range(0, len(points), batch):
        errors, inside, slopes, metrics = jax.device_get(survey(points[first : first + batch]))

        def name(index: Any, first: int = first) -> str:
            return label(first + index)

        if not inside.all():
            raise ValueError(
                f"{name(inside.argmin())} is outside {manifold!r}: a determinant, an eigenvalue "
                "or a height that must be positive is not"
            )
        if count:
            _check_rank(slopes[0] * manifold._units, slopes[1] * manifold._units, errors, name)
        if not (errors <= ROUNDED).all():
            raise ValueError(
                f"{name(errors.argmax())} is off the manifold {manifold!r}: the constraint error "
                f"is {errors.max():.3g}. Only a point within {ROUNDED:g}, as rounding to four "
                "digits leaves it, is moved to the nearest point"
            )
        if has_metric and not arguments.is_positive_definite(metrics):
            for index, metric in enumerate(metrics):
                where = f"metric at {name(index)}"
                arguments.positive_definite(where, arguments.real_array(where, metric))
        found.append(errors)
    return np.concatenate(found)


def _check_rank(jacobians: Any, changes: Any, errors: np.ndarray, label: Label) -> None:
    """Raise unless the gradients are independent; `changes` are theirs as the point stretches."""
    rows = np.nan_to_num(jacobians, posinf=0, neginf=0)
    lengths = np.abs(rows).max(-1, keepdims=True)
    # Equations have any scale. A gradient is zero if the rounding of the point can make it so.
    is_real = lengths > 1e-13 * np.abs(np.nan_to_num(changes)).max(-1, keepdims=True)
    ranks = np.linalg.matrix_rank(rows / np.where(is_real, lengths, np.inf), rtol=1e-7)
    count = rows.shape[1]
    ranks[errors > ROUNDED] = count  # A point that is far off is refused for that.
    if ranks.min() < count:
        raise ValueError(
            f"constraint has rank {ranks.min()} at {label(ranks.argmin())}, but {count} "
            "equations; give each independent equation once (of a symmetric matrix, the upper "
            "triangle), and start at a point where it is smooth and regular"
        )


def _moved(
    manifold: Manifold, points: np.ndarray, errors: np.ndarray, label: Label
) -> tuple[np.ndarray, bool]:
    """The points on the manifold, and whether any was further off than float32 explains."""
    moved, rough = points.copy(), errors > _FLOAT32

    def largest(a: np.ndarray) -> np.ndarray:
        return np.abs(a).reshape(len(a), -1).max(1)

    if (fine := (errors > _EXACT) & ~rough).any():
        moved[fine] = run_each(lambda x: manifold.tubular_retraction(x, x))(points[fine])
        # A retraction may fail, or go a long way, as rescaling does for an ill-conditioned SL.
        reach = ROUNDED * largest(points) if manifold._relative_constraint else np.inf
        rough |= ~(largest(moved - points) <= reach)
    if rough.any():
        nearest = manifold._nearest_points(points[rough])
        nearest[~np.asarray(run_each(lambda x: jnp.asarray(manifold.contains(x)))(nearest))] = (
            np.nan
        )
        moved[rough] = nearest
    if not (found := np.isfinite(largest(moved))).all():
        raise ValueError(
            f"{label(found.argmin())} is off the manifold {manifold!r}, and no nearest point "
            "was found; give it with more digits"
        )
    return moved, bool(rough.any())
