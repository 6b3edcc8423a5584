"""Weak and strong orders along each `n_div` ladder that follows one Brownian path."""

import numpy as np

from rbexp.analysis.comparisons import grouped
from rbexp.analysis.orders import FITTED, Order, fit_order
from rbexp.analysis.rows import Row


def add_orders(rows: list[Row]) -> None:
    for ladder in grouped(rows, lambda row: row.ladder):
        if any("finer_step" in row.columns for row in ladder):
            _fit(sorted(ladder, key=lambda row: row.columns["step"]))


def _fit(ladder: list[Row]) -> None:
    """`ladder` runs from the finest step to the coarsest."""

    def column(name: str) -> np.ndarray:
        return np.array(
            [np.nan if r.columns["n_lost"] else r.columns.get(name, np.nan) for r in ladder]
        )

    step, finer = column("step"), column("finer_step")
    change, change_stderr = column("weak_difference"), column("weak_difference_stderr")
    gap = column("estimate") - column("reference")
    gap_stderr = np.hypot(column("stderr"), column("reference_error"))
    strong = column("strong_difference"), column("strong_difference_stderr")
    coarseness = ladder[0].speed * step + 1 / column("n_div")
    orders = {
        "weak_order": fit_order(step, change, change_stderr, coarseness, finer),
        "exact_order": fit_order(step, gap, gap_stderr, coarseness),
        # The errors made within each coarse step add in squares, so this is the step that counts.
        "strong_order": fit_order(step - finer, *strong, coarseness),
    }
    biases = _biases(step, change, change_stderr, orders["weak_order"])
    for row, bias, stderr in zip(ladder, *biases, strict=True):
        row.columns.update(bias=bias, bias_stderr=stderr)
        for name, order in orders.items():
            keys = name, f"{name}_low", f"{name}_high", f"{name}_status"
            row.columns.update(zip(keys, order, strict=True))


def _biases(
    step: np.ndarray, change: np.ndarray, stderr: np.ndarray, order: Order
) -> tuple[np.ndarray, np.ndarray]:
    """Each rung's weak error: the differences down to the finest rung, plus that rung's own.

    The finest rung's error is extrapolated from the finest difference at the fitted order, which is
    taken to be at least 1/2. Without a fit it is taken to be 1, within 1/2 to 2.
    """
    orders = np.maximum(order[:3], 0.5) if order.status == FITTED else np.array([1, 0.5, 2])
    lever, most, least = 1 / ((step[1] / step[0]) ** orders - 1)
    weights = np.tril(np.ones((len(step), len(step) - 1)), -1)
    weights[:, 0] += lever
    variances = weights**2 @ stderr[1:] ** 2 + (change[1] * (most - least) / 4) ** 2
    return weights @ change[1:], np.sqrt(variances)
