"""Retractive Euler-Maruyama."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rbexp.geometry import arguments, retractions
from rbexp.geometry.fields import Name
from rbexp.geometry.manifold import second_derivative
from rbexp.sde.integrators.base import Increment, Truncating
from rbexp.sde.processes import BrownianMotion, Langevin, Process


@dataclass(frozen=True)
class Retractive(Truncating):
    """R(x, sigma dw + h mu_R), where mu_R = mu - sum_j R''(x; sigma_j, sigma_j) / 2.

    `retraction` is "projection", "second_order", "geodesic", "exponential", "cayley", or your own
    tangent retraction R(x, v), whose R'' comes from automatic differentiation. With `fixed_length`
    the noise has the same length in every step: sqrt(dim h) for Brownian motion.
    Weak order 1; strong order 1/2, but none with `fixed_length` (Nguyen and Sommer, the retractive
    Euler-Maruyama method).
    """

    price_factor = 1.1

    retraction: Name | Callable[[Array, Array], Array] = "projection"
    fixed_length: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.retraction):
            arguments.one_of("retraction", self.retraction, retractions.NAMES)
        if not isinstance(self.fixed_length, bool):
            raise TypeError(f"fixed_length must be True or False, not {self.fixed_length!r}")

    def check(self, process: Process) -> None:
        if callable(self.retraction):
            retractions.check_tangent_retraction(process.manifold, self.retraction)
        else:
            retractions.named(process.manifold, self.retraction)

    def recenters(self, process: Process) -> bool:
        return not callable(self.retraction)

    def step(self, process: Process, x: Array, increment: Increment) -> Array:
        t, h, dw = increment.t, increment.h, self._noise(increment)
        move = process.noise(x, t, dw)
        if self.fixed_length:
            length = process.walk_length(x, dw) / h
            move = move * lax.rsqrt(jnp.where(length > 0, length, 1))
        move = move + h * self._drift(process, x, t)
        if callable(self.retraction):
            return self.retraction(x, move)
        return retractions.named(process.manifold, self.retraction)(x, move)

    def _drift(self, process: Process, x: Array, t: Any) -> Array:
        manifold: Any = process.manifold
        retraction = self.retraction
        if retraction in ("second_order", "geodesic"):
            return process.covariant_drift(x, t)
        if retraction == "projection":
            # mu_R is tangent, and pi' sends pi'' to zero.
            return manifold.tubular_differential(x, process.ito_drift(x, t))

        def acceleration(v: Array) -> Array:
            if callable(retraction):
                return second_derivative(lambda w: retraction(x, w), jnp.zeros_like(v), v, v)
            return manifold.group_acceleration(x, v)

        if not callable(retraction) and type(process) in (BrownianMotion, Langevin):
            # A power takes this sum copy by copy. Over its whole noise it would cost count^2.
            bend = 2 * process.diffusion * manifold._noise_acceleration(x)  # type: ignore[attr-defined]
        else:
            bend = process.sum_over_noise(x, t, acceleration)
        return manifold.projection(x, process.ito_drift(x, t) - bend / 2)
