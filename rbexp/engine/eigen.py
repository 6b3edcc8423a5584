"""A primitive for the eigenvalues of a symmetric matrix, which both engines can run."""

import jax.numpy as jnp
from jax import Array
from jax._src.core import Primitive
from jax.interpreters import batching, mlir


def symmetric_eigen(a: Array) -> tuple[Array, Array]:
    """As `jnp.linalg.eigh`, but in any order, with any signs, and without a derivative.

    That freedom lets the native engine use a method of its own. `eigh` itself stays with LAPACK,
    since the user's code may depend on the signs that it chooses.
    """
    return tuple(_primitive.bind(jnp.asarray(a)))


def _by_lapack(a: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(a, symmetrize_input=False))


_primitive = Primitive("symmetric_eigen")
_primitive.multiple_results = True
_primitive.def_impl(_by_lapack)
_primitive.def_abstract_eval(lambda a: (a.update(shape=a.shape[:-1]), a))
mlir.register_lowering(_primitive, mlir.lower_fun(_by_lapack))
batching.primitive_batchers[_primitive] = lambda args, axes: (
    symmetric_eigen(jnp.moveaxis(args[0], axes[0], 0)),
    (0, 0),
)
