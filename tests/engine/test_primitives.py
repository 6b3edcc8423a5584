"""Both engines' rules for JAX's primitives, against jax.vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rbexp.engine import choice
from rbexp.engine.eigen import symmetric_eigen
from rbexp.engine.program import trace
from rbexp.engine.xla.compiler import BRIEF_OPTIONS, compiled, evaluate
from rbexp.engine.xla.lanes import over_paths

WIDE = np.linspace(-1, 1, 12 * 20).reshape(12, 20)


def halve_until_small(x):
    factor = 0.5 + 0.1 * jnp.tanh(x[0, 0])
    return lax.while_loop(lambda y: jnp.abs(y).max() > 0.3, lambda y: y * factor, x) + factor


def guarded_loop(x):
    """The inner loop would never end for the paths that do not take its branch."""

    def grow(a):
        return lax.while_loop(lambda b: b < 10, lambda b: 2 * b, a)

    return lax.cond(x[0, 0] > 0, grow, lambda a: a, x[0, 0])


def place(x):
    """An index from -3 to 6 or so, often out of range."""
    return (2 + 2 * x[2, 3]).astype(int)


def matrix_root(x):
    values, vectors = symmetric_eigen(x.T @ x + jnp.eye(4))
    return vectors * jnp.sqrt(values) @ vectors.T


FUNCTIONS = {
    "products": lambda x: (x @ x.T, x.T @ x[:, 0], x[0] @ x[1], np.ones((2, 3)) @ x),
    "batched": lambda x: jnp.einsum("ab,cb,ac->ba", x, x, x[:, :3]),
    "two summed axes": lambda x: jnp.tensordot(x, x[:, :, None] * x[0], ((1, 0), (1, 0))),
    "long": lambda x: (lambda y: (y @ y, WIDE @ y, y.sum(), jnp.outer(y, y) @ y))(x.ravel() @ WIDE),
    "long matrices": lambda x: (lambda y: y @ y.T)(jnp.outer(x[0], x.ravel() @ WIDE)),
    "structured data": lambda x: np.array([[0, 1, -1], [2.5, 0, -2.5], [0, 0, 0]]) @ x,
    "reductions": lambda x: (x.sum(0), x.max(), x.min(1), x.prod(), (x > 0).all(0), (x > 1).any()),
    "running": lambda x: (x.cumsum(1), lax.cumprod(x, 0, True), lax.cummax(x, 1), x.argmin(1)),
    "shapes": lambda x: (x[::-1, 1::2], jnp.stack([x, 2 * x], 1), jnp.hstack([x, np.eye(3)])),
    "more shapes": lambda x: (
        *(jnp.tile(x, (2, 1)), jnp.split(x, 2, 1), jnp.unstack(x), jnp.roll(x, 1, 1)),
        *(lax.pad(x, 7.0, [(1, -1, 1), (-1, 2, 0)]), jnp.tril(x), jnp.diag(x[0]), jnp.diagonal(x)),
    ),
    "broadcasts": lambda x: (x[:, :1] * x[:1], jnp.where(x[0, 0] > 0, x, 1), jnp.ones(2)),
    "empty": lambda x: (x[:0].sum(), x[:0].prod(0), x[:, :0] @ x[:0], x[:0]),
    "known indices": lambda x: (
        x[[2, 0], 1:3],
        x.at[1, 2].set(0),
        x.at[[0, 0], [1, 1]].add(x[1, :2]),
    ),
    "moving reads": lambda x: (
        *(x[place(x)], x[:, jnp.array([0, 1]) + place(x)], jnp.take(x, place(x), 1)),
        *(
            lax.dynamic_slice(x, (1, place(x)), (2, 2)),
            jnp.take_along_axis(x, x.argmax(0)[None], 0),
        ),
    ),
    "moving writes": lambda x: (
        *(x.at[place(x)].mul(3), x.at[1, place(x)].max(0, mode="clip")),
        lax.dynamic_update_slice(x, x[:1, :2], (place(x), place(-x))),
    ),
    "table": lambda x: jnp.interp(x[0, 0], np.linspace(-1, 1, 12), WIDE[:, 0] ** 2),
    "truth values": lambda x: jnp.dot(x[0] > 0, x[1] > 0),
    "own derivative": lambda x: jax.nn.softplus(x) + jax.nn.relu(x),
    "derivatives": lambda x: jax.hessian(lambda y: jnp.sin(y @ y) / jnp.linalg.norm(y))(x[0]),
    "branch": lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
    "switch": lambda x: lax.switch(place(x), [jnp.sin, lambda y: y, lambda y: y * WIDE[0, :4]], x),
    "scan": lambda x: lax.scan(lambda c, row: (c * row, c), x[0], x, reverse=True),
    "counted loop": lambda x: lax.fori_loop(0, 50, lambda k, y: jnp.cos(y + k / 50), x),
    "while": halve_until_small,
    "an unread variable": lambda x: lax.while_loop(
        lambda s: s[0] > 0.3, lambda s: (s[0] / 2, s[1] + jnp.exp(x[1])), (x[0, 0], jnp.cos(x[2]))
    )[0],
    "while under vmap": jax.vmap(lambda row: halve_until_small(row[None])),
    "eigenvalues": matrix_root,
    "eigenvalues under vmap": lambda x: jax.vmap(matrix_root)(jnp.stack([x, x * x])),
}
XLA_ONLY = {
    "lapack": lambda x: (jnp.linalg.eigvalsh(x @ x.T), jnp.linalg.solve(x[:, :3], x[:, 3])),
    "sort": jnp.sort,
    "large matrices": lambda x: (lambda y: y @ y.T)(
        jnp.outer(x.ravel() @ WIDE, jnp.sort(x[0]) @ WIDE[:4])
    ),
    "complex": lambda x: jnp.abs(x + 1j),
    "random": lambda x: x + jax.random.normal(jax.random.key(0)),
}
POINTS = np.random.default_rng(0).normal(size=(21, 3, 4))


@pytest.mark.parametrize("name", FUNCTIONS | XLA_ONLY)
def test_values(name, double):
    function = (FUNCTIONS | XLA_ONLY)[name]
    program = trace(function, POINTS[0])

    def by_xla(x):
        block = over_paths(lambda y: evaluate(program.code, program.data, y))(
            jnp.moveaxis(x, 0, -1)
        )
        return [jnp.moveaxis(a, -1, 0) for a in block], jax.tree.leaves(jax.vmap(function)(x))

    in_lanes, expected = compiled(by_xla, [POINTS], jax.devices()[0], BRIEF_OPTIONS)(POINTS)
    results = [in_lanes]
    if name in XLA_ONLY:
        with pytest.raises(ValueError, match="cannot run this problem, as it"):
            choice.mapping(program, "native", 1)
    else:
        results += [choice.mapping(program, "native", n)(POINTS) for n in (1, 10**6)]
        for narrow, wide in zip(*results[1:], strict=True):
            np.testing.assert_array_equal(narrow, wide)
    for result in results:
        for a, b in zip(result, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-14, strict=True)


def test_a_lane_runs_no_loop_of_a_branch_that_it_does_not_take(double):
    (ends,) = choice.mapping(trace(guarded_loop, POINTS[0]), "native", 10**6)(POINTS)
    starts = POINTS[:, 0, 0]
    doublings = np.ceil(np.log2(10 / np.abs(starts)))
    np.testing.assert_array_equal(ends, np.where(starts > 0, starts * 2**doublings, starts))


def test_a_custom_derivative_is_kept():
    @jax.custom_jvp
    def rounded(x):
        return jnp.round(x)

    rounded.defjvp(lambda x, dx: (rounded(*x), 3 * dx[0]))
    gradient = jax.grad(lambda x: over_paths(rounded)(x).sum())(jnp.full((2, 5), 0.3))
    np.testing.assert_array_equal(gradient, 3)
