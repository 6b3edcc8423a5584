"""Eigenvalues and singular values in order, on both engines, with finite derivatives at ties."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbexp.engine.eigen import symmetric_eigen
from rbexp.geometry.lengths import root
from rbexp.geometry.singular import orthogonalised, sorting
from rbexp.geometry.small import sym


@jax.custom_jvp
def _following(a: Array, values: Array, vectors: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the symmetric `a`, as given, with their derivatives."""
    return values, vectors


@_following.defjvp
def _perturbed(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Vectors of equal eigenvalues have no derivative, and do not turn into each other here."""
    values, vectors = _following(*primals)
    change, gaps = vectors.T @ tangents[0] @ vectors, values - values[:, None]
    sizes = jnp.abs(values) + jnp.abs(values)[:, None]
    is_apart = jnp.abs(gaps) > 8 * jnp.finfo(gaps.dtype).eps * sizes
    turn = change * (is_apart / jnp.where(is_apart, gaps, 1))
    return (values, vectors), (change.diagonal(), vectors @ turn)


def _ascending(a: Array, values: Array, vectors: Array) -> Array:
    return _following(a, values, vectors)[0] @ sorting(values)


def eigvalsh(a: Array) -> Array:
    """The eigenvalues of the symmetric part of `a`, the least first."""
    return _ascending(sym(a), *symmetric_eigen(lax.stop_gradient(sym(a))))


def svdvals(a: Array) -> Array:
    """The singular values, the largest first."""
    a = a.T if len(a) < a.shape[1] else a
    _, values, vectors = orthogonalised(a)
    return root(_ascending(a.T @ a, values * values, vectors))[::-1]
