"""The analysis of a cost may miss a polynomial, but must never claim a false one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbexp.analysis.exact.functions import Function
from rbexp.config.expressions import Expression

TIMES = np.array([0.3, 1.7, 4.0])
POINTS = 3 * np.random.default_rng(0).normal(size=(3, 3, 3))


def value(polynomial, x, k):
    return sum(np.broadcast_to(c, 3)[k] * x.ravel()[list(m)].prod() for m, c in polynomial.items())


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: jnp.trace(x @ x.T @ x) / 3 - x[-1, 0] ** 2.0,
        lambda x, t: jnp.linalg.det(x) + jnp.diag(x).prod() + jnp.mean(x.T[::2, 1:]),
        lambda x, t: x[jnp.array([0, 2]), 1] @ jnp.array([1, -2]) + jnp.flip(x, 0)[0, 1],
        lambda x, t: jnp.einsum("ij,kj,ik->i", x, x, x + 1)[1] + x.reshape(-1, order="F")[1],
        lambda x, t: jnp.where(t < 1, x[0, 0], 2) * jnp.exp(-t) / t**3 + t**-2,
        lambda x, t: jnp.abs(x[0, 1] ** 2) + jnp.maximum(x[0, 0] ** 2 + 1, 0),
        lambda x, t: jnp.concatenate([x[0], jnp.ones(2)]) @ jnp.arange(5) + (7 // jnp.array(2)),
    ],
)
def test_polynomials_are_found_with_their_coefficients(function):
    polynomial = Function(function, (3, 3)).term(TIMES).polynomial
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(function))(POINTS, TIMES)
    found = [value(polynomial, x, k) for k, x in enumerate(POINTS)]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "reads"),
    [
        (lambda x, t: t * jnp.maximum(x[0, 0] - 0.5, 0), {0}),
        (lambda x, t: jnp.where(x[1, 1] > 1e9, x[2, 2], x[0, 0]), {0, 4, 8}),
        (lambda x, t: x[0, 1] ** 2.5 + x[0, 0] ** -1, {0, 1}),
        (lambda x, t: x[0, 0] ** t, {0}),
        (lambda x, t: x[0, 0].astype(int) * 1.0, {0}),
        (lambda x, t: jnp.real(jnp.exp(1j * x[0, 0])), None),
        (lambda x, t: jnp.sin(x[0, 0] * jax.random.normal(jax.random.key(0))), None),
        (lambda x, t: x[jnp.argmax(x[:, 0]), 1], set(range(9))),
        (lambda x, t: jnp.linalg.inv(x)[0, 0], set(range(9))),
        (lambda x, t: jax.lax.fori_loop(0, 3, lambda i, y: jnp.sin(y), x[0, 2]), {2}),
    ],
)
def test_other_functions_report_all_they_read(function, reads):
    term = Function(function, (3, 3)).term(TIMES)
    assert term.polynomial is None
    assert reads is None or term.reads == reads


def test_a_branch_taken_at_another_time_is_still_read():
    function = Function(lambda x, t: jnp.abs(jnp.where(t < 100, x[0], x[1])), (2,))
    assert function.term().reads == {0, 1}


def test_positive_entries_resolve_a_maximum():
    function = Function(lambda x, t: jnp.maximum(x[0, 0], 0), (2, 2))
    assert function.term(TIMES).polynomial is None
    assert function.term(TIMES, positive=frozenset([0, 3])).polynomial == {(0,): 1}


LEAVES = st.sampled_from(["x[0, 0]", "x[1, 2]", "(x @ x)[2, 0]", "t", "0.5", "-2", "sum(x[0])"])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "max({}, {})", "min({}**2, -{}**2)"]
FORMS += ["(abs({}) + sin({}))", "where({} > 1, {}, x[0, 1])", "({} > {})"]
EXPRESSIONS = st.recursive(
    LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=5
)


@settings(max_examples=60)
@given(EXPRESSIONS)
def test_whatever_is_claimed_of_an_expression_is_true(text):
    expression = Expression(text, ("x", "t"))
    term = Function(expression, (3, 3)).term(TIMES)
    unread = np.isin(np.arange(9), list(term.reads), invert=True).reshape(3, 3)
    for k, x in enumerate(POINTS):
        with np.errstate(all="ignore"):
            expected = expression(x, TIMES[k])
            np.testing.assert_array_equal(expression(x + unread, TIMES[k]), expected)
            if term.polynomial is not None and np.isfinite(expected):
                assert value(term.polynomial, x, k) == pytest.approx(expected, rel=1e-9, abs=1e-9)
