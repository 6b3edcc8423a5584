"""The mean time in which a diffusion on the unit sphere leaves a cap."""

import numpy as np
from scipy.special import xlogy

from rbexp.reference.quadrature import gauss_rule
from rbexp.reference.zonal import Profile


def cap_exit_time(dim: int, start: float, edge: float, log_density: Profile, panels: int) -> float:
    """The mean of `diffusion * t` from the angle `start` to the larger angle `edge`.

    Angles are taken from the cap's centre, and the log-density V depends on them alone. With
    w = sin**(dim - 1) * exp(V), the mean u solves (w u')' = -w. So it is the integral, from `start`
    to `edge`, of W / w, where W is the integral of w from 0.
    """
    shares, weights = gauss_rule(np.linspace(0, 1, panels + 1))

    def logs(angles: np.ndarray) -> np.ndarray:
        return log_density(angles.ravel()).reshape(angles.shape) + xlogy(dim - 1, np.sin(angles))

    outer = start + (edge - start) * shares
    ratios = np.exp(logs(np.outer(outer, shares)) - logs(outer)[:, None])
    return float((edge - start) * weights @ (outer * (ratios @ weights)))
