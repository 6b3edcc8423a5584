"""What a basis of a matrix Lie algebra determines, worked out once, before any path runs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.small import det, inverse


def checked_basis(basis: Any) -> np.ndarray:
    """`basis` as an array (d, N, N) of independent matrices whose span is closed under brackets."""
    basis = arguments.real_array("basis", basis)
    if basis.ndim != 3 or basis.shape[1] != basis.shape[2] or not basis.size:
        raise ValueError(f"basis must be a list of square matrices, not of shape {basis.shape}")
    flat = basis.reshape(len(basis), -1)
    rank = np.linalg.matrix_rank(flat, rtol=1e-7)
    if rank < len(basis):
        raise ValueError(f"basis is not independent: {len(basis)} matrices span {rank} dimensions")
    span = np.linalg.qr(flat.T)[0]
    unit = basis / np.linalg.norm(flat, axis=1)[:, None, None]
    for i, a in enumerate(unit):
        brackets = (a @ unit - unit @ a).reshape(flat.shape)
        outside = np.linalg.norm(brackets - brackets @ span @ span.T, axis=1)
        if outside.max() > 1e-7:
            raise ValueError(
                f"basis is not closed under brackets: that of basis[{i}] and "
                f"basis[{outside.argmax()}] is {outside.max():.3g} away from the span"
            )
    return basis


def checked_gram(metric: Any, dim: int) -> Any:
    """`metric`, a matrix or its diagonal, as a positive definite matrix of size `dim`."""
    gram = arguments.real_array("metric", metric)
    if gram.shape not in ((dim,), (dim, dim)):
        raise ValueError(
            f"metric must be a {dim} x {dim} matrix or its diagonal, as the group has dimension "
            f"{dim}; its shape is {gram.shape}"
        )
    return arguments.positive_definite("metric", gram * np.eye(dim) if gram.ndim == 1 else gram)


def log_moments(frame: Any, coframe: Any, drift: Any) -> tuple[Any, Any]:
    """The second-order terms in the law of Z = log X_t, for Brownian motion from the identity.

    With the orthonormal basis A_i, the Stratonovich drift A_0 and K = sum_i ad(A_i)^2, the Magnus
    expansion gives Z the mean t A_0 + t^2 K A_0 / 12 and the covariance t I + t^2 M, where
    M = sum_{i<j} [A_i, A_j] [A_i, A_j]^T / 4 + (K + K^T) / 12. Returns K A_0 / 12 and M / 2.
    """
    xp = arguments.namespace(frame)
    n = len(drift)
    pairs = (frame.T @ frame).reshape(n, n, n, n)
    square = xp.einsum("abbc->ac", pairs)

    def casimir(a: Any) -> Any:
        return square @ a + a @ square - 2 * xp.tensordot(a, pairs, ((-2, -1), (1, 2)))

    brackets = xp.einsum("abcd,bedf->aecf", pairs, pairs, optimize=True)
    brackets = brackets - xp.einsum("abdf,becd->aecf", pairs, pairs, optimize=True)
    k = casimir(frame.reshape(-1, n, n)).reshape(frame.shape) @ coframe.T
    covariance = coframe @ brackets.reshape(n * n, n * n) @ coframe.T / 4 + (k + k.T) / 12
    return casimir(drift) / 12, covariance / 2


def _null_space(rows: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return vectors[:, values <= 1e-12 * max(values[-1], 1)].T


def residuals(basis: np.ndarray, x: Array) -> Array:
    """Relative residuals of conditions that hold on the group; they need not single it out.

    An element maps the algebra to itself by conjugation, keeps the vectors and bilinear forms that
    the algebra keeps, and has determinant 1 if the algebra is traceless.
    """
    n = basis.shape[1]
    identity = np.eye(n)
    span = np.linalg.qr(basis.reshape(len(basis), -1).T)[0].T
    unit = span.reshape(basis.shape)
    size, x_inverse = jnp.abs(x).max(), inverse(x)

    conjugates = (x @ unit @ x_inverse).reshape(span.shape)
    parts = [(conjugates - conjugates @ span.T @ span) / (size * jnp.abs(x_inverse).max())]
    for algebra, y in ((unit, x), (unit.mT, x.T)):
        vectors = _null_space(algebra.reshape(-1, n))
        parts.append((vectors @ y.T - vectors) / size)
        action = [np.kron(a.T, identity) + np.kron(identity, a.T) for a in algebra]
        forms = _null_space(np.concatenate(action)).reshape(-1, n, n)
        parts.append((y.T @ forms @ y - forms) / size**2)
    if np.abs(np.trace(unit, axis1=1, axis2=2)).max() < 1e-12:
        parts.append((det(x) - 1) / size**n)
    return jnp.concatenate([part.ravel() for part in parts])
