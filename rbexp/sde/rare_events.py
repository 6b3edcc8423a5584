"""The size of what a cost may do on an event that no path has met.

A cost that is the same on every path is constant, or has a branch that none took. The branches
are forced one way and the other, which gives their size in the cost's own units.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax._src.core import Literal

from rbexp.engine.precision import precision
from rbexp.geometry.compilation import run_each
from rbexp.sde.cost import Cost, flat

# For each operation with a flat part, two other values that it can take: from result and operands.
_BRANCHES: dict[str, Callable[..., tuple[Any, Any]]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), lambda *_: (True, False)),
    **dict.fromkeys(("max", "min"), lambda _, a, b: (a, b)),
    **dict.fromkeys(("floor", "ceil", "round"), lambda result, _: (result - 1, result + 1)),
    **dict.fromkeys(("sign", "tanh", "erf"), lambda *_: (-1, 1)),
    **dict.fromkeys(("exp", "logistic"), lambda *_: (0, 1)),
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_CHOICES = 32


def event_sizes(costs: Sequence[Cost], points: np.ndarray, t_final: float) -> np.ndarray:
    """The most that forcing the branches changes each entry at `points`; 0 if it has none."""

    def total(cost: Cost, x: Array, t: Array) -> Array:
        final = 0.0 if cost.final is None else jnp.asarray(cost.final(x), float)
        running = 0.0 if cost.running is None else jnp.asarray(cost.running(x, t), float)
        return jnp.asarray(final + t_final * running)

    def change(x: Array, t: Array, choices: Array) -> Array:
        changes = []
        for own in (partial(total, cost) for cost in costs):
            (forced,) = _forced(jax.make_jaxpr(own)(x, t), [x, t], itertools.cycle(choices))
            changes.append(jnp.abs(forced - own(x, t)))
        return flat(changes)

    choices = np.random.default_rng(0).integers(3, size=(len(points), _CHOICES)).astype(float)
    with precision():
        changes = np.asarray(
            run_each(change)(points, np.linspace(0, t_final, len(points)), choices)
        )
    return np.where(np.isfinite(changes), changes, 0).max(0)


def _forced(traced: Any, args: list[Any], choices: Iterator[Array]) -> list[Array]:
    """Evaluate a traced function. Each branch takes a choice: 0 leaves it, 1 and 2 force it."""
    jaxpr = traced.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *args), strict=True))

    def read(variables: list[Any]) -> list[Any]:
        return [var.val if isinstance(var, Literal) else known[var] for var in variables]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if primitive.name in _CALLS:
            results = _forced(equation.params[_CALLS[primitive.name]], operands, choices)
        else:
            result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            if primitive.name in _BRANCHES:
                choice, (one, other) = next(choices), _BRANCHES[primitive.name](result, *operands)
                forced = jnp.where(choice == 1, one, other).astype(result.dtype)
                result = jnp.where(choice == 0, result, forced)
            results = result if primitive.multiple_results else [result]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
