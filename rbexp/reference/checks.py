"""Checks of arguments, and the error raised in place of an inaccurate answer."""

import numbers

import numpy as np


class OutOfReach(ValueError):
    """The method cannot deliver an accurate value for these arguments."""


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not (np.ndim(value) == 0 and 0 < value < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}")


def require_counts(**values: int) -> None:
    for name, value in values.items():
        if not isinstance(value, numbers.Integral) or value < 1:
            raise ValueError(f"{name} must be a positive integer, not {value!r}")


def require_frame(n: int, p: int) -> None:
    require_counts(n=n, p=p)
    if p > n:
        raise ValueError(f"p must be at most n = {n}, not {p}")
