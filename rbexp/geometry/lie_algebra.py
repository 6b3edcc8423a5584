"""What a basis of a matrix Lie algebra and its metric determine, worked out before any path runs.

A basis is a matrix with a row for each element, flattened. Those of large classical groups are
sparse and stay so under a diagonal metric; then all here takes memory in proportion to a point.
"""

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

    `dual` gives coordinates in `basis`, `gram` is the Gram matrix or its diagonal, and `units`
    holds the unit of each entry in which the projection to the algebra is orthogonal.
    """

    def __init__(self, basis: Any, dual: Any, gram: Any, units: np.ndarray) -> None:
        n = self.n = len(units)
        # The rows of `frame` are an orthonormal basis A_i; `coframe` gives coordinates in it.
        if gram.ndim == 1 and not arguments.is_traced(gram):
            frame, coframe = _diagonal(gram**-0.5) @ basis, _diagonal(gram**0.5) @ dual
        else:
            xp = arguments.namespace(gram)
            upper = xp.linalg.cholesky(xp.diag(gram) if gram.ndim == 1 else gram).T
            rows, dual_rows = (basis, dual) if xp is np else (dense(basis), dense(dual))
            # The inverse of an upper triangle needs no pivoting, so units cannot spoil it.
            frame, coframe = xp.linalg.inv(upper).T @ rows, upper @ dual_rows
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

        support = (abs(basis).sum(axis=0) > 0).reshape(n, n)
        #: The entries that decide how far an element turns or stretches; the others translate.
        self.blocks = bases.blocks(support)
        #: Entrywise factors that put all coordinates in one unit.
        self.balance = np.where(self.blocks, 1 / units, 1)
        #: The metric on the entries of matrices that are normal to the algebra.
        self.normal_weights = units**-2.0
        if not arguments.is_traced(gram):
            self._follow_metric((frame * frame).sum(axis=0).reshape(n, n), support, units)

    def _follow_metric(self, rates: np.ndarray, support: np.ndarray, units: np.ndarray) -> None:
        """Take over the units that the metric shows in the `rates` at which entries spread."""
        self.balance = bases.balance(np.sqrt(rates)[None] * self.balance) * self.balance
        # Were normal vectors far heavier than tangent ones, their rounding errors would count.
        turning = support & self.blocks if (support & self.blocks).any() else support
        weight = _unless_near_one(np.exp(-np.log((rates / units**2)[turning]).mean()))
        # An entry that mirrors a translation has the inverse of its unit.
        mirrored = _unless_near_one(weight * np.where(support.T & ~support, rates.T, 1 / weight))
        self.normal_weights = weight * np.where(support, units**-2.0, mirrored)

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

    def size(self, a: Array) -> Array:
        """The squared norm on which the accuracy of exp(a) depends. It has no unit."""
        return jnp.sum(jnp.square(a * (self.balance * self.blocks)))


def _unless_near_one(weights: Any) -> Any:
    return np.where(np.abs(np.log(weights)) > np.log(bases.SAME_UNIT), weights, 1.0)
