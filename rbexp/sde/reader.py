"""From the state of paths to what is reported of them."""

import math

import numpy as np

from rbexp.engine import choice
from rbexp.engine.paths import State
from rbexp.sde.exits import Stopped
from rbexp.sde.job import Job
from rbexp.sde.kernel import Kernel


class Reader:
    """A problem's costs and checks, compiled for arrays of points."""

    def __init__(self, kernel: Kernel, job: Job, n_readings: int) -> None:
        """The costs will be read so many times on each path."""
        self._kernel, self._job, self._clock = kernel, job, job.clock
        totals, count = kernel.totals(), job.n_path
        #: The entries of all costs, and of the averages among them.
        self.n_values, self.n_spreads = (t.shape[0] for t in totals.code.outputs)
        self._error = choice.mapping(kernel.error(), job.engine, count)
        self._totals = self._land = self.refusal = None
        if self.n_values:
            self._totals = choice.mapping(totals, job.engine, count * n_readings)
            self.refusal = self._totals.refusal
        if isinstance(kernel.problem, Stopped):
            self._land = choice.mapping(kernel.landing(), job.engine, count)

    def at_stops(self, saved: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The costs by entry, stop and path, from what a `Loop` has saved after these steps."""
        shape, count = self._kernel.problem.process.manifold.shape, saved.shape[2]
        size, h = math.prod(shape), self._clock.h
        flat = saved.reshape(len(saved), -1).T
        clock = (self._clock.start + steps * h, np.where(steps > 0, h, 0))
        times = (np.repeat(a.astype(saved.dtype), count) for a in clock)
        values, _ = self._costs(flat[:, :size].reshape(-1, *shape), flat[:, size:], *times)
        return values.T.reshape(-1, *saved.shape[1:])

    def at_end(self, state: State) -> dict[str, np.ndarray]:
        """The results of paths that have ended. A lost path has NaN for its costs."""
        job, x, found = self._job, state.x, {"guarded": state.count, "extra": state.extra}
        t, h = np.full(len(x), job.t_final), np.full(len(x), self._clock.h)
        if self._land:
            steps, part = state.extra.T.astype(float)
            x, exited = np.array(x), part > 0
            if exited.any():
                (x[exited],) = self._land(x[exited])
            t = np.where(exited, np.minimum(job.t_start + (steps + part) * h, t), t)
            h = np.where(exited, part * h, h)
            found |= {"exit_time": t, "exited": exited}
        (errors,) = self._error(x)
        if (suspects := np.flatnonzero(self._kernel.problem.has_vanished(x))).size:
            (gone,) = choice.mapping(self._kernel.underflow(), job.engine, 1)(x[suspects])
            errors[suspects[gone]] = np.nan
        values, spreads = self._costs(x, state.sums, t.astype(x.dtype), h.astype(x.dtype))
        is_off = ~np.isfinite(errors)
        if is_off.any():
            values[is_off] = np.nan
            if self._land:
                t[is_off], exited[is_off] = np.nan, False
        lost = is_off | np.isnan(values).any(1)
        results = {"value": values, "spread": spreads, "constraint_error": errors, "lost": lost}
        return found | results | {"x_final": x}

    def _costs(self, x: np.ndarray, *args: np.ndarray) -> list[np.ndarray]:
        return self._totals(x, *args) if self._totals else [np.empty((len(x), 0), x.dtype)] * 2
