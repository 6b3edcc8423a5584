"""The native engine's elementary functions, against mpmath and NumPy."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from rbexp.engine import choice
from rbexp.engine.program import trace

RANDOM = np.random.default_rng(0)
COUNT = 250
EDGES = np.array([0, 1, 2, 3, 0.5, 5e-324, 1e-300, 1e-20, 709.7, 745, 1e20, 1.7e308, np.inf])
EDGES = np.concatenate([EDGES, -EDGES, [np.nan]])


def sizes(low, high):
    return 10 ** RANDOM.uniform(low, high, COUNT)


def signed(*parts):
    values = np.concatenate(parts)
    return values * RANDOM.choice([-1, 1], len(values))


ANY = signed(sizes(-300, 300), sizes(-2, 2))
MODEST = signed(sizes(-20, 2.8), sizes(-1, 1))
INSIDE = signed(sizes(-20, 0), 1 - sizes(-16, 0))
ANGLES = signed(sizes(-20, 30), sizes(-1, 3), np.pi / 2 * np.rint(sizes(0, 9)))
POSITIVE = np.concatenate([sizes(-320, 300), 1 + signed(sizes(-16, -0.1)), sizes(-1, 1)])
EXPONENTS = signed(sizes(-3, 2.8), sizes(1, 2.8), sizes(0, 2.8)) / np.log(
    POSITIVE + (POSITIVE == 1)
)

# Each function's exact value, its value in NumPy, and its arguments.
CASES = {
    lax.exp: (mpmath.exp, np.exp, MODEST),
    lax.exp2: (lambda x: 2**x, np.exp2, MODEST),
    lax.expm1: (mpmath.expm1, np.expm1, MODEST),
    lax.log: (mpmath.log, np.log, POSITIVE),
    lax.log1p: (mpmath.log1p, np.log1p, np.concatenate([INSIDE, POSITIVE])),
    lax.sin: (mpmath.sin, np.sin, ANGLES),
    lax.cos: (mpmath.cos, np.cos, ANGLES),
    lax.tan: (mpmath.tan, np.tan, ANGLES),
    lax.asin: (mpmath.asin, np.arcsin, INSIDE),
    lax.acos: (mpmath.acos, np.arccos, INSIDE),
    lax.atan: (mpmath.atan, np.arctan, ANY),
    lax.sinh: (mpmath.sinh, np.sinh, MODEST),
    lax.cosh: (mpmath.cosh, np.cosh, MODEST),
    lax.tanh: (mpmath.tanh, np.tanh, MODEST),
    lax.asinh: (mpmath.asinh, np.arcsinh, ANY),
    lax.acosh: (mpmath.acosh, np.arccosh, 1 + POSITIVE),
    lax.atanh: (mpmath.atanh, np.arctanh, INSIDE),
    lax.cbrt: (lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), np.cbrt, ANY),
    lax.logistic: (lambda x: 1 / (1 + mpmath.exp(-x)), special.expit, MODEST),
    lax.atan2: (mpmath.atan2, np.arctan2, ANY, ANY * signed(sizes(-3, 3), sizes(-1, 1))),
    lax.pow: (mpmath.power, np.power, POSITIVE, EXPONENTS),
}


def native(function, *args):
    return choice.mapping(trace(function, *(a[0] for a in args)), "native", 1)(*args)[0]


@pytest.mark.parametrize("function", CASES, ids=lambda f: f.__name__)
def test_within_four_units_in_the_last_place(function, double):
    exact, _, *args = CASES[function]
    with mpmath.workprec(200):
        expected = np.array(
            [float(exact(*map(mpmath.mpf, row))) for row in zip(*args, strict=True)]
        )
    assert np.abs((native(function, *args) - expected) / np.spacing(expected)).max() <= 4


@pytest.mark.parametrize("function", CASES, ids=lambda f: f.__name__)
def test_edge_cases(function, double):
    _, plain, *args = CASES[function]
    args = [a.ravel() for a in np.meshgrid(*[EDGES] * len(args))]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(native(function, *args), plain(*args), rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("function", [jnp.log, jnp.exp, jnp.sin])
def test_float32(function):
    x = np.concatenate([sizes(-30, 1.9), 1 + sizes(-7, 0)]).astype(np.float32)
    expected = getattr(np, function.__name__)(x.astype(float))
    np.testing.assert_allclose(native(function, x), expected, rtol=2 * np.finfo(np.float32).eps)
