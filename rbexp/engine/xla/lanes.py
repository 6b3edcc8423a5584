"""Run code written for one point on a block of paths, with the path axis last.

`jax.vmap` moves the batch axis to the front and hands each 3 x 3 product to a matrix library.
This module walks the traced function instead, keeps the path axis innermost so that it fills the
processor's vector lanes, and writes small products and sums as multiply-adds of slices.
An operation with no rule here goes through `jax.vmap`, so any JAX code is accepted.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax._src.core import JaxprEqn, Literal, jaxpr_as_fun

# The longest sum that is written out term by term, and the longest in a product of two matrices,
# which a matrix library does better from there on.
_UNROLL, _UNROLL_PRODUCT = 32, 16
# A scalar with several readers is stored only after this many operations: each store is a kernel.
_LONG_CHAIN = 24

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil convert_element_type
    copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p
    logistic lt max min mul ne neg not or pow rem round rsqrt select_n shift_left
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}


@dataclass
class _Value:
    """An array of the traced function. If `per_path`, it has one more axis, the last.

    XLA fuses a chain of operations into each of its readers, and so repeats it. `work` counts the
    operations per entry that a reader would repeat, and `store` ends the chain.
    """

    array: Any
    per_path: bool = True
    work: int = 0

    def store(self) -> "_Value":
        if self.per_path and self.work:
            self.array, self.work = lax.optimization_barrier(self.array), 0
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape for one path."""
        return jnp.shape(self.array)[: -1 if self.per_path else None]


def over_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """Equivalent to `jax.vmap(function, in_axes=-1, out_axes=-1)`, but faster on small arrays."""

    def mapped(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        if any(map(_is_large_product, traced.eqns)):
            results = jax.vmap(jaxpr_as_fun(traced), -1, -1)(*leaves)
        else:
            block = _Block(leaves[0].shape[-1])
            results = list(map(block.spread, block.run(traced, [_Value(a) for a in leaves])))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def _is_large_product(eqn: JaxprEqn) -> bool:
    """Whether it multiplies matrices so large that the matrix library's layout is the better."""
    if eqn.primitive.name != "dot_general" or eqn.params["dimension_numbers"][1][0]:
        return False
    shapes: list[Any] = [getattr(var.aval, "shape", ()) for var in eqn.invars]
    summed = math.prod(shapes[0][axis] for axis in eqn.params["dimension_numbers"][0][0])
    return summed > _UNROLL_PRODUCT and all(math.prod(shape) >= 8 * summed for shape in shapes)


def _bind(eqn: JaxprEqn, *arrays: Any) -> list[Any]:
    result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def _by_vmap(eqn: JaxprEqn, per_path: Sequence[bool], *arrays: Any) -> list[Array]:
    axes = tuple(-1 if flag else None for flag in per_path)
    return jax.vmap(partial(_bind, eqn), in_axes=axes, out_axes=-1)(*arrays)


class _Block:
    """The interpreter, for a block of `size` paths."""

    def __init__(self, size: int) -> None:
        self.size = size

    def spread(self, value: _Value, shape: Any = None, axes: Any = None) -> Array:
        """`value` broadcast to `shape` and over the paths; `axes` says where its own axes go."""
        shape = value.shape if shape is None else shape
        axes = range(len(value.shape)) if axes is None else axes
        if math.prod(shape) > math.prod(value.shape):
            value.store()
        axes = (*axes, len(shape)) if value.per_path else tuple(axes)
        return lax.broadcast_in_dim(value.array, (*shape, self.size), axes)

    def run(self, traced: Any, args: Sequence[_Value]) -> list[_Value]:
        jaxpr = traced.jaxpr
        known = {v: _Value(c, False) for v, c in zip(jaxpr.constvars, traced.consts, strict=True)}
        known.update(zip(jaxpr.invars, args, strict=True))
        read_variables = chain(jaxpr.outvars, *(eqn.invars for eqn in jaxpr.eqns))
        readers = Counter(var for var in read_variables if not isinstance(var, Literal))

        def read(var: Any) -> _Value:
            return _Value(var.val, False) if isinstance(var, Literal) else known[var]

        for eqn in jaxpr.eqns:
            results = self._evaluate(eqn, [read(var) for var in eqn.invars])
            for var, result in zip(eqn.outvars, results, strict=True):
                shared = readers[var] > 1 and result.work > (2 if result.shape else _LONG_CHAIN)
                known[var] = result.store() if shared else result
        return [read(var) for var in jaxpr.outvars]

    def _evaluate(self, eqn: JaxprEqn, args: list[_Value]) -> list[_Value]:
        name = eqn.primitive.name
        if name == "jit":
            return self.run(eqn.params["jaxpr"], args)
        if not any(a.per_path for a in args):
            return [_Value(r, False) for r in _bind(eqn, *(a.array for a in args))]
        if name == "while" and not eqn.params["cond_jaxpr"].out_avals[0].shape:
            return [_Value(r) for r in self._while(args, **eqn.params)]
        if name == "custom_jvp_call":
            return [_Value(r, work=1) for r in self._custom_jvp(eqn, args)]
        result = self._by_rule(eqn, args) if len(eqn.outvars) == 1 else None
        if result is not None:
            return [result]
        results = _by_vmap(eqn, [a.per_path for a in args], *(a.store().array for a in args))
        return [_Value(r, work=_UNROLL) for r in results]

    def _by_rule(self, eqn: JaxprEqn, args: list[_Value]) -> _Value | None:
        name, params, first = eqn.primitive.name, eqn.params, args[0]
        out: Any = eqn.outvars[0].aval
        if name in _ELEMENTWISE:
            (array,) = _bind(eqn, *(self.spread(a, out.shape) for a in args))
            return _Value(array, work=1 + max(a.work for a in args))
        if name in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[name], first, params["axes"])
        if name == "dot_general" and out.dtype != bool:
            return self._dot(first, args[1], params["dimension_numbers"], out)
        if name in ("concatenate", "stack"):
            join: Any = jnp.stack if name == "stack" else jnp.concatenate
            axis = params["axis" if name == "stack" else "dimension"]
            return _Value(join([self.spread(a) for a in args], axis), work=_UNROLL)
        if name == "broadcast_in_dim":
            view = self.spread(first, out.shape, params["broadcast_dimensions"])
        elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            view = first.array.reshape(*out.shape, self.size)
        elif name == "transpose":
            view = lax.transpose(first.array, (*params["permutation"], out.ndim))
        elif name == "bitcast_convert_type":
            # The words of a longer type make a last axis, which JAX's own rule takes for the paths.
            view = jnp.moveaxis(_bind(eqn, jnp.moveaxis(first.array, -1, 0))[0], 0, -1)
        elif name in ("slice", "pad") and not any(a.per_path for a in args[1:]):
            (view,) = _by_vmap(eqn, [a.per_path for a in args], *(a.array for a in args))
        else:
            return None
        return _Value(view, work=first.work)

    def _reduce(self, combine: Any, value: _Value, axes: Sequence[int]) -> _Value | None:
        if not all(0 < value.shape[axis] <= _UNROLL for axis in axes):
            return None
        for axis in sorted(axes, reverse=True):
            count = value.shape[axis]
            array = (value.store() if count * value.work > _UNROLL else value).array
            terms = (lax.index_in_dim(array, k, axis, False) for k in range(count))
            value = _Value(reduce(combine, terms), work=count * (value.work + 1))
        return value

    def _dot(self, left: _Value, right: _Value, numbers: Any, out: Any) -> _Value | None:
        summed, shared = numbers
        sizes = [left.shape[axis] for axis in summed[0]]
        count, n_shared = math.prod(sizes), len(shared[0])
        n_left = len(left.shape) - len(sizes)

        def arranged(value: _Value, side: int) -> tuple[Array, list[int]]:
            """The operand with the summed axes first, and the place of the others in the result."""
            taken = (*summed[side], *shared[side])
            free = [k for k in range(len(value.shape)) if k not in taken]
            xp = np if isinstance(value.array, np.ndarray) else jnp
            array = xp.asarray(value.store().array, out.dtype)
            places = [
                *range(n_shared),
                *(k + (n_left if side else n_shared) for k in range(len(free))),
            ]
            paths = [len(value.shape)] * value.per_path
            return array.transpose(*taken, *free, *paths), places + [out.ndim] * value.per_path

        operands, shape = (arranged(left, 0), arranged(right, 1)), (*out.shape, self.size)
        is_matrix_product = n_left > n_shared and out.ndim > n_left
        longest = _UNROLL_PRODUCT if is_matrix_product and math.prod(out.shape) > 40 else _UNROLL
        if 0 < count <= (longest if len(sizes) < 2 else 4 * _UNROLL):

            def term(index: tuple[int, ...]) -> Array:
                return lax.mul(
                    *(lax.broadcast_in_dim(_at(a, index), shape, p) for a, p in operands)
                )

            known = [a for a, _ in operands if isinstance(a, np.ndarray)]
            needed = [k for k in np.ndindex(*sizes) if all(a[k].any() for a in known)]
            terms = [term(k) for k in needed or [(0,) * len(sizes)]]
            return _Value(reduce(lax.add, terms), work=3 * len(terms))
        if is_matrix_product or not (left.per_path and right.per_path):
            return None
        front = range(len(sizes))
        a, b = (
            lax.broadcast_in_dim(a, (*sizes, *shape), (*front, *(k + len(sizes) for k in places)))
            for a, places in operands
        )
        return _Value((a * b).sum(tuple(front)), work=count)

    def _while(
        self,
        args: list[_Value],
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Array]:
        """Loop until every path is done; a finished path keeps its state, whatever others do."""
        split = cond_nconsts + body_nconsts

        # The loop's body is a trace of its own: what it stored of a constant would leak out of it.
        args = [a.store() for a in args]

        def call(traced: Any, constants: list[_Value], state: list[Array]) -> list[Array]:
            values = [*constants, *(_Value(a) for a in state)]
            return [self.spread(r) for r in self.run(traced, values)]

        def busy(state: list[Array]) -> Array:
            return call(cond_jaxpr, args[:cond_nconsts], state)[0]

        def body(old: list[Array]) -> list[Array]:
            new = call(body_jaxpr, args[cond_nconsts:split], old)
            active = busy(old)
            return [jnp.where(active, n, o) for n, o in zip(new, old, strict=True)]

        return lax.while_loop(lambda s: busy(s).any(), body, [self.spread(a) for a in args[split:]])

    def _custom_jvp(self, eqn: JaxprEqn, args: list[_Value]) -> list[Array]:
        """Interpret the function, and keep its own derivative rule."""
        flags = [a.per_path for a in args]

        @jax.custom_jvp
        def function(*arrays: Any) -> list[Array]:
            values = [_Value(a, flag) for a, flag in zip(arrays, flags, strict=True)]
            return [self.spread(r) for r in self.run(eqn.params["call_jaxpr"], values)]

        function.defjvp(lambda x, dx: jax.jvp(partial(_by_vmap, eqn, flags), x, dx))
        return function(*(a.array for a in args))


def _at(array: Any, index: tuple[int, ...]) -> Any:
    """array[index], which is quicker to trace this way."""
    if isinstance(array, np.ndarray):
        return array[index]
    rest = array.shape[len(index) :]
    piece = lax.slice(array, (*index, *[0] * len(rest)), (*(k + 1 for k in index), *rest))
    return lax.squeeze(piece, range(len(index)))
