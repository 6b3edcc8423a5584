"""Transition densities of Brownian motion that depend on more than the distance.

Each is a logarithm, of the density per Riemannian volume after the time `tau` of the equation
`u' = Laplacian u`, which is `diffusion * t`.
"""

import numpy as np
from scipy.integrate import quad
from scipy.linalg import eigvalsh
from scipy.spatial.transform import Rotation

from rbexp.reference.checks import OutOfReach, require_positive

MAX_SPIN = 150
"""The sum takes a second by this degree, which serves turns of about 0.1 radians."""
ROUNDING = 1e-9
"""A sum below this share of its largest terms keeps fewer than five digits."""


def rotation_log_kernel(x: np.ndarray, y: np.ndarray, tau: float, frame: np.ndarray) -> float:
    """On SO(3), with the left-invariant metric in which the three matrices `frame` are orthonormal.

    It is the Peter-Weyl series `sum_l (2 l + 1) trace(exp(tau L_l) D_l(y^T x)) / volume`, where
    `D_l` is the representation of spin l, and `L_l` the Laplacian in it: an asymmetric top's.
    """
    require_positive(tau=tau)
    axes, turn = frame[:, [2, 0, 1], [1, 2, 0]], Rotation.from_matrix(y.T @ x).as_rotvec()
    # The least eigenvalue of -L_l is at least l (l + 1) times the least rate.
    top = int(np.sqrt(45 / (tau * np.linalg.eigvalsh(axes.T @ axes)[0]))) + 1
    if top > MAX_SPIN:
        raise OutOfReach("the series of the heat kernel of SO(3) is too long at so short a time")
    total = size = 0.0
    for spin in range(top + 1):
        momenta = _angular_momenta(spin)
        rates, states = np.linalg.eigh(sum(a @ a for a in np.tensordot(axes, momenta, 1)))
        angles, poles = np.linalg.eigh(np.tensordot(turn, momenta, 1))
        decay = (2 * spin + 1) * np.exp(-tau * rates)
        total += decay @ np.abs(states.conj().T @ poles) ** 2 @ np.cos(angles)
        size += decay.sum()
    if total < ROUNDING * size:
        raise OutOfReach("the series of the heat kernel of SO(3) loses its digits in the far tail")
    return float(np.log(total * abs(np.linalg.det(axes)) / (8 * np.pi**2)))


def _angular_momenta(spin: int) -> np.ndarray:
    m = np.arange(spin, -spin - 1, -1.0)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def spd2_log_kernel(x: np.ndarray, y: np.ndarray, tau: float) -> float:
    """On SPD(2), which is the product of a line and a hyperbolic plane of curvature -1/2.

    At curvature -1 and distance r, the plane has McKean's kernel `sqrt(2) exp(-tau / 4) (4 pi
    tau)^(-3/2)` times the integral of `s exp(-s^2 / (4 tau)) / sqrt(cosh s - cosh r)` from r on.
    """
    require_positive(tau=tau)
    low, high = np.log(eigvalsh(y, x))
    line = -((low + high) ** 2) / (8 * tau) - np.log(4 * np.pi * tau) / 2
    r, time = (high - low) / 2, tau / 2

    def integrand(u: float) -> float:
        """With s^2 = r^2 + 4 time u^2, which leaves no singularity and a Gaussian of width 1."""
        s = np.sqrt(r * r + 4 * time * u * u)
        gap = 2 * np.sinh((s + r) / 2) * np.sinh(2 * time * u * u / (s + r))
        return 4 * time * u * np.exp(-u * u) / np.sqrt(gap)

    integral = quad(integrand, 0, 7, epsabs=0, epsrel=1e-10)[0]
    plane = (
        np.log(np.sqrt(2) * integral / (4 * np.pi * time) ** 1.5) - time / 4 - r * r / (4 * time)
    )
    return float(line + plane - np.log(2))
