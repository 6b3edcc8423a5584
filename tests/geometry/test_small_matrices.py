"""The kernels that stand in for LAPACK, against it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from rbexp.geometry import matrix_functions, small
from rbexp.geometry.compilation import run_once

compiled = functools.cache(run_once)
seeds = st.integers(0, 2**32)


def with_singular_values(seed, rows, columns, smallest):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(n, columns)))[0] for n in (rows, columns))
    return left * np.geomspace(1, smallest, columns) @ right.T


@pytest.mark.parametrize("shape", [(4, 1), (3, 2), (3, 3), (5, 3), (4, 4), (20, 14)])
@settings(max_examples=25)
@given(seed=seeds, smallest=st.floats(1e-3, 1), scale=st.floats(1e-2, 1e2))
def test_polar(shape, seed, smallest, scale):
    a = scale * with_singular_values(seed, *shape, smallest)
    q = compiled(matrix_functions.polar)(a)
    if np.isnan(q).all():  # Allowed only close to a singular matrix, and never a wrong answer.
        assert smallest < 0.03
        return
    np.testing.assert_allclose(q.T @ q, np.eye(shape[1]), atol=5e-12)
    np.testing.assert_allclose(q, linalg.polar(a)[0], atol=1e-13 / smallest**2)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
@settings(max_examples=25)
@given(seed=seeds, digits=st.floats(0, 5))
def test_square_root_and_cholesky_of_badly_conditioned_matrices(n, seed, digits):
    factor = with_singular_values(seed, n, n, 10**-digits)
    a, root = factor @ factor.T, linalg.polar(factor, side="left")[1]
    np.testing.assert_allclose(compiled(matrix_functions.sqrtm)(a), root, atol=10 ** (digits - 14))
    for factorise in (small.quick_cholesky, small.cholesky):
        lower = compiled(factorise)(a)
        np.testing.assert_allclose(lower @ lower.T, a, atol=1e-14)
    whitened = compiled(small.inverse_cholesky)(a) @ lower
    np.testing.assert_allclose(whitened, np.eye(n), atol=10 ** (2 * digits - 13))


@pytest.mark.parametrize("function", [matrix_functions.sqrtm, small.cholesky, small.quick_cholesky])
@pytest.mark.parametrize("diagonal", [[1, -1], [1, -1, -1], [2, 1, 1, -1]])
def test_an_indefinite_matrix_gives_nan(function, diagonal):
    assert np.isnan(compiled(function)(np.diag(diagonal) * 1.0)).any()


@pytest.mark.parametrize("n", [1, 3, 5])
@settings(max_examples=25)
@given(seed=seeds)
def test_determinant_and_inverse_need_no_pivot(n, seed):
    a = with_singular_values(seed, n, n, 0.1)
    a[0, 0] *= n == 1
    assert compiled(small.det)(a) == pytest.approx(np.linalg.det(a), abs=1e-14)
    np.testing.assert_allclose(
        compiled(small.inverse)(a) @ a, np.eye(n), atol=1e-14 * np.linalg.cond(a)
    )


@settings(max_examples=25)
@given(seed=seeds, scale=st.floats(0, 20))
def test_exponential(seed, scale):
    a = scale * with_singular_values(seed, 4, 4, 0.5)
    expected = linalg.expm(a)
    error = np.abs(compiled(matrix_functions.expm)(a) - expected).max()
    assert error < 1e-12 * np.abs(expected).max()


@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize(
    ("function", "part"),
    [
        (matrix_functions.polar, small.skew),
        (matrix_functions.expm, lambda w: w),
        (lambda a: matrix_functions.sqrtm(small.sym(a)), lambda w: small.sym(w) / 2),
    ],
    ids=["polar", "expm", "sqrtm"],
)
def test_gradient_at_the_identity(function, part, n):
    w = np.random.default_rng(0).normal(size=(n, n))
    gradient = run_once(jax.grad(lambda a: jnp.vdot(w, function(a))))(np.eye(n))
    factor = np.e if function is matrix_functions.expm else 1
    np.testing.assert_allclose(gradient, factor * part(w), atol=1e-12)


@pytest.mark.parametrize("scale", [1e-45, 1e45])
def test_the_polar_factor_of_a_large_or_small_matrix(scale):
    a = with_singular_values(0, 3, 3, 0.3)
    np.testing.assert_allclose(compiled(matrix_functions.polar)(scale * a), linalg.polar(a)[0])
