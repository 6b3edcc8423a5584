"""A loop that stops as soon as it can and still has derivatives of every order, in both modes."""

from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
from jax import lax

State = TypeVar("State")


def without_closure(function: Callable[[Any], Any], example: Any) -> tuple[Callable, list[Any]]:
    """`function` as f(argument, captured), and the values that it has captured.

    `jax.closure_convert` would also keep every function that it sees, with its arrays, in a cache.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    moving = [isinstance(value, jax.core.Tracer) for value in traced.consts]
    fixed = [None if flag else value for flag, value in zip(moving, traced.consts, strict=True)]
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def pure(argument: Any, captured: list[Any]) -> Any:
        given = iter(captured)
        constants = [next(given) if value is None else value for value in fixed]
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(argument))
        return jax.tree.unflatten(structure, results)

    return pure, list(compress(traced.consts, moving))


def repeat(
    update: Callable[[State], State], state: State, busy: Callable[[State], Any], limit: int
) -> State:
    """Apply `update` while `busy(state)`, at most `limit` times.

    Derivatives come from applying it all `limit` times, because those of an iteration converge
    later than its value. So `update` must leave a finished state as it is. The state holds floats.
    """
    pure_update, captured = without_closure(update, state)

    @jax.custom_jvp
    def loop(state: State, captured: list[Any]) -> State:
        return lax.while_loop(
            lambda carry: (carry[0] < limit) & busy(carry[1]),
            lambda carry: (carry[0] + 1, pure_update(carry[1], captured)),
            (0, state),
        )[1]

    def full_loop(state: State, captured: list[Any]) -> State:
        return lax.fori_loop(0, limit, lambda _, state: pure_update(state, captured), state)

    loop.defjvp(lambda primals, tangents: jax.jvp(full_loop, primals, tangents))
    return loop(state, captured)
