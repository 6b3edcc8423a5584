"""The error of a wheeled robot's pose, when noise is added to its speed and its rate of turn.

The error is the logarithm of `planned^-1 pose` in SE(2), as (along, across, heading). Its moments
here are exact, and not the usual first order in the noise. Given the last error of the heading,
the earlier ones are a Brownian bridge. So the position, which as a complex number is an integral
of `exp(i heading)`, has first and second moments that are integrals of Gaussian means.
"""

import numpy as np

from rbexp.reference.checks import require_positive
from rbexp.reference.quadrature import Rule, gauss_rule

# The normal law is cut where what is left of a second moment is below 1e-15.
_DEVIATIONS = 9


def mean(t: float, speed: float, turn: float, speed_noise: float, turn_noise: float) -> np.ndarray:
    """The mean error at time `t`. The noises are standard deviations after unit time."""
    return _moments(t, speed, turn, speed_noise, turn_noise)[0]


def covariance(
    t: float, speed: float, turn: float, speed_noise: float, turn_noise: float
) -> np.ndarray:
    """The mean of the error's outer product with itself: the covariance about the planned pose."""
    return _moments(t, speed, turn, speed_noise, turn_noise)[1]


def _heading_rule(deviation: float) -> Rule:
    """The normal law, with a panel's edge wherever the logarithm jumps by a full turn."""
    reach = _DEVIATIONS * deviation
    jumps = np.arange(np.pi, reach, 2 * np.pi)
    edges = np.unique([*np.linspace(-reach, reach, 2 * _DEVIATIONS + 1), *jumps, *-jumps])
    angles, weights = gauss_rule(edges)
    weights = weights * np.exp(-((angles / deviation) ** 2) / 2)
    return angles, weights / weights.sum()


def _moments(
    t: float, speed: float, turn: float, speed_noise: float, turn_noise: float
) -> tuple[np.ndarray, np.ndarray]:
    require_positive(t=t, turn_noise=turn_noise)
    variance, way = turn_noise**2 * t, speed * t
    last, weights = _heading_rule(variance**0.5)
    # Times are shares of t, with r < s. A panel of them holds about a full turn at most.
    s, ds = gauss_rule(np.linspace(0, 1, 3 + int((abs(turn) * t + last.max()) / 6)), 12)
    r, dr = np.outer(s, s), np.outer(ds, ds) * s

    def direction(at: np.ndarray, end: float) -> np.ndarray:
        """exp(i mean heading), as seen from the planned pose."""
        return np.exp(1j * (turn * t * (at - 1) + end * at))

    def bridge(early: np.ndarray, late: np.ndarray) -> np.ndarray:
        return variance * early * (1 - late)

    def given(end: float) -> tuple[complex, complex, complex]:
        """The means of p, p^2 and |p|^2, for the position p in the frame of the planned pose."""
        late, early = direction(s, end), direction(r, end)
        own = np.exp(-bridge(s, s) / 2)
        first = way * ds @ (late * own)
        together = own * np.exp(-bridge(r, r) / 2 - bridge(r, s))
        square = 2 * way**2 * np.sum(dr * late * early * together)
        square += speed_noise**2 * t * ds @ (late**2 * own**4)
        apart = np.exp(-bridge(s - r, s - r) / 2)
        size = 2 * way**2 * np.sum(dr * late / early * apart).real + speed_noise**2 * t
        planned = way * ds @ direction(s, 0)
        return (
            first - planned,
            square - 2 * first * planned + planned**2,
            size - 2 * (first * planned.conjugate()).real + abs(planned) ** 2,
        )

    first, square, size = np.array(list(map(given, last))).T
    angle = (last + np.pi) % (2 * np.pi) - np.pi
    to_log = np.exp(-0.5j * angle) / np.sinc(angle / (2 * np.pi))
    shift, cross = weights @ (to_log * first), weights @ (angle * to_log * first)
    square, size = weights @ (to_log**2 * square), weights @ (abs(to_log) ** 2 * size.real)
    return np.array([shift.real, shift.imag, 0]), np.array(
        [
            [(size + square.real) / 2, square.imag / 2, cross.real],
            [square.imag / 2, (size - square.real) / 2, cross.imag],
            [cross.real, cross.imag, weights @ angle**2],
        ]
    )
