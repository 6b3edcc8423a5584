"""Run code written for one point on a block of paths, with the path axis last.

`jax.vmap` moves the batch axis to the front and hands each 3 x 3 product to a matrix library.
This module walks the traced function instead, keeps the path axis innermost so that it fills the
processor's vector lanes, and writes small products and sums as multiply-adds of slices.
An operation with no rule here goes through `jax.vmap`, so any JAX code is accepted.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

# The longest contraction or reduction that is written out term by term.
_UNROLL = 16

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil convert_element_type
    copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p
    logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}


class _Value(NamedTuple):
    """An array of the traced function. If `per_path`, it has one more axis, the last."""

    array: Any
    per_path: bool

    def padded(self) -> Array:
        """The array with a last axis that broadcasts against the paths."""
        return self.array if self.per_path else jnp.asarray(self.array)[..., None]


def over_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """Equivalent to `jax.vmap(function, in_axes=-1, out_axes=-1)`, but faster on small arrays."""

    def mapped(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        block = _Block(leaves[0].shape[-1])
        results = block.run(traced, [_Value(a, True) for a in leaves])
        return jax.tree.unflatten(jax.tree.structure(shapes), [block.spread(r) for r in results])

    return mapped


def _bind(eqn: JaxprEqn, *arrays: Any) -> list[Any]:
    result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def _by_vmap(eqn: JaxprEqn, per_path: Sequence[bool], *arrays: Any) -> list[Array]:
    axes = tuple(-1 if flag else None for flag in per_path)
    return jax.vmap(partial(_bind, eqn), in_axes=axes, out_axes=-1)(*arrays)


def _store(array: Array) -> Array:
    """Have XLA keep a result in memory; it would otherwise recompute it for every reader."""
    return lax.optimization_barrier(array)


class _Block:
    """The interpreter, for a block of `size` paths."""

    def __init__(self, size: int) -> None:
        self.size = size

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        array = value.padded()
        return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), self.size))

    def run(self, traced: Any, args: Sequence[_Value]) -> list[_Value]:
        jaxpr = traced.jaxpr
        known = {v: _Value(c, False) for v, c in zip(jaxpr.constvars, traced.consts, strict=True)}
        known.update(zip(jaxpr.invars, args, strict=True))

        def read(var: Any) -> _Value:
            return _Value(var.val, False) if isinstance(var, Literal) else known[var]

        for eqn in jaxpr.eqns:
            results = self._evaluate(eqn, [read(var) for var in eqn.invars])
            known.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _evaluate(self, eqn: JaxprEqn, args: list[_Value]) -> list[_Value]:
        if eqn.primitive.name == "jit":
            return self.run(eqn.params["jaxpr"], args)
        if not any(a.per_path for a in args):
            return [_Value(r, False) for r in _bind(eqn, *(a.array for a in args))]
        results = self._by_rule(eqn, args)
        if results is None:
            results = _by_vmap(eqn, [a.per_path for a in args], *(a.array for a in args))
        return [_Value(r, True) for r in results]

    def _by_rule(self, eqn: JaxprEqn, args: list[_Value]) -> list[Array] | None:
        name, params = eqn.primitive.name, eqn.params
        if name == "while":
            return self._while(args, **params)
        if name == "custom_jvp_call":
            return self._custom_jvp(eqn, args)
        if len(eqn.outvars) != 1:
            return None
        out: Any = eqn.outvars[0].aval
        first = args[0].array
        if name in _ELEMENTWISE:
            return _bind(eqn, *(self.spread(a, out.shape) for a in args))
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], out.ndim)
            return [lax.broadcast_in_dim(first, (*out.shape, self.size), axes)]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [first.reshape(*out.shape, self.size)]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], out.ndim))]
        if name == "concatenate":
            return [_store(lax.concatenate([self.spread(a) for a in args], params["dimension"]))]
        if name == "stack":
            return [_store(jnp.stack([self.spread(a) for a in args], params["axis"]))]
        if name in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[name], first, params["axes"])
        if name == "dot_general":
            return self._dot(args[0], args[1], params["dimension_numbers"], out)
        return None

    def _reduce(self, combine: Any, array: Array, axes: Sequence[int]) -> list[Array] | None:
        if not all(0 < array.shape[axis] <= _UNROLL for axis in axes):
            return None
        for axis in sorted(axes, reverse=True):
            terms = (lax.index_in_dim(array, k, axis, False) for k in range(array.shape[axis]))
            array = reduce(combine, terms)
        return [_store(array)]

    def _dot(self, left: _Value, right: _Value, numbers: Any, out: Any) -> list[Array] | None:
        def arranged(value: _Value, summed: Sequence[int], shared: Sequence[int]) -> Array:
            """The operand with axes (summed, shared, free, path)."""
            array = value.padded().astype(out.dtype)
            free = [k for k in range(array.ndim - 1) if k not in (*summed, *shared)]
            sizes = [math.prod(array.shape[k] for k in axes) for axes in (summed, shared, free)]
            array = array.transpose(*summed, *shared, *free, array.ndim - 1)
            return array.reshape(*sizes, array.shape[-1])

        a = arranged(left, numbers[0][0], numbers[1][0])[:, :, :, None]
        b = arranged(right, numbers[0][1], numbers[1][1])[:, :, None, :]
        if 0 < len(a) <= _UNROLL:
            terms = (
                lax.index_in_dim(a, k, 0, False) * lax.index_in_dim(b, k, 0, False)
                for k in range(len(a))
            )
            result = reduce(operator.add, terms)
        elif left.per_path and right.per_path and 1 in (a.shape[2], b.shape[3]):
            result = (a * b).sum(0)
        else:
            return None
        return [_store(result.reshape(*out.shape, self.size))]

    def _while(
        self,
        args: list[_Value],
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Array]:
        """Loop until every path is done; a finished path keeps its state, whatever the others do."""
        split = cond_nconsts + body_nconsts

        def call(traced: Any, constants: list[_Value], state: list[Array]) -> list[Array]:
            values = [*constants, *(_Value(a, True) for a in state)]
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
