"""Notice a run that starts where another ended, and would use that one's noise again."""

import warnings
from collections import deque
from typing import Any

import numpy as np

from rbexp.sde.runner import Job

#: The attribute of `x_final` that says which noise led there; see `_noise_of`.
ATTRIBUTE = "noise"
# `.values` drops that attribute, so the latest runs are also known by one of their last points.
_recent: deque[tuple[int, str]] = deque(maxlen=256)


def _noise_of(job: Job) -> list[int]:
    """The seed, the first and last path, and the first and last draw."""
    first, n_draws = job.clock.draw, job.n_div * job.clock.parts
    return [job.seed, job.first_path, job.first_path + job.n_path - 1, first, first + n_draws - 1]


def record(x_final: np.ndarray, job: Job) -> dict[str, str]:
    """Remember which noise led to these points, and give their attributes."""
    mark = " ".join(map(str, _noise_of(job)))
    _recent.append((hash(x_final[0].astype(float).tobytes()), mark))
    return {ATTRIBUTE: mark}


def check(x0: Any, shape: tuple[int, ...], job: Job) -> None:
    """Warn if `x0` is the end of a run that shares noise with `job`."""
    first = np.asarray(x0, float).reshape(-1, *shape)[0]
    key, mine = hash(first.tobytes()), _noise_of(job)
    marks = [mark for point, mark in tuple(_recent) if point == key]
    for mark in [*marks, getattr(x0, "attrs", {}).get(ATTRIBUTE)]:
        words = str(mark).split()
        if len(words) != len(mine) or words[0] != str(job.seed):
            continue
        theirs = list(map(int, words))
        if all(mine[k] <= theirs[k + 1] and theirs[k] <= mine[k + 1] for k in (1, 3)):
            warnings.warn(
                "x0 is the end of a run that used the same noise, so these paths would repeat its "
                "increments and have the wrong law. Pass the time at which it ended as t_start, "
                "and keep its step; or pass another seed",
                RuntimeWarning,
                stacklevel=3,
            )
            return
