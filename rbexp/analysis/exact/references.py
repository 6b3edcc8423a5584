"""The references of one process from one start, shared by all cells that simulate it."""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.analysis.exact import known
from rbexp.analysis.exact.functions import Function
from rbexp.analysis.words import LONG_RUN
from rbexp.config.expressions import Expression
from rbexp.engine.precision import precision
from rbexp.geometry.points import checked_points
from rbexp.reference import OutOfReach
from rbexp.reference.finite_time import Expectation, Value
from rbexp.reference.long_run import Limit, LongRun
from rbexp.reference.spaces import CompactSpace, Space
from rbexp.reference.surface_run import SurfaceLongRun

EPSILON = float(np.finfo(float).eps)
MIN_LEVELS = 10
"""A value of fewer rounding steps than this has not one sound digit."""
NEGLIGIBLE = 0.25
"""A limit is a reference once its gap is below this share of the comparison's standard error."""


class References:
    """`process` and `costs` are the library's objects. Only their definitions are read.

    References that are given one `shared` dictionary do what they have in common once, so a sweep
    over the diffusion, say, analyses its cost and samples its manifold a single time.
    """

    def __init__(
        self, process: Any, x0: Any, costs: dict[str, Any], shared: dict[Any, Any] | None = None
    ) -> None:
        self.process, self._shared = process, {} if shared is None else shared
        manifold = process.manifold
        self.shape = tuple(manifold.shape)
        self.finals = {k: self._function(c.final, False) for k, c in costs.items() if c.final}
        self.runnings = {k: self._function(c.running, True) for k, c in costs.items() if c.running}
        given = np.asarray(manifold.origin if x0 is None else x0, float)
        self.covered = type(process) in known.LOG_DENSITIES and given.shape == self.shape
        # With a start for each path, the first still tells the manifold's kind and scale.
        first = given.reshape(-1, *self.shape)[0]
        self._start = id(manifold), first.tobytes()
        self._shared[id(manifold)] = manifold  # while it lives, no other manifold gets its id
        # Paths start from the nearest point of the manifold, and so must the references.
        if x0 is not None:
            first = self._once(lambda: checked_points(manifold, "x0", first), "x0", self._start)
        self.x0 = np.asarray(first, float)
        self.space = self._once(lambda: known.space(manifold, self.x0), "space", self._start)
        # In flat space only a drift can make a step long, so there the speed is measured.
        self.has_speed = bool(self.covered and self.space and self.space.speed)
        density = known.LOG_DENSITIES[type(process)](process) if self.covered else None
        self.log_density = None if density is None else self._function(density, False)
        self.diffusion = float(process.diffusion) if self.covered else np.nan

    @property
    def has_heat_kernel(self) -> bool:
        """Whether `space.distance_density` is the law of the distance from the start."""
        return bool(self.has_speed and not self.log_density and self.space.distance_name)

    def reference(self, cost: str, t_final: float, stderr: float) -> Value | None:
        """The whole cost's expectation, for comparison with an estimate of that `stderr`."""
        parts = []
        if cost in self.finals:
            parts.append(self._final_part(self.finals[cost], t_final, stderr))
        if cost in self.runnings:
            parts.append(self.running_part(cost, t_final))
        found = [part for part in parts if part]
        if not found or len(found) < len(parts):
            return None
        # The references round their points too, and a value near that rounding is no better.
        total, blur = sum(found[1:], found[0]), self.sensitivity(cost, t_final, EPSILON)
        error = total.error if abs(total.value) > MIN_LEVELS * blur else max(total.error, blur)
        return replace(total, error=error)

    def running_part(self, cost: str, t_final: float) -> Value | None:
        return self._exact(self.runnings[cost], t_final, running=True)

    def limit(self, cost: str, t_final: float) -> Limit | None:
        """The long-run limit of a cost that has no running part."""
        return None if cost in self.runnings else self._limit(self.finals[cost], t_final)

    def sensitivity(self, cost: str, t_final: float, share: float) -> float:
        """How far the cost moves when the entries of the start move by that `share`."""
        parts = (self.finals.get(cost), 0.0, 1.0), (self.runnings.get(cost), t_final / 2, t_final)
        return sum(
            weight * self._once(partial(f.sensitivity, self.x0, t, share), f, self._start, t, share)
            for f, t, weight in parts
            if f
        )

    def vanishes(self, cost: str, share: float) -> bool:
        """Whether the cost's mean stays 0, up to its `sensitivity`, once paths have spread."""
        if not self.has_speed:
            return False
        t = 1 / (self.diffusion * self.space.speed)
        exact = self.reference(cost, t, 0.0)
        return exact is not None and abs(exact.value) <= self.sensitivity(cost, t, share)

    def speed(self, points: np.ndarray | None = None) -> float:
        """The squared distance covered in unit time, in radii of curvature.

        Without a formula, it is measured at the start and at the `points` that paths have reached.
        """
        if self.has_speed:
            return 2 * self.diffusion * self.space.speed
        probes = [self.x0] if points is None else [self.x0, *points]
        try:
            with precision(double=True):
                return float(np.nan_to_num([self._rate(x) for x in probes], posinf=0).mean())
        except (TypeError, ValueError):  # the coefficients have no derivative, so no step is fine
            return np.inf

    @cached_property
    def _rate(self) -> Callable[[Any], Any]:
        """How fast drift and noise change along a step, in the metric: a rate in any units."""
        process, manifold = self.process, self.process.manifold
        dw = np.random.default_rng(0).standard_normal(process.noise_dim)

        def coefficients(x: Any) -> tuple[Any, Any]:
            return process.ito_drift(x, 0.0), process.noise(x, 0.0, dw)

        def rate(x: Any) -> Any:
            x = jnp.asarray(x, float)
            v = process.noise(x, 0.0, dw)
            _, changes = jax.jvp(coefficients, (x,), (v,))
            tangents = (v, *(manifold.projection(x, change) for change in changes))
            step, drift, noise = (manifold.inner_product(x, u, u) for u in tangents)
            return 2 * jnp.sqrt(drift / step) + noise / step

        return jax.jit(rate)

    def _once(self, make: Callable[[], Any], *key: Hashable) -> Any:
        """What `make` gives, or None if that is out of reach. The key must decide it."""
        if key not in self._shared:
            with contextlib.suppress(OutOfReach):
                self._shared[key] = make()
        return self._shared.setdefault(key, None)

    def _function(self, function: Any, timed: bool) -> Function:
        made = (Function if timed else Function.of_point)(function, self.shape)
        return self._shared.setdefault(("function", _key(function), timed, self.shape), made)

    def _final_part(self, function: Function, t_final: float, stderr: float) -> Value | None:
        if exact := self._exact(function, t_final, running=False):
            return exact
        limit = self._limit(function, t_final)
        if limit and limit.gap <= NEGLIGIBLE * np.hypot(stderr, limit.error):
            return Value(limit.value, limit.error + limit.gap, LONG_RUN)
        return None

    @cached_property
    def _motion(self) -> Space | None:
        """What is known about this process at finite times."""
        space, density = self.space if self.covered else None, self.log_density
        if space and density:
            return self._once(lambda: space.under(density), "motion", space, density)
        return space

    def _exact(self, function: Function, t_final: float, running: bool) -> Value | None:
        space = self._motion
        times = t_final * np.array([0.01, 0.37, 1]) if running else [0.0]
        if not (space and all(self._is_well_defined(function, t) for t in times)):
            return None
        found = self._once(lambda: Expectation(space, function, running), "mean", space, function)
        # The stationary law is that of every diffusion.
        return found and found.at(1.0 if t_final == np.inf else self.diffusion, t_final)

    def _is_well_defined(self, function: Function, t: float = 0.0) -> bool | None:
        check = partial((self.space or Space()).is_well_defined, function, t)
        return self._once(check, "defined", self.space, function, t)

    def _limit(self, function: Function, t_final: float) -> Limit | None:
        if self.log_density and (last := self._exact(function, np.inf, running=False)):
            now = self._exact(function, t_final, running=False)
            return Limit(last.value, last.error, abs(now.value - last.value) if now else np.inf)
        run = self._long_run
        return run.limit(function, self.diffusion * t_final) if run else None

    @cached_property
    def _long_run(self) -> LongRun | SurfaceLongRun | None:
        finals = tuple(filter(self._is_well_defined, dict.fromkeys(self.finals.values())))
        space, density = self.space, self.log_density
        if not (self.covered and finals) or (density and not self._is_well_defined(density)):
            return None
        key = "long run", self._start, finals, density
        if isinstance(space, CompactSpace):
            return self._once(lambda: LongRun(space, finals, density), *key)
        surface = known.surface(self.process.manifold)
        if surface is None:
            return None
        return self._once(lambda: SurfaceLongRun(*surface, self.x0, finals, density), *key)


def _key(value: Any) -> Hashable:
    """Equal expressions are one function; any other object stands for itself."""
    return value if isinstance(value, Expression) else id(value)
