"""One batch of paths from start to end, in calls that are short enough to interrupt."""

import math
import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from rbexp.engine import choice
from rbexp.engine.paths import Loop, State
from rbexp.sde.exits import Stopped
from rbexp.sde.job import Job
from rbexp.sde.kernel import Kernel
from rbexp.sde.reader import Reader

# A compiled call cannot be interrupted, so each is sized to last about this long.
CALL_SECONDS = 0.2
# Until it is measured, one entry of a point is taken to need so many seconds for a step.
# An earlier run may lower that by so much and no more, since a step's loops depend on the start.
_FIRST_PACE, _TRUST = 1e-7, 8
# Each product of rotations adds its rounding to the constraint error; so many stay below 1e-11.
_POLISH_STEPS = 4096
# A call costs each path about so many steps, and all together so many steps of one entry.
_PATH_OVERHEAD, _CALL_OVERHEAD = 5, 40_000


class Interrupted(Exception):
    """Another thread has failed, or the user has pressed Ctrl-C."""


class Walker:
    """Takes batches through a job. `marks` are the steps after which the loop observes them."""

    def __init__(self, kernel: Kernel, job: Job, marks: np.ndarray) -> None:
        self._job, self._marks, problem = job, marks, kernel.problem
        self._size = math.prod(problem.process.manifold.shape)
        self._stops_early = isinstance(problem, Stopped)
        self.reader = Reader(kernel, job)
        polishes = problem.process.manifold.needs_polish and job.n_div > _POLISH_STEPS
        self._polish = choice.mapping(kernel.polish(), job.engine, job.n_path) if polishes else None
        self.interrupt = threading.Event()
        parts, spacing = job.clock.parts, (job.n_div // (len(marks) + 1)).bit_length()
        self._first_pace = _FIRST_PACE * parts * self._size
        # The seconds of a path's step in the last such call, of this run and of any run.
        self._paces: dict[int, float] = {}
        key = ("pace", job.engine, job.sampling, parts, spacing)
        self._known_paces: dict[int, float] = kernel.known.setdefault(key, {})

    def walk(
        self,
        loop: Loop,
        state: State,
        paths: np.ndarray,
        seen: np.ndarray,
        advance: Callable[[int], object],
    ) -> dict[str, np.ndarray]:
        """The results by path. `seen` gets what the loop observes, by entry, mark and path."""
        job, marks = self._job, self._marks
        keys: Sequence[np.ndarray] = job.keys(paths)
        live, ended = np.arange(len(paths)), list[tuple[np.ndarray, State]]()
        step, done, stride = 0, 0, 16 if self._stops_early else job.n_div
        while step < job.n_div and (n_live := len(live)):
            stop = self._next_stop(loop, n_live, step, stride)
            now = slice(done, done := int(marks.searchsorted(stop)))
            saved = np.empty_like(seen[:, now, :n_live]) if ended else seen[:, now]
            state = self._call(
                loop, state, keys, np.concatenate([[step], marks[now], [stop]]), saved
            )
            if ended:
                seen[:, now, live] = saved
            advance(n_live * (stop - step))
            if self._stops_early:
                is_going = _is_going(state)
                over, going = np.flatnonzero(~is_going), np.flatnonzero(is_going)
                ended.append((live[over], state.take(over)))
                state, keys, live = state.take(going), [key[going] for key in keys], live[going]
                advance(len(over) * (job.n_div - stop))
                stride = min(self._best_stride(n_live, len(live), stop - step), stop)
            step = stop
        if ended:
            numbers, states = zip(*ended, (live, state), strict=True)
            state = State(*map(np.concatenate, zip(*states, strict=True)))
            state = state.take(np.argsort(np.concatenate(numbers)))
        results = self.reader.results(state)
        if seen.size:
            self._close(results, seen)
        return results

    def _next_stop(self, loop: Loop, count: int, step: int, stride: int) -> int:
        filling, size = _load(loop, count)
        guess = max(self._known_paces.get(filling, self._first_pace), self._first_pace / _TRUST)
        affordable = max(1, int(CALL_SECONDS / (self._paces.get(filling, guess) * size)))
        stop = min(step + stride, step + affordable, self._job.n_div)
        return min(stop, step - step % _POLISH_STEPS + _POLISH_STEPS) if self._polish else stop

    def _call(
        self,
        loop: Loop,
        state: State,
        keys: Sequence[np.ndarray],
        stops: np.ndarray,
        saved: np.ndarray,
    ) -> State:
        if self.interrupt.is_set():
            raise Interrupted
        began, job, stop = time.perf_counter(), self._job, stops[-1]
        state = loop(state, keys, job.clock, stops, saved)
        filling, size = _load(loop, len(state.x))
        pace = (time.perf_counter() - began) / (size * (stop - stops[0]))
        self._paces[filling] = self._known_paces[filling] = pace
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

    def _close(self, results: dict[str, np.ndarray], seen: np.ndarray) -> None:
        """Give each mark after a path's end the path's last costs and point."""
        marks, last = self._marks, self._job.n_div - 1
        first = int(np.searchsorted(marks, last + 1))
        if self._stops_early:
            first, last = 0, np.minimum(results["extra"][:, 0], last)
        final = np.vstack([results["value"].T, results["x_final"].reshape(seen.shape[2], -1).T])
        np.copyto(seen[:, first:], final[: len(seen), None], where=marks[first:, None] > last)


def _load(loop: Loop, count: int) -> tuple[int, int]:
    """How full so many paths make a block, on which their pace depends; and their weight."""
    return min(count, loop.block).bit_length(), max(count, loop.block)


def _is_going(state: State) -> np.ndarray:
    """Which paths have neither stopped nor been lost."""
    return (state.extra[:, 1] == 0) & np.isfinite(state.x).reshape(len(state.x), -1).all(1)
