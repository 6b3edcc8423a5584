"""What a comparison needs to know of a sample of per-path values."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

CLIPPED_SHARE = 0.02


@dataclass(frozen=True, slots=True)
class Sample:
    """`effective` is `(sum d**2)**2 / sum d**4` over the deviations `d` from the mean: the number
    of paths on which the variance rests, a third of them for a normal law.

    The `clipped` values have their long tail cut at the 2% quantile. Their mean lies on the short
    side of the true one, and has a standard error that can be trusted.

    The fields describe independent values. Where paths come in dependent groups, as in a scrambling
    of Sobol points, those are the groups' means, and `paths` describes the paths themselves.
    `trials` is the number of paths behind a mean of zeros and ones, where that is known.
    """

    size: int
    mean: float = np.nan
    stderr: float = np.nan
    skewness: float = 0.0
    effective: float = np.nan
    clipped_mean: float = np.nan
    clipped_stderr: float = np.nan
    paths: "Sample | None" = None
    trials: int = 0
    #: The groups' means themselves.
    values: tuple[float, ...] = ()

    @property
    def by_path(self) -> "Sample":
        """The sample that tells the law of one path."""
        return self.paths or self

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the standard error."""
        return max(self.size - 1, 0)

    @property
    def deviation(self) -> float:
        """The root mean square of the deviations from the mean."""
        return self.stderr * (self.size - 1) ** 0.5 if self.size > 1 else 0.0

    @property
    def heavy_tails(self) -> bool:
        """A handful of paths, far out, decide the standard error."""
        paths = self.by_path
        return not self.trials and paths.effective < 8 and paths.size > 25 * paths.effective


def widening(freedom: ArrayLike) -> np.ndarray:
    """How many times wider a 95% interval is by Student's t than by the normal law."""
    freedom = np.asarray(freedom, float)
    return np.where(freedom > 0, stdtrit(freedom, 0.975) / ndtri(0.975), 1.0)


def describe(values: np.ndarray, groups: np.ndarray | None = None) -> Sample:
    """Lost paths, which are NaN, are left out. Paths of different `groups` are independent."""
    if groups is not None:
        paths, kept = describe(values), np.isfinite(values)
        sums = np.bincount(groups[kept], values[kept] - np.float64(paths.mean))
        sums = sums[np.bincount(groups[kept]) > 0]
        # These are the groups' means if their sizes are equal, and else weigh each by its size.
        means = paths.mean + sums * len(sums) / max(paths.size, 1)
        return replace(describe(means), mean=paths.mean, paths=paths, values=tuple(means))
    values = values[np.isfinite(values)].astype(float)
    size = len(values)
    if size < 2:
        return Sample(size, *values)
    mean = values.mean()
    scale = np.abs(values - mean).max()
    if scale == 0:
        return Sample(size, mean, 0.0, effective=size)
    deviations = (values - mean) / scale
    squares = deviations**2
    variance = squares.mean()
    skewness = (squares * deviations).mean() / variance**1.5
    side, cut = (1 if skewness >= 0 else -1), size - 1 - int(CLIPPED_SHARE * size)
    clipped = side * np.minimum(side * deviations, np.partition(side * deviations, cut)[cut])
    return Sample(
        size,
        mean,
        scale * np.sqrt(variance / (size - 1)),
        skewness,
        size * variance**2 / (squares**2).mean(),
        mean + scale * clipped.mean(),
        scale * clipped.std() / np.sqrt(size - 1),
    )


def merge(samples: Iterable[Sample]) -> Sample:
    """What `describe` gives for all the values together; only the clipping is done by parts."""
    parts = [sample for sample in samples if sample.size]
    if len(parts) < 2:
        return parts[0] if parts else Sample(0)
    paths = merge(part.by_path for part in parts) if any(part.paths for part in parts) else None
    trials = sum(part.trials for part in parts) * all(part.trials for part in parts)
    values = tuple(value for part in parts for value in part.values)
    return replace(_together(parts), paths=paths, trials=trials, values=values)


def _together(parts: list[Sample]) -> Sample:
    sizes, means, deviations, skews, effective, clipped, clipped_errors = np.array(
        [
            (s.size, s.mean, s.deviation, s.skewness, s.effective, s.clipped_mean, s.clipped_stderr)
            for s in parts
        ]
    ).T
    size = int(sizes.sum())
    shares = sizes / size
    mean = means[0] + shares @ (means - means[0])
    scale = max(deviations.max(), np.abs(means - mean).max())
    if scale == 0:
        return Sample(size, mean, 0.0, effective=size)
    # The central moments of each part, moved to the common mean.
    shift, m2 = (means - mean) / scale, (deviations / scale) ** 2
    m3, m4 = skews * m2**1.5, np.nan_to_num(sizes * m2**2 / effective)
    variance = shares @ (m2 + shift**2)
    third = shares @ (m3 + 3 * shift * m2 + shift**3)
    fourth = shares @ (m4 + 4 * shift * m3 + 6 * shift**2 * m2 + shift**4)
    return Sample(
        size,
        mean,
        scale * np.sqrt(variance / (size - 1)),
        third / variance**1.5,
        size * variance**2 / fourth if fourth else size,
        shares @ clipped,
        scale * np.linalg.norm(shares * clipped_errors / scale),
    )
