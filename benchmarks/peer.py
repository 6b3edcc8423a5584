"""The authors' library jax-rb, timed beside ours where it is importable."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp

import rbexp

AVAILABLE = find_spec("jax_rb") is not None

_MOVES = {
    "ito": "rbrownian_ito_move",
    "stratonovich": "rbrownian_stratonovich_move",
    "geodesic": "geodesic_move",
    "geodesic_walk": "geodesic_move_normalized",
}


def step(m: Any, integrator: str) -> tuple[Callable, int]:
    """jax-rb's move on the manifold `m` of rbexp, and the number of normals that it takes."""
    from jax_rb import manifolds
    from jax_rb.simulation import global_manifold_integrator, matrix_group_integrator

    if isinstance(m, rbexp.MatrixGroup):
        name = {"Aff": "Affine", "GL": "GLp"}.get(type(m).__name__, type(m).__name__)
        theirs = getattr(manifolds, f"{name}LeftInvariant")(m.n, jnp.asarray(m.gram))
        return partial(getattr(matrix_group_integrator, _MOVES[integrator]), theirs), m.origin.size
    if isinstance(m, rbexp.Sphere):
        theirs = manifolds.Sphere(m.dim + 1, m.radius)
    elif isinstance(m, rbexp.SPD):
        theirs = manifolds.PositiveDefiniteManifold(m.n)
    elif isinstance(m, rbexp.Grassmann):
        theirs = manifolds.Grassmann(m.shape)
    else:
        theirs = manifolds.RealStiefelAlpha(m.shape, jnp.asarray(m.alpha))
    return partial(getattr(global_manifold_integrator, _MOVES[integrator]), theirs), m.origin.size


def published(move: Callable, start: Any, noise_dim: int, n_path: int, n_div: int) -> Callable:
    """A function (key, h) -> results, through jax-rb's own driver, with no running cost."""
    from jax_rb.simulation.simulator import simulate

    def run(key: jax.Array, h: float) -> Any:
        parameters = [key, h * n_div, n_path, n_div, 0.5, noise_dim]
        return simulate(jnp.asarray(start), move, None, lambda x: x.ravel()[0], parameters)

    return run
