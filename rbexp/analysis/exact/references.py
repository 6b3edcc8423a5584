"""The references of one process from one start, shared by all cells that simulate it."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

import rbexp
from rbexp.analysis.exact import spaces
from rbexp.analysis.exact.finite_time import Expectation, Value
from rbexp.analysis.exact.functions import Function
from rbexp.analysis.exact.long_run import Limit, LongRun
from rbexp.analysis.exact.spaces import CompactSpace, Space
from rbexp.analysis.exact.surface_run import SurfaceLongRun
from rbexp.reference import OutOfReach

NEGLIGIBLE = 0.25
"""A limit is a reference once its gap is below this share of the comparison's standard error."""
PROBES = 4096


class References:
    """`process` and `costs` are the library's objects. Only their definitions are read."""

    def __init__(self, process: Any, x0: Any, costs: dict[str, Any]) -> None:
        manifold = process.manifold
        x0 = np.asarray(manifold.origin if x0 is None else x0, float)
        shape = tuple(manifold.shape)
        self.brownian = type(process) is rbexp.BrownianMotion
        langevin = type(process) is rbexp.Langevin
        known = (self.brownian or langevin) and x0.shape == shape
        self.space = _space(manifold, x0) if known else None
        self._surface = _surface(manifold, x0) if known else None
        self.diffusion = float(process.diffusion) if known else 0.5
        self.speed = 2 * self.diffusion * (self.space.speed if self.space else manifold.dim)
        self.log_density = Function.of_point(process.log_density, shape) if langevin else None
        self.finals = {
            name: Function.of_point(cost.final, shape) for name, cost in costs.items() if cost.final
        }
        self.runnings = {
            name: Function(cost.running, shape) for name, cost in costs.items() if cost.running
        }
        self._expectations: dict[Any, Expectation | None] = {}
        self._costs = costs
        self._limits: dict[tuple[str, float], Limit | None] = {}

    def reference(self, cost: str, t_final: float, stderr: float) -> Value | None:
        """The whole cost's expectation, for comparison with an estimate of that `stderr`."""
        parts = []
        if cost in self.finals:
            parts.append(self._final_part(cost, t_final, stderr))
        if cost in self.runnings:
            parts.append(self.running_part(cost, t_final))
        found = [part for part in parts if part]
        return sum(found[1:], found[0]) if found and len(found) == len(parts) else None

    def running_part(self, cost: str, t_final: float) -> Value | None:
        return self._exact(cost, t_final, running=True) if cost in self.runnings else None

    def limit(self, cost: str, t_final: float) -> Limit | None:
        """The long-run limit of a cost that has no running part."""
        return None if cost in self.runnings else self._final_limit(cost, t_final)

    def _final_part(self, cost: str, t_final: float, stderr: float) -> Value | None:
        if exact := self._exact(cost, t_final, running=False):
            return exact
        limit = self._final_limit(cost, t_final)
        if limit and limit.gap <= NEGLIGIBLE * np.hypot(stderr, limit.error):
            return Value(limit.value, limit.error + limit.gap, "long-run limit")
        return None

    def _exact(self, cost: str, t_final: float, running: bool) -> Value | None:
        if not (self.brownian and self.space):
            return None
        function = (self.runnings if running else self.finals)[cost]
        key = running, self._first_alike(cost, "running" if running else "final")
        if key not in self._expectations:
            expectation = Expectation(self.space, self.diffusion, function, running)
            self._expectations[key] = expectation if self._well_defined(function) else None
        found = self._expectations[key]
        return found.at(t_final) if found else None

    def _first_alike(self, cost: str, part: str) -> str:
        wanted = getattr(self._costs[cost], part)
        return next(name for name, other in self._costs.items() if getattr(other, part) == wanted)

    def _final_limit(self, cost: str, t_final: float) -> Limit | None:
        key = self._first_alike(cost, "final"), t_final
        if key not in self._limits:
            self._limits[key] = None
            with contextlib.suppress(OutOfReach):
                self._limits[key] = self._long_run.limit(*key) if self._long_run else None
        return self._limits[key]

    @cached_property
    def _long_run(self) -> LongRun | SurfaceLongRun | None:
        finals = {
            name: function
            for name, function in self.finals.items()
            if name == self._first_alike(name, "final") and self._well_defined(function)
        }
        if not finals or (self.log_density and not self._well_defined(self.log_density)):
            return None
        law = self.diffusion, finals, self.log_density
        with contextlib.suppress(OutOfReach):
            if isinstance(self.space, CompactSpace):
                return LongRun(self.space, *law)
            if self._surface:
                return SurfaceLongRun(*self._surface, *law)
        return None

    def _well_defined(self, function: Function) -> bool:
        """On a quotient, whether the function is the same for every representative of a point."""
        if not isinstance(self.space, spaces.Grassmann):
            return True
        points = self.space.sample(PROBES, np.random.default_rng(0))
        others = self.space.other_representatives(points)
        return all(
            np.allclose(function(points, t), function(others, t), rtol=1e-7, atol=1e-10)
            for t in (0.0, 0.01, 0.37, 3.1, 100.0)
        )


def _space(manifold: Any, x0: np.ndarray) -> Space | None:
    """A subclass may have changed the metric, so only the library's own classes count."""
    kind = type(manifold)
    if kind in (rbexp.MatrixGroup, rbexp.SO, rbexp.SE, rbexp.SL, rbexp.GL, rbexp.Aff):
        return spaces.group(x0, np.asarray(manifold.basis), np.asarray(manifold.gram))
    if kind is rbexp.Sphere:
        return spaces.Sphere(x0, float(manifold.radius))
    if kind is rbexp.Stiefel:
        return spaces.Stiefel(x0, (float(manifold.alpha[0]), float(manifold.alpha[1])))
    if kind is rbexp.Grassmann:
        return spaces.Grassmann(x0)
    if kind is rbexp.SPD:
        return spaces.SPD(x0)
    if kind is rbexp.Hyperbolic:
        return spaces.Hyperbolic(x0)
    if kind is rbexp.Hypersurface and manifold.power == 2 and np.ptp(manifold.weights) == 0:
        return spaces.Sphere(x0, float(np.linalg.norm(x0)))
    embedded = kind is rbexp.LevelSet and manifold.metric_function is None
    if embedded and _is_round(manifold.constraint_function, x0):
        return spaces.Sphere(x0, float(np.linalg.norm(x0)))
    return None


def _is_round(constraint: Any, x0: np.ndarray) -> bool:
    """Whether the constraint on vectors is `a * sum(x**2) + b`."""
    polynomial = Function.of_point(constraint, x0.shape).term().polynomial
    if polynomial is None or x0.ndim != 1 or len(x0) < 2:
        return False
    terms = {key: coefficient for key, coefficient in polynomial.items() if key and coefficient}
    return set(terms) == {(i, i) for i in range(len(x0))} and len(set(terms.values())) == 1


def _surface(manifold: Any, x0: np.ndarray) -> tuple[Any, Any, np.ndarray] | None:
    """The constraint, metric and start, if the manifold is a surface in R^3."""
    if x0.shape != (3,) or manifold.dim != 2:
        return None
    if type(manifold) is rbexp.LevelSet:
        return manifold.constraint_function, manifold.metric_function, x0
    if type(manifold) is rbexp.Hypersurface:
        return lambda x: (manifold.weights * x**manifold.power).sum() - 1, None, x0
    return None
