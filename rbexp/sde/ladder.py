"""What three runs on the same paths, each with twice the steps, say about infinitely many steps."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from rbexp.engine.sobol import SCRAMBLINGS
from rbexp.sde.moments import Moments

#: Halving the step divides the bias by 2**order in the limit. The bounds allow it to miss that by
#: this share, and the order counts as confirmed if the gaps surely miss it by less.
SLACK = 0.2


class Limit(NamedTuple):
    """An estimate for each cost. Its `error` holds with the confidence that was asked for."""

    estimate: np.ndarray
    stderr: np.ndarray
    #: The best guess at the estimate's bias, with its sign.
    bias: np.ndarray
    error: np.ndarray
    #: The part of `error` that more paths would remove.
    noise: np.ndarray
    #: The least that more paths might leave of the bound on the bias.
    least_bound: np.ndarray
    extrapolated: np.ndarray


def limit(
    values: np.ndarray,
    gaps: np.ndarray,
    earlier_gaps: np.ndarray,
    order: float,
    confidence: float,
    coarseness: float | None,
) -> Limit:
    """The finest run's mean, or Richardson's extrapolation where that is sound and better.

    The arrays have an independent estimate from each scrambling on their last axis: of the finest
    run, of its gap to the middle one, and of that one's gap to the coarsest. `coarseness` is the
    finest step over the longest that resolves the problem; with None, nothing is extrapolated.
    """
    ratio, shrink = 2**order, (1 - SLACK) * 2**order - 1
    quantile = stdtrit(SCRAMBLINGS - 1, (1 + confidence) / 2)

    def measured(replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = Moments.of(replicates)
        return moments.estimate, quantile * moments.stderr

    def candidate(own: np.ndarray, bias: np.ndarray, gaps: np.ndarray, floor: np.ndarray) -> Limit:
        """An estimate that differs by `gaps` from its like on the rungs below.

        The truth is its mean plus some multiple of the mean gap, of at most 1 / shrink. The
        interval for that multiple holds it, so the error reaches to the ends of all such intervals.
        """
        (value, noise), (gap, doubt) = measured(own), measured(gaps)
        widest = np.maximum(*(measured(own + sign * gaps / shrink)[1] for sign in (-1, 1)))
        error = np.maximum(abs(gap) / shrink + widest, floor + noise)
        lasting, least = (np.maximum(size / shrink, floor) for size in (abs(gap), abs(gap) - doubt))
        is_new = np.full(value.shape, own is not values)
        return Limit(value, noise / quantile, bias, error, error - lasting, least, is_new)

    (gap, gap_noise), (earlier, earlier_noise) = measured(gaps), measured(earlier_gaps)
    # One gap can vanish by accident, so the one before it, scaled down, counts too.
    floor = np.maximum(abs(earlier) - earlier_noise, 0) / ratio / shrink
    plain = candidate(values, -gap / (ratio - 1), gaps, floor)
    if coarseness is None:
        return plain

    misses = gaps - earlier_gaps / ratio
    miss, miss_noise = measured(misses)
    # The next two orders can cancel in `miss`, so the bound keeps room for the second of them.
    floor = abs(plain.bias) * coarseness**2 / 2
    scale = ratio / (ratio - 1)
    better = candidate(
        values + gaps / (ratio - 1), -scale * miss / (2 * ratio - 1), scale * misses, floor
    )
    is_confirmed = abs(miss) + miss_noise < SLACK * abs(gap)
    is_open = abs(miss) - miss_noise < SLACK * (abs(gap) + gap_noise)
    chosen = is_confirmed & (better.error < plain.error)
    least = np.where(is_open, np.minimum(better.least_bound, plain.least_bound), plain.least_bound)
    best = Limit(*(np.where(chosen, a, b) for a, b in zip(better, plain, strict=True)))
    return best._replace(least_bound=least)
