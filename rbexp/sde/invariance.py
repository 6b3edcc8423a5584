"""The invariance test: does an SDE stay on its manifold?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.compilation import run_once
from rbexp.geometry.points import checked_points
from rbexp.sde.processes import Process, StratonovichSDE

# Loose enough for coefficients that hold float32 constants.
_TOLERANCE = 1e-6
_PROBES = 5


def check_invariance(process: Process, x0: Any = None, t_final: float = 1.0) -> None:
    """Raise ValueError unless drift and noise form a second-order operator on the manifold.

    That is so when the noise is tangent, and the Ito drift plus sum_j Gamma(sigma_j, sigma_j) / 2
    is too. It is tested at `x0`, and at a few random points near it at times up to `t_final`.
    """
    manifold = process.manifold
    x = checked_points(manifold, "x0", manifold.origin if x0 is None else x0)
    random = np.random.default_rng(0)
    with precision():
        probe = run_once(lambda *args: _probe(process, *args))
        for t in np.linspace(0, arguments.positive_number("t_final", t_final), _PROBES):
            dw, direction = random.normal(size=process.noise_dim), random.normal(size=x.shape)
            errors, missing, moved = jax.device_get(probe(x, t, dw, direction))
            if t == 0 and not np.isfinite(list(errors.values())).all():
                raise ValueError("drift or noise is not finite at x0 and t = 0")
            _explain(process, errors, missing, f"at t = {t:g} and x = {_show(x)}")
            x = moved if np.isfinite(moved).all() else x


def _show(array: np.ndarray) -> str:
    return " ".join(
        np.array2string(array + 0, precision=4, suppress_small=True, threshold=30).split()
    )


def _probe(process: Process, x: Array, t: Array, dw: Array, direction: Array) -> tuple:
    manifold = process.manifold

    def size(a: Array) -> Array:
        return jnp.abs(a).max()

    noise, drift = process.noise(x, t, dw), process.covariant_drift(x, t)
    columns = jax.vmap(lambda e: process.noise(x, t, e))(jnp.eye(process.noise_dim))
    missing = manifold.projection(x, drift) - drift
    # Where a coefficient vanishes, its rounding errors are measured against the point.
    floor = 1e-6 * size(x) + 1e-30
    noise_size = size(columns) + floor
    errors = {
        "linear": size(noise - jnp.tensordot(dw, columns, 1)) / noise_size,
        "noise": size(noise - manifold.projection(x, noise)) / noise_size,
        "drift": size(missing) / (size(process.ito_drift(x, t)) + size(drift) + floor),
    }
    v = manifold.projection(x, direction)
    moved = manifold.retraction(x, 0.3 * v / jnp.sqrt(manifold.inner_product(x, v, v)))
    return errors, missing, jnp.where(manifold.contains(moved), moved, jnp.nan)


def _explain(process: Process, errors: dict[str, float], missing: np.ndarray, where: str) -> None:
    leaves = f"the SDE leaves {process.manifold!r}"
    if errors["linear"] > _TOLERANCE:
        raise ValueError(f"noise(x, t, dw) must be linear in dw, and is not {where}")
    if errors["noise"] > _TOLERANCE:
        raise ValueError(
            f"{leaves}: noise is not tangent {where} (relative error {errors['noise']:.3g}). "
            "Pass it through manifold.projection(x, ...)"
        )
    if errors["drift"] > _TOLERANCE:
        if isinstance(process, StratonovichSDE):
            advice = "A Stratonovich drift must be tangent: pass it through manifold.projection"
        else:
            advice = (
                "An Ito drift needs the normal part of -sum_j Gamma(sigma_j, sigma_j) / 2, which "
                "offsets the curvature; or give a tangent drift to StratonovichSDE"
            )
        raise ValueError(f"{leaves}: drift is missing {_show(missing)} {where}. {advice}")
