"""The guided step of a bridge, and its weight.

A free path is a function of standard normals. A bridge runs the same function on normals that are
shifted towards the end point and shrunk (Durham and Gallant, 2002). Its weight is the ratio of the
two Gaussian densities, so no Jacobian of the integrator or of its retraction enters. Only the last
step, which must land on the end point, needs a density on the manifold.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine.paths import Moved
from rbexp.geometry import arguments
from rbexp.geometry.attributes import is_built_in
from rbexp.geometry.manifold import derivative
from rbexp.geometry.small import dot
from rbexp.sde.bridges.frames import center, log_jacobian, seen_from
from rbexp.sde.bridges.guides import coordinates, eased, heading, is_across
from rbexp.sde.bridges.steering import Linear, is_isotropic, steering, variance_along
from rbexp.sde.problem import Problem
from rbexp.sde.processes import BrownianMotion

#: Bridges number their paths from here, beyond those of `simulate`. So end points that were
#: simulated with the same seed are independent of the paths that are sent to them.
FIRST_INDEX = 2**62
# The noise that is still to come is averaged over these Gauss-Legendre nodes on [-1, 1].
_NODES, _WEIGHTS = (a.tolist() for a in np.polynomial.legendre.leggauss(4))


class Arrival(NamedTuple):
    """What a path's last step adds. `rounding` is that of the end point, in lengths of a step."""

    log_weight: Any
    constraint_error: Any
    rounding: Any


def first_extra(ends: Any, n_div: int) -> Any:
    """`extra` at the start, for each of `ends`."""
    xp = arguments.namespace(ends)
    counters = xp.broadcast_to(xp.asarray([0.0, n_div]), (len(ends), 2))
    return xp.concatenate([counters, ends.reshape(len(ends), -1)], axis=1)


@dataclass(frozen=True)
class Bridged(Problem):
    """Paths that are guided to an end point.

    `extra` holds the log weight so far, the number of steps that are left, and the end point. In
    the last step the path and its end point change places, for `arrival` to read.
    """

    @property
    def n_extra(self) -> int:
        return 2 + math.prod(self.process.manifold.shape)

    def move(
        self, x: Array, extra: Array, t: Any, h: Any, *normals: Array, retry: bool = True
    ) -> Moved:
        process, manifold, drawn = self.process, self.process.manifold, normals[0]
        log_weight, left, end = extra[0], extra[1], extra[2:].reshape(x.shape)
        is_last = left < 2
        shift = self._aim(x, end, t, h, left) * (1 / jnp.sqrt(h))
        # A flat bridge's step has the variance 1 - 1 / left. Normals that move nothing keep theirs.
        excess = (1 - jnp.sqrt(jnp.where(is_last, 1, 1 - 1 / left))) * drawn
        noise = self._noise(x, t)
        increment = steering(process, center(manifold, x), noise).increment
        if process.noise_dim > manifold.dim:
            guided = drawn + increment(shift - noise(excess))
        else:
            guided = drawn + increment(shift) - excess
        # The last step is thrown away. Without noise it cannot fail, and spoil the derivatives.
        guided = jnp.where(is_last, 0, guided)
        y, _, flag, _ = super().move(x, extra, t, h, guided, *normals[1:], retry=retry)

        log_weight += jnp.where(is_last, 0, dot(drawn - guided, drawn + guided) / 2)
        y = jnp.where(is_last & jnp.isfinite(x.sum() + log_weight), end, y)
        kept = jnp.where(is_last, x, end).ravel()
        return Moved(y, jnp.concatenate([jnp.stack([log_weight, left - 1]), kept]), flag & ~is_last)

    def _aim(self, x: Array, end: Array, t: Any, h: Any, left: Array) -> Array:
        """How far to move the mean of the first of the steps that are `left`, as seen from `x`.

        Under a drift b that pulls towards a centre at the rate r, with the time s to go, a flat
        bridge has the drift (r / sinh(r s)) (end - x) + tanh(r s / 2) b. So it ignores a steady
        drift, and follows one that has time to act. Here r is how fast b changes along the way.
        """
        process: Any = self.process
        manifold, share = process.manifold, 1 / left
        here = center(manifold, x)
        way = heading(manifold, here, seen_from(manifold, x, end))
        pace = way
        if is_isotropic(process):
            pace = eased(manifold, way, 2 * process.diffusion * h * left)
        if type(process) is BrownianMotion:
            return share * pace

        def drift_at(y: Array) -> Array:
            return seen_from(manifold, y, process.covariant_drift(y, t))

        there, drift = center(manifold, end), drift_at(x)
        way_back = heading(manifold, there, seen_from(manifold, end, x))
        if not is_isotropic(process):
            pace = way * self._haste(x, end, way, way_back, t, h, left)
        pull = manifold.inner_product(here, drift, way)
        pull += manifold.inner_product(there, drift_at(end), way_back)
        square = share * manifold.inner_product(here, way, way)
        # A drift may have no value at the end point itself.
        u = h * jnp.fmax(jnp.abs(pull), 0) / jnp.where(square > 0, square, 1)
        sinh_over_u, tanh = 1 + u * u / 6 * (1 + u * u / 20), u * lax.rsqrt(4 + u * u)
        return share / sinh_over_u * pace - h * (1 - tanh) * drift

    def _haste(
        self, x: Array, end: Array, way: Array, way_back: Array, t: Any, h: Any, left: Array
    ) -> Array:
        """This step's share of the way over the even one. It is 1 under a noise that is constant.

        A bridge covers its way when and where the noise is strong: in proportion to the variance in
        time, and at a steady speed in units of the noise in space. That noise is taken to change
        linearly along the way, as in geometric Brownian motion.
        """
        process, rest = self.process, h * (left - 1)

        def variance(y: Array, v: Array, s: Any) -> Array:
            return variance_along(process, center(process.manifold, y), self._noise(y, s), v)

        def ratio(a: Any, b: Array) -> Array:
            is_known = (a > 0) & (b > 0)
            return jnp.where(is_known, a, 1) / jnp.where(is_known, b, 1)

        nodes = zip(_NODES, _WEIGHTS, strict=True)
        later = sum(w / 2 * variance(x, way, t + rest * (1 + s) / 2) for s, w in nodes)
        growth = jnp.sqrt(ratio(variance(end, way_back, t + rest), variance(x, way, t + rest)))
        # Simpson's rule for the logarithmic mean of 1 and `growth`.
        ahead = ratio(later, variance(x, way, t)) * (1 + growth + 4 * jnp.sqrt(growth)) / 6
        return left / (1 + (left - 1) * ahead)

    def _noise(self, x: Array, t: Any) -> Linear:
        """What the integrator makes of an increment, to first order, as seen from `x`."""
        process, manifold = self.process, self.process.manifold
        recenters = self.integrator.recenters(process)
        is_alike = manifold.equivariant_noise or (recenters and type(process) is BrownianMotion)
        if is_alike and is_isotropic(process) and all(map(is_built_in, manifold._parts)):
            return partial(process.noise, center(manifold, x), t)
        here, carry_back = process.recenter(x) if recenters else (x, lambda y: y)

        def noise(dw: Array) -> Array:
            return seen_from(manifold, x, derivative(carry_back, here, process.noise(here, t, dw)))

        return noise

    def arrival(self, end: Array, extra: Array, times: Array) -> Arrival:
        """The whole weight of a path. `times` are the start and length of its last step, and n_div.

        The mean of the weights is the transition density per Riemannian volume. The last step is
        Euler's in `coordinates`. Its law is off by O(h^2), so the integrator's order is kept.
        """
        process, manifold = self.process, self.process.manifold
        x, (t, h, n_div) = extra[2:].reshape(end.shape), times
        here, seen = center(manifold, x), partial(seen_from, manifold, x)
        increment, log_volume = steering(process, here, self._noise(x, t))

        def square(v: Array) -> Array:
            normals = increment(v) * (1 / jnp.sqrt(h))
            return dot(normals, normals)

        way = coordinates(manifold, here, seen(end))
        exponent = square(way - h * seen(process.covariant_drift(x, t))) / 2
        exponent += jnp.where(is_across(manifold, here, seen(end)), jnp.inf, 0)
        # The shrinking of the steps multiplies the density by n_div^(-dim / 2) in all.
        log_volume += manifold.dim / 2 * jnp.log(2 * math.pi * h * n_div)
        log_weight = extra[0] - exponent - log_volume
        # The Jacobian is 1 + O(h), which is within the error of a method of order 1.
        if self.integrator.weak_order > 1:
            log_weight += log_jacobian(coordinates, manifold, x, end)

        error, pattern = self.error(x), np.random.default_rng(0).choice([-1, 1], end.shape)
        is_lost = jnp.isnan(error) | ~(log_weight < jnp.inf)
        blur = manifold.tubular_differential(here, seen(jnp.finfo(x.dtype).eps * pattern * end))
        results = (log_weight, error, jnp.sqrt(square(blur)))
        return Arrival(*(jnp.where(is_lost, jnp.nan, result) for result in results))
