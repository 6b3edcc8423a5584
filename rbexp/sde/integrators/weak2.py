"""A method of weak order 2."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from rbexp.geometry.iteration import repeat
from rbexp.sde.integrators.base import Increment, Integrator
from rbexp.sde.processes import BrownianMotion, Process


@dataclass(frozen=True)
class Weak2(Integrator):
    """Weak order 2, strong order 1/2.

    Brownian motion takes the manifold's own `brownian_move` where there is one: one exponential of
    noise corrected for curvature. Every other case follows two vector fields in turn,
    h mu_S / 2 + sigma (dw / 2 +- area / sqrt(2)), each by one RK4 step in the ambient space, and
    then retracts (the splitting of Ninomiya and Ninomiya). That is eight evaluations of the
    coefficients, whatever the dimension of the noise.
    """

    weak_order = 2

    def needs_area(self, process: Process) -> bool:
        closed_form = process.manifold.overrides("brownian_move")
        return not (type(process) is BrownianMotion and closed_form)

    def recenters(self, process: Process) -> bool:
        return process.manifold.equivariant_noise or not self.needs_area(process)

    def step(self, process: Process, x: Array, increment: Increment) -> Array:
        if self.needs_area(process):
            return process.manifold.tubular_retraction(_two_flows(process, x, increment), x)
        assert isinstance(process, BrownianMotion)
        speed = 2 * process.diffusion
        return process.manifold.brownian_move(x, speed**0.5 * increment.dw, speed * increment.h)


def _two_flows(process: Process, x: Array, increment: Increment) -> Array:
    """The eight stages as a loop, so that the coefficients are compiled once."""
    t, h, dw, area = increment

    def stage(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, start, end, slope = state
        later = count >= 4
        k = jnp.where(later, count - 4, count)
        node = jnp.where(k == 0, 0, jnp.where(k == 3, 1, 0.5))
        weight = jnp.where((k == 0) | (k == 3), 1 / 6, 1 / 3)
        start = jnp.where(k == 0, end, start)
        y, time = start + node * slope, t + h / 2 * (later + node)
        noise = dw / 2 + jnp.where(later, -(0.5**0.5), 0.5**0.5) * area
        slope = process.noise(y, time, noise) + h / 2 * process.stratonovich_drift(y, time)
        return count + 1, start, end + weight * slope, slope

    x = jnp.asarray(x, float)
    return repeat(stage, (jnp.zeros(()), x, x, jnp.zeros_like(x)), lambda _: True, 8)[2]
