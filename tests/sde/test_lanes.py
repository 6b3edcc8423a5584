"""The interpreter, against jax.vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rbexp.geometry.compilation import run_once
from rbexp.sde.lanes import over_paths

WIDE = np.linspace(-1, 1, 12 * 20).reshape(12, 20)


def halve_until_small(x):
    return lax.while_loop(lambda y: jnp.abs(y).max() > 0.3, lambda y: y / 2, x)


FUNCTIONS = {
    "products": lambda x: (x @ x.T, x.T @ x[:, 0], x[0] @ x[1], np.ones((2, 3)) @ x),
    "batched": lambda x: jnp.einsum("ab,cb,ac->ba", x, x, x[:, :3]),
    "two summed axes": lambda x: jnp.tensordot(x, x[:, :, None] * x[0], ((1, 0), (1, 0))),
    "long": lambda x: (lambda y: (y @ y, WIDE @ y, y.sum(), jnp.outer(y, y) @ y))(x.ravel() @ WIDE),
    "long matrices": lambda x: (lambda y: y @ y.T)(jnp.outer(x[0], x.ravel() @ WIDE)),
    "reductions": lambda x: (x.sum(0), x.max(), x.min(1), x.prod(), (x > 0).all(0), (x > 1).any()),
    "shapes": lambda x: (x[::-1, 1::2], jnp.stack([x, 2 * x], 1), jnp.hstack([x, np.eye(3)])),
    "broadcasts": lambda x: (
        x[:, :1] * x[:1],
        jnp.where(x[0, 0] > 0, x, 1),
        jnp.ones(2),
        x[:0].sum(),
    ),
    "indexing": lambda x: (x[jnp.argmax(x[:, 0])], x.at[1, 2].set(0), jnp.sort(x), jnp.trace(x)),
    "truth values": lambda x: jnp.dot(x[0] > 0, x[1] > 0),
    "lapack": lambda x: jnp.linalg.eigvalsh(x @ x.T),
    "own derivative": lambda x: jax.nn.softplus(x) + jax.nn.relu(x),
    "branch": lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
    "scan": lambda x: lax.scan(lambda c, row: (c * row, c), x[0], x),
    "while": halve_until_small,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values(name):
    x, function = np.random.default_rng(0).normal(size=(3, 4, 7)), FUNCTIONS[name]
    with jax.enable_x64(True):
        ours, plain = run_once(lambda x: (over_paths(function)(x), jax.vmap(function, -1, -1)(x)))(
            x
        )
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, strict=True)


def test_a_custom_derivative_is_kept():
    @jax.custom_jvp
    def rounded(x):
        return jnp.round(x)

    rounded.defjvp(lambda x, dx: (rounded(*x), 3 * dx[0]))
    gradient = jax.grad(lambda x: over_paths(rounded)(x).sum())(jnp.full((2, 5), 0.3))
    np.testing.assert_array_equal(gradient, 3)
