"""What happens to one path: its step, its costs, and the verdict on its last point."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry.arguments import is_traced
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
        """The constraint error of a last point, or NaN if it is not finite or has come off."""
        error = self.process.manifold.constraint_error(x)
        return jnp.where(jnp.isfinite(x).all() & (error < _OFF_THE_MANIFOLD), error, jnp.nan)

    def has_vanished(self, x: Any) -> Any:
        """Whether an entry has underflowed that is not 0 at the origin. `x` may be many points."""
        origin = self.process.manifold.origin
        entries = x.reshape(*x.shape[: x.ndim - np.ndim(origin)], -1)
        if not is_traced(origin):
            entries = entries[..., np.flatnonzero(origin)]
        return (abs(entries) < jnp.finfo(x.dtype).tiny).any(-1)

    def has_underflowed(self, x: Array) -> Array:
        """Whether a last point has left the manifold by underflow.

        A step taken at the origin cannot see that. Nor does `contains` alone tell, since a
        determinant is rounding noise at long times.
        """
        flushed = jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 0, x)
        return self.has_vanished(x) & jnp.logical_not(self.process.manifold.contains(flushed))
