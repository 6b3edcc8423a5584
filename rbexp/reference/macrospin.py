"""A single-domain magnet with one easy axis, under the stochastic Landau-Lifshitz-Gilbert equation.

Its component z along that axis does not feel the precession (Brown, 1963). It is a diffusion with
the stationary density exp(barrier z^2), where `barrier` is the anisotropy's energy over kT. It
starts at 1. `larmor` is the gyromagnetic ratio times the anisotropy field, and sets the time.
"""

import functools

import numpy as np
from scipy import integrate, special

from rbexp.reference import zonal
from rbexp.reference.checks import require_positive

# The mean of z needs only the slow modes, and has eight digits with so many up to a barrier of 100.
_PANELS, _MODES = 64, 96


def _diffusion(barrier: float, damping: float, larmor: float) -> float:
    require_positive(barrier=barrier, damping=damping, larmor=larmor)
    return damping * larmor / (2 * barrier * (1 + damping**2))


@functools.cache
def _log_density(barrier: float) -> zonal.Profile:
    """One function for each barrier, since the series is remembered by its function."""
    return lambda angles: barrier * np.cos(angles) ** 2


def magnetisation(t: float, barrier: float, damping: float, larmor: float) -> float:
    """The mean of z at time `t`, from a series for the Fokker-Planck equation."""
    tau = _diffusion(barrier, damping, larmor) * t
    angles, weights = zonal.angle_rule(tau, 0.0, 2, _log_density(barrier), _PANELS, _MODES)
    return float(weights @ np.cos(angles))


def switching_time(barrier: float, damping: float, larmor: float) -> float:
    """The mean time until z is first 0, by quadrature.

    It is the integral of exp(barrier (y^2 - z^2)) / (diffusion (1 - z^2)) over 0 < z < y < 1.
    """
    diffusion, root = _diffusion(barrier, damping, larmor), barrier**0.5

    def over_y(z: float) -> float:
        inner = np.exp(barrier * (1 - z * z)) * special.dawsn(root) - special.dawsn(root * z)
        return inner / (root * (1 - z * z))

    return integrate.quad(over_y, 0, 1, epsabs=0, epsrel=1e-10)[0] / diffusion
