"""What a comparison needs to know of a sample of per-path values."""

from typing import NamedTuple

import numpy as np

CLIPPED_SHARE = 0.02


class Sample(NamedTuple):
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
