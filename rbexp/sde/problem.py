"""What happens to one path: its step, its costs, and the verdict on its last point."""

from dataclasses import dataclass, field, fields
from typing import Any

import jax.numpy as jnp
from jax import Array

from rbexp.engine.paths import Moved
from rbexp.sde.cost import Cost, Reading, flat
from rbexp.sde.guard import guarded_step
from rbexp.sde.integrators.base import Increment, Integrator
from rbexp.sde.processes import Process

# A constraint error that no accumulation of rounding errors explains, even in float32.
_OFF_THE_MANIFOLD = 0.05


@dataclass(frozen=True)
class Problem:
    """All that decides the compiled code. Its methods take one point.

    A subclass may change `move`, and keep what it needs for that in each path's vector `extra`.
    """

    process: Process
    integrator: Integrator
    costs: tuple[Cost, ...]
    #: A problem serves one call of the library, during which the user's code cannot change.
    known: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def n_streams(self) -> int:
        """The number of vectors of normals that a step takes."""
        return 1 + self.integrator.needs_area(self.process)

    @property
    def n_normals(self) -> int:
        """The length of each of those vectors."""
        return self.process.noise_dim

    @property
    def n_extra(self) -> int:
        """The length of `extra`."""
        return 0

    @property
    def motion(self) -> tuple[Any, ...]:
        """All that `move` depends on."""
        names = [f.name for f in fields(self) if f.name not in ("costs", "known")]
        return type(self), *(getattr(self, name) for name in names)

    def move(
        self, x: Array, extra: Array, t: Any, h: Any, *normals: Array, retry: bool = True
    ) -> Moved:
        """The next point and the flag of `guarded_step`, from standard normals."""
        root = jnp.sqrt(h)
        increment = Increment(t, h, *(root * z for z in normals))
        y, flag = guarded_step(self.process, self.integrator, x, increment, retry)
        return Moved(y, extra, flag)

    def rates(self, x: Array, t: Any) -> Array:
        """The integrands of all costs."""
        return flat(cost.integrands(x, t) for cost in self.costs)

    def totals(self, x: Array, integrals: Array, t: Any, h: Any) -> Reading:
        """The costs of a path that is at `x` after a step of length `h`; NaN if `x` is not finite.

        `integrals` lack the last term of the trapezoid rule.
        """
        readings, first = [], 0
        for cost in self.costs:
            rates = cost.integrands(x, t)
            readings.append(cost.reading(x, integrals[first : first + len(rates)] + h / 2 * rates))
            first += len(rates)
        values = flat(reading.value for reading in readings)
        is_sound = jnp.isfinite(x).all() & jnp.isfinite(values)
        return Reading(jnp.where(is_sound, values, jnp.nan), flat(r.spread for r in readings))

    def observe(self, x: Array, integrals: Array, t: Any, h: Any, keep_point: bool) -> Array:
        """What is saved along the way: the costs so far, and then perhaps the point."""
        return flat([self.totals(x, integrals, t, h).value, *[x] * keep_point])

    def error(self, x: Array) -> Array:
        """The constraint error of a last point, or NaN if it is not finite or has come off."""
        error = self.process.manifold.constraint_error(x)
        return jnp.where(jnp.isfinite(x).all() & (error < _OFF_THE_MANIFOLD), error, jnp.nan)

    def has_vanished(self, x: Array) -> Array:
        """Whether an entry has underflowed that is not 0 at the origin."""
        is_large = jnp.asarray(self.process.manifold.origin) != 0
        return ((jnp.abs(x) < jnp.finfo(x.dtype).tiny) & is_large).any()

    def has_underflowed(self, x: Array) -> Array:
        """Whether a last point has left the manifold by underflow.

        A step taken at the origin cannot see that. Nor does `contains` alone tell, since a
        determinant is rounding noise at long times.
        """
        flushed = jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 0, x)
        return self.has_vanished(x) & jnp.logical_not(self.process.manifold.contains(flushed))
