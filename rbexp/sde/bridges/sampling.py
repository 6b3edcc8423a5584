"""The transition density as a pure JAX function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine import noise
from rbexp.engine.precision import is_double, precision
from rbexp.engine.xla.noise import increments
from rbexp.geometry import arguments
from rbexp.geometry.memory import check_memory
from rbexp.sde import validation
from rbexp.sde.bridges import checks, weights
from rbexp.sde.bridges.problem import FIRST_INDEX, Bridged, first_extra
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.processes import Process


class Bridges(NamedTuple):
    """The result of `sample_bridges`. With an array of end points, their axis is the first."""

    log_density: Array
    log_density_stderr: Array
    effective_paths: Array
    log_weight: Array


def sample_bridges(
    process: Process,
    *,
    x_end: Any,
    integrator: str | Integrator = "ito",
    t_final: Any,
    n_div: int,
    n_path: int,
    t_start: Any = 0.0,
    seed: Any = 0,
    x0: Any = None,
) -> Bridges:
    """The density of `simulate_bridge`, as a function that works under `jit`, `vmap` and `grad`.

    The times, `seed`, `x0`, `x_end`, and any number that the manifold or the process were built
    from may be traced; build those inside the function that you transform. It computes in JAX's
    current precision. It cannot warn, so a lost path makes its density NaN, and `effective_paths`
    is yours to look at.
    """
    with precision(is_double()):
        n_div, n_path = validation.checked_sizes(n_div, n_path)
        checks.refuse(checks.refusal_of_steps(n_div, jnp.result_type(float)))
        if not arguments.is_traced((t_start, t_final)):
            t_start, t_final = validation.checked_interval(t_start, t_final)
        elif np.ndim(t_start) or np.ndim(t_final):
            raise ValueError("t_start and t_final must be numbers; use jax.vmap for several")
        h = (t_final - t_start) / n_div
        no_costs = validation.checked_costs(process, None)
        free = validation.checked_problem(process, integrator, no_costs)
        count = checks.count_of(process, x0, x_end)
        start = validation.checked_start(process, x0, count)
        problem, end = checks.bridged(free, start, x_end, count, t_start, t_final - h)
        shape = (count or 1, *process.manifold.shape)
        if jax.default_backend() == "cpu":
            size = 2 * np.prod(shape) + shape[0] * process.noise_dim
            check_memory(2.0 * n_path * size * jnp.result_type(float).itemsize, "lower n_path")
        indices = FIRST_INDEX + np.arange(n_path * shape[0])
        keys = noise.threefry(validation.seed_words(seed), noise.words(indices))
        times = (jnp.asarray(a, float) for a in (t_start, h))
        # Outside the user's own `jit`, each small operation would be compiled by itself.
        return jax.jit(partial(_run, problem, n_div, count))(start, end, keys, *times)


def _run(
    problem: Bridged,
    n_div: int,
    count: int | None,
    start: Array,
    end: Array,
    keys: noise.Words,
    t_start: Array,
    h: Array,
) -> Bridges:
    n_end, total = count or 1, len(keys[0])
    first_draw = jnp.ceil(t_start / h - 1e-3).astype(int)  # as in `Job.clock`

    def for_each_path(points: Array) -> Array:
        shape = problem.process.manifold.shape
        each = jnp.broadcast_to(jnp.asarray(points, float), (total // n_end, n_end, *shape))
        return each.reshape(total, *shape)

    # The backward pass redraws the noise and redoes each step, in place of storing its insides.
    # Under `vmap` this step's gradient compiles and runs over twice as fast as under `over_paths`.
    @jax.checkpoint
    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        def move(x: Array, extra: Array, normals: list[Array]) -> tuple[Array, Array]:
            return problem.move(x, extra, t_start + k * h, h, *normals)[:2]

        normals = increments(keys, first_draw + k, problem.n_normals, problem.n_streams)
        return jax.vmap(move, (0, 0, -1))(*state, normals), None

    ends = for_each_path(end)
    state = for_each_path(start), first_extra(ends, n_div)
    (_, extra), _ = lax.scan(step, state, jnp.arange(n_div))
    times = jnp.stack([t_start + (n_div - 1) * h, h, n_div])
    logs = jax.vmap(problem.arrival, (0, 0, None))(ends, extra, times).log_weight
    logs = logs.reshape(-1, count).T if count else logs
    is_spoilt = jnp.isnan(logs).any(-1)
    return Bridges._make([*(jnp.where(is_spoilt, jnp.nan, a) for a in weights.density(logs)), logs])
