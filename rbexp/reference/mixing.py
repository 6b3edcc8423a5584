"""How far Brownian motion on a compact manifold still is from its uniform law.

Each function bounds the chi-square distance `sum exp(-2 tau eigenvalue)`, the sum being over the
non-constant eigenfunctions of the Laplacian and `tau = diffusion * t`. By Cauchy-Schwarz
`|E f(X_t) - mean f|` is at most its square root times the standard deviation of `f`.
"""

import numpy as np
from scipy.special import gammaln, logsumexp

DEGREES = np.arange(1, 400)


def sphere_chi_square(tau: float, dim: int) -> float:
    """On the unit sphere."""
    return _total(_log_monomials(dim + 1, DEGREES) - 2 * tau * DEGREES * (DEGREES + dim - 1))


def rotation_chi_square(tau: float, n: int, first_degree: int = 1) -> float:
    """On SO(n), where the `E_ij - E_ji` are orthonormal, and so on its Stiefel quotients.

    Representations whose highest weight sums to less than `first_degree` are left out.
    """
    casimir = _least_casimir(DEGREES, np.minimum(DEGREES, max(1, n // 2)), n)
    return _total((_log_monomials(n * n, DEGREES) - 2 * tau * casimir)[first_degree - 1 :])


def top_chi_square(tau: float, slowest: float, middle: float, first_degree: int = 1) -> float:
    """On SO(3), from the two least rates of rotation about the metric's principal axes.

    The eigenvalues are at least those of the symmetric top with rates (slowest, middle, middle).
    """
    degree, order = np.ogrid[first_degree:100, -99:100]
    eigenvalues = slowest * order**2 + middle * (degree * (degree + 1) - order**2)
    logs = np.where(abs(order) <= degree, np.log(2 * degree + 1) - 2 * tau * eigenvalues, -np.inf)
    return _total(logsumexp(logs, axis=1))


def grassmann_chi_square(tau: float, n: int, p: int) -> float:
    """The eigenfunctions are polynomials in `x @ x.T`, and their highest weights are even."""
    casimir = _least_casimir(2 * DEGREES, np.minimum(DEGREES, max(1, min(p, n - p))), n)
    return _total(_log_monomials(n * (n + 1) // 2, DEGREES) - 2 * tau * casimir)


def _least_casimir(total: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """A lower bound of `sum_i w_i (w_i + n - 2 i)` over weights with that total and length."""
    return total**2 / rows + total * (n - rows - 1)


def _log_monomials(variables: int, degree: np.ndarray) -> np.ndarray:
    return gammaln(variables + degree) - gammaln(variables) - gammaln(degree + 1)


def _total(logs: np.ndarray) -> float:
    total = np.logaddexp.reduce(logs)  # quicker than `logsumexp` at this size
    converged = logs[-1] < total - 30
    return float(np.exp(total)) if converged and total < 700 else np.inf
