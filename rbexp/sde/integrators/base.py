"""The integrator interface."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.fields import Positive
from rbexp.sde.processes import Process

# The paper's bound alone removes all noise at h = 1. Clipping at 4 costs 0.012% of the variance.
_TRUNCATION_FLOOR = 4.0


class Increment(NamedTuple):
    """A step from time `t`, of length `h`, and its Brownian increment `dw`, of variance h.

    `area` is sqrt(12) times the space-time Levy area: of variance h too, and independent of `dw`.
    It is drawn only for an integrator that asks for it.
    """

    t: Any
    h: Any
    dw: Array
    area: Any = None


class Integrator:
    """A one-step method. A subclass defines `step`."""

    weak_order: ClassVar[int] = 1
    #: The time of a step, relative to `Ito`.
    price_factor: ClassVar[float] = 3

    def step(self, process: Process, x: Array, increment: Increment) -> Array:
        """The next point; NaN, or one outside the manifold, if the step is too long."""
        raise NotImplementedError

    def check(self, process: Process) -> None:
        """Raise ValueError, with the reason, if this method cannot run `process`."""

    def step_price(self, process: Process) -> float:
        """Roughly the nanoseconds that one path takes for a step."""
        return self.price_factor * process.step_price()

    def needs_area(self, process: Process) -> bool:
        """Whether `step` reads `increment.area`."""
        return False

    def recenters(self, process: Process) -> bool:
        """Whether the step may be taken at the NumPy point that `process.recenter` offers."""
        return False


@dataclass(frozen=True)
class Truncating(Integrator):
    """A method that can clip its normals at max(sqrt(2 r |ln h|), 4), with r = `truncation`."""

    truncation: Positive | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.truncation is not None:
            arguments.positive_number("truncation", self.truncation)

    def _noise(self, increment: Increment) -> Array:
        if self.truncation is None:
            return increment.dw
        bound = jnp.maximum(
            2 * self.truncation * jnp.abs(jnp.log(increment.h)), _TRUNCATION_FLOOR**2
        )
        limit = jnp.sqrt(bound * increment.h)
        return jnp.clip(increment.dw, -limit, limit)
