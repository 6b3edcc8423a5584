"""What both engines run: a step for one path, repeated, with integrals along the way."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rbexp.engine.noise import Words
from rbexp.engine.program import Program


class Dynamics(NamedTuple):
    """The traced functions of a run.

    `move(x, t, h, *normals)` gives the next point, and whether to count this step. It takes one
    vector of standard normals, or two if it needs the Levy area. `rates(x, t)` gives the vector of
    the functions to integrate.
    """

    move: Program
    rates: Program


class State(NamedTuple):
    """What a path carries: its point, the integrals and their rounding errors, and its count."""

    x: Any
    sums: Any
    excess: Any
    count: Any


class Clock(NamedTuple):
    """Step k begins at `start + k h`. It sums `parts` draws, from number `draw + k parts` on."""

    start: Any
    h: Any
    draw: Any = 0
    parts: Any = 1

    def typed(self, dtype: np.dtype) -> "Clock":
        """The same with NumPy's types. The number of a draw wraps around."""
        start, h = dtype.type(self.start), dtype.type(self.h)
        return Clock(start, h, np.uint32(self.draw % 2**32), np.uint32(self.parts))


def add_compensated(sums: Any, excess: Any, terms: Any) -> tuple[Any, Any]:
    """Kahan's summation, with which a million terms keep their digits even in float32."""
    terms = terms - excess
    total = sums + terms
    return total, (total - sums) - terms


class Loop(Protocol):
    """A compiled loop. A path's numbers depend on nothing but its own key and start."""

    #: The paths that run together, and the most that one call takes.
    block: int
    capacity: int
    on_cpu: bool

    def __call__(
        self, state: State, keys: Words, clock: Clock, stops: np.ndarray, saved: np.ndarray
    ) -> State:
        """Take the paths from step `stops[0]` to `stops[-1]`. Their axis is the first.

        The points at the stops in between are written to `saved`, of shape (path, stop, ...).
        """
