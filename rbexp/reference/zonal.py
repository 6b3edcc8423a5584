"""Langevin dynamics on the unit sphere whose density depends on the angle from one pole alone.

The von Mises-Fisher and Watson laws are of this kind. For the log-density `V`, the angle `a` is
itself a diffusion, with the generator `f'' + ((dim - 1) cot(a) + V'(a)) f'`. The means of
`cos(n a)` then solve a linear ODE, and they are the cosine coefficients of the angle's density.
They never exceed 1, so nothing cancels, whatever the dimension and the concentration.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.special import xlogy

from rbexp.reference.checks import OutOfReach
from rbexp.reference.quadrature import Rule, gauss_rule

Profile = Callable[[np.ndarray], np.ndarray]
"""A function of many angles."""

TAYLOR_TERMS = 12
"""Enough for 14 digits over a time in which the generator's norm adds up to 1/2."""


def stationary_angle_rule(dim: int, log_density: Profile, panels: int) -> Rule:
    """Angles and probabilities of the stationary law."""
    angles, weights = gauss_rule(np.linspace(0, np.pi, panels + 1))
    logs = log_density(angles) + xlogy(dim - 1, np.sin(angles))
    weights = weights * np.exp(logs - logs.max())
    return angles, weights / weights.sum()


def angle_rule(
    tau: float, start: float, dim: int, log_density: Profile, panels: int, modes: int
) -> Rule:
    """Angles and signed weights at `tau = diffusion * t`, from so many `modes` of the series."""
    means = _flow(dim, log_density, modes)(np.cos(np.arange(modes) * start), tau)
    angles, table = _series_table(panels, modes)
    return angles, table @ means


class _Flow:
    """`expm(tau * generator) @ vector` for many times, from the matrix's repeated squares."""

    def __init__(self, generator: np.ndarray) -> None:
        self.tick = 0.5 / linalg.norm(generator, np.inf)
        self.generator, self.squares = generator, [linalg.expm(self.tick * generator)]

    def __call__(self, vector: np.ndarray, tau: float) -> np.ndarray:
        ticks = math.floor(tau / self.tick)
        term, rest = vector, min(tau - ticks * self.tick, self.tick)
        for k in range(1, TAYLOR_TERMS + 1):
            term = rest / k * (self.generator @ term)
            vector = vector + term
        squares = list(self.squares)  # a copy, since another thread may extend the list too
        for bit in range(ticks.bit_length()):
            if bit == len(squares):
                # Subnormal entries would make the products many times slower.
                last = np.where(np.abs(squares[-1]) < 1e-100, 0, squares[-1])
                squares.append(last @ last)
            if ticks >> bit & 1:
                vector = squares[bit] @ vector
        self.squares = squares
        return vector


@lru_cache(maxsize=4)
def _flow(dim: int, log_density: Profile, modes: int) -> _Flow:
    # Twice as many angles as modes keep the product with the drift free of aliasing.
    n = np.arange(2 * modes)[:, None]
    angles = (n[:, 0] + 0.5) * np.pi / len(n)
    cosines, slopes = np.cos(n * angles), -n * np.sin(n * angles)
    to_modes = np.where(n == 0, 0.5, 1) * cosines / modes
    series = to_modes @ log_density(angles)
    if not np.abs(series[modes:]).max() < 1e-9 * (1 + np.abs(series).max()):
        raise OutOfReach("the log-density is not smooth enough for a series")
    drift = (dim - 1) / np.tan(angles) + series @ slopes
    return _Flow((drift * slopes - n**2 * cosines)[:modes] @ to_modes[:modes].T)


@lru_cache(maxsize=8)
def _series_table(panels: int, modes: int) -> tuple[np.ndarray, np.ndarray]:
    angles, weights = gauss_rule(np.linspace(0, np.pi, panels + 1))
    n = np.arange(modes)
    return angles, np.outer(weights, np.where(n == 0, 1, 2) / np.pi) * np.cos(np.outer(angles, n))
