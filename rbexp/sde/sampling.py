"""The simulation as a pure JAX function."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry import arguments
from rbexp.sde import noise, validation
from rbexp.sde.cost import Cost
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.loop import State
from rbexp.sde.processes import Process


class Paths(NamedTuple):
    """The result of `sample_paths`, with the path axis first. A lost path is NaN."""

    x_final: Array
    value: dict[str, Array]
    guarded: Array


def sample_paths(
    process: Process,
    *,
    integrator: str | Integrator = "ito",
    t_final: Any,
    n_div: int,
    n_path: int,
    seed: Any = 0,
    x0: Any = None,
    costs: Mapping[str, Cost] | None = None,
) -> Paths:
    """The paths of `simulate`, as a function that works under `jit`, `vmap` and `grad`.

    `t_final`, `seed`, `x0`, and any number that the manifold, the process or the costs were built
    from may be traced; build those inside the function that you transform. It computes in JAX's
    current precision, and leaves the invariance test to `check_invariance`.
    """
    n_div, n_path = validation.checked_sizes(n_div, n_path)
    h = jnp.asarray(arguments.positive_number("t_final", t_final) / n_div, float)
    if not arguments.is_traced(seed):
        seed = validation.checked_seed(seed)
    named = validation.checked_costs(process, costs)
    problem = validation.checked_problem(process, integrator, named)
    shape = process.manifold.shape
    start = jnp.asarray(validation.checked_start(process, x0, n_path), float)
    keys = noise.path_keys(seed, np.arange(n_path))

    # The backward pass redraws the noise and redoes each step, in place of storing its insides.
    @jax.checkpoint
    def step(state: State, k: Array) -> tuple[State, None]:
        return problem.step(state, keys, k, h), None

    x = jnp.moveaxis(jnp.broadcast_to(start, (n_path, *shape)), 0, -1)
    state = State(x, jnp.zeros((len(named), n_path)), jnp.zeros(n_path, jnp.int32))
    state, _ = lax.scan(step, state, jnp.arange(n_div))
    values = dict(zip(named, problem.outcome(state, n_div * h, h)[0], strict=True))
    return Paths(jnp.moveaxis(state.x, -1, 0), values, state.guarded)
