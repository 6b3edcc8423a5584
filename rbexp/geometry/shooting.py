"""The Riemannian logarithm where it has no closed form: aim a geodesic by Newton's method.

The unknown is the velocity, as the vector `aim` that the manifold's `noise` turns into it. Those
coordinates are orthonormal, and so have no units. Where there are more of them than dimensions, the
idle ones are held at 0.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.iteration import without_closure
from rbexp.geometry.signs import is_definite
from rbexp.geometry.small import inverse, solve_positive

Manifold = Any  # That class takes its logarithm from this module, so it cannot be imported here.

# A step extrapolates the midpoint rule with these numbers of substeps, and so is of order 12.
_SUBSTEPS = (2, 4, 6, 8, 10, 12)
_MOST_STEPS, _MOST_SHOTS, _MOST_OVERSHOTS = 16, 50, 4
# Neighbouring geodesics must stay this share as far apart as in flat space. Where they meet, a
# geodesic stops being the shortest, and beyond that point on a sphere the share returns to 0.22.
_LEAST_SPREAD = 0.25
# Nor may its direction turn further than this, or the other way round could be shorter. With 2.5,
# that was so for one pair in 200 on a torus.
_MOST_TURN = 2.0


@cache
def _schedule() -> np.ndarray:
    """A row for each slope: the substep, whether a pass starts, and the weights of its result.

    The first weight gives the extrapolated value, and the second its gap to that of order 10.
    """

    def weight(n: int, counts: tuple[int, ...]) -> float:
        return float(np.prod([n * n / (n * n - m * m) for m in counts if m != n]) * (n in counts))

    rows = []
    for n in _SUBSTEPS:
        best, rough = weight(n, _SUBSTEPS), weight(n, _SUBSTEPS[1:])
        rows += [
            [1 / n, k == 1, best * (k == n), (best - rough) * (k == n)] for k in range(1, n + 1)
        ]
    return np.array(rows)


def _step(slope: Callable[[Array], Array], state: Array, h: Any) -> tuple[Array, Array]:
    """A step of the Gragg-Bulirsch-Stoer method, and an estimate of its error."""

    def advance(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, now, change, error = carry
        share, starts, weight, gap = jnp.asarray(_schedule(), state.dtype)[k]
        now = jnp.where(starts > 0, 0, now)
        move = h * share * slope(state + now)
        after = jnp.where(starts > 0, move, before + 2 * move)
        return now, after, change + weight * after, error + gap * after

    _, _, change, error = lax.fori_loop(0, len(_schedule()), advance, (jnp.zeros_like(state),) * 4)
    return state + change, error


class _Shot(NamedTuple):
    """What one geodesic tells."""

    aim: Array
    miss: Array  # the squared distance in the ambient space from its end to the target
    inverse: Array  # the matrix that takes a change of the end to that of the aim
    correction: Array  # Newton's step


class _Search(NamedTuple):
    """The state of Newton's method."""

    best: _Shot
    share: Array  # of Newton's step, to be tried next
    steps: Array  # along a geodesic
    shots: Array
    overshots: Array  # shots that came closer, but went out of reach
    is_done: Array


class Geodesics:
    """The geodesics from `x`. A state holds the way from `x`, which keeps its digits, and speed."""

    def __init__(self, manifold: Manifold, x: Array) -> None:
        self.manifold, self.x = manifold, x
        self.eps = float(jnp.finfo(x.dtype).eps)
        # Under `jit` each of these is traced once, and as a new function it is never out of date.
        self._noise, self._metric = (jax.jit(partial(f)) for f in (manifold.noise, manifold.metric))
        self._bend = jax.jit(lambda x, v: manifold.christoffel(x, v, v))

    def _start(self, aim: Array) -> Array:
        return jnp.stack([jnp.zeros_like(self.x), self._noise(self.x, aim)])

    def _slope(self, state: Array) -> Array:
        way, speed = state
        return jnp.stack([speed, -self._bend(self.x + way, speed)])

    def way(self, v: Array) -> Array:
        """exp(x, v) - x, to 13 digits or so within reach, and with derivatives in both modes."""

        def step(_: Any, state: Array) -> Array:
            return _step(self._slope, state, 1 / _MOST_STEPS)[0]

        return lax.fori_loop(0, _MOST_STEPS, step, jnp.stack([jnp.zeros_like(v), v]))[0]

    def _lowered(self, point: Array, vectors: Array) -> tuple[Array, Array]:
        """The vectors as the rows of a matrix, and the same after the metric at `point`."""
        lowered = jax.vmap(lambda v: self._metric(point, v).ravel())(vectors)
        return vectors.reshape(lowered.shape), lowered

    def _squares(self, point: Array, vectors: Array) -> Array:
        return jnp.multiply(*self._lowered(point, vectors)).sum(1)

    def _gram(self, point: Array, vectors: Array) -> Array:
        rows, lowered = self._lowered(point, vectors)
        return rows @ lowered.T

    def _slopes(self, states: Array) -> Array:
        """`_slope` for the first state. The others are its derivatives: Jacobi fields."""
        own, others = jax.vmap(
            lambda field: jax.jvp(self._slope, (states[0],), (field,)), out_axes=(None, 0)
        )(states[1:])
        return jnp.concatenate([own[None], others])

    def _shoot(
        self, y: Array, aim: Array, steps: Array, fields: Array, idle: Array
    ) -> tuple[_Shot, Array, Array]:
        """A shot, whether `steps` were enough for it, and whether it stayed within reach."""
        h = 1 / steps.astype(aim.dtype)

        def step(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            old, turn, is_accurate, is_inside = carry
            states, error = _step(self._slopes, old, h)
            point = self.x + states[0, 0]
            spread = self._gram(point, states[1:, 0] / (h * (k + 1))) + idle
            is_inside &= is_definite(spread - _LEAST_SPREAD**2 * np.eye(len(idle)))
            is_inside &= self.manifold.contains(point)
            speeds = self._gram(point, jnp.stack([old[0, 1], states[0, 1]]))
            scale = jnp.sqrt(speeds[0, 0]) * jnp.sqrt(speeds[1, 1])
            turn += jnp.arccos(jnp.where(speeds[0, 1] < scale, speeds[0, 1] / scale, 1))
            # The estimate is that of the rougher value. The Jacobi fields need fewer digits.
            errors = self._squares(point, error[:, 0])
            tolerance = max(1e-10, 300 * self.eps) ** 2
            is_accurate &= errors[0] <= tolerance * (aim @ aim)
            is_accurate &= errors[1:].sum() <= max(1e-14, tolerance) * jnp.trace(spread)
            return states, turn, is_accurate, is_inside

        first, yes = jnp.concatenate([self._start(aim)[None], fields]), jnp.array(True)
        states, turn, is_accurate, is_inside = lax.fori_loop(
            0, steps, step, (first, 0 * h, yes, yes)
        )
        miss = states[0, 0] - (y - self.x)
        ends, lowered = self._lowered(y, states[1:, 0])
        solved = solve_positive(ends @ lowered.T + idle, lowered)
        shot = _Shot(aim, self._squares(y, miss[None])[0], solved, -solved @ miss.ravel())
        return shot, is_accurate, is_inside & (turn < _MOST_TURN)

    def solve(self, y: Array) -> tuple[Array, Array, Array]:
        """The aim or NaN, the shot's `inverse`, and the projection to the idle coordinates."""
        x, identity = self.x, jnp.eye(self.manifold.noise_dim)
        fields = jax.vmap(self._start)(identity)
        idle = identity - self._gram(x, fields[:, 1])
        offsets = lax.map(lambda z: self.manifold.tubular_retraction(z, z) - z, jnp.stack([x, y]))
        chord, *slacks = self._squares(y, jnp.stack([y - x, self.eps * y, *offsets]))

        def improve(search: _Search) -> _Search:
            best = search.best
            aim = best.aim + search.share * best.correction
            shot, is_accurate, is_inside = self._shoot(y, aim, search.steps, fields, idle)
            left = shot.correction @ shot.correction
            scale = jnp.fmin(aim @ aim + 1e-6 * chord, chord)
            # Close to the end, rounding can hide the progress.
            is_closer = (shot.miss < best.miss) | (left < 1e-6 * scale)
            takes = is_closer & is_inside & is_accurate
            refines = is_closer & ~is_accurate & (search.steps < _MOST_STEPS)
            return _Search(
                jax.tree.map(partial(jnp.where, takes), shot, best),
                jnp.minimum(search.share * jnp.where(takes, 4, jnp.where(refines, 1, 0.25)), 1),
                jnp.where(refines, 2 * search.steps, search.steps),
                search.shots + 1,
                search.overshots + (is_closer & ~takes & ~refines),
                takes & (left <= self.eps**1.2 * scale),
            )

        def is_busy(search: _Search) -> Array:
            has_hope = (search.overshots < _MOST_OVERSHOTS) & (search.share > 1e-6)
            return ~search.is_done & has_hope & (search.shots < _MOST_SHOTS)

        zero = jnp.zeros(len(idle))
        nothing = _Shot(zero, chord + jnp.inf, jnp.zeros((len(idle), x.size)), zero)
        none = jnp.zeros((), int)
        start = _Search(nothing, jnp.ones_like(chord), none + 1, none, none, jnp.array(False))
        end = lax.while_loop(is_busy, improve, start)
        # Newton's method also rests where the target lies straight across from the end. A hit may
        # miss by as much as the two points lie off the manifold.
        is_hit = end.is_done & (end.best.miss <= self.eps**0.6 * chord + 100 * sum(slacks))
        aim = jnp.where(is_hit, end.best.aim + end.best.correction, jnp.nan)
        return aim, end.best.inverse, idle


def shot_log(manifold: Manifold, x: Array, y: Array) -> Array:
    """The velocity of a geodesic from `x` to `y`, or NaN if none is found within reach.

    Its derivatives, by the points and by the manifold's parameters, are those of the solution.
    """
    geodesics = Geodesics(manifold, x)
    solve, captured = without_closure(lambda _: geodesics.solve(y), ())
    aim, solved, idle = solve((), lax.stop_gradient(captured))

    def equations(aim: Array) -> Array:
        return solved @ (geodesics.way(manifold.noise(x, aim)) - (y - x)).ravel() + idle @ aim

    def solve_linear(linear: Callable[[Array], Array], b: Array) -> Array:
        return b @ inverse(jax.vmap(linear)(jnp.eye(len(b))))

    return manifold.noise(x, lax.custom_root(equations, aim, lambda _, aim: aim, solve_linear))
