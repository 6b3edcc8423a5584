"""What a basis of a matrix Lie algebra and its metric determine, worked out before any path runs.

A basis is a matrix with a row for each element, flattened. Those of large classical groups are
sparse and stay so under a diagonal metric; then all here takes memory in proportion to a point.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments, bases
from rbexp.geometry.linear_maps import dense, from_entries, is_sparse, linear_map, regroup
from rbexp.geometry.memory import check_memory


def checked_gram(metric: Any, dim: int) -> Any:
    """`metric` as a positive definite matrix of size `dim`, or as its diagonal if that is all."""
    gram = arguments.real_array("metric", metric)
    if gram.shape not in ((dim,), (dim, dim)):
        raise ValueError(
            f"metric must be a {dim} x {dim} matrix or its diagonal, as the group has dimension "
            f"{dim}; its shape is {gram.shape}"
        )
    if gram.ndim == 2 and not arguments.is_traced(gram):
        if np.count_nonzero(gram) == np.count_nonzero(gram.diagonal()):
            gram = gram.diagonal().copy()
        # The metric, its factor and the factor's inverse, both frames, and copies on the way.
        check_memory(8 * 8 * gram.size, "give the metric as a diagonal, or lower n")
    return arguments.positive_definite("metric", gram)


def _on_matrices(*factors: Any) -> Callable[[Array], Array]:
    function = linear_map(*factors)
    return lambda a: function(a.ravel()).reshape(a.shape)


def _diagonal(values: np.ndarray) -> Any:
    index = np.arange(len(values))
    return from_entries(values, index, index, (len(values), len(values)))


def _sum_of_products(left: Any, right: Any, n: int, transpose: tuple[bool, bool]) -> Any:
    """The sum over i of the matrix products left_i right_i, either of which may be transposed."""
    first, second = (1, 0) if transpose[0] else (0, 1), (3, 2) if transpose[1] else (2, 3)
    if is_sparse(left):
        pairs = regroup(left.T @ right, n, (first[0], second[1], first[1], second[0]))
        return (pairs @ np.eye(n).ravel()).reshape(n, n)
    axes = (0, first[1] + 1), (0, second[0] - 1)
    xp = arguments.namespace((left, right))
    return xp.tensordot(left.reshape(-1, n, n), right.reshape(-1, n, n), axes)


class LieAlgebra:
    """The maps and constants of a Lie algebra with an inner product.

    `gram` is the Gram matrix of `basis`, or its diagonal. An `orthonormal` basis is so in the trace
    inner product, whatever the units of the coordinates.
    """

    def __init__(self, basis: Any, gram: Any, orthonormal: bool) -> None:
        n = self.n = math.isqrt(basis.shape[1])
        xp = arguments.namespace(gram)
        if gram.ndim == 1 and xp is np:
            root, inverse_root = _diagonal(gram**0.5), _diagonal(gram**-0.5)
        else:
            root = xp.linalg.cholesky(xp.diag(gram) if gram.ndim == 1 else gram).T
            # The inverse of an upper triangle needs no pivoting, so units cannot spoil it.
            inverse_root = xp.linalg.inv(root).T
        basis = basis if xp is np else dense(basis)
        # The rows of `frame` are an orthonormal basis A_i; `coframe` gives coordinates in it.
        frame = inverse_root @ basis

        #: The entries that decide how far an element turns or stretches; the others translate.
        self.blocks = bases.blocks((abs(basis).sum(axis=0) > 0).reshape(n, n))
        #: Entrywise factors, a similarity, that put all coordinates in one unit.
        self.balance = np.ones((n, n)) if orthonormal else bases.balance(basis.reshape(-1, n, n))
        weight = 1.0
        if xp is np:
            rates = (frame * frame).sum(axis=0).reshape(n, n) * self.balance**2
            factors, weight = bases.units_of_rates(rates, self.blocks)
            self.balance = self.balance * factors
        #: The metric on the entries of matrices that are normal to the algebra. Were it far above
        #: that of tangent vectors, their rounding errors would count.
        self.normal_weights = weight * self.balance**2

        dual = basis if orthonormal else bases.dual_basis(basis.reshape(-1, n, n), 1 / self.balance)
        coframe = root @ dual
        self._frame, self._coframe = frame, coframe
        self.from_frame = linear_map(frame.T)
        self.project = _on_matrices(basis.T, dual)
        self.inertia = _on_matrices(coframe.T, coframe)
        self.inverse_inertia = _on_matrices(frame.T, frame)

        modular = _sum_of_products(dual, basis, n, (False, True))
        modular = modular - _sum_of_products(basis, dual, n, (True, False))
        self._square = _sum_of_products(frame, frame, n, (False, False))
        #: The drifts of Brownian motion at the identity.
        self.stratonovich = -((frame @ modular.ravel()) @ frame).reshape(n, n) / 2
        self.ito = self.stratonovich + self._square / 2

    def log_moments(self) -> tuple[Any, Any]:
        """The second-order terms in the law of Z = log X_t, for Brownian motion from the identity.

        With the Stratonovich drift A_0 and K = sum_i ad(A_i)^2, the Magnus expansion gives Z the
        mean t A_0 + t^2 K A_0 / 12 and the covariance t I + t^2 M, where
        M = sum_{i<j} [A_i, A_j] [A_i, A_j]^T / 4 + (K + K^T) / 12. Returns K A_0 / 12 and M / 2.
        """
        frame, coframe, n = self._frame, self._coframe, self.n
        if not is_sparse(frame):
            check_memory(8 * 8 * n**4, "use another integrator than weak2, or a diagonal metric")
        # Entry (ab, cd) of `pairs` is sum_i A_i[a, b] A_i[c, d]. In turn: the sums over i and j of
        # A_i A_j (x) A_i A_j and of A_i A_j (x) A_j A_i, and the map a -> sum_i A_i a A_i.
        pairs = frame.T @ frame
        parallel, crossed = regroup(pairs, n, (0, 2, 1, 3)), regroup(pairs, n, (0, 3, 1, 2))
        brackets = regroup(parallel @ parallel, n, (0, 2, 1, 3))
        brackets = brackets - regroup(crossed @ regroup(pairs, n, (0, 3, 1, 2)), n, (0, 2, 3, 1))
        casimir = self._both_sides(self._square, is_sparse(frame)) - 2 * crossed
        k = coframe @ casimir @ frame.T
        covariance = coframe @ brackets @ coframe.T / 4 + (k + k.T) / 12
        return (casimir @ self.stratonovich.ravel()).reshape(n, n) / 12, covariance / 2

    def _both_sides(self, factor: Any, keep_sparse: bool) -> Any:
        """The matrix of a -> factor a + a factor."""
        identity, kron = np.eye(self.n), arguments.namespace(factor).kron
        if keep_sparse:
            from scipy import sparse

            factor, identity, kron = (
                sparse.csr_array(factor),
                sparse.csr_array(identity),
                sparse.kron,
            )
        return kron(factor, identity) + kron(identity, factor.T)

    def balanced(self, a: Any, power: int = 1) -> Any:
        """`a` with its coordinates in one unit, or with the power -1 back in their own."""
        return a * self.balance**power if (self.balance != 1).any() else a

    def size(self, a: Array) -> Array:
        """The squared norm on which the accuracy of exp(a) depends. It has no unit."""
        return jnp.sum(jnp.square(a * (self.balance * self.blocks)))
