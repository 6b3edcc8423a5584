"""The simulation as a pure JAX function."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine import bridge, noise, sobol
from rbexp.engine.paths import Clock, State
from rbexp.engine.precision import is_double, precision
from rbexp.engine.xla import loop
from rbexp.engine.xla import sobol as bridged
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


class TimedPaths(NamedTuple):
    """`Paths`, and each path's point and costs at the chosen times, which are the second axis."""

    x_final: Array
    value: dict[str, Array]
    guarded: Array
    x: Array
    curve: dict[str, Array]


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
    times: Any = None,
    sampling: str = "random",
) -> Any:
    """The paths of `simulate`, as a function that works under `jit`, `vmap` and `grad`.

    It returns `Paths`, or with `times` `TimedPaths`.

    `t_final`, `times`, `seed`, `x0`, and any number that the manifold, the process or the costs
    were built from may be traced; build those inside the function that you transform. It computes
    in JAX's current precision, and leaves the invariance test to `check_invariance`.
    """
    with precision(is_double()):
        n_div, n_path = validation.checked_sizes(n_div, n_path)
        t_final = arguments.positive_number("t_final", t_final)
        h = jnp.asarray(t_final / n_div, float)
        named = validation.checked_costs(process, costs)
        validation.check_burn_in(named, t_final)
        problem = validation.checked_problem(process, integrator, named)
        start = jnp.asarray(validation.checked_start(process, x0, n_path), float)
        is_sobol = arguments.one_of("sampling", sampling, sobol.SAMPLINGS) == "sobol"
        marks = None if times is None else _steps(times, t_final, n_div)
        if jax.default_backend() == "cpu":
            size = np.prod(process.manifold.shape) * (1 if marks is None else 1 + len(marks))
            size += process.noise_dim * (bridge.depth(n_div) + 3 if is_sobol else 1)
            check_memory(2.0 * n_path * size * h.dtype.itemsize, "lower n_path")
        words, paths = validation.seed_words(seed), np.arange(n_path)
        if is_sobol:
            keys = sobol.path_keys(sobol.leg_seed(words, 0), paths)
        else:
            keys = noise.threefry(words, noise.words(paths))
        shapes = validation.cost_shapes(process, named)
        # Outside the user's own `jit`, each small operation would be compiled by itself.
        results = jax.jit(partial(_run, problem, n_div, shapes, is_sobol))(start, keys, h, marks)
    # JAX sorts the keys of a dictionary.
    in_order = [{k: a[k] for k in named} if isinstance(a, dict) else a for a in results]
    return type(results)(*in_order)


def _steps(times: Any, t_final: Any, n_div: int) -> Any:
    """The step numbers of `times`. Traced times cannot be refused, so a bad one gets -1."""
    if not arguments.is_traced((times, t_final)):
        return validation.checked_times(times, 0.0, t_final, n_div)[0]
    places = jnp.atleast_1d(jnp.asarray(times, float)) / t_final * n_div
    if places.ndim > 1:
        raise ValueError("times must be a list of increasing numbers")
    steps = jnp.rint(places)
    is_near = jnp.abs(places - steps) <= max(1e-3, 4 * n_div * jnp.finfo(steps.dtype).eps)
    return jnp.where(is_near & (steps >= 0) & (steps <= n_div), steps, -1).astype(int)


def _run(
    problem: Problem,
    n_div: int,
    shapes: dict[str, tuple[int, ...]],
    is_sobol: bool,
    start: Array,
    keys: Any,
    h: Array,
    marks: Array | None,
) -> Paths | TimedPaths:
    process, n_path = problem.process, len(keys[0])
    ordered = jnp.sort(jnp.zeros(0) if marks is None else marks)

    # The backward pass redraws the noise and redoes each step, in place of storing its insides.
    @jax.checkpoint
    def step(state: State, k: Array, given: list[Array] | None) -> State:
        normals = given or loop.increments(keys, k, process.noise_dim, problem.n_streams)
        return loop.step(problem.move, problem.rates, state, normals, k, Clock(0, h))

    def turn(carry: tuple[State, list[Array], Any], k: Array) -> tuple[tuple, None]:
        (state, saved, levels), normals = carry, None
        if is_sobol:  # Drawing these again would take all levels of the bridge.
            clock = Clock(0, h, total=n_div)
            levels, normals = bridged.increments(keys, levels, k, k == 0, clock, problem.n_streams)
        state = step(state, k, normals)
        if marks is not None:  # Each step overwrites the place of the next mark.
            place = jnp.searchsorted(ordered, k + 1)
            saved = [a.at[place].set(b) for a, b in zip(saved, state, strict=False)]
        return (state, saved, levels), None

    def by_name(values: Array) -> dict[str, Array]:
        ends = np.cumsum([0, *map(math.prod, shapes.values())])
        return {
            name: values[..., a:b].reshape((*values.shape[:-1], *shape))
            for (name, shape), (a, b) in zip(shapes.items(), pairwise(ends), strict=True)
        }

    def outcome(x: Array, sums: Array) -> tuple[Array, Array]:
        totals = problem.totals(x, sums, n_div * h, h).value
        sound = jnp.isfinite(problem.error(x)) & ~problem.has_underflowed(x)
        return jnp.where(sound, x, jnp.nan), jnp.where(sound, totals, jnp.nan)

    def at_mark(mark: Array, x: Array, sums: Array) -> tuple[Array, Array]:
        x = jnp.where(mark < 0, jnp.nan, x)
        return x, problem.totals(x, sums, mark * h, jnp.where(mark > 0, h, 0)).value

    x = jnp.moveaxis(jnp.broadcast_to(start, (n_path, *process.manifold.shape)), 0, -1)
    sums = jnp.zeros((jax.eval_shape(problem.rates, x[..., 0], h).size, n_path))
    state = State(x, sums, sums, jnp.zeros((0, n_path)), jnp.zeros(n_path, jnp.int32))
    saved = (
        [] if marks is None else [jnp.tile(a, (len(marks) + 1, *[1] * a.ndim)) for a in (x, sums)]
    )
    levels = (
        bridged.empty_levels(bridge.depth(n_div), process.noise_dim, n_path) if is_sobol else None
    )
    (state, saved, _), _ = lax.scan(turn, (state, saved, levels), jnp.arange(n_div))
    x, values = (jnp.moveaxis(a, -1, 0) for a in over_paths(outcome)(state.x, state.sums))
    if marks is None:
        return Paths(x, by_name(values), state.count)
    places = jnp.searchsorted(ordered, marks)
    over_time = jax.vmap(jax.vmap(at_mark), (None, -1, -1))
    points, curves = over_time(marks, *(a[places] for a in saved))
    return TimedPaths(x, by_name(values), state.count, points, by_name(curves))
