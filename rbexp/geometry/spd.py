"""Symmetric positive definite matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.eigen import symmetric_eigen
from rbexp.geometry import arguments, lengths
from rbexp.geometry.attributes import Size
from rbexp.geometry.fields import Count, Outline
from rbexp.geometry.linear_maps import from_entries, linear_map
from rbexp.geometry.logarithms import positive_log
from rbexp.geometry.manifold import Homogeneous
from rbexp.geometry.matrix_functions import CLOSED_FORM, balanced, expm, root_invariants, sqrtm
from rbexp.geometry.memory import check_memory
from rbexp.geometry.signs import is_definite
from rbexp.geometry.small import (
    cholesky,
    dot,
    inverse_cholesky,
    is_identity,
    quick_cholesky,
    solve_positive,
    sym,
)


class SPD(Homogeneous):
    """Positive definite n x n matrices with the affine-invariant metric x^-1 v x^-1.

    Paths start at the identity.
    """

    # The noise takes the symmetric square root of x, and `recenter` the Cholesky factor.
    equivariant_noise = False
    n = Size()

    def __init__(self, n: Count) -> None:
        self.n = arguments.whole_number("n", n)
        check_memory(8 * self.n**2, "lower n")
        self.origin = np.eye(self.n)
        self._is_built = True

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(f"SPD({given['n']})", given["n"] ** 2)

    def __repr__(self) -> str:
        return f"SPD({self.n})"

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def noise_dim(self) -> int:
        return self.dim

    def constraint(self, x: Array) -> Array:
        """x - x^T, each entry relative to the diagonal entries of its row and column."""
        scale = 1 / jnp.sqrt(jnp.abs(jnp.diagonal(x)))
        return (x - x.T) * scale * scale[:, None]

    def contains(self, x: Array) -> Array:
        return is_definite(x)

    def _conditioning(self, points: np.ndarray) -> np.ndarray:
        return arguments.definiteness(points)

    def _symmetric(self, coordinates: Array) -> Array:
        """The matrix with these coordinates in the trace-orthonormal basis, flattened."""
        n, index = self.n, np.zeros(self.shape, int)
        rows, columns = np.triu_indices(n)
        index[rows, columns] = index[columns, rows] = np.arange(self.dim)
        weights = np.where(np.eye(n), 1, np.sqrt(0.5)).ravel()
        basis = from_entries(weights, np.arange(n * n), index.ravel(), (n * n, self.dim))
        return linear_map(basis)(coordinates)

    def _divide(self, x: Array, v: Array) -> Array:
        return v if is_identity(x) else solve_positive(x, v)

    def metric(self, x: Array, v: Array) -> Array:
        return self._divide(x, self._divide(x, v).T).T

    def inverse_metric(self, x: Array, w: Array) -> Array:
        return x @ w @ x

    def projection(self, x: Array, w: Array) -> Array:
        return sym(w)

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """-sym(u x^-1 v)."""
        return -sym(u @ self._divide(x, v))

    def noise(self, x: Array, dw: Array) -> Array:
        """x^(1/2) W x^(1/2), where `dw` holds W in a trace-orthonormal basis."""
        w = self._symmetric(dw).reshape(self.shape)
        if is_identity(x):
            return w
        root = sqrtm(x)
        return sym(root @ w @ root)

    def ito_drift(self, x: Array) -> Array:
        return (self.n + 1) / 4 * x

    def stratonovich_drift(self, x: Array) -> Array:
        """The Ito drift plus the paper's S(x).

        S has the eigenvectors of x, and eigenvalues -b_i^2 (1/4 + sum_j b_j / (2 (b_i + b_j))),
        where b_i^2 are those of x.
        """
        return self.ito_drift(x) - x / 4 - _coupling(jnp.asarray(x)) / 2

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return sym(q)

    def exp(self, x: Array, v: Array) -> Array:
        if is_identity(x):
            return sym(expm(v))
        whiten = inverse_cholesky(x)
        return self.recenter(x)[1](expm(whiten @ v @ whiten.T))

    def _whitened_log(self, x: Array, y: Array) -> Array:
        """log(L^-1 y L^-T), where x = L L^T."""
        whiten = inverse_cholesky(sym(x))
        return positive_log(whiten @ cholesky(sym(y)), sym(whiten @ (y - x) @ whiten.T))

    def closed_log(self, x: Array, y: Array) -> Array:
        return self.recenter(sym(x))[1](self._whitened_log(x, y))

    def closed_distance(self, x: Array, y: Array) -> Array:
        log = self._whitened_log(x, y)
        return lengths.root(dot(log, log))

    def ricci(self, x: Array, v: Array) -> Array:
        return (jnp.trace(self._divide(x, v)) * x - self.n * v) / 4

    def recenter(self, x: Array) -> tuple[Any, Callable[[Array], Array]]:
        factor = quick_cholesky(jnp.asarray(x, float))
        return np.eye(self.n), lambda y: sym(factor @ y @ factor.T)


def _coupling(x: Array) -> Array:
    """x sum_j b_j (x^(1/2) + b_j)^-1. Up to size 3, Cayley-Hamilton removes the eigenvalues."""
    n = len(x)
    if n > CLOSED_FORM:
        return _coupling_by_eigenvalues(x)
    if n == 1:
        return x / 2
    b, unit = balanced(x)
    root = sqrtm(x) * unit
    if n == 2:
        first, last = root_invariants(b)
        return x / 2 + last / first * root
    first, middle, last = root_invariants(b)
    rest = (first * last + middle * middle) * root - last * (x + middle * unit * unit * np.eye(n))
    return x / 2 + rest / (first * middle - last)


@jax.custom_jvp
def _coupling_by_eigenvalues(x: Array) -> Array:
    values, vectors = symmetric_eigen(sym(x))
    roots = jnp.sqrt(values)
    weights = values * (roots[None] / (roots[:, None] + roots[None])).sum(1)
    return sym((vectors * weights[None]) @ vectors.T)


def _coupling_by_resolvents(x: Array) -> Array:
    """Slower, but differentiable at repeated eigenvalues."""
    root = sqrtm(x)
    terms = jax.vmap(lambda b: b * solve_positive(root + b * np.eye(len(x)), root))
    return sym(root @ terms(jnp.linalg.eigvalsh(root)).sum(0))


_coupling_by_eigenvalues.defjvp(lambda x, dx: jax.jvp(_coupling_by_resolvents, x, dx))
