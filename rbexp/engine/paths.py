"""What both engines run: a step for one path, repeated, with integrals along the way."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbexp.engine.program import Program


class Dynamics(NamedTuple):
    """The traced functions of a run.

    `move(x, extra, t, h, *normals)` gives the fields of `Moved`. It takes one vector of standard
    normals, or two if it needs the Levy area. `rates(x, t)` gives the vector of the functions to
    integrate. `observe(x, sums, t, h)` gives the vector to save at a stop; `h` is 0 at the start.
    """

    move: Program
    rates: Program
    observe: Program | None = None


class Moved(NamedTuple):
    """The outcome of a step."""

    x: Any
    extra: Any
    #: Whether to count this step.
    flag: Any
    #: The part of the step for which the path lasted: 1, unless it has stopped.
    share: Any = 1.0


class State(NamedTuple):
    """What a path carries."""

    x: Any
    #: The integrals, without the last term of the trapezoid rule, and their rounding errors.
    sums: Any
    excess: Any
    #: A vector that belongs to `move`.
    extra: Any
    count: Any

    def take(self, paths: np.ndarray) -> "State":
        """The state of the paths with these numbers. As in a loop, they lie side by side."""
        return State(*(array.T.take(paths, -1).T for array in self))


class Clock(NamedTuple):
    """Step k begins at `start + k h`. It sums `parts` draws, from number `draw + k parts` on.

    With a `total`, the draws are those of a Brownian bridge over so many, on Sobol points.
    """

    start: Any
    h: Any
    draw: Any = 0
    parts: Any = 1
    total: Any = 0

    def typed(self, dtype: np.dtype) -> "Clock":
        """The same with NumPy's types. The number of a draw wraps around."""
        start, h = dtype.type(self.start), dtype.type(self.h)
        return Clock(start, h, *map(np.uint32, (self.draw % 2**32, self.parts, self.total)))


def integrate(
    sums: Any, excess: Any, rates: Any, share: Any, k: Any, h: Any, where: Callable
) -> tuple[Any, Any]:
    """The integrals and their errors after step `k`, on JAX's arrays or on the engine's nodes.

    Kahan's summation lets a million terms keep their digits, even in float32.
    """
    terms = (where(k > 0, h * 0.5, 0) + h * 0.5 * share) * rates - excess
    total = sums + terms
    return where(share > 0, total, sums), where(share > 0, (total - sums) - terms, excess)


class Loop(Protocol):
    """A compiled loop. A path's numbers depend on nothing but its own keys and start."""

    #: The paths that run together, and the most that one call takes.
    block: int
    capacity: int
    on_cpu: bool

    def __call__(
        self,
        state: State,
        keys: Sequence[np.ndarray],
        clock: Clock,
        stops: np.ndarray,
        saved: np.ndarray,
    ) -> State:
        """Take the paths from step `stops[0]` to `stops[-1]`. Their axis is the first.

        `keys` holds the seed and the number of each path, or its `sobol.path_keys`.
        What `observe` gives at the stops in between is written to `saved`, of shape
        (entry, stop, path), whose last axis is contiguous.
        """
