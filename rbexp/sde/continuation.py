"""Notice a run that starts where another ended, and would use that one's noise again."""

import re
from collections import deque
from typing import Any

import numpy as np
import xarray as xr

from rbexp.sde.job import Job

# The most runs, and the most legs of one run, that are remembered.
_REMEMBERED = 256
# The attribute of a run's points that says which noise led there.
_ATTRIBUTE = "noise"
# `.values` drops that attribute, so the latest runs are also known by one of their points.
_recent: deque[tuple[int, str]] = deque(maxlen=_REMEMBERED)

#: For a seed and a first and last path, the first and the last draw that were used.
History = dict[tuple[int, int, int], tuple[int, int]]


def _own(job: Job) -> tuple[tuple[int, int, int], tuple[int, int]]:
    first, n_draws = job.clock.draw, job.n_div * job.clock.parts
    paths = job.first_path, job.first_path + job.n_path - 1
    return (job.noise_seed, *paths), (first, first + n_draws - 1)


def _key(point: np.ndarray) -> int:
    return hash(point.astype(float).tobytes())


def history(x0: Any, shape: tuple[int, ...]) -> History:
    """The noise that is known to have led to `x0`."""
    key = _key(np.asarray(x0).reshape(-1, *shape)[0])
    marks = [mark for point, mark in tuple(_recent) if point == key][-1:]
    text = " ".join([*marks, str(getattr(x0, "attrs", {}).get(_ATTRIBUTE))])
    legs = re.findall(r"seed (\d+), paths (\d+)-(\d+), draws (\d+)-(\d+)", text)
    return {(int(s), int(a), int(b)): (int(first), int(last)) for s, a, b, first, last in legs}


def replays(before: History, job: Job) -> bool:
    """Whether `job` would use some of that noise again."""
    (seed, a, b), (first, last) = _own(job)
    return any(
        seed == s and a <= top and low <= b and first <= end and start <= last
        for (s, low, top), (start, end) in before.items()
    )


def record(run: xr.Dataset, before: History, job: Job) -> None:
    """Mark the points of `run` with the noise that led to them, that of earlier legs included."""
    paths, (first, last) = _own(job)
    earliest = min(first, before.get(paths, (first, last))[0])
    # A run may rightly go on from any saved time, so only the first draw counts for those points.
    for name, end in (("x", first), ("x_final", last)):
        if name in run.variables and (points := run.variables[name]).size:
            legs = list((before | {paths: (earliest, end)}).items())[-_REMEMBERED:]
            mark = "; ".join(
                f"seed {s}, paths {a}-{b}, draws {k}-{n}" for (s, a, b), (k, n) in legs
            )
            points.attrs[_ATTRIBUTE] = mark
            if name == "x_final":
                _recent.append((_key(points.data[0]), mark))
