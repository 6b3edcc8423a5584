"""Checks of a simulation's arguments, made before its kernel compiles."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.core import trace_state_clean

from rbexp.engine.choice import ENGINES
from rbexp.engine.noise import Words, words
from rbexp.engine.precision import precision
from rbexp.engine.sobol import SAMPLINGS
from rbexp.geometry import arguments
from rbexp.geometry.attributes import is_built_in
from rbexp.geometry.points import checked_points
from rbexp.sde import exits
from rbexp.sde.cost import Cost, entry_names, plain
from rbexp.sde.integrators import resolve
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.invariance import check_start
from rbexp.sde.job import Job
from rbexp.sde.kernel import Kernel
from rbexp.sde.problem import Problem
from rbexp.sde.processes import Process

# A step's number is one 32-bit word of the noise counter, and must fit a signed loop index.
MAX_STEPS = 2**31


def checked_count(name: str, value: Any, below: int | None = None) -> int:
    """A number of steps or paths. A quotient such as 0.3 / 0.1 may miss it by its rounding."""
    if isinstance(value, float) and math.isfinite(value) and math.isclose(value, round(value)):
        value = round(value)
    return arguments.whole_number(name, value, below=below)


def checked_sizes(n_div: Any, n_path: Any) -> tuple[int, int]:
    """The numbers of steps and of paths."""
    return checked_count("n_div", n_div, MAX_STEPS), checked_count("n_path", n_path)


def checked_interval(t_start: Any, t_final: Any) -> tuple[float, float]:
    """The first and the last time."""
    if type(t_start) is type(t_final) is float and 0 <= t_start < t_final < math.inf:
        return t_start, t_final
    refuse_traced(arguments.is_traced((t_start, t_final)))
    start = arguments.real_array("t_start", t_start)
    if start.ndim or start < 0:
        raise ValueError(f"t_start must be a number of at least 0, not {t_start!r}")
    t_final = arguments.positive_number("t_final", t_final)
    if t_final <= start:
        raise ValueError(
            f"t_final must be later than t_start = {start:g}, not {t_final:g}; it is the time at "
            "which the run ends, and not its length"
        )
    return float(start), t_final


def refuse_traced(is_traced: bool) -> None:
    """Raise if an argument is traced, and name the functions that can take it."""
    if is_traced:
        raise TypeError(
            "simulate, simulate_bridge and estimate work on plain numbers, and cannot stand under "
            "jax.grad, jit or vmap; use rbexp.sample_paths or rbexp.sample_bridges there"
        )


def seed_words(seed: Any) -> Words:
    """The low and the high word of a seed, which may be traced. A JAX key counts as its words."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    shape, dtype = getattr(seed, "shape", ()), getattr(seed, "dtype", None)
    if shape == (2,) and dtype == np.uint32:
        high, low = seed if arguments.is_traced(seed) else np.asarray(seed)
        return low, high
    if shape or (arguments.is_traced(seed) and not jnp.issubdtype(seed.dtype, jnp.integer)):
        raise TypeError(
            f"seed must be one whole number or one Threefry key, not {dtype} of shape {shape}"
        )
    if not arguments.is_traced(seed):
        seed = arguments.whole_number("seed", seed, least=0, below=2**64)
    return words(seed)


def checked_seed(seed: Any) -> int:
    """The seed, a 64-bit number."""
    refuse_traced(arguments.is_traced(seed))
    low, high = seed_words(seed)
    return int(high) << 32 | int(low)


def checked_job(
    *,
    t_start: Any,
    t_final: Any,
    n_div: Any,
    n_path: Any,
    seed: Any,
    first_path: Any,
    noise_div: Any,
    times: Any,
    keep_paths: bool,
    keep_final: bool,
    dtype: Any,
    cores: Any,
    engine: Any,
    sampling: Any = "random",
) -> tuple[Job, np.ndarray | None]:
    """The job for these arguments of `simulate`, and the labels of `times`."""
    n_div, n_path = checked_sizes(n_div, n_path)
    t_start, t_final = checked_interval(t_start, t_final)
    if noise_div is not None:
        noise_div = checked_count("noise_div", noise_div, MAX_STEPS)
        if noise_div % n_div:
            raise ValueError(f"noise_div must be a multiple of n_div = {n_div}, not {noise_div}")
    steps = labels = None
    if times is not None:
        steps, labels = checked_times(times, t_start, t_final, n_div)
    dtype = getattr(dtype, "__name__", str(dtype))
    job = Job(
        t_start=t_start,
        t_final=t_final,
        n_div=n_div,
        n_path=n_path,
        seed=checked_seed(seed),
        first_path=arguments.whole_number("first_path", first_path, least=0, below=2**62),
        noise_div=noise_div,
        saved_steps=steps,
        keep_paths=keep_paths,
        keep_final=keep_final,
        dtype=arguments.one_of("dtype", dtype, ("float64", "float32")),
        cores=None if cores is None else arguments.whole_number("cores", cores),
        engine=arguments.one_of("engine", engine, ENGINES),
        sampling=arguments.one_of("sampling", sampling, SAMPLINGS),
    )
    return job, labels


def checked_costs(process: Process, costs: Mapping[str, Cost] | None) -> dict[str, Cost]:
    """`costs`, whose functions must work on the points of `process`."""
    if not isinstance(process, Process):
        raise TypeError(f"process must be one such as BrownianMotion(manifold), not {process!r}")
    if costs is None:
        return {}
    if not isinstance(costs, Mapping):
        raise TypeError("costs must map names to costs, as in {'name': Cost(final=f)}")
    for name, cost in costs.items():
        if not isinstance(name, str) or not isinstance(cost, Cost):
            raise TypeError(f"costs[{name!r}] must be a Cost under a string, not {cost!r}")
    names = Counter(cost_names(process, costs))
    if twice := [name for name, count in names.items() if count > 1]:
        raise ValueError(f"two costs have an entry named {twice[0]!r}; rename one of them")
    return {name: plain(cost) for name, cost in costs.items()}


def cost_shapes(process: Process, costs: Mapping[str, Cost]) -> dict[str, tuple[int, ...]]:
    """The shape of each cost's value."""
    point = process.manifold.shape
    return {name: plain(cost).shape(f"costs[{name!r}]", point) for name, cost in costs.items()}


def cost_names(process: Process, costs: Mapping[str, Cost]) -> list[str]:
    """The names of all entries of `costs`."""
    return [e for item in cost_shapes(process, costs).items() for e in entry_names(*item)]


def check_burn_in(costs: Mapping[str, Cost], t_final: Any) -> None:
    """Raise if an average would have no time to run over."""
    for name, cost in costs.items():
        if not arguments.is_traced((cost.burn_in, t_final)) and cost.burn_in >= t_final:
            raise ValueError(
                f"costs[{name!r}]: burn_in = {cost.burn_in:g} leaves nothing to average before "
                f"t_final = {t_final:g}"
            )


def checked_problem(
    process: Process, integrator: str | Integrator, costs: Mapping[str, Cost]
) -> Problem:
    """The problem, if the integrator can run the process."""
    method = resolve(integrator)
    method.check(process)
    return Problem(process, method, tuple(costs.values()))


def checked_start(process: Process, x0: Any, n_path: int | None) -> Any:
    """One start for all paths, or one for each."""
    manifold = process.manifold
    if x0 is not None:
        return checked_points(manifold, "x0", x0, n_path)
    if all(map(is_built_in, manifold._parts)):
        return manifold.origin
    return checked_points(manifold, "origin", manifold.origin)


def check_problem(
    process: Process,
    integrator: str | Integrator,
    t_final: float,
    x0: Any = None,
    costs: Mapping[str, Cost] | None = None,
    n_path: int | None = None,
    t_start: float = 0.0,
    region: Callable[[Any], Any] | None = None,
) -> tuple[Problem, np.ndarray]:
    """The problem and its start; raises what `simulate` would, without compiling the kernel."""
    t_start, t_final = checked_interval(t_start, t_final)
    with precision():
        costs = checked_costs(process, costs)
        problem = checked_problem(process, integrator, costs)
        check_burn_in(costs, t_final)
        if not trace_state_clean():
            kernel = Kernel(problem, np.dtype(float))
            programs = (kernel.dynamics(retry=False).move, kernel.totals())
            refuse_traced(arguments.is_traced(x0) or any(p.is_traced for p in programs))
        start = checked_start(process, x0, n_path)
        check_start(process, start, t_start, t_final)
        if region is not None:
            problem = exits.stopped(problem, region, start)
    return problem, start


def checked_times(times: Any, t_start: float, t_final: float, n_div: int) -> tuple[np.ndarray, ...]:
    """The step numbers and the labels of `times`, which must lie on the grid and increase."""
    given = np.atleast_1d(times)
    wanted = arguments.real_array("times", given)
    if wanted.ndim != 1 or (wanted[1:] <= wanted[:-1]).any():
        raise ValueError("times must be a list of increasing numbers")
    h = (t_final - t_start) / n_div
    gaps = (wanted - t_start) / h
    gaps -= (steps := np.rint(gaps))
    for k in (0, -1) if len(steps) else ():
        if not 0 <= steps[k] <= n_div:
            raise ValueError(
                f"times must lie between {t_start:g} and t_final = {t_final:g}; "
                f"{wanted[k]:g} does not"
            )
    # On a fine grid the rounding of a time in float32 is a fair part of a step.
    rounding = np.finfo(given.dtype if given.dtype.kind == "f" else float).eps
    off = np.abs(gaps, out=gaps) > max(1e-3, 2 * rounding * max(abs(t_start), abs(t_final)) / h)
    if off.any():
        k = off.argmax()
        raise ValueError(
            f"times must be {'t_start plus ' * (t_start != 0)}multiples of the step {h:g}; "
            f"the nearest to {wanted[k]:.12g} is {t_start + steps[k] * h:.12g}"
        )
    # Times in float32 would make labels that no number typed by the user selects.
    labels = wanted if given.dtype == float else t_start + steps * (t_final - t_start) / n_div
    return steps.astype(int), labels
