"""The simulation as a pure JAX function."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine import noise
from rbexp.engine.paths import Clock, State
from rbexp.engine.precision import is_double, precision
from rbexp.engine.xla import loop
from rbexp.engine.xla.lanes import over_paths
from rbexp.geometry import arguments
from rbexp.geometry.memory import check_memory
from rbexp.sde import validation
from rbexp.sde.cost import Cost
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.problem import Problem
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
    with precision(is_double()):
        n_div, n_path = validation.checked_sizes(n_div, n_path)
        h = jnp.asarray(arguments.positive_number("t_final", t_final) / n_div, float)
        named = validation.checked_costs(process, costs)
        problem = validation.checked_problem(process, integrator, named)
        start = jnp.asarray(validation.checked_start(process, x0, n_path), float)
        if jax.default_backend() == "cpu":
            size = np.prod(process.manifold.shape) + process.noise_dim
            check_memory(2.0 * n_path * size * h.dtype.itemsize, "lower n_path")
        keys = noise.threefry(validation.seed_words(seed), noise.words(np.arange(n_path)))
        # Outside the user's own `jit`, each small operation would be compiled by itself.
        x, values, guarded = jax.jit(partial(_run, problem, n_div))(start, keys, h)
        return Paths(x, dict(zip(named, values, strict=True)), guarded)


def _run(problem: Problem, n_div: int, start: Array, keys: noise.Words, h: Array) -> tuple:
    process, n_path = problem.process, len(keys[0])

    # The backward pass redraws the noise and redoes each step, in place of storing its insides.
    @jax.checkpoint
    def step(state: State, k: Array) -> tuple[State, None]:
        normals = loop.increments(keys, k, process.noise_dim, problem.n_streams)
        return loop.step(problem.move, problem.rates, state, normals, k, Clock(0, h)), None

    def outcome(x: Array, sums: Array) -> tuple[Array, Array]:
        totals = problem.totals(x, sums, n_div * h, h)
        sound = jnp.isfinite(problem.error(x)) & ~problem.has_underflowed(x)
        return jnp.where(sound, x, jnp.nan), jnp.where(
            sound & jnp.isfinite(totals), totals, jnp.nan
        )

    x = jnp.moveaxis(jnp.broadcast_to(start, (n_path, *process.manifold.shape)), 0, -1)
    sums = jnp.zeros((sum(cost.running is not None for cost in problem.costs), n_path))
    state = State(x, sums, sums, jnp.zeros(n_path, jnp.int32))
    state, _ = lax.scan(step, state, jnp.arange(n_div))
    x, values = over_paths(outcome)(state.x, state.sums)
    return jnp.moveaxis(x, -1, 0), values, state.count
