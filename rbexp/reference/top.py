"""The law of one entry of Brownian motion on SO(3), for any left-invariant metric.

A row of the rotation is a diffusion on the 2-sphere whose generator, `sum_ab C_ab L_a L_b` in the
infinitesimal rotations `L_a`, is the Hamiltonian of the asymmetric top. It maps the spherical
harmonics of each degree to themselves.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from rbexp.reference.quadrature import Rule, gauss_rule

DEGREES = 128


class EntryLaw:
    """The law of `(row @ X_t) @ column` for unit vectors, `X` starting at the identity.

    `frame` has the 3 by 3 skew matrices `A_i` of the generator `sum_i A_i**2`.
    """

    def __init__(self, frame: np.ndarray, row: np.ndarray, column: np.ndarray) -> None:
        spins = frame[:, [2, 0, 1], [1, 2, 0]]
        (a, b, c), axes = np.linalg.eigh(spins.T @ spins)
        start, end = _harmonics(row @ axes), _harmonics(column @ axes)
        rates, amplitudes = [], []
        for degree in range(DEGREES):
            square = degree * (degree + 1)
            rates.append(np.empty(0))
            amplitudes.append(np.empty(0))
            for m in np.arange(-degree, degree + 1, 2), np.arange(1 - degree, degree, 2):
                if len(m):  # the generator couples the order m only to m - 2 and m + 2
                    low = m[:-1]
                    ladder = np.sqrt((square - low * (low + 1)) * (square - (low + 1) * (low + 2)))
                    values, vectors = eigh_tridiagonal(
                        (a + b) / 2 * (square - m**2) + c * m**2, (a - b) / 4 * ladder
                    )
                    overlaps = (start[degree, m] @ vectors) * (end[degree, m].conj() @ vectors)
                    rates[-1] = np.append(rates[-1], values)
                    amplitudes[-1] = np.append(amplitudes[-1], overlaps.real)
        self.slowest = a
        self._rates, self._amplitudes = np.concatenate(rates), np.concatenate(amplitudes)

    def legendre_means(self, tau: float) -> np.ndarray:
        """`E P_l(entry)` for each degree `l`, at `tau = diffusion * t`."""
        decayed = self._amplitudes * np.exp(-np.minimum(tau * self._rates, 100))
        return np.add.reduceat(decayed, np.arange(DEGREES) ** 2)

    def rule(self, tau: float, panels: int, degrees: int = DEGREES) -> Rule:
        """Values of the entry and signed weights, from the Legendre series of its density.

        The series has converged once `tau * slowest * degrees**2` is above about 10.
        """
        entries, table = _series_table(panels)
        return entries, table[:, :degrees] @ self.legendre_means(tau)[:degrees]


@lru_cache(maxsize=4)
def _series_table(panels: int) -> tuple[np.ndarray, np.ndarray]:
    angles, weights = gauss_rule(np.linspace(0, np.pi, panels + 1))
    table = np.polynomial.legendre.legvander(np.cos(angles), DEGREES - 1)
    return np.cos(angles), table * (weights * np.sin(angles))[:, None] * (np.arange(DEGREES) + 0.5)


def _harmonics(point: np.ndarray) -> np.ndarray:
    """`sqrt(4 pi / (2 l + 1)) Y_lm(point)` at `[l, m]`, a negative `m` counting from the end."""
    table = np.zeros((DEGREES + 1, 2 * DEGREES + 1), complex)
    table[0, 0] = 1
    for k in range(1, DEGREES):
        m = np.arange(k)
        lower = np.sqrt((k - 1) ** 2 - m**2) * table[k - 2, :k]
        table[k, :k] = ((2 * k - 1) * point[2] * table[k - 1, :k] - lower) / np.sqrt(k**2 - m**2)
        table[k, k] = -np.sqrt(1 - 0.5 / k) * complex(*point[:2]) * table[k - 1, k - 1]
    orders = np.arange(1, DEGREES)
    table[:, -orders] = (-1.0) ** orders * table[:, orders].conj()
    return table
