"""The rule for a step that would leave the manifold's domain.

The step is taken again with half the noise and a quarter of the time, until it lands inside or
`RETRIES` halvings have failed; then the path is lost. The clock still advances by the full step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbexp.geometry.iteration import without_closure
from rbexp.sde.integrators.base import Increment, Integrator
from rbexp.sde.processes import Process

RETRIES = 8


def guarded_step(
    process: Process, integrator: Integrator, x: Array, increment: Increment, retry: bool = True
) -> tuple[Array, Array]:
    """The next point, NaN if the path is lost, and whether the step was shortened.

    Without `retry` the step is taken once, and the flag says that it should have been shortened.
    """
    center, carry_back = process.recenter(x) if integrator.recenters(process) else (x, None)
    t, h, dw, area = increment

    def attempt(scale: Any) -> Array:
        shorter = Increment(t, scale**2 * h, scale * dw, None if area is None else scale * area)
        return jnp.asarray(integrator.step(process, center, shorter), x.dtype)

    def inside(y: Array) -> Array:
        return jnp.isfinite(y.sum()) & process.manifold.contains(y)

    if retry:
        y, scale = _search(attempt, inside, x)
        flag = (scale < 1) & (scale > 0)
    else:
        y = attempt(1)
        flag = ~inside(y)
    return y if carry_back is None else carry_back(y), flag


def _search(
    attempt: Callable[[Array], Array], inside: Callable[[Array], Array], x: Array
) -> tuple[Array, Array]:
    """The first attempt that lands inside, and its scale; (NaN, 0) if none does.

    Derivatives are those of that attempt alone, so the failed ones cannot spoil them.
    """
    pure_attempt, captured = without_closure(attempt, jnp.ones((), x.dtype))

    @jax.custom_jvp
    def search(x: Array, captured: list[Any]) -> tuple[Array, Array]:
        def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            scale = state[1] / 2
            y = pure_attempt(scale, captured)
            return y, scale, inside(y)

        # A path that is lost already gets one attempt, not all of them.
        least = jnp.where(jnp.isnan(x.ravel()[0]), 1, 0.5**RETRIES)
        start = (jnp.zeros_like(x), jnp.full((), 2, x.dtype), jnp.array(False))
        y, scale, found = lax.while_loop(lambda s: ~s[2] & (s[1] > least), again, start)
        return jnp.where(found, y, jnp.nan), jnp.where(found, scale, 0)

    @search.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        scale = search(*lax.stop_gradient(primals))[1]
        y, dy = jax.jvp(lambda c: pure_attempt(scale, c), primals[1:], tangents[1:])
        return (jnp.where(scale > 0, y, jnp.nan), scale), (dy, jnp.zeros_like(scale))

    return search(x, captured)
