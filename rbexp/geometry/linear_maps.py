"""Linear maps that are known before any path runs, applied without their zeros.

A matrix here is a NumPy array, a JAX tracer, or a SciPy sparse array if large and mostly zero.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.arguments import is_traced

# Up to so many entries a matrix is kept dense. That spares most programs 0.2 s for SciPy's import.
_DENSE_ENTRIES = 30_000
# A product of matrices with at most so many rows is cheaper than its factors in turn.
_MULTIPLIED_OUT = 25
# Picking an entry out of a vector costs about so many multiplications.
_GATHER_PRICE = 16


def is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is one of SciPy's sparse arrays."""
    return hasattr(matrix, "tocoo")


def dense(matrix: Any) -> Any:
    """`matrix` with its zeros written out."""
    return matrix.toarray() if is_sparse(matrix) else matrix


def from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """The matrix with `values` at (`rows`, `columns`), each place named once, and else zeros."""
    values = np.broadcast_to(np.asarray(values, float), np.shape(rows))
    if shape[0] * shape[1] > _DENSE_ENTRIES:
        from scipy import sparse

        return sparse.csr_array((values, (rows, columns)), shape)
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    return matrix


def regroup(matrix: Any, n: int, order: tuple[int, int, int, int]) -> Any:
    """An n^2 x n^2 matrix, read as a tensor with four axes, with those axes put in `order`."""
    if not is_sparse(matrix):
        return matrix.reshape(n, n, n, n).transpose(order).reshape(matrix.shape)
    entries = matrix.tocoo()
    index = (*np.divmod(entries.row, n), *np.divmod(entries.col, n))
    a, b, c, d = (index[axis] for axis in order)
    return type(matrix)((entries.data, (a * n + b, c * n + d)), matrix.shape)


def linear_map(*factors: Any) -> Callable[[Array], Array]:
    """The function v -> factors[0] @ factors[1] @ ... @ v."""
    if len(factors) > 1 and factors[0].shape[0] <= _MULTIPLIED_OUT:
        factors = (reduce(_product, map(dense, factors)),)
    stages = [_stage(factor) for factor in reversed(factors)]
    return lambda v: reduce(lambda w, stage: stage(w), stages, v)


def _product(a: Any, b: Any) -> Any:
    """a @ b, with a zero for each entry that is no more than the rounding of its own terms."""
    product = a @ b
    if is_traced(product):
        return product
    return product * (np.abs(product) > 1e-15 * (np.abs(a) @ np.abs(b)))


def _stage(matrix: Any) -> Callable[[Array], Array]:
    if is_traced(matrix):
        return lambda v: jnp.matmul(matrix, v)
    matrix = matrix.tocsr() if is_sparse(matrix) else matrix
    widths = (matrix != 0).sum(axis=1)
    diagonal = matrix.diagonal()
    if matrix.shape[0] == matrix.shape[1] and widths.sum() == np.count_nonzero(diagonal):
        return lambda v: jnp.multiply(diagonal, v)
    if not is_sparse(matrix) and _GATHER_PRICE * max(widths.max(), 1) >= matrix.shape[1]:
        return lambda v: jnp.matmul(matrix, v)
    # The few long rows, such as those of the diagonal in SL(n), form a dense block of their own.
    is_long = widths > 2
    short = _gather(matrix[~is_long])
    if not is_long.any():
        return short
    used = np.flatnonzero((matrix[is_long] != 0).sum(axis=0))
    block = dense(matrix[is_long][:, used])
    places = np.argsort(np.argsort(is_long, kind="stable"))
    return lambda v: _take(jnp.concatenate([short(v), block @ _take(v, used)]), places)


def _gather(matrix: Any) -> Callable[[Array], Array]:
    """The product with a matrix whose rows have a few entries each."""
    rows, columns = matrix.nonzero()
    slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
    shape = (slots.max(initial=0) + 1, matrix.shape[0])
    sources, weights = np.zeros(shape, np.int32), np.zeros(shape)
    if len(rows):
        sources[slots, rows], weights[slots, rows] = columns, matrix[rows, columns]
    # Without the barrier XLA would pick the entries out again for each of their readers.
    return lambda v: lax.optimization_barrier((_take(v, sources) * weights).sum(0))


def _take(v: Array, index: np.ndarray) -> Array:
    return jnp.asarray(v).at[index].get(mode="promise_in_bounds")
