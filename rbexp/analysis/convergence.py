"""Weak and strong orders along each `n_div` ladder that follows one Brownian path."""

import numpy as np
import pandas as pd

from rbexp.analysis.orders import Order, fit_order
from rbexp.analysis.samples import Sample, widening
from rbexp.analysis.words import FITTED

PARTS = ("", "_low", "_high", "_status")


def differences(table: pd.DataFrame) -> pd.DataFrame:
    """From the next finer rung: the mean change of the cost, and the root mean square distance."""
    changes, squares = (
        np.array([(s.mean, s.stderr) for each in table[name] for s in [each or Sample(0)]]).T
        for name in ("change", "distance")
    )
    strong = np.sqrt(squares[0])
    found = {
        "weak_difference": changes[0],
        "weak_difference_stderr": changes[1],
        "strong_difference": strong,
        "strong_difference_stderr": squares[1] / np.where(strong == 0, np.inf, 2 * strong),
    }
    return pd.DataFrame(found, table.index)


def orders(table: pd.DataFrame) -> pd.DataFrame:
    coupled = table[table["change"].notna().groupby(table["ladder"]).transform("any")]
    fits = [_fit(ladder) for _, ladder in coupled.sort_values("step").groupby("ladder")]
    return pd.concat(fits) if fits else pd.DataFrame()


def _fit(ladder: pd.DataFrame) -> pd.DataFrame:
    """`ladder` runs from the finest step to the coarsest."""
    lost = ladder["n_lost"].to_numpy() > 0

    def column(name: str) -> np.ndarray:
        return np.where(lost, np.nan, ladder[name].to_numpy(float))

    step, finer = column("step"), column("finer_step")
    change, change_stderr = column("weak_difference"), column("weak_difference_stderr")
    gap = column("estimate") - column("reference")
    gap_stderr = np.hypot(column("stderr"), column("reference_error"))
    strong, strong_stderr = column("strong_difference"), column("strong_difference_stderr")
    speed = ladder["speed"].iat[0]()
    coarseness = speed * step + 1 / column("n_div")
    wider = widening(ladder["degrees_of_freedom"])
    fits = {
        "weak_order": fit_order(step, change, wider * change_stderr, coarseness, finer),
        "exact_order": fit_order(step, gap, wider * gap_stderr, coarseness),
        # The errors made within each coarse step add in squares, so this is the step that counts.
        "strong_order": fit_order(step - finer, strong, wider * strong_stderr, coarseness),
    }
    bias, bias_stderr = _biases(step, change, change_stderr, fits["weak_order"])
    found = {
        name + part: x for name, fit in fits.items() for part, x in zip(PARTS, fit, strict=True)
    }
    return pd.DataFrame(found | {"bias": bias, "bias_stderr": bias_stderr}, ladder.index)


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
