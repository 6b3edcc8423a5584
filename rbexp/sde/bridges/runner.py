"""Run the guided paths of one bridge or of many, and weigh them."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbexp.engine import choice
from rbexp.engine.paths import Loop
from rbexp.geometry.memory import check_memory
from rbexp.sde.bridges.problem import FIRST_INDEX, Arrival, Bridged, first_extra
from rbexp.sde.bridges.weights import WeightedMoments
from rbexp.sde.job import Job
from rbexp.sde.runner import Runner


class BridgeRunner(Runner):
    """`job.n_path` paths for each of `ends`, from one start or from one for each.

    The bridges take turns among the paths, so that a path's noise does not depend on `n_path`.
    """

    def __init__(self, problem: Bridged, start: np.ndarray, ends: np.ndarray, job: Job) -> None:
        self._ends, count = ends, len(ends)
        if (job.first_path + job.n_path) * count > FIRST_INDEX:
            raise ValueError(
                f"first_path times the number of end points must be below {FIRST_INDEX}"
            )
        start, extra = np.broadcast_to(start, ends.shape), first_extra(ends, job.n_div)
        check_memory(24 * job.n_path * extra.size, "lower n_path, or take fewer end points")
        if count > 1:
            start, extra = (np.tile(a, (job.n_path, *[1] * (a.ndim - 1))) for a in (start, extra))
        first, total = FIRST_INDEX + job.first_path * count, job.n_path * count
        super().__init__(problem, start, replace(job, first_path=first, n_path=total), extra)

        began = time.perf_counter()
        program = self._kernel.trace(
            "arrival", problem.motion, problem.arrival, extra.shape[1:], (3,)
        )
        # It runs once for each path, so a step that is native need not fail for its sake.
        engine = "xla" if job.engine == "xla" else "auto"
        self._arrival = choice.mapping(program, engine, total, is_step=True)
        self.compile_seconds += time.perf_counter() - began
        self._arrays |= {"log_weight": np.empty(total), "rounding": np.empty(total, job.dtype)}

    def _walk(self, loop: Loop, paths: np.ndarray, advance: Callable[[int], object]) -> np.ndarray:
        values, job, arrays = super()._walk(loop, paths, advance), self.job, self._arrays
        times = np.array([job.t_final - job.clock.h, job.clock.h, job.n_div], job.dtype)
        ends = self._ends.astype(job.dtype)[paths % len(self._ends)]
        found = Arrival(
            *self._arrival(ends, arrays["extra"][paths], np.tile(times, (len(paths), 1)))
        )
        for name, array in found._asdict().items():
            arrays[name][paths] = array
        lost = paths[np.isnan(found.log_weight)]
        arrays["lost"][lost], arrays["value"][lost] = True, np.nan
        return values

    def _moments(self, values: np.ndarray, rows: slice) -> WeightedMoments:
        """By entry, bridge and time. The turns that a batch lacks count as lost paths."""
        count = len(self._ends)

        def by_bridge(a: np.ndarray) -> np.ndarray:
            if count > 1:
                gaps = [(0, 0)] * (a.ndim - 1) + [(rows.start % count, -rows.stop % count)]
                a = np.pad(a, gaps, constant_values=np.nan)
            return np.moveaxis(a.reshape(*a.shape[:-1], a.shape[-1] // count, count), -1, -3)

        log_weight = self._arrays["log_weight"][None, rows]
        return WeightedMoments.of(by_bridge(values), by_bridge(log_weight))

    def by_bridge(self, array: np.ndarray) -> np.ndarray:
        """One of the results, with the axes of bridge and path in front."""
        count = len(self._ends)
        return array.reshape(len(array) // count, count, *array.shape[1:]).swapaxes(0, 1)
