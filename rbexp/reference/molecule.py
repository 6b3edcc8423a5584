"""The reorientation of a rigid molecule that tumbles by rotational diffusion."""

import numpy as np
from numpy.typing import ArrayLike


def woessner(t: float, rates: ArrayLike, bond: ArrayLike) -> float:
    """`E P2(u(0) . u(t))` for a direction `u` that is fixed in the molecule (Woessner, 1962).

    `rates` are the principal values of the diffusion tensor, and `bond` is `u` in its axes, of any
    length. The result is a sum of five exponentials.
    """
    rates, bond = np.asarray(rates, float), np.asarray(bond, float)
    if rates.shape != (3,) or bond.shape != (3,) or rates.min() < 0 or not bond.any():
        raise ValueError("give three rates of at least 0, and a bond of three numbers")
    squares, mean = bond**2 / (bond @ bond), rates.mean()
    others = np.roll(squares, 1) * np.roll(squares, 2)
    spread = np.sqrt(np.sum((rates - mean) ** 2) / 6)
    asymmetry = (rates - mean) / spread if spread else np.zeros(3)
    even = (3 * np.sum(squares**2) - 1) / 4
    odd = asymmetry @ (3 * squares**2 + 6 * others - 1) / 12
    weights = np.array([*3 * others, even - odd, even + odd])
    decays = np.array([*3 * (mean + rates), 6 * (mean + spread), 6 * (mean - spread)])
    return float(weights @ np.exp(-decays * t))
