"""The manifolds that the library's tests share."""

import jax.numpy as jnp
import numpy as np

import rbexp
from rbexp.geometry.compilation import run_once


def random_metric(dim, seed=0):
    random = np.random.default_rng([dim, seed])
    rotation = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    return rotation * random.uniform(1, 3, dim) @ rotation.T


def group(kind, n):
    return kind(n, random_metric(kind(n).dim))


def torus(metric=None):
    return rbexp.LevelSet(
        lambda x: (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 2) ** 2 + x[2] ** 2 - 1, [3, 0, 0], metric
    )


def bumpy_metric(x, v):
    return (1 + 0.2 * x[0] ** 2) * v + 0.3 * x * (x @ v)


def solvable_basis():
    """A non-unimodular algebra, in a basis that is not orthonormal."""
    return np.array(
        [
            [[1, 0, 0], [0, 0.5, 0], [0, 0, 0]],
            [[0, 0, 1], [0, 0, 1], [0, 0, 0]],
            [[0, 0, 0], [0, 0, 2], [0, 0, 0]],
        ]
    )


# Each kind at the size of the paper, or one like it, and at another.
SIZES = {
    "sphere": (rbexp.Sphere(9, radius=3), rbexp.Sphere(2, radius=0.8)),
    "so": (group(rbexp.SO, 3), group(rbexp.SO, 4)),
    "se": (group(rbexp.SE, 3), group(rbexp.SE, 2)),
    "sl": (group(rbexp.SL, 3), group(rbexp.SL, 2)),
    "gl": (group(rbexp.GL, 2), group(rbexp.GL, 3)),
    "aff": (group(rbexp.Aff, 3), group(rbexp.Aff, 1)),
    "spd": (rbexp.SPD(3), rbexp.SPD(2)),
    "stiefel": (rbexp.Stiefel(5, 3), rbexp.Stiefel(3, 2, alpha=(1.3, 0.9))),
    "grassmann": (rbexp.Grassmann(5, 3), rbexp.Grassmann(4, 2)),
    "hyperbolic": (rbexp.Hyperbolic(3), rbexp.Hyperbolic(2)),
}
INTEGRATORS = ["ito", "stratonovich", "geodesic", "geodesic_walk", "retractive", "weak2"]


def some_point(manifold, seed=0):
    """A point away from the origin, whose symmetries could hide a fault."""
    move = run_once(lambda x: manifold.retraction(x, 0.5 * unit_tangent(manifold, x, seed)))
    return np.asarray(move(np.asarray(manifold.origin, float)))


def unit_tangent(manifold, x, seed=1):
    v = manifold.projection(x, jnp.asarray(np.random.default_rng(seed).normal(size=manifold.shape)))
    return v / jnp.sqrt(manifold.inner_product(x, v, v))


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]
