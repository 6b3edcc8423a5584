"""Exact values and direct samplers, in NumPy and SciPy alone.

Nothing here shares code with the geometry or the integrators, so agreement between the two is
evidence for both. Brownian motion has the generator `diffusion * Laplacian` throughout.
"""

from rbexp.reference.checks import OutOfReach
from rbexp.reference.heat import (
    hyperbolic_distance_density,
    hyperbolic_heat_kernel,
    sphere_angle_density,
    sphere_heat_kernel,
)
from rbexp.reference.moments import Moments
from rbexp.reference.sampling import (
    stationary_mean,
    uniform_grassmann,
    uniform_so,
    uniform_sphere,
    uniform_stiefel,
)

__all__ = [
    "Moments",
    "OutOfReach",
    "hyperbolic_distance_density",
    "hyperbolic_heat_kernel",
    "sphere_angle_density",
    "sphere_heat_kernel",
    "stationary_mean",
    "uniform_grassmann",
    "uniform_so",
    "uniform_sphere",
    "uniform_stiefel",
]
