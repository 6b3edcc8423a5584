"""Fit the order `p` of errors `c * step**p`, with a 95% interval."""

from typing import NamedTuple

import numpy as np

FITTED = "fitted"
BELOW_NOISE = "below the noise"
TOO_FEW = "too few steps"

ORDERS = np.linspace(-1, 5, 1201)
HIGHER_ORDER = 0.05
"""The share of each error put down to higher-order terms, so that coarse steps do not dominate."""
FINEST_RESOLVED = 4
CHI_SQUARE_95 = 3.84


class Order(NamedTuple):
    value: float
    low: float
    high: float
    status: str


def fit_order(
    steps: np.ndarray, errors: np.ndarray, stderrs: np.ndarray, finer: np.ndarray | None = None
) -> Order:
    """Weighted least squares on the signed errors, profiled over the order.

    With `finer` steps the errors are differences, `c * (step**p - finer**p)`. No logarithm is
    taken, so errors within their noise count for what they are worth. The fit starts at the fourth
    finest error that is three standard errors from 0, and takes all finer steps.
    """
    usable = np.flatnonzero(np.isfinite(errors) & np.isfinite(stderrs))
    usable = usable[np.argsort(steps[usable])]
    if len(usable) < 2:
        return Order(np.nan, np.nan, np.nan, TOO_FEW)
    resolved = np.flatnonzero(np.abs(errors[usable]) > 3 * stderrs[usable])
    if len(resolved) < 2:
        return Order(np.nan, np.nan, np.nan, BELOW_NOISE)
    used = usable[: resolved[:FINEST_RESOLVED][-1] + 1]
    unit = steps[used].max()
    shapes = (steps[used] / unit) ** ORDERS[:, None]
    if finer is not None:
        # Divided by the order, the shape has a limit at order 0.
        ratios = np.log(finer[used] / steps[used])
        shapes *= -np.expm1(ratios * (ORDERS[:, None] + 1e-9)) / (ORDERS[:, None] + 1e-9)
    sigma = (
        np.hypot(stderrs[used], HIGHER_ORDER * errors[used]) + 1e-12 * np.abs(errors[used]).max()
    )
    shapes, data = shapes / sigma, errors[used] / sigma
    misfit = data @ data - (shapes @ data) ** 2 / (shapes**2).sum(1)
    best = misfit.argmin()
    # A misfit beyond the stated errors widens the interval.
    allowance = CHI_SQUARE_95 * max(1, misfit[best] / max(1, len(used) - 2))
    inside = ORDERS[misfit <= misfit[best] + allowance]
    if inside[0] == ORDERS[0] or inside[-1] == ORDERS[-1]:
        return Order(np.nan, np.nan, np.nan, BELOW_NOISE)
    return Order(round(ORDERS[best], 3), round(inside[0], 3), round(inside[-1], 3), FITTED)
