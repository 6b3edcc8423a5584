"""Fit the order `p` of errors that tend to `c * step**p`, with a 95% interval."""

from typing import NamedTuple

import numpy as np

from rbexp.analysis.words import BELOW_NOISE, FITTED, TOO_FEW

ORDERS = np.linspace(-1, 5, 601)[:, None]
BENDS = np.linspace(-4, 4, 81)[:, None]
CHI_SQUARE_95 = 3.84


class Order(NamedTuple):
    value: float
    low: float
    high: float
    status: str


def fit_order(
    steps: np.ndarray,
    errors: np.ndarray,
    stderrs: np.ndarray,
    coarseness: np.ndarray,
    finer: np.ndarray | None = None,
) -> Order:
    """Weighted least squares of `c * step**p * exp(b * coarseness)`, profiled over `p`.

    The last factor stands for the next order, which would otherwise tilt the slope; `b` has a
    standard normal prior. With `finer` steps the errors are differences, of the shape
    `step**p - finer**p`. No logarithm is taken, so errors within their noise count for what they
    are worth.
    """
    used = np.isfinite(errors) & np.isfinite(stderrs)
    if used.sum() < 2:
        return Order(np.nan, np.nan, np.nan, TOO_FEW)
    steps, errors, stderrs = steps[used], errors[used], stderrs[used]
    if (np.abs(errors) > 3 * stderrs).sum() < 2:
        return Order(np.nan, np.nan, np.nan, BELOW_NOISE)
    coarseness = np.minimum(coarseness[used], 10)
    shapes = (steps / steps.max()) ** ORDERS
    if finer is not None:
        # Divided by the order, the shape has a limit at order 0.
        shapes *= np.expm1(np.log(finer[used] / steps) * (ORDERS + 1e-9)) / (ORDERS + 1e-9)
    # What the model leaves out: a few percent throughout, and the order after the next.
    unmodelled = (0.02 + 0.1 * coarseness**2) * errors
    sigma = np.hypot(stderrs, unmodelled) + 1e-12 * np.abs(errors).max()
    shapes, bends, data = shapes / sigma, np.exp(BENDS * coarseness).T, errors / sigma
    explained = ((shapes * data) @ bends) ** 2 / (shapes**2 @ bends**2)
    misfit = (data @ data - explained + BENDS.T**2).min(1)
    best = misfit.argmin()
    # A misfit beyond the stated errors widens the interval.
    allowance = CHI_SQUARE_95 * max(1, misfit[best] / max(1, len(data) - 2))
    inside = np.flatnonzero(misfit <= misfit[best] + allowance)
    if inside[0] == 0 or inside[-1] == len(ORDERS) - 1:
        return Order(np.nan, np.nan, np.nan, BELOW_NOISE)
    value, low, high = ORDERS[[best, inside[0] - 1, inside[-1] + 1], 0].round(2).tolist()
    return Order(value, low, high, FITTED)
