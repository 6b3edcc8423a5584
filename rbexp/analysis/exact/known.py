"""The one table of the manifolds and processes that have exact references.

A subclass may have changed the metric or the drift, so only the library's own classes count.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import rbexp
from rbexp.analysis.exact.functions import Function
from rbexp.reference import spaces
from rbexp.reference.spaces import Space

MAX_BASIS_ENTRIES = 2e7
"""The moments of a group are worked out from its dense basis. This allows for GL(64)."""


def _group(manifold: Any, x0: np.ndarray) -> Space | None:
    if manifold.dim * x0.size > MAX_BASIS_ENTRIES:
        return None
    return spaces.group(x0, np.asarray(manifold.basis), np.asarray(manifold.gram))


def _hypersurface(manifold: Any, x0: np.ndarray) -> Space | None:
    is_round = manifold.power == 2 and np.ptp(manifold.weights) == 0
    return spaces.Sphere(x0, float(np.linalg.norm(x0))) if is_round else None


def _level_set(manifold: Any, x0: np.ndarray) -> Space | None:
    """A sphere, if the metric is the embedded one and the constraint is `a * sum(x**2) + b`."""
    if manifold.metric_function is not None or x0.ndim != 1 or len(x0) < 2:
        return None
    polynomial = Function.of_point(manifold.constraint_function, x0.shape).term().polynomial or {}
    terms = {key: coefficient for key, coefficient in polynomial.items() if key and coefficient}
    is_round = set(terms) == {(i, i) for i in range(len(x0))} and len(set(terms.values())) == 1
    return spaces.Sphere(x0, float(np.linalg.norm(x0))) if is_round else None


def _product(x0: np.ndarray, factors: list[Space | None]) -> Space | None:
    """A function of a plane must not depend on its basis, which a product's space does not test."""
    known = [own for own in factors if own and not isinstance(own, spaces.Grassmann)]
    return spaces.Product(x0, known) if len(known) == len(factors) else None


def _power(manifold: Any, x0: np.ndarray) -> Space | None:
    distinct, which = np.unique(x0, axis=0, return_inverse=True)
    each = [space(manifold.manifold, start) for start in distinct]
    return _product(x0, [each[k] for k in which.ravel()])


SPACES: dict[type, Callable[[Any, np.ndarray], Space | None]] = {
    **dict.fromkeys((rbexp.MatrixGroup, rbexp.SO, rbexp.SE, rbexp.SL, rbexp.GL, rbexp.Aff), _group),
    rbexp.Sphere: lambda manifold, x0: spaces.Sphere(x0, float(manifold.radius)),
    rbexp.Stiefel: lambda manifold, x0: spaces.Stiefel(x0, manifold.alpha),
    rbexp.Grassmann: lambda _, x0: spaces.Grassmann(x0),
    rbexp.SPD: lambda _, x0: spaces.SPD(x0),
    rbexp.Hyperbolic: lambda _, x0: spaces.Hyperbolic(x0),
    rbexp.Hypersurface: _hypersurface,
    rbexp.LevelSet: _level_set,
    rbexp.Euclidean: lambda _, x0: spaces.Euclidean(x0),
    rbexp.Product: lambda m, x0: _product(x0, list(map(space, m.factors, m.split(x0)))),
    rbexp.Power: _power,
}
EQUATIONS: dict[type, Callable[[Any], tuple[Any, Any]]] = {
    rbexp.LevelSet: lambda m: (m.constraint_function, m.metric_function),
    rbexp.Hypersurface: lambda m: (lambda x: (m.weights * x**m.power).sum() - 1, None),
}
LOG_DENSITIES: dict[type, Callable[[Any], Any]] = {
    rbexp.BrownianMotion: lambda process: None,
    rbexp.Langevin: lambda process: process.log_density,
}


def space(manifold: Any, x0: np.ndarray) -> Space | None:
    """What is known about Brownian motion on the manifold from `x0`."""
    describe = SPACES.get(type(manifold))
    return describe(manifold, x0) if describe else None


def surface(manifold: Any) -> tuple[Function, Function] | None:
    """The constraint and the matrix of the metric, if the manifold is a surface in R^3."""
    if type(manifold) not in EQUATIONS or (tuple(manifold.shape), manifold.dim) != ((3,), 2):
        return None
    constraint, operator = EQUATIONS[type(manifold)](manifold)

    def matrix(x: Any) -> Any:
        return jnp.stack([operator(x, v) for v in jnp.eye(3)]) if operator else np.eye(3)

    return Function.of_point(constraint, (3,)), Function.of_point(matrix, (3,))


def picture(space: Space | None) -> str:
    """How a page can draw the paths: on a "sphere" in R^3, as a moving "frame", or not at all."""
    if isinstance(space, spaces.Sphere) and space.dim == 2:
        return "sphere"
    is_se3 = (
        isinstance(space, spaces.Group)
        and space.frame.shape == (6, 4, 4)
        and space.turns_in_three_dimensions
    )
    return "frame" if is_se3 else ""
