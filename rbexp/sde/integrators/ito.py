"""Projected Euler-Maruyama."""

from dataclasses import dataclass

from jax import Array

from rbexp.sde.integrators.base import Increment, Truncating
from rbexp.sde.processes import Process


@dataclass(frozen=True)
class Ito(Truncating):
    """pi(x + h mu + sigma dw), with the Ito drift mu and the tubular retraction pi.

    Weak order 1, strong order 1/2 (Nguyen and Sommer, the stochastic projection method).
    """

    price_factor = 1

    def recenters(self, process: Process) -> bool:
        return True

    def step(self, process: Process, x: Array, increment: Increment) -> Array:
        t, h = increment.t, increment.h
        move = process.noise(x, t, self._noise(increment)) + h * process.ito_drift(x, t)
        return process.manifold.tubular_retraction(x + move, x)
