"""A problem's functions, traced for the engine."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.engine.faults import checked_trace
from rbexp.engine.memo import remembered
from rbexp.engine.paths import Dynamics
from rbexp.engine.precision import precision
from rbexp.engine.program import Program, trace
from rbexp.geometry.attributes import is_built_in
from rbexp.sde.exits import Stopped
from rbexp.sde.problem import Problem


class Kernel:
    """The programs of a problem in one precision. The engine compiles each of them once.

    The user's code counts by what it computes now, not by its identity: a new but equal lambda
    reuses the machine code, and an old one whose global variable has changed does not.
    """

    def __init__(self, problem: Problem, dtype: np.dtype) -> None:
        self.problem, self.dtype = problem, dtype
        self._manifold = problem.process.manifold
        if dtype not in problem.known:
            with precision(dtype == np.float64):
                subject = ("known", problem.motion, problem.costs)
                problem.known[dtype] = remembered(subject, dict, self._manifold._shapes)
        #: What has been found out about this problem, in this call or for an equal one before.
        self.known: dict[Any, Any] = problem.known[dtype]

    def trace(
        self, name: str, subject: Any, function: Callable, *shapes: tuple, by: Callable = trace
    ) -> Program:
        """The trace of `function` of a point and of more arrays. It depends on `subject` alone."""
        if name not in self.known:
            shapes = (self._manifold.shape, *shapes)
            args = [jax.ShapeDtypeStruct(shape, self.dtype) for shape in shapes]
            with precision(self.dtype == np.float64):
                self.known[name] = remembered(
                    (name, subject, shapes), lambda: by(function, *args), self._manifold._shapes
                )
        return self.known[name]

    def dynamics(self, retry: bool) -> Dynamics:
        """The step and the integrands. Without `retry`, a step that fails is only counted."""
        if (key := ("dynamics", retry)) not in self.known:
            self.known[key] = Dynamics(self._move(retry), self._rates())
        return self.known[key]

    def _move(self, retry: bool) -> Program:
        problem = self.problem
        # The user's functions have been checked, but not the methods of the user's classes.
        parts = (problem.process, problem.integrator, *self._manifold._parts)
        is_ours = all(map(is_built_in, parts))
        return self.trace(
            "retrying move" if retry else "move",
            problem.motion,
            functools.partial(problem.move, retry=retry),
            *((problem.n_extra,), (), (), *[(problem.n_normals,)] * problem.n_streams),
            by=trace if is_ours else functools.partial(checked_trace, "the step"),
        )

    def _rates(self) -> Program:
        return self.trace("rates", self.problem.costs, self.problem.rates, ())

    def totals(self) -> Program:
        """See `Problem.totals`."""
        (integrals,) = self._rates().code.outputs
        problem = self.problem
        return self.trace("totals", problem.costs, problem.totals, integrals.shape, (), ())

    def observer(self, keep_point: bool) -> Program:
        """See `Problem.observe`."""
        (integrals,) = self._rates().code.outputs
        observe = functools.partial(self.problem.observe, keep_point=keep_point)
        name = "costs and point" if keep_point else "costs"
        return self.trace(name, self.problem.costs, observe, integrals.shape, (), ())

    def landing(self) -> Program:
        """See `Stopped.land`."""
        assert isinstance(problem := self.problem, Stopped)
        return self.trace("landing", (self._manifold, problem.region), problem.land)

    def error(self) -> Program:
        """See `Problem.error` and `Problem.has_vanished`."""
        checks = self.problem.error, self.problem.has_vanished
        return self.trace("error", self._manifold, lambda x: [check(x) for check in checks])

    def underflow(self) -> Program:
        """See `Problem.has_underflowed`."""
        return self.trace("underflow", self._manifold, self.problem.has_underflowed)

    def polish(self) -> Program:
        """The way from a point with rounding errors back to the manifold."""
        retract = self._manifold.tubular_retraction
        return self.trace("polish", self._manifold, lambda x: jnp.asarray(retract(x, x)))
