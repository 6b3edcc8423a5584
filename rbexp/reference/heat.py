"""Heat kernels of spheres and of hyperbolic space in two and three dimensions.

`tau` is the time of the equation `u' = Laplacian u` at curvature +1 or -1.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from rbexp.reference.checks import OutOfReach, require_counts, require_positive
from rbexp.reference.quadrature import Rule, gauss_rule

MASS_TOLERANCE = 1e-7
MAX_TERMS = 4096
ROUNDING = 1e-13
"""A sum below this share of its terms' absolute values is rounding noise."""


def sphere_heat_kernel(
    angle: ArrayLike, t: float, dim: int, radius: float = 1.0, diffusion: float = 0.5
) -> np.ndarray:
    """Density of Brownian motion at time `t`, per unit volume, at `angle` from its start.

    It is the Gegenbauer series `sum_l N_l exp(-l (l + dim - 1) tau) P_l(cos angle) / volume`, with
    `tau = diffusion * t / radius**2`, and its short-time expansion where `tau` is tiny. Values
    below the series' rounding error, in the far tail, are 0. Raises `OutOfReach` when the total
    mass is off by more than 1e-7, as it is at some short times beyond about 50 dimensions.
    """
    log_kernel = _checked_log_kernel(np.asarray(angle, float), t, dim, radius, diffusion)
    return np.exp(log_kernel - dim * np.log(radius))


def sphere_angle_density(
    angle: ArrayLike, t: float, dim: int, radius: float = 1.0, diffusion: float = 0.5
) -> np.ndarray:
    """Density on [0, pi] of the angle from the start; see `sphere_heat_kernel`."""
    angle = np.asarray(angle, float)
    return np.exp(_checked_log_kernel(angle, t, dim, radius, diffusion) + _log_shell(angle, dim))


@lru_cache(maxsize=64)
def sphere_angle_rule(tau: float, dim: int, panels: int) -> Rule:
    """Angles and probabilities that integrate against the law of the angle. Do not change them."""
    # The angle is below the distance covered in flat space. Windows are pi / 2**k, so that many
    # times share one table of polynomials.
    reach = np.sqrt(2 * tau) * (np.sqrt(dim) + 8)
    halvings = max(0, int(np.log2(np.pi / reach)))
    angles, weights = _window(halvings, panels)
    if _is_short(tau, dim):
        log_kernel = _short_time(angles, tau, dim)
    else:
        logs = _log_coefficients(tau, dim)
        terms = 1 << len(logs).bit_length()
        log_kernel = _sum_series(logs, _window_table(halvings, panels, dim, terms), dim)
    with np.errstate(over="ignore"):
        weights = weights * np.exp(log_kernel + _log_shell(angles, dim))
    if not abs(weights.sum() - 1) < MASS_TOLERANCE:
        raise OutOfReach(
            f"the heat kernel's series loses its digits on the {dim}-sphere at "
            f"diffusion * t / radius**2 = {tau:.3g}"
        )
    return angles, weights / weights.sum()


def hyperbolic_heat_kernel(distance: ArrayLike, t: float, diffusion: float = 0.5) -> np.ndarray:
    """`(4 pi tau)**-1.5 (r / sinh r) exp(-tau - r**2 / (4 tau))`, with `tau = diffusion * t`.

    This is the density per unit volume in hyperbolic 3-space, at distance `r` from the start.
    """
    r, tau = _hyperbolic_arguments(distance, t, diffusion)
    r = np.maximum(r, 1e-300)
    decay = np.exp(-((r + 2 * tau) ** 2) / (4 * tau))
    return (4 * np.pi * tau) ** -1.5 * (-2 * r / np.expm1(-2 * r)) * decay


def hyperbolic_distance_density(
    distance: ArrayLike, t: float, diffusion: float = 0.5
) -> np.ndarray:
    """Density of the distance from the start in hyperbolic 3-space."""
    r, tau = _hyperbolic_arguments(distance, t, diffusion)
    bump = np.exp(-((r - 2 * tau) ** 2) / (4 * tau)) / np.sqrt(4 * np.pi * tau)
    return -np.expm1(-2 * r) * r / (2 * tau) * bump


def hyperbolic_distance_rule(tau: float, panels: int, reach: float) -> Rule:
    """Distances and probabilities, to `reach` standard deviations from the typical distance."""
    spread = reach * np.sqrt(2 * tau)
    edges = np.linspace(max(0, 2 * tau - spread), 2 * tau + spread, panels + 1)
    distances, weights = gauss_rule(edges)
    return distances, weights * hyperbolic_distance_density(distances, tau, diffusion=1.0)


@lru_cache(maxsize=256)
def plane_distance_rule(tau: float, panels: int, reach: float) -> Rule:
    """The same in the hyperbolic plane. Do not change them.

    McKean's kernel is `sqrt(2) exp(-tau / 4) (4 pi tau)**-1.5` times the integral from r on of
    `s exp(-s**2 / (4 tau)) / sqrt(cosh s - cosh r)`, which is smooth in `s = r cosh(u)`.
    """
    spread = reach * np.sqrt(2 * tau)
    r, weights = gauss_rule(np.linspace(max(0, tau - spread), tau + spread, panels + 1))
    nodes, shares = gauss_rule(np.linspace(0, 1, 17))
    # At this end the Gaussian has fallen by exp(-40).
    last = np.arcsinh(np.sqrt(160 * tau) / r)
    r, u = r[:, None], np.outer(last, nodes)
    s, rise = r * np.cosh(u), 2 * r * np.sinh(u / 2) ** 2
    # The factors exp(r) of the circle's length and exp(s) of the root are in the exponent.
    gaussian = np.exp(-((s - tau) ** 2) / (4 * tau) - rise) * -np.expm1(-2 * r)
    terms = s * r * np.sinh(u) * gaussian / np.sqrt(np.expm1(-s - r) * np.expm1(-rise))
    return r[:, 0], weights * last * (terms @ shares) * 2 * np.pi * (4 * np.pi * tau) ** -1.5


def _hyperbolic_arguments(
    distance: ArrayLike, t: float, diffusion: float
) -> tuple[np.ndarray, float]:
    require_positive(t=t, diffusion=diffusion)
    distance = np.asarray(distance, float)
    if not np.all(distance >= 0):
        raise ValueError("distance must not be negative")
    return distance, diffusion * t


def _checked_log_kernel(
    angle: np.ndarray, t: float, dim: int, radius: float, diffusion: float
) -> np.ndarray:
    require_counts(dim=dim)
    require_positive(t=t, radius=radius, diffusion=diffusion)
    if not np.all((angle >= 0) & (angle <= np.pi)):
        raise ValueError("angle must lie between 0 and pi")
    tau = diffusion * t / radius**2
    sphere_angle_rule(float(tau), dim, panels=128)  # raises if the mass is off
    if _is_short(tau, dim):
        return _short_time(angle, tau, dim)
    logs = _log_coefficients(tau, dim)
    blocks = np.array_split(angle.ravel(), 1 + angle.size // 2048)
    sums = [_sum_series(logs, _gegenbauer(block, dim, len(logs)), dim) for block in blocks]
    return np.concatenate(sums).reshape(angle.shape)


def _log_area(dim: int) -> float:
    return np.log(2) + (dim + 1) / 2 * np.log(np.pi) - gammaln((dim + 1) / 2)


def _log_shell(angle: np.ndarray, dim: int) -> np.ndarray:
    """Log of the area of the points at `angle` from a pole."""
    return _log_area(dim - 1) + xlogy(dim - 1, np.sin(angle))


def _is_short(tau: float, dim: int) -> bool:
    """Whether the first term that `_short_time` leaves out, of order tau**3, is negligible."""
    return tau < 2e-4 and tau**3 * dim**4 < 1e-6


def _short_time(angle: np.ndarray, tau: float, dim: int) -> np.ndarray:
    """Log kernel from the flat one.

    `sin(angle)**rho` times the kernel solves the flat radial equation with the potential
    `rho**2 - rho (rho - 1) (1 / sin(angle)**2 - 1 / angle**2)`. The potential is averaged along
    the geodesic, and the last term is its mean change over a Brownian bridge.
    """
    rho = (dim - 1) / 2
    flat = -dim / 2 * np.log(4 * np.pi * tau) - angle**2 / (4 * tau)
    safe = np.clip(angle, 1e-4, 3.0)
    average = (1 / safe - 1 / np.tan(safe)) / safe
    potential = rho**2 - rho * (rho - 1) * (average + tau * dim / 45)
    return flat - rho * np.log(np.sinc(np.minimum(angle, 3.0) / np.pi)) + tau * potential


def _log_coefficients(tau: float, dim: int) -> np.ndarray:
    """`log N_l - l (l + dim - 1) tau`, for every degree `l` that matters."""
    degree = np.arange(1, MAX_TERMS)
    logs = np.append(0.0, _log_multiplicities(dim) - degree * (degree + dim - 1) * tau)
    return logs[: np.flatnonzero(logs > logs.max() - 40)[-1] + 2]


@lru_cache(maxsize=16)
def _log_multiplicities(dim: int) -> np.ndarray:
    """`N_l = (2 l + dim - 1) / (l + dim - 1) * binomial(l + dim - 1, l)`, from `l = 1` on."""
    degree = np.arange(1, MAX_TERMS)
    return np.cumsum(np.log1p((dim - 1) / degree)) + np.log1p(degree / (degree + dim - 1))


def _gegenbauer(angle: np.ndarray, dim: int, terms: int) -> np.ndarray:
    """`P_l(cos angle)` for `l < terms`, scaled to `P_l(1) = 1`."""
    # Recurring on differences keeps the digits that cos(angle) loses at small angles.
    versine = 2 * np.sin(angle / 2) ** 2
    table = np.ones((terms, len(angle)))
    change = -versine
    for k in range(1, terms):
        table[k] = table[k - 1] + change
        change = (k * change - (2 * k + dim - 1) * versine * table[k]) / (k + dim - 1)
    return table


def _sum_series(logs: np.ndarray, table: np.ndarray, dim: int) -> np.ndarray:
    coefficients, table = np.exp(logs - logs.max()), table[: len(logs)]
    total = coefficients @ table
    total[total < ROUNDING * (coefficients @ np.abs(table))] = 0
    with np.errstate(divide="ignore"):
        return np.log(total) + logs.max() - _log_area(dim)


def _window(halvings: int, panels: int) -> Rule:
    return gauss_rule(np.linspace(0, np.pi / 2**halvings, panels + 1))


@lru_cache(maxsize=16)
def _window_table(halvings: int, panels: int, dim: int, terms: int) -> np.ndarray:
    return _gegenbauer(_window(halvings, panels)[0], dim, terms)
