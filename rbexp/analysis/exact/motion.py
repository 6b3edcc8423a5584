"""What is known exactly of one process from one start, whatever is measured on it."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.analysis.exact import known
from rbexp.analysis.exact.functions import Function
from rbexp.analysis.words import EXIT_TIME, LONG_RUN
from rbexp.config.expressions import Expression
from rbexp.engine.precision import precision
from rbexp.geometry.points import checked_points
from rbexp.reference import OutOfReach
from rbexp.reference.exits import cap_exit_time
from rbexp.reference.finite_time import CONVERGED, Expectation, Value
from rbexp.reference.long_run import Limit, LongRun
from rbexp.reference.spaces import CompactSpace, Space, Sphere
from rbexp.reference.surface_run import SurfaceLongRun

FORGOTTEN = 40
"""After so many relaxation times, what remains of the start is below rounding."""


class Motion:
    """`process` is the library's object. Only its definition is read.

    Motions that are given one `shared` dictionary do what they have in common once, so a sweep
    over the diffusion, say, analyses its cost and samples its manifold a single time. Unless the
    paths are `free`, nothing that follows from the law of the process is given.
    """

    def __init__(self, process: Any, x0: Any, shared: dict[Any, Any] | None, free: bool) -> None:
        self.process, self._shared, self.free = process, {} if shared is None else shared, free
        manifold = process.manifold
        self.shape = tuple(manifold.shape)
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
        self.log_density = None if density is None else self.function(density)
        self.diffusion = float(process.diffusion) if self.covered else np.nan

    @property
    def has_heat_kernel(self) -> bool:
        """Whether `space.distance_density` is the law of the distance from the start."""
        is_plain = self.free and self.has_speed and not self.log_density
        return bool(is_plain and self.space.distance_name)

    def function(self, function: Any, timed: bool = False) -> Function:
        """A function of the point, and if `timed` of the time, ready to be analysed."""
        made = (Function if timed else Function.of_point)(function, self.shape)
        return self._shared.setdefault(("function", _key(function), timed, self.shape), made)

    def means(
        self, function: Function, times: Sequence[float], running: bool = False
    ) -> list[Value | None]:
        """The function's mean at increasing times, or if `running` its integral up to each."""
        space = self._motion
        probes = times[-1] * np.array([0.01, 0.37, 1]) if running else [0.0]
        if not (space and all(self._is_well_defined(function, t) for t in probes)):
            return [None] * len(times)
        found = self._once(lambda: Expectation(space, function, running), "mean", space, function)
        # The stationary law is that of every diffusion.
        return found.along(1.0 if times[0] == np.inf else self.diffusion, tuple(times))

    def approach(self, function: Function, t: float, among: tuple[Function, ...]) -> Limit | None:
        """The function's stationary mean, and how far from that its mean at `t` may be.

        It is one `among` those that will be asked about.
        """
        if self.log_density and (last := self.means(function, [np.inf])[0]):
            (now,) = self.means(function, [t])
            return Limit(last.value, last.error, abs(now.value - last.value) if now else np.inf)
        run = self._long_run(among)
        return run.limit(function, self.diffusion * t) if run else None

    def stationary_mean(self, function: Function, among: tuple[Function, ...]) -> Value | None:
        """By quadrature where that can be done, since a long chain is more exact than a sample."""
        is_compact = isinstance(self.space, CompactSpace)
        late = FORGOTTEN / (self.diffusion * (self.space.gap if is_compact else 1.0))
        if is_compact and not self.log_density and (exact := self.means(function, [late])[0]):
            return replace(exact, kind=LONG_RUN)
        limit = self.approach(function, late, among)
        return Value(limit.value, limit.error, LONG_RUN) if limit else None

    def exit_time(self, region: Function) -> Value | None:
        """The mean time to leave a cap of a sphere, under a density that its axis leaves alone."""
        sphere, density, height = self.space, self.log_density, region.term()
        if not (self.covered and isinstance(sphere, Sphere) and height.degree == 1):
            return None
        terms: Any = height.polynomial
        slope = np.array([terms.get((k,), 0.0) for k in range(sphere.dim + 1)], float)
        axes, steepness = np.flatnonzero(slope).tolist(), sphere.radius * np.linalg.norm(slope)
        if terms.get((), 0.0) >= steepness:  # the region is the whole sphere
            return None
        if density and not (len(axes) == 1 and density.term().reads <= set(axes)):
            return None
        centre = sphere.radius**2 * slope / steepness

        def profile(angles: np.ndarray) -> np.ndarray:
            heights = np.outer(np.cos(angles), centre[axes])
            return density.varying(centre, axes, heights) if density else np.zeros(len(angles))

        ends = float(sphere.distances(self.x0, centre)), np.arccos(-terms.get((), 0.0) / steepness)
        with np.errstate(all="ignore"):
            fine, coarse = self._once(
                lambda: [cap_exit_time(sphere.dim, *ends, profile, panels) for panels in (32, 19)],
                *("exit", sphere, region, density),
            )
        unit, error = sphere.radius**2 / self.diffusion, abs(fine - coarse)
        return Value(unit * fine, unit * error, EXIT_TIME) if error < CONVERGED * fine else None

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

    @cached_property
    def _motion(self) -> Space | None:
        """What is known about this process at finite times."""
        space, density = self.space if self.covered and self.free else None, self.log_density
        if space and density:
            return self._once(lambda: space.under(density), "motion", space, density)
        return space

    def _is_well_defined(self, function: Function, t: float = 0.0) -> bool | None:
        check = partial((self.space or Space()).is_well_defined, function, t)
        return not function.shoots and self._once(check, "defined", self.space, function, t)

    def _long_run(self, functions: tuple[Function, ...]) -> LongRun | SurfaceLongRun | None:
        finals = tuple(filter(self._is_well_defined, functions if self.free else ()))
        space, density = self.space, self.log_density
        if not (self.covered and finals) or (density and not self._is_well_defined(density)):
            return None
        key = "long run", self._start, finals, density
        if isinstance(space, CompactSpace):
            return self._once(lambda: LongRun(space, finals, density), *key)
        surface = self._once(lambda: known.surface(self.process.manifold), "surface", self._start)
        if surface is None:
            return None
        constraint, metric = surface
        return self._once(
            lambda: SurfaceLongRun(constraint, metric, self.x0, finals, density), *key
        )


def _key(value: Any) -> Hashable:
    """Equal expressions are one function; any other object stands for itself."""
    return value if isinstance(value, Expression) else id(value)
