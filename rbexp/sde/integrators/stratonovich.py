"""Projected Euler-Heun."""

from dataclasses import dataclass

from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.fields import Name
from rbexp.sde.integrators.base import Increment, Truncating
from rbexp.sde.processes import Process


@dataclass(frozen=True)
class Stratonovich(Truncating):
    """Euler-Heun, then the tubular retraction, on either of the paper's Stratonovich forms.

    `form="noise"` is dX = mu_S dt + sigma(X) o dW. `form="projection"` is
    dX = P mu dt + P(X) o (sigma dW), in which only the projection P is averaged over the step.
    Weak order 1, strong order 1/2 (Nguyen and Sommer, the stochastic projection method).
    """

    price_factor = 1.2

    form: Name = "noise"

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.one_of("form", self.form, ("noise", "projection"))

    def recenters(self, process: Process) -> bool:
        return self.form == "projection" or process.manifold.equivariant_noise

    def step(self, process: Process, x: Array, increment: Increment) -> Array:
        manifold, t, dw = process.manifold, increment.t, self._noise(increment)
        first = process.noise(x, t, dw)
        if self.form == "noise":
            second = process.noise(x + first, t, dw)
            drift = process.stratonovich_drift(x, t)
        else:
            second = manifold.projection(x + first, first)
            drift = manifold.projection(x, process.ito_drift(x, t))
        return manifold.tubular_retraction(x + (first + second) / 2 + increment.h * drift, x)
