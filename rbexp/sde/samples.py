"""What `estimate` keeps of its paths, whose number grows."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbexp.engine.sobol import SCRAMBLINGS
from rbexp.sde.doubts import abrupt_share
from rbexp.sde.moments import Moments, Scrambled
from rbexp.sde.results import biased_by_shortening

#: A sample is run with its number of steps divided by each of these.
RUNGS = (1, 2, 4)
# A variance that rests on fewer paths or scramblings than this is too small as a rule.
_FEW = 8


class Sample:
    """The first paths of a seed with `n_div` steps, and their gaps to the coarser rungs."""

    def __init__(self, n_div: int) -> None:
        self.n_div, self.n_path = n_div, 0
        #: Those that further paths are run on. The last gap may rest on fewer paths.
        self.rungs: Sequence[int] = RUNGS
        self.n_lost = self.n_guarded = self.n_inside = self._paths_guarded = 0
        #: The share of the exits of the latest paths that the region's slope had not foretold.
        self.abrupt = 0.0
        self._series: Any = None
        self._moments: Any = None
        # The largest deviation of each cost, and the sum of fourth powers in units of it.
        self._largest: Any = 0.0
        self._fourth: Any = 0.0

    @property
    def price(self) -> int:
        """The steps that one more path takes."""
        return sum(self.n_div // rung for rung in self.rungs)

    def add(self, runs: Sequence[dict[str, np.ndarray]]) -> None:
        """Take in the next paths, as each rung has run them."""
        run, values = runs[0], [run["value"].T for run in runs]
        fine, gaps = values[0], [a - b for a, b in itertools.pairwise(values)]
        scramblings = np.arange(self.n_path, self.n_path + fine.shape[1]) & SCRAMBLINGS - 1
        parts = [Scrambled.of(each, scramblings) for each in (fine, *gaps)]
        parts += [Scrambled.of(fine[:, :0], scramblings[:0])] * (len(RUNGS) - len(runs))
        series = Scrambled(np.stack([p.counts for p in parts]), np.stack([p.means for p in parts]))
        self._series = self._series + series if self.n_path else series
        self._moments = self._moments + Moments.of(fine) if self.n_path else Moments.of(fine)

        deviations = np.fmax(np.abs(fine - self._moments.mean[:, None]), 0)
        largest = np.maximum(self._largest, deviations.max(1))
        unit = np.where(largest > 0, largest, 1)
        self._fourth *= (self._largest / unit) ** 4
        self._fourth += np.square(np.square(deviations / unit[:, None])).sum(1)
        self._largest = largest

        self.n_path += fine.shape[1]
        self.n_lost += int(run["lost"].sum())
        self.n_guarded += int(run["guarded"].sum(dtype=np.int64))
        self._paths_guarded += int(np.count_nonzero(run["guarded"]))
        if "exited" in run:
            self.n_inside += int((~run["exited"] & ~run["lost"]).sum())
            self.abrupt = abrupt_share(run["abrupt"], run["exited"])

    @property
    def replicates(self) -> np.ndarray:
        """The costs and their two gaps, each by cost and scrambling."""
        return self._series.replicates

    @property
    def _spread(self) -> np.ndarray:
        return self._moments.stderr * np.sqrt(self._moments.count)

    @property
    def is_constant(self) -> np.ndarray:
        """Whether the values differ by no more than their rounding."""
        return self._spread <= 1e-12 * np.abs(self._moments.mean)

    @property
    def outlier(self) -> np.ndarray:
        """The largest deviation of a cost whose standard error rests on a few paths, else 0.

        That is so if a few carry the whole variance, as in a heavy tail or a rare event; or if most
        scramblings agree exactly, as they can on the chance of an event.
        """
        carriers = (self._moments.root / self._largest) ** 4 / self._fourth
        means = self.replicates[0]
        apart = np.abs(means - np.median(means, 1, keepdims=True)) * self.n_path
        n_apart = (~(apart <= 1e-6 * self._largest[:, None])).sum(1)
        return np.where((carriers < _FEW) | (n_apart < _FEW), self._largest, 0)

    @property
    def is_biased(self) -> bool:
        """Whether `simulate` would warn of so many shortened steps."""
        return biased_by_shortening(self.n_guarded, self.n_path, self.n_div)

    @property
    def shortening(self) -> np.ndarray:
        """A bound on the bias of shortened steps, which follows no order and so escapes the gaps.

        A path that had one counts as wrong by the whole spread of the costs.
        """
        return np.nan_to_num(self._spread) * (self._paths_guarded / self.n_path)
