"""The path loop, for one block of paths whose axis is the last."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rbexp.sde import noise
from rbexp.sde.cost import Cost
from rbexp.sde.guard import guarded_step
from rbexp.sde.integrators.base import Increment, Integrator
from rbexp.sde.lanes import over_paths
from rbexp.sde.processes import Process

# A constraint error that no accumulation of rounding errors explains, even in float32.
_OFF_THE_MANIFOLD = 0.05


class State(NamedTuple):
    """What a path carries: its point, each cost's integral so far, its count of shortened steps."""

    x: Any
    integrals: Any
    guarded: Any


def _stack(values: list[Any]) -> Array:
    return jnp.stack([jnp.asarray(v, float) for v in values]) if values else jnp.zeros(0)


@dataclass(frozen=True)
class Problem:
    """All that decides the compiled code. Without `retry`, steps that fail are only counted."""

    process: Process
    integrator: Integrator
    costs: tuple[Cost, ...]
    retry: bool = True

    def running(self, x: Array, t: Any) -> Array:
        """Every cost's integrand at one point."""
        return _stack([0 if c.running is None else c.running(x, t) for c in self.costs])

    def final(self, x: Array) -> Array:
        """Every cost's final part at one point."""
        return _stack([0 if c.final is None else c.final(x) for c in self.costs])

    def step(self, state: State, keys: noise.Words, k: Array, h: Any, parts: Any = None) -> State:
        """Take step number `k`, whose noise is the sum of `parts` finer ones if that is given."""
        process, t = self.process, k * h
        area = self.integrator.needs_area(process)
        normals = noise.increments(keys, k, process.noise_dim, area, parts)
        weight, root = jnp.where(k == 0, h / 2, h), jnp.sqrt(h)

        def one_path(state: State, normals: list[Array]) -> State:
            increment = Increment(t, h, *(root * z for z in normals))
            x, shortened = guarded_step(process, self.integrator, state.x, increment, self.retry)
            integrals = state.integrals
            if any(cost.running is not None for cost in self.costs):
                integrals = integrals + weight * self.running(state.x, t)
            return State(x, integrals, state.guarded + shortened)

        return over_paths(one_path)(state, normals)

    def outcome(self, state: State, t: Any, h: Any) -> tuple[Array, Array]:
        """The costs, (cost, path), of paths that end at time `t`, and their constraint errors.

        Both are NaN for a path that is not finite or has come off the manifold.
        """

        def one_path(state: State) -> tuple[Array, Array]:
            x = state.x
            total = state.integrals + h / 2 * self.running(x, t) + self.final(x)
            error = self.process.manifold.constraint_error(x)
            sound = jnp.isfinite(x).all() & (error < _OFF_THE_MANIFOLD)
            values = jnp.where(sound & jnp.isfinite(total), total, jnp.nan)
            return values, jnp.where(sound, error, jnp.nan)

        return over_paths(one_path)(state)
