"""The logarithms of heat kernels at curvature 1 and -1, as functions of the distance.

`tau` is the time of u' = Laplacian u. Nothing here forms the density, so nothing underflows.
docs/mathematics.md derives the formulas.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from rbexp.geometry.lengths import angle_over_sine, polynomial

# The contour's nodes, and their spacing in widths of the integrand. They reach to exp(-42) of it,
# and the trapezoidal rule is then exact in float64.
_NODES, _SPACING = 26, 0.25
_PLANE_NODES = 64


def flat(dim: int, distance: Array, tau: Array) -> Array:
    """The kernel of R^dim."""
    return -dim / 2 * jnp.log(4 * np.pi * tau) - distance**2 / (4 * tau)


def _lifted(distance: Array, scale: Array) -> Array:
    """`distance`, kept just so far from 0 that an even function of it changes by a rounding.

    The function's second derivative divides the rounding error of its first by the distance.
    """
    least = jnp.finfo(distance.dtype).eps ** 0.5 * lax.stop_gradient(jnp.minimum(scale, 1))
    return jnp.hypot(distance, least)


class Angle(NamedTuple):
    """An angle and what it lacks of pi, each with all of its digits."""

    angle: Array
    gap: Array

    @classmethod
    def of(cls, sin: Array, cos: Array, tau: Array) -> "Angle":
        """The kernel changes over sqrt(tau) at the start, and over tau opposite to it."""
        is_near = cos > 0
        least = jnp.arctan2(sin, jnp.where(is_near, cos, -cos))
        least = _lifted(least, jnp.where(is_near, jnp.sqrt(tau), tau))
        rest = np.pi - least
        return cls(jnp.where(is_near, least, rest), jnp.where(is_near, rest, least))


def _log_area(dim: int) -> float:
    return math.log(2) + (dim + 1) / 2 * math.log(math.pi) - math.lgamma((dim + 1) / 2)


def _modes(dim: int, cos: Array, tau: Array, earliest: float, every: int = 1) -> Array:
    """The density over the uniform one, from the eigenfunctions whose degree `every` divides.

    The terms are those that count from the `earliest` time on.
    """
    tau = jnp.where(tau < earliest, earliest, tau)
    before, now, total, degree, log_count = jnp.ones_like(cos), cos, 0 * cos, 1, math.log(dim + 1)
    while log_count - (rate := degree * (degree + dim - 1)) * earliest > -42:
        if degree % every == 0:
            total += jnp.exp(log_count - rate * tau) * now
        up, across = 2 * degree + dim - 1, degree + dim - 1
        before, now = now, (up * cos * now - degree * before) / across
        log_count += math.log((up + 2) * across / (up * (degree + 1)))
        degree += 1
    return jnp.log1p(total)


def sphere(dim: int, at: Angle, tau: Array) -> Array:
    """The kernel of the unit sphere."""
    # From this time on the first eigenfunction's term is below the constant, and little cancels.
    late = math.log(dim + 1) / dim
    early = jnp.where(tau < late, tau, late)
    short = _circle(at, early) if dim == 1 else _contour(dim, at, early)
    return jnp.where(tau < late, short, _modes(dim, jnp.cos(at.angle), tau, late) - _log_area(dim))


def _circle(at: Angle, tau: Array) -> Array:
    """The flat kernel, summed over the ways with up to two turns more, in either direction."""
    turns = np.pi * np.arange(1, 3)
    detours = turns * jnp.stack([turns + at.angle, turns - np.pi + at.gap])
    return flat(1, at.angle, tau) + jnp.log1p(jnp.exp(-detours / tau).sum())


def _contour(dim: int, at: Angle, tau: Array) -> Array:
    """The inverse Laplace transform of (2 cos z - 2 cos angle)^-rho, for z^2 = angle^2 - 4 tau u.

    The contour is a parabola through the saddle point, on which nothing cancels.
    """
    rho = (dim - 1) / 2

    def exponent(u: Array) -> Array:
        """The logarithm of the integrand, on a branch that is continuous above the real axis."""
        z = -1j * jnp.sqrt(4 * tau * u - at.angle**2)
        less = 4 * tau * u / (at.angle + z)
        more = jnp.where(at.angle < at.gap, -(at.angle + z), 2 * at.gap + less)
        return u - rho * (1j * z + jnp.log(-jnp.expm1(1j * less)) + jnp.log(-jnp.expm1(1j * more)))

    def nearer(_: Any, u: Array) -> Array:
        """At least halves the logarithm of the ratio to the saddle point."""
        above = u * (1 + 0.01j)
        return (above - jax.jvp(exponent, (above,), (above,))[1]).real

    start = jnp.full_like(tau, rho)
    saddle = lax.fori_loop(0, dim.bit_length() // 2 + 2, nearer, start)
    # The 3 keeps the parabola clear of the singularity at 0 in few dimensions.
    vertex = lax.stop_gradient(saddle) + 3
    step = _SPACING * lax.rsqrt(vertex)
    along = 1 + 1j * step * (np.arange(_NODES) + 0.5)
    logs = exponent(vertex * along * along)
    peak = lax.stop_gradient(logs[0].real)
    total = (jnp.exp(logs - peak) * along).real.sum() * (4 * vertex * step / rho)
    return flat(1, at.angle, tau) + rho**2 * tau - _log_area(dim) + peak + jnp.log(total)


def _log_sinhc_less(a: Array) -> Array:
    """log(sinh(a) / a) - a, for a >= 0."""
    is_small = a < 0.1
    small, large = jnp.where(is_small, a, 0), jnp.where(is_small, 1, a)
    terms = [0, 1 / 6, -1 / 180, 1 / 2835, -1 / 37800, 1 / 467775]
    far = jnp.log(-jnp.expm1(-2 * large) / (2 * large))
    return jnp.where(is_small, polynomial(small * small, terms) - small, far)


def rotations(at: Angle, tau: Array) -> Array:
    """The kernel of SO(3), where the distance is the angle of rotation."""
    early, half = jnp.where(tau < 1, tau, 1), at.angle / 2
    # The two ways that add k turns, over the shortest. Up to the time 1, k = 3 is below exp(-59).
    k = np.arange(1, 3)
    lag = np.pi * k * at.angle / early
    pairs = 1 + jnp.exp(-2 * lag) - (2 * np.pi * k) ** 2 / early * jnp.exp(_log_sinhc_less(lag))
    others = (-1.0) ** k * jnp.exp(-np.pi * k * (np.pi * (k - 1) + at.gap) / early) * pairs
    spread = angle_over_sine(jnp.sin(half) ** 2, jnp.cos(half))
    short = flat(3, at.angle, early) + early / 4 + jnp.log(spread * (1 + others.sum()))
    long = _modes(3, jnp.cos(half), tau / 4, 1 / 4, every=2) - math.log(8 * math.pi**2)
    return jnp.where(tau < 1, short, long)


def hyperbolic(dim: int, distance: Array, tau: Array) -> Array:
    """The kernel of hyperbolic space in up to three dimensions."""
    r = _lifted(distance, jnp.sqrt(tau))
    main = flat(dim, r, tau) - (dim - 1) ** 2 / 4 * tau - (dim - 1) / 2 * r
    if dim != 2:
        return main - (dim - 1) / 2 * _log_sinhc_less(r)
    # McKean's integral over s^2 = r^2 + 4 tau w^2, as far as exp(-w^2) or exp((r - s) / 2) counts.
    step = lax.stop_gradient(jnp.sqrt(36 * jnp.minimum(1, (36 + r) / tau))) / _PLANE_NODES
    square = (step * (np.arange(_PLANE_NODES) + 0.5)) ** 2
    mean = (r + jnp.sqrt(r * r + 4 * tau * square)) / 2
    half_rise = tau * square / mean
    logs = -square - half_rise - (_log_sinhc_less(mean) + _log_sinhc_less(half_rise)) / 2
    return main + logsumexp(logs) + jnp.log(2 * step / math.sqrt(math.pi))
