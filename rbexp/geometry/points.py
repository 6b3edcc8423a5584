"""The check that the user's points lie on a manifold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.geometry import arguments
from rbexp.geometry.manifold import Manifold

# Loose enough for a point that was worked out in float32.
TOLERANCE = 1e-6


def checked_points(manifold: Manifold, name: str, x: Any, count: int | None = None) -> Any:
    """`x` as one point, or as `count` of them, with rounding errors retracted away."""
    x = arguments.real_array(name, x)
    shapes = [manifold.shape] if count is None else [manifold.shape, (count, *manifold.shape)]
    if x.shape not in shapes:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {x.shape}")
    if arguments.is_traced((x, jnp.zeros(()) + 0)):
        return x
    with jax.enable_x64(True):
        points = jnp.asarray(x.reshape(-1, *manifold.shape))
        errors = np.asarray(jax.vmap(manifold.constraint_error)(points))
        inside = np.asarray(jax.vmap(manifold.contains)(points))

        def label(index: Any) -> str:
            return name if x.shape == manifold.shape else f"{name}[{index}]"

        if not inside.all():
            raise ValueError(
                f"{label(inside.argmin())} is outside {manifold!r}: a determinant, an eigenvalue or "
                "a height that must be positive is not"
            )
        if not (errors <= TOLERANCE).all():
            worst = errors.argmax()
            raise ValueError(
                f"{label(worst)} is off {manifold!r}: the constraint error is {errors[worst]:.3g}, "
                f"and at most {TOLERANCE:g} is allowed"
            )
        if hasattr(manifold, "check_regular"):
            manifold.check_regular(label(0), points[0])
        if errors.max() <= 1e-14:
            return x
        retracted = np.asarray(jax.vmap(manifold.tubular_retraction)(points, points))
    keep = (errors <= 1e-14).reshape(-1, *[1] * len(manifold.shape))
    return np.where(keep, points, retracted).reshape(x.shape)
