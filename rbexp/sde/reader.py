"""From the state of paths that have ended to what is reported of them."""

import numpy as np

from rbexp.engine import choice
from rbexp.engine.paths import State
from rbexp.sde.exits import Stopped
from rbexp.sde.job import Job
from rbexp.sde.kernel import Kernel


class Reader:
    """A problem's costs and checks, compiled for arrays of points."""

    def __init__(self, kernel: Kernel, job: Job) -> None:
        self._kernel, self._job = kernel, job
        totals, count = kernel.totals(), job.n_path
        self._error = choice.mapping(kernel.error(), job.engine, count)
        self._totals = self._land = self.refusal = None
        if kernel.problem.costs:
            self._totals = choice.mapping(totals, job.engine, count)
            self.refusal = self._totals.refusal
        if isinstance(kernel.problem, Stopped):
            self._land = choice.mapping(kernel.landing(), job.engine, count)

    def results(self, state: State) -> dict[str, np.ndarray]:
        """The results by path. A lost path has NaN for its costs."""
        job, x, found = self._job, state.x, {"guarded": state.count, "extra": state.extra}
        t, h = np.full(len(x), job.t_final), np.full(len(x), job.clock.h)
        if self._land:
            steps, part, abrupt = state.extra.T.astype(float)
            x, exited = np.array(x), part > 0
            if exited.any():
                (x[exited],) = self._land(x[exited])
            t = np.where(exited, np.minimum(job.t_start + (steps + part) * h, t), t)
            h = np.where(exited, part * h, h)
            found |= {"exit_time": t, "exited": exited, "abrupt": abrupt > 0}
        errors, has_vanished = self._error(x)
        if (suspects := has_vanished.nonzero()[0]).size:
            (gone,) = choice.mapping(self._kernel.underflow(), job.engine, 1)(x[suspects])
            errors[suspects[gone]] = np.nan
        values, spreads = [np.empty((len(x), 0), x.dtype)] * 2
        if self._totals:
            times = (a.astype(x.dtype, copy=False) for a in (t, h))
            values, spreads = self._totals(x, state.sums, *times)
        is_off = ~np.isfinite(errors)
        if is_off.any():
            values[is_off] = np.nan
            if self._land:
                t[is_off], exited[is_off] = np.nan, False
        lost = is_off | np.isnan(values).any(1)
        results = {"value": values, "spread": spreads, "constraint_error": errors, "lost": lost}
        return found | results | {"x_final": x}
