"""Coefficients and running costs that jump in time: finding them, and averaging over them.

On a fixed grid, a jump takes effect at a grid time and not at its own. Several grids can share
that error, so comparing them does not show it. Each step therefore reads its coefficients at a
random time within it, which gives every instant its due weight wherever the jumps fall.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.precision import precision
from rbexp.engine.sobol import SCRAMBLINGS
from rbexp.geometry.compilation import run_each
from rbexp.geometry.manifold import Manifold
from rbexp.sde.cost import Cost, flat
from rbexp.sde.exits import Stopped
from rbexp.sde.integrators.base import Increment, Integrator
from rbexp.sde.problem import Problem
from rbexp.sde.processes import SDE, BrownianMotion, Langevin, Process

# The scan looks at so many times for each point, on grids that are shifted against each other.
_TIMES, _POINTS = 4096, 64
# A function that bends more sharply than a wave of four periods is rough for the coarsest grids.
_SHARPEST = (2 * math.pi * 4) ** 2
# The random times add a variance that falls as the square of this number.
_STEPS_PER_PULSE = 8
# The most entries of points that are evaluated in one call.
_BATCH = 2**22
# Irrational turns spread the phases evenly, over the steps of a path and over the paths.
_STEP_TURN, _PATH_TURN = (5**0.5 - 1) / 2, 2**0.5 - 1


class TimeScan(NamedTuple):
    """How a problem depends on time."""

    reads_time: bool = False
    is_rough: bool = False
    #: The fewest steps that resolve its pulses.
    least_steps: float = 0
    #: The times at which the drift and the noise are strongest, if they change.
    peaks: tuple[float, ...] = ()


def scan_time(problem: Problem, points: np.ndarray, sizes: np.ndarray, t_final: float) -> TimeScan:
    """Look at the coefficients and running costs at `points`, whose entries have these `sizes`."""
    process, random = problem.process, np.random.default_rng(0)
    weights, dw = random.normal(size=sizes.shape) / sizes, random.normal(size=process.noise_dim)

    def coefficients(x: Array, t: Array) -> list[Array]:
        drift = process.drift(x, t) if isinstance(process, SDE) else process.ito_drift(x, t)
        noise = jnp.vdot(weights, process.noise(x, t, jnp.asarray(dw)))
        return [jnp.vdot(weights, drift), noise**2, noise]

    with precision():
        varies = type(process) not in (BrownianMotion, Langevin) and _reads_time(
            coefficients, sizes
        )
        running = [c.running for c in problem.costs if c.running and _reads_time(c.running, sizes)]
        if not varies and not running:
            return TimeScan()

        def rates(x: Array, t: Array) -> Array:
            own = coefficients(x, t) if varies else []
            return flat([*own, *(rate(x, t) for rate in running)])

        count = min(max(_POINTS**2 // sizes.size, 4), _POINTS)
        points = points[np.linspace(0, len(points) - 1, count).astype(int)]
        shifts = (np.arange(count)[:, None] + 0.5) / count
        shares = ((np.arange(-1, _TIMES + 1) + shifts) / _TIMES).clip(0, 1)
        values = _evaluate(rates, points, shares * t_final)

    steps = [_least_steps(rate, shares) for rate in values]
    strongest = np.abs(np.nan_to_num(values[: 2 * varies])).reshape(-1, shares.size).argmax(1)
    peaks = tuple(sorted({float(shares.flat[k] * t_final) for k in strongest}))
    return TimeScan(True, max(steps) > 0, max(steps), peaks)


def _reads_time(function: Callable[[Array, Array], Any], example: np.ndarray) -> bool:
    jaxpr = jax.make_jaxpr(function)(example, np.zeros(())).jaxpr
    read = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
    return any(var is jaxpr.invars[1] for var in read)


def _evaluate(rates: Callable[..., Array], points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The array (rate, point, time)."""
    function, parts = run_each(rates), math.ceil(times.size * points[0].size / _BATCH)
    values = [
        np.asarray(function(points[index // times.shape[1]], times.flat[index]))
        for index in np.array_split(np.arange(times.size), parts)
    ]
    return np.concatenate(values).T.reshape(-1, *times.shape)


def _least_steps(values: np.ndarray, shares: np.ndarray) -> float:
    """For one rate, by point and time: 0 if it is smooth, else the steps that its pulses need."""
    finite = np.isfinite(values)
    values = np.where(finite, values, 0)
    before, after = np.diff(shares)[:, :-1], np.diff(shares)[:, 1:]
    chords = (values[:, :-2] * after + values[:, 2:] * before) / (before + after)
    allowed = (
        _SHARPEST / _TIMES**2 * np.ptp(values, axis=1).max() / 2 + 1e-12 * np.abs(values).max()
    )
    is_rough = (np.abs(values[:, 1:-1] - chords) > allowed).any(1) | (
        finite.any(1) & ~finite.all(1)
    )
    if not is_rough.any():
        return 0
    # A value at an end alone, as of `t > 0`, lasts no time.
    inner = values[is_rough, 1:-1]
    excess = np.abs(inner - np.median(inner, axis=1, keepdims=True))
    excess = excess[excess.max(1) > allowed]
    if not len(excess):
        return 1
    length = (excess.mean(1) / excess.max(1)).mean()
    # Only some of the points meet a pulse that is shorter than the spacing of the scan.
    return _STEPS_PER_PULSE / (
        length if length * _TIMES > 1.5 else length * len(excess) / len(values)
    )


def frozen(process: Process, time: Any) -> Process:
    """A copy of `process` that has its coefficients of `time` at all times."""
    result = copy.copy(process)
    for name in ("noise", "ito_drift", "stratonovich_drift", "covariant_drift"):
        vars(result)[name] = partial(_at_time, getattr(process, name), time)
    return result


def _at_time(method: Callable[..., Array], time: Any, x: Array, _: Any, *rest: Any) -> Array:
    return method(x, jnp.asarray(time, float), *rest)


def without_averages(problem: Problem, t_final: float) -> Problem:
    """The problem with each average as a running cost, whose jump at the burn-in the scan finds."""
    if all(cost.average is None for cost in problem.costs):
        return problem
    costs = (
        Cost(running=partial(_averaged, c, t_final)) if c.average else c for c in problem.costs
    )
    return replace(problem, costs=tuple(costs))


def _averaged(cost: Any, t_final: float, x: Array, t: Array) -> Array:
    rate = jnp.asarray(cost.average(x), float) / (t_final - cost.burn_in)
    return jnp.where(t >= cost.burn_in, rate, 0)


def at_random_times(problem: Problem, t_final: float) -> Problem:
    """The problem on points that carry a clock; `with_clocks` gives its starts."""
    clocked = _Clocked(problem.process.manifold)
    costs = tuple(
        Cost(
            cost.final and partial(_final, cost.final, clocked),
            cost.running and partial(_running, cost.running, clocked, t_final),
        )
        for cost in problem.costs
    )
    parts = _ClockedProcess(clocked, problem.process), _AtPhase(problem.integrator), costs
    if isinstance(problem, Stopped):
        return Stopped(*parts, partial(_final, problem.region, clocked))
    return Problem(*parts)


def with_clocks(start: np.ndarray, paths: range, h: float, seed: int) -> np.ndarray:
    """A start for each of `paths` in the problem of `at_random_times`."""
    # Each scrambling has a shift of its own, so that they stay independent.
    turns, scramblings = np.divmod(np.arange(paths.start, paths.stop), SCRAMBLINGS)
    phases = np.random.default_rng(seed).random(SCRAMBLINGS)[scramblings] + _PATH_TURN * turns
    points = np.broadcast_to(np.ravel(start), (len(paths), np.size(start)))
    return np.column_stack([points, phases % 1, np.full(len(paths), h)])


class _Clocked(Manifold):
    """A flattened point, then the phase in [0, 1) at which its next step reads the time, then h."""

    def __init__(self, manifold: Manifold) -> None:
        self._manifold, self.needs_polish = manifold, manifold.needs_polish
        self.origin = np.append(np.ravel(manifold.origin), [0.0, 0.0])

    def point(self, z: Array) -> Array:
        return z[:-2].reshape(self._manifold.shape)

    def contains(self, z: Array) -> Any:
        return self._manifold.contains(self.point(z))

    def constraint_error(self, z: Array) -> Array:
        return self._manifold.constraint_error(self.point(z))

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        x = self._manifold.tubular_retraction(self.point(q), self.point(near))
        return jnp.concatenate([x.ravel(), q[-2:]])

    def gradient(self, function: Callable[[Array], Array], z: Array) -> Array:
        slope = self._manifold.gradient(lambda x: function(jnp.append(x, z[-2:])), self.point(z))
        return jnp.append(slope, jnp.zeros(2))


class _ClockedProcess(Process):
    def __init__(self, clocked: _Clocked, process: Process) -> None:
        super().__init__(clocked)
        self.original = process

    @property
    def noise_dim(self) -> int:
        return self.original.noise_dim

    def noise(self, z: Array, t: Any, dw: Array) -> Array:
        x = z[:-2].reshape(self.original.manifold.shape)
        return jnp.append(self.original.noise(x, t + z[-2] * z[-1], dw), jnp.zeros(2))


@dataclass(frozen=True)
class _AtPhase(Integrator):
    """`method`, with the coefficients of the time that the clock's phase picks in the step."""

    method: Integrator

    def needs_area(self, process: Any) -> bool:
        return self.method.needs_area(process.original)

    def step(self, process: Any, z: Array, increment: Increment) -> Array:
        x, phase, h = process.manifold.point(z), z[-2], z[-1]
        fixed = frozen(process.original, increment.t + phase * h)
        center, carry_back = fixed.recenter(x) if self.method.recenters(fixed) else (x, lambda y: y)
        y = carry_back(self.method.step(fixed, center, increment))
        phase = phase + jnp.where(phase + _STEP_TURN < 1, _STEP_TURN, _STEP_TURN - 1)
        return jnp.concatenate([y.ravel(), jnp.stack([phase, h])])


def _final(function: Callable[..., Array], clocked: _Clocked, z: Array) -> Array:
    return function(clocked.point(z))


def _running(
    function: Callable[..., Array], clocked: _Clocked, t_final: float, z: Array, t: Array
) -> Array:
    """The trapezoid rule gives a grid time the half steps on both sides; read the time in those."""
    time = jnp.abs(t + (z[-2] - 0.5) * z[-1])
    return function(clocked.point(z), jnp.minimum(time, 2 * t_final - time))
