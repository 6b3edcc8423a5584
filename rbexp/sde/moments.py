"""Means and standard errors of samples that come in pieces."""

from dataclasses import dataclass

import numpy as np

from rbexp.engine.sobol import SCRAMBLINGS

# Between these sums of squares no term that matters has overflowed or underflowed.
_SAFE = (1e-250, 1e250)
# So many numbers stay in the processor's cache.
_AT_ONCE = 2**15
# A squared mean of so many variances costs the plain sum of squares too many digits.
_CANCELLING = 30


@dataclass(frozen=True)
class Moments:
    """For each of many samples: its size, its mean, and the root of its squares about the mean.

    The root, unlike the sum, stays a float in any units. An empty sample has the mean 0 here.
    """

    count: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Of the finite `values` along the last axis."""
        if not values.size:
            return cls(*(np.zeros(values.shape[:-1], kind) for kind in (int, float, float)))
        rows = np.ascontiguousarray(values, dtype=float).reshape(-1, values.shape[-1])
        count = np.full(len(rows), rows.shape[1])
        with np.errstate(all="ignore"):
            mean = np.add.reduce(rows, 1) / rows.shape[1]
            offset = rows.shape[1] * mean * mean
            squares = np.einsum("ij,ij->i", rows, rows) - offset
            (narrow,) = np.nonzero(~(offset < _CANCELLING * squares))
            for k in range(0, len(narrow), stride := 1 + _AT_ONCE // rows.shape[1]):
                gaps = rows[some := narrow[k : k + stride]]
                gaps -= mean[some, None]
                squares[some] = np.einsum("ij,ij->i", gaps, gaps)
        root = np.sqrt(squares)
        if (odd := ~((squares > _SAFE[0]) & (squares < _SAFE[1]))).any():
            count[odd], mean[odd], root[odd] = _carefully(rows[odd])
        return cls(*(a.reshape(values.shape[:-1]) for a in (count, mean, root)))

    @classmethod
    def reported(cls, count: np.ndarray, estimate: np.ndarray, stderr: np.ndarray) -> "Moments":
        """Those that gave this `estimate` and `stderr`."""
        root = np.where(count > 1, stderr * np.sqrt(count * (count - 1.0)), 0)
        return cls(count, np.where(count > 0, estimate, 0), root)

    def __add__(self, other: "Moments") -> "Moments":
        """Those of both samples together (Chan, Golub and LeVeque)."""
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        root = np.hypot(np.hypot(self.root, other.root), gap * np.sqrt(self.count * share))
        return Moments(count, self.mean + gap * share, root)

    @property
    def estimate(self) -> np.ndarray:
        return np.where(self.count > 0, self.mean, np.nan)

    @property
    def stderr(self) -> np.ndarray:
        return self.root / np.sqrt(
            np.where(self.count > 1, self.count * (self.count - 1.0), np.nan)
        )


@dataclass(frozen=True)
class Scrambled:
    """For each of many samples on Sobol points: the size and the mean of each scrambling's part.

    The scramblings are the last axis. Only they are independent, so their spread gives the error.
    """

    counts: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, scramblings: np.ndarray) -> "Scrambled":
        """Of the finite `values` along the last axis, whose paths belong to these scramblings."""
        shape, labels = (*values.shape[:-1], SCRAMBLINGS), scramblings.astype(np.intp, copy=False)
        counts, means = np.zeros(shape, int), np.zeros(shape)
        counts[:] = np.bincount(labels, minlength=SCRAMBLINGS)
        for index in np.ndindex(shape[:-1]):
            row, own = values[index].astype(float, copy=False), labels
            if not (finite := np.isfinite(row)).all():
                row, own = row[finite], labels[finite]
                counts[index] = np.bincount(own, minlength=SCRAMBLINGS)
            if len(row):  # About one of its values, a constant has no rounding error.
                sums = np.bincount(own, row - row[0], SCRAMBLINGS)
                means[index] = row[0] + sums / np.maximum(counts[index], 1)
        return cls(counts, means)

    def __add__(self, other: "Scrambled") -> "Scrambled":
        counts = self.counts + other.counts
        share = other.counts / np.maximum(counts, 1)
        return Scrambled(counts, self.means + (other.means - self.means) * share)

    @property
    def count(self) -> np.ndarray:
        return self.counts.sum(-1)

    @property
    def _shares(self) -> np.ndarray:
        return self.counts / np.where(self.count > 0, self.count, np.nan)[..., None]

    @property
    def estimate(self) -> np.ndarray:
        first = self.means[..., :1]
        return first[..., 0] + ((self.means - first) * self._shares).sum(-1)

    @property
    def replicates(self) -> np.ndarray:
        """An estimate from each scrambling, NaN if it is empty. Their mean is `estimate`, and their
        spread gives its error even if they differ in size.
        """
        mean, is_filled = self.estimate[..., None], self.counts > 0
        weights = self._shares * is_filled.sum(-1, keepdims=True)
        return np.where(is_filled, mean + (self.means - mean) * weights, np.nan)

    @property
    def stderr(self) -> np.ndarray:
        return Moments.of(self.replicates).stderr


def margin(replicates: np.ndarray, confidence: float = 0.95) -> np.ndarray:
    """The half-width of an interval for the mean of the independent values on the last axis.

    Even points leave the error of an unbounded cost to its furthest path, so the scramblings' means
    can be far more skewed than plain ones. Student's t then covers 90% for 95%, and gets Cornish
    and Fisher's term on top. That counts the skewness beyond its own standard error, and by half
    more, since a small sample understates it. A log-normal cost is then covered 94 times in 100.
    """
    from scipy.special import stdtrit  # slow to import, and plain sampling does without it

    moments = Moments.of(replicates)
    count = moments.count
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num((replicates - moments.mean[..., None]) / moments.root[..., None])
        skewness = np.abs((gaps**3).sum(-1)) * np.sqrt(count)
        excess = 1.5 * np.fmax(skewness - np.sqrt(6 / (count + 3)), 0)
        t = stdtrit(count - 1, (1 + confidence) / 2)
        return moments.stderr * (t + excess * (2 * t**2 + 1) / (6 * np.sqrt(count)))


def _carefully(rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of `Moments` for rows with gaps or extreme sizes. It overwrites `rows`."""
    gaps = ~np.isfinite(rows)
    rows[gaps] = 0
    count = rows.shape[1] - gaps.sum(1)
    unit = np.ldexp(1.0, np.frexp(np.maximum(rows.max(1), -rows.min(1)))[1] - 1)
    rows /= unit[:, None]
    mean = rows.sum(1) / np.maximum(count, 1)
    rows -= mean[:, None]
    rows[gaps] = 0
    return count, unit * mean, unit * np.sqrt(np.square(rows, out=rows).sum(1))
