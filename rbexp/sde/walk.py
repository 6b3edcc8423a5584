"""One batch of paths from start to end, in calls that are short enough to interrupt."""

import math
import threading
import time
from collections.abc import Callable

import numpy as np

from rbexp.engine import choice, noise
from rbexp.engine.paths import Loop, State
from rbexp.sde.exits import Stopped
from rbexp.sde.job import Job
from rbexp.sde.kernel import Kernel
from rbexp.sde.reader import Reader

# A compiled call cannot be interrupted, so each is sized to last about this long.
CALL_SECONDS = 0.2
# Each product of rotations adds its rounding to the constraint error; so many stay below 1e-11.
_POLISH_STEPS = 4096
# The most numbers that one call saves, so that they are still in the cache when they are read.
_SAVED = 2**18
# A call costs each path about so many steps, and all together so many steps of one entry.
_PATH_OVERHEAD, _CALL_OVERHEAD = 3, 40_000


class Interrupted(Exception):
    """Another thread has failed, or the user has pressed Ctrl-C."""


class Walker:
    """Takes batches through a job. `marks` are the steps after which costs and points are read."""

    def __init__(self, kernel: Kernel, job: Job, marks: np.ndarray) -> None:
        self._job, self._marks, problem = job, marks, kernel.problem
        self._size = math.prod(problem.process.manifold.shape)
        self._stops_early = isinstance(problem, Stopped)
        self.reader = Reader(kernel, job, 1 + len(marks))
        polishes = problem.process.manifold.needs_polish and job.n_div > _POLISH_STEPS
        self._polish = choice.mapping(kernel.polish(), job.engine, job.n_path) if polishes else None
        self.interrupt = threading.Event()
        #: The path-steps of the next call. It follows the pace of the last.
        self._effort = 2_000_000 / (job.clock.parts * self._size)

    def walk(
        self,
        loop: Loop,
        state: State,
        paths: np.ndarray,
        points: np.ndarray | None,
        advance: Callable[[int], object],
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The results by path, and the costs by entry, mark and path. `points` get filled."""
        job, marks, count = self._job, self._marks, len(paths)
        values = np.empty((self.reader.n_values, len(marks), count), job.dtype)
        keys = noise.path_keys(job.seed, job.first_path + paths)
        ended = State(*map(np.array, state)) if self._stops_early else state
        live: np.ndarray | slice = slice(None)
        step, done, stride = 0, 0, 16 if self._stops_early else job.n_div
        while step < job.n_div and len(state.x):
            n_live, entries = len(state.x), self._size + state.sums.shape[1]
            stop = self._next_stop(step, stride, max(n_live, loop.block))
            if (too_many := done + 1 + _SAVED // (entries * n_live)) < len(marks):
                stop = min(stop, int(marks[too_many]))
            now = slice(done, done := int(np.searchsorted(marks, stop)))
            saved = np.empty((entries, now.stop - now.start, n_live), job.dtype)
            state = self._call(loop, state, keys, np.hstack([step, marks[now], stop]), saved)
            if saved.size and len(values):
                values[:, now, live] = self.reader.at_stops(saved, marks[now])
            if saved.size and points is not None:
                points[live, now] = saved[: self._size].T.reshape(n_live, -1, *points.shape[2:])
            advance(n_live * (stop - step))
            if self._stops_early:
                live, going = np.arange(count)[live], _is_going(state)
                for whole, part in zip(ended, state.take(~going), strict=True):
                    whole[live[~going]] = part
                state, keys, live = state.take(going), (keys[0][going], keys[1][going]), live[going]
                advance((n_live - len(live)) * (job.n_div - stop))
                stride = min(self._best_stride(n_live, len(live), stop - step), stop)
            step = stop
        if self._stops_early:
            for whole, part in zip(ended, state, strict=True):
                whole[live] = part
        else:
            ended = state
        results = self.reader.at_end(ended)
        if len(marks):
            self._close(results, values, points)
        return results, values

    def _next_stop(self, step: int, stride: int, count: int) -> int:
        stop = min(step + stride, step + max(1, int(self._effort / count)), self._job.n_div)
        return min(stop, step - step % _POLISH_STEPS + _POLISH_STEPS) if self._polish else stop

    def _call(
        self, loop: Loop, state: State, keys: noise.Words, stops: np.ndarray, saved: np.ndarray
    ) -> State:
        if self.interrupt.is_set():
            raise Interrupted
        began, job, stop = time.perf_counter(), self._job, stops[-1]
        state = loop(state, keys, job.clock, stops, saved)
        work = max(len(state.x), loop.block) * (stop - stops[0])
        self._effort = work * CALL_SECONDS / (time.perf_counter() - began)
        if self._polish and stop % _POLISH_STEPS == 0 and stop < job.n_div:
            (x,) = self._polish(state.x)
            if self._stops_early:  # Whether a stopped path is still here depends on the pace.
                x[~_is_going(state)] = state.x[~_is_going(state)]
            state = state._replace(x=x)
        return state

    def _best_stride(self, before: int, after: int, steps: int) -> int:
        """The steps at which the work on paths that have stopped equals the price of a call."""
        rate = math.log((before + 2) / (after + 1)) / steps
        overhead = _PATH_OVERHEAD + _CALL_OVERHEAD / (self._size * max(after, 1))
        return math.ceil(math.sqrt(2 * overhead / rate))

    def _close(
        self, results: dict[str, np.ndarray], values: np.ndarray, points: np.ndarray | None
    ) -> None:
        """Give each mark after a path's end the path's last costs and point."""
        marks, last = self._marks, self._job.n_div - 1
        first = int(np.searchsorted(marks, last + 1))
        if self._stops_early:
            first, last = 0, np.minimum(results["extra"][:, 0], last)
        is_over = np.broadcast_to(marks[first:, None] > last, values[:, first:].shape[1:])
        np.copyto(values[:, first:], results["value"].T[:, None], where=is_over)
        if points is not None:
            is_over = is_over.T.reshape(*is_over.T.shape, *[1] * (points.ndim - 2))
            np.copyto(points[:, first:], results["x_final"][:, None], where=is_over)


def _is_going(state: State) -> np.ndarray:
    """Which paths have neither stopped nor been lost."""
    return (state.extra[:, 1] == 0) & np.isfinite(state.x).reshape(len(state.x), -1).all(1)
