"""What three runs on the same paths, each with twice the steps, say about infinitely many steps."""

from typing import NamedTuple

import numpy as np

from rbexp.sde.moments import Moments, margin

# Halving the step divides the bias by 2**order in the limit. The bounds allow it to fall short of
# that by this share, or by more if the gaps leave room for more.
_SLACK = 0.2
# The order counts as confirmed if the ratio of the gaps is surely within this share of the way
# from 2**order down to 1: between 2.5 and 5.5 for the second order.
_WINDOW = 0.5
# The gaps are looked at again and again, and a false alarm costs all the paths so far. So a bias
# counts as certain only beyond so many margins.
_CERTAIN = 1.6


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
    #: What they will probably leave of it, unless they confirm the order.
    likely_bound: np.ndarray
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
    ratio, shrink = 2**order, (1 - _SLACK) * 2**order - 1

    def measured(replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Moments.of(replicates).estimate, margin(replicates, confidence)

    def candidate(
        own: np.ndarray, bias: np.ndarray, reach: np.ndarray, floor: np.ndarray, certain: np.ndarray
    ) -> Limit:
        """An estimate whose bias is at most the expectation of `reach` in size, or else `floor`.

        The truth is the expectation of `own + c * reach` for some c between -1 and 1. The interval
        for that c holds it, so the error goes to the ends of all such intervals. `certain` is the
        part of `floor` that noise cannot explain.
        """
        (value, noise), (bound, doubt) = measured(own), measured(reach)
        widest = np.maximum(*(measured(own + sign * reach)[1] for sign in (-1, 1)))
        error = np.maximum(abs(bound) + widest, floor + noise)
        lasting, likely = (np.maximum(abs(bound) - share * doubt, floor) for share in (0, 0.5))
        least = np.maximum(abs(bound) - _CERTAIN * doubt, certain)
        is_new = np.full(value.shape, own is not values)
        return Limit(
            value, Moments.of(own).stderr, bias, error, error - lasting, least, likely, is_new
        )

    (gap, gap_noise), (earlier, earlier_noise) = measured(gaps), measured(earlier_gaps)
    # One gap can vanish by accident, so the one before it, scaled down, counts too.
    floor, certain = (
        np.maximum(abs(earlier) - share * earlier_noise, 0) / ratio / shrink
        for share in (1, _CERTAIN)
    )
    plain = candidate(values, -gap / (ratio - 1), gaps / shrink, floor, certain)
    if coarseness is None:
        return plain

    misses = gaps - earlier_gaps / ratio
    miss, miss_noise = measured(misses)
    # The next two orders can cancel in `miss`, so the bound keeps room for the second of them.
    floor = abs(plain.bias) * coarseness**2 / 2
    window = _WINDOW * (ratio - 1) / ratio
    share = np.fmin((abs(miss) + miss_noise) / abs(gap), window)
    scale, least_ratio = ratio / (ratio - 1), ratio * (1 - np.maximum(share, _SLACK))
    better = candidate(
        values + gaps / (ratio - 1),
        -scale * miss / (2 * ratio - 1),
        scale * misses / (least_ratio[..., None] - 1),
        floor,
        floor,
    )
    is_confirmed = share < window
    is_open = abs(miss) - miss_noise < window * (abs(gap) + gap_noise)
    chosen = is_confirmed & (better.error < plain.error)
    least = np.where(is_open, np.minimum(better.least_bound, plain.least_bound), plain.least_bound)
    best = Limit(*(np.where(chosen, a, b) for a, b in zip(better, plain, strict=True)))
    return best._replace(least_bound=least)
