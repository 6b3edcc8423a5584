"""What a comparison needs to know of a sample of per-path values."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

CLIPPED_SHARE = 0.02


@dataclass(frozen=True, slots=True)
class Sample:
    """`effective` is `(sum d**2)**2 / sum d**4` over the deviations `d` from the mean: the number
    of paths on which the variance rests, a third of them for a normal law.

    The `clipped` values have their long tail cut at the 2% quantile. Their mean lies on the short
    side of the true one, and has a standard error that can be trusted.
    """

    size: int
    mean: float = np.nan
    stderr: float = np.nan
    skewness: float = 0.0
    effective: float = np.nan
    clipped_mean: float = np.nan
    clipped_stderr: float = np.nan

    @property
    def deviation(self) -> float:
        """The root mean square of the deviations from the mean."""
        return self.stderr * (self.size - 1) ** 0.5 if self.size > 1 else 0.0

    @property
    def heavy_tails(self) -> bool:
        """A handful of paths, far out, decide the standard error."""
        return self.effective < 8 and self.size > 25 * self.effective


def describe(values: np.ndarray) -> Sample:
    """Lost paths, which are NaN, are left out."""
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
        size * variance**2 / fourth,
        shares @ clipped,
        scale * np.linalg.norm(shares * clipped_errors / scale),
    )
