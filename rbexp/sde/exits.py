"""Paths that stop at the boundary of a region, with a bias of first order in the step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine.paths import Moved
from rbexp.geometry import arguments, functions
from rbexp.geometry.compilation import run_each
from rbexp.geometry.small import dot
from rbexp.sde.integrators.retractive import Retractive
from rbexp.sde.problem import Problem

# Newton's method needs about four turns to reach the boundary from one step away.
_TURNS = 40
# A smooth region hardly ever falls so many times further in a step than its slope foretold.
_ABRUPT = 4


@dataclass(frozen=True)
class Stopped(Problem):
    """Paths that stop where `region` reaches 0.

    A path may leave and come back within one step. Over so short a time it moves along the slope
    of `region` as a Brownian bridge, whose lowest point is drawn, and it stops if that point is
    outside. For a linear `region` this is the rule of Gobet (2000). Only the slope's direction and
    the sign of `region` count, so any increasing function of it stops the same steps. Two more
    normals decide, so that a path is the free one until it stops.

    `extra` holds the number of whole steps taken inside; the part of the next one that the path
    lasted, which is 0 until it stops; and whether it left where the slope showed no boundary.
    """

    region: Callable[[Array], Array]

    @property
    def n_normals(self) -> int:
        return self.process.noise_dim + 2

    @property
    def n_extra(self) -> int:
        return 3

    def move(
        self, x: Array, extra: Array, t: Any, h: Any, *normals: Array, retry: bool = True
    ) -> Moved:
        y, _, flag, _ = super().move(x, extra, t, h, *(z[:-2] for z in normals), retry=retry)
        before, slope = jax.value_and_grad(self._height)(x)
        after, dice = self._height(y), normals[0][-2:]

        def noise(dw: Array) -> Array:
            return self.process.noise(x, t, jnp.sqrt(h) * dw)

        # As ratios to this, the squares below neither overflow nor underflow in any units.
        unit = 1 / (before + jnp.abs(after))
        slope = slope * unit
        response = jax.grad(lambda dw: dot(slope, noise(dw)))(normals[0][:-2])
        variance, rise = dot(response, response), dot(slope, y - x)
        # The bridge dips below its lower end by the variance times this. Half the sum of two
        # squared normals has the exponential law.
        luck = dot(dice, dice) / 2
        depth = luck / (jnp.abs(rise) + jnp.sqrt(rise**2 + 2 * luck * variance))
        lowest = jnp.where(after < before, y, x) - noise(depth * response)
        leaves = (after <= 0) | (self._height(lowest) <= 0)
        # The step is split as the two distances are, which is exact for a steady drift.
        part = jnp.fmax(before * unit, jnp.finfo(x.dtype).eps)
        is_abrupt = (after <= 0) & ~(_ABRUPT**2 * (variance + rise**2) >= 1)

        steps, is_inside = extra[0], extra[1] == 0
        new = jnp.stack([steps + ~leaves, jnp.where(leaves, part, 0), is_abrupt])
        extra = jnp.where(is_inside, new, extra)
        y = jnp.where(is_inside, jnp.where(jnp.isnan(after), jnp.nan, y), x)
        share = jnp.where(is_inside, jnp.where(leaves, part, 1), 0)
        return Moved(y, extra, flag & is_inside, share)

    def land(self, x: Array) -> Array:
        """The point of the boundary next to the end `x` of a last step, or NaN if none is found.

        The end of that step is centred on the true exit, so the error is of first order. The point
        lies a few roundings outside, so that `region(x) > 0` tells the paths that have not left.
        """
        manifold, eps = self.process.manifold, jnp.finfo(x.dtype).eps
        height, slope = jax.value_and_grad(self._height)(x)
        size = jnp.abs(height) + dot(jnp.abs(slope), jnp.abs(x))

        def is_off(state: tuple[Any, ...]) -> Array:
            _, _, height, margin = state
            return ~((-2 * margin <= height) & (height <= -margin / 2))

        def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, y, height, _ = state
            slope = jax.grad(self._height)(y)
            # How much `region` and the retraction round is not known, so the margin grows.
            most = jnp.abs(height) + jnp.abs(slope).sum() * jnp.abs(y).max()
            margin = jnp.minimum(8 * eps * 2**count * jnp.minimum(size, most), eps**0.5 * most)
            up = manifold.gradient(lambda z: self._height(z) / size, y)
            y = manifold.tubular_retraction(y - (height + margin) / dot(slope, up) * up, y)
            return count + 1, y, self._height(y), margin

        state: tuple[Any, ...] = (jnp.zeros(()), x, height, 4 * eps * size)
        state = lax.while_loop(lambda s: is_off(s) & (s[0] < _TURNS), turn, state)
        # A region that is cut off at 0 has that value far beyond its boundary too.
        is_found = ~is_off(state) & (slope != 0).any() & manifold.contains(state[1])
        return jnp.where(is_found, state[1], jnp.nan)

    def _height(self, x: Array) -> Array:
        return jnp.asarray(self.region(x), float)


def stopped(problem: Problem, region: Callable[[Array], Array], start: np.ndarray) -> Stopped:
    """`problem` with paths that stop, if `region` suits it and holds every start."""
    shape = problem.process.manifold.shape
    functions.returns("region", region, (), shape)
    if any(cost.average is not None for cost in problem.costs):
        raise ValueError(
            "an average over time cannot be taken on paths that stop; "
            "use a running cost, which is integrated until the exit"
        )
    starts = np.asarray(start, float).reshape(-1, *shape)
    heights = run_each(lambda x: jnp.asarray(region(x)))(starts)
    if heights.dtype.kind != "f":
        raise TypeError(
            "region must be a smooth function that is positive inside, not a condition: "
            "write x[0] - 0.5 for x[0] > 0.5"
        )
    if len(outside := np.flatnonzero(~(heights > 0))):
        which = "the start" if len(starts) == 1 else f"start {outside[0]}"
        others = f", and {len(outside) - 1} more are too" if len(outside) > 1 else ""
        raise ValueError(
            f"{which} is outside the region{others}: region is {heights[outside[0]]:.6g} there, "
            "and must be positive inside"
        )
    if isinstance(problem.integrator, Retractive) and problem.integrator.fixed_length:
        arguments.warn(
            "steps of a fixed length are not normal, so exit times keep a bias that falls only as "
            "the root of the step; with a region, take another integrator, such as 'geodesic'"
        )
    return Stopped(problem.process, problem.integrator, problem.costs, region)
