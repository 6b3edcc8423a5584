"""Error bars of time averages, whose terms are correlated.

Paths are independent, so with many of them their spread gives the error. With few, each is cut into
windows that are long enough to count as independent (the method of batch means).
"""

import math

import numpy as np

from rbexp.sde.job import Job
from rbexp.sde.moments import Moments
from rbexp.sde.problem import Problem

#: The fewest paths or windows from which an error is taken. It is then good to an eighth.
PIECES = 32
#: Windows with fewer effective samples than this make the variance over 10% too small.
SHORTEST_WINDOW = 5


def burn_ins(problem: Problem) -> np.ndarray:
    """For each entry of the costs its burn-in, or NaN if it is not an average."""
    point = problem.process.manifold.shape
    return np.repeat(
        [np.nan if cost.average is None else cost.burn_in for cost in problem.costs],
        [math.prod(cost.shape("a cost", point)) for cost in problem.costs],
    )


def n_pieces(n_path: int) -> int:
    """The windows that each path is cut into: a power of 2, which makes at least `PIECES`."""
    return max(PIECES >> (n_path.bit_length() - 1), 1)


class Windows:
    """The steps that cut the paths of a job into windows. With many paths there are none."""

    count = PIECES

    def __init__(self, problem: Problem, job: Job) -> None:
        self.edges = np.empty((0, PIECES + 1), int)
        if all(cost.average is None for cost in problem.costs):
            return
        starts = burn_ins(problem)
        self._is_average = ~np.isnan(starts)
        # The step at which each average begins, and the length of its windows.
        self._begin = np.maximum(starts[self._is_average] - job.t_start, 0) / job.clock.h
        self._length = np.maximum(job.n_div - 1 - self._begin.astype(int), 0) // PIECES
        if job.n_path < PIECES:
            self.edges = job.n_div - np.outer(self._length, np.arange(PIECES, -1, -1))

    def by_entry(self, array: np.ndarray) -> np.ndarray:
        """`array`, whose second axis is over the averages, with NaN for the other entries."""
        whole = np.full((len(array), len(self._is_average), *array.shape[2:]), np.nan, array.dtype)
        whole[:, self._is_average] = array
        return whole

    def means(self, values: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """The means by path, entry and window, from the costs by entry, mark and path."""
        rows = np.flatnonzero(self._is_average)[:, None]
        so_far = np.moveaxis(values[rows, np.searchsorted(marks, self.edges)], -1, 0)
        lengths = np.where(self._length > 0, self._length, np.nan)[:, None]
        return self.by_entry(np.diff(so_far * (self.edges - self._begin[:, None])) / lengths)


def pieces(window_mean: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The means that count as independent, in place of the axes of paths and windows.

    They are NaN for a path without a `value`, and for an entry that is no average.
    """
    means = window_mean.reshape(*value.shape, n_pieces(value.shape[-1]), -1).mean(-1, dtype=float)
    means[np.isnan(value)] = np.nan
    return means.reshape(*value.shape[:-1], -1)


def effective_samples(spread: np.ndarray, value: Moments, stderr: np.ndarray) -> np.ndarray:
    """How many independent points would give the same error. `spread` is by entry and path.

    It is NaN if no path has a spread over time.
    """
    within = Moments.of(spread)
    with np.errstate(all="ignore"):
        between = np.hypot(within.root, value.root) / np.sqrt(value.count)
        count = (np.hypot(within.estimate, between) / stderr) ** 2
    return np.where(within.estimate > 0, count, np.nan)
