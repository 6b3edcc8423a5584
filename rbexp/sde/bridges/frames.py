"""Bases of the tangent space, and the view of a manifold of matrices from its identity."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.attributes import is_built_in
from rbexp.geometry.manifold import Manifold, derivative
from rbexp.geometry.matrix_group import MatrixGroup
from rbexp.geometry.products import _Composite
from rbexp.geometry.small import cholesky, inverse_cholesky, sym
from rbexp.geometry.spd import SPD


def _has_identity(manifold: Manifold) -> bool:
    """A subclass may have changed the metric, and with it the isometries."""
    return isinstance(manifold, MatrixGroup | SPD) and is_built_in(manifold)


def center(manifold: Manifold, x: Array) -> Any:
    """The identity, at which formulas are short, where there is one; and else `x` itself."""
    if isinstance(manifold, _Composite):
        return manifold._joined(center, x)
    return np.eye(len(x)) if _has_identity(manifold) else x


def seen_from(manifold: Manifold, x: Array, w: Array) -> Array:
    """The point or vector `w` under a linear isometry that takes `x` to its `center`."""
    if isinstance(manifold, _Composite):
        return manifold._joined(seen_from, x, w)
    if not _has_identity(manifold):
        return w
    if isinstance(manifold, MatrixGroup):
        return manifold._divide(x, w)
    whiten = inverse_cholesky(x)
    return sym(whiten @ w @ whiten.T)


def tangent_basis(manifold: Manifold, x: Array) -> Array:
    """An orthonormal basis of the tangent space, along the first axis."""
    frame = _frame(manifold, x)
    if manifold.noise_dim == manifold.dim:
        return frame

    # The frame's Gram matrix is a projection, which has no units, so its pivots can be compared.
    def take_longest(rest: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.diagonal(rest)
        row = (jnp.arange(len(rest)) == lengths.argmax()).astype(rest.dtype)
        unit = row @ rest * lax.rsqrt(row @ lengths)
        return rest - jnp.outer(unit, unit), unit

    _, mixtures = lax.scan(take_longest, _gram(manifold, x, frame), length=manifold.dim)
    return jnp.tensordot(mixtures, frame, 1)


def log_jacobian(chart: Callable[..., Array], manifold: Manifold, x: Array, y: Array) -> Array:
    """The logarithm of the factor by which y -> chart(manifold, x, y) changes Riemannian volumes.

    The chart gives a tangent vector at `x`, and treats the factors of a product one by one.
    """
    if isinstance(manifold, _Composite):
        return manifold._scalars(partial(log_jacobian, chart), x, y).sum()
    x, y = center(manifold, x), seen_from(manifold, x, y)
    frame = _frame(manifold, y)
    gram = _gram(manifold, x, jax.vmap(partial(derivative, partial(chart, manifold, x), y))(frame))
    if manifold.noise_dim > manifold.dim:
        gram = gram + np.eye(len(gram)) - _gram(manifold, y, frame)
    # Where the chart folds, rounding may leave no Cholesky factor, and the volume is 0.
    return jnp.fmax(jnp.log(jnp.diagonal(cholesky(gram))).sum(), -jnp.inf)


def _frame(manifold: Manifold, x: Array) -> Array:
    """The columns of Brownian motion's noise: an orthonormal basis, or the projection of one."""
    return jax.vmap(partial(manifold.noise, x))(jnp.eye(manifold.noise_dim))


def _gram(manifold: Manifold, x: Array, vectors: Array) -> Array:
    lowered = jax.vmap(partial(manifold.metric, x))(vectors)
    return vectors.reshape(len(vectors), -1) @ lowered.reshape(len(vectors), -1).T
