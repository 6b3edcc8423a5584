"""What happens to one path: its step, its costs, and the verdict on its last point."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.sde.cost import Cost
from rbexp.sde.guard import guarded_step
from rbexp.sde.integrators.base import Increment, Integrator
from rbexp.sde.processes import Process

# A constraint error that no accumulation of rounding errors explains, even in float32.
_OFF_THE_MANIFOLD = 0.05


def _stack(values: list[Any]) -> Array:
    return jnp.stack([jnp.asarray(v, float) for v in values]) if values else jnp.zeros(0)


@dataclass(frozen=True)
class Problem:
    """All that decides the compiled code. Its methods take one point."""

    process: Process
    integrator: Integrator
    costs: tuple[Cost, ...]
    #: A problem serves one call of the library, during which the user's code cannot change.
    traces: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def n_streams(self) -> int:
        """The number of vectors of normals that a step takes."""
        return 1 + self.integrator.needs_area(self.process)

    def move(self, x: Array, t: Any, h: Any, *normals: Array, retry: bool = True) -> tuple:
        """The next point and the flag of `guarded_step`, from standard normals."""
        root = jnp.sqrt(h)
        increment = Increment(t, h, *(root * z for z in normals))
        return guarded_step(self.process, self.integrator, x, increment, retry)

    def rates(self, x: Array, t: Any) -> Array:
        """The integrands of those costs that have one."""
        return _stack([cost.running(x, t) for cost in self.costs if cost.running is not None])

    def totals(self, x: Array, integrals: Array, t: Any, h: Any) -> Array:
        """Each cost of a path that ends at `x`. `integrals` lack the trapezoid rule's last term."""
        totals, open_sums = [], iter(integrals)
        for cost in self.costs:
            total = 0.0 if cost.final is None else jnp.asarray(cost.final(x), float)
            if cost.running is not None:
                total += next(open_sums) + h / 2 * jnp.asarray(cost.running(x, t), float)
            totals.append(total)
        return _stack(totals)

    def error(self, x: Array) -> Array:
        """The constraint error of a last point, or NaN if the path is lost."""
        manifold = self.process.manifold
        error = manifold.constraint_error(x)
        # A step at the origin cannot see that its result underflows where it is carried to.
        # `contains` alone does not tell, since a determinant is rounding noise at long times.
        vanished = jnp.abs(x) < jnp.finfo(x.dtype).tiny
        outside = jnp.logical_not(manifold.contains(jnp.where(vanished, 0, x)))
        underflow = outside & (vanished & (jnp.asarray(manifold.origin) != 0)).any()
        sound = jnp.isfinite(x).all() & (error < _OFF_THE_MANIFOLD) & ~underflow
        return jnp.where(sound, error, np.nan)
