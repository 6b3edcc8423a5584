"""Manifolds derived from a constraint or a basis, against the closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp.geometry.compilation import run_once
from tests import zoo


def stiefel_level_set():
    return rbexp.LevelSet(
        lambda x: (x.T @ x - jnp.eye(3))[np.triu_indices(3)],
        np.eye(5, 3),
        metric=lambda x, v: v - 0.2 * x @ (x.T @ v),
    )


def affine_in_another_basis():
    change = np.random.default_rng(0).normal(size=(6, 6)) + 2 * np.eye(6)
    basis = np.tensordot(change, rbexp.Aff(2).basis, 1)
    return rbexp.MatrixGroup(basis, change @ zoo.random_metric(6) @ change.T)


@pytest.mark.parametrize(
    ("built_in", "rebuild"),
    [
        (rbexp.Sphere(3, radius=2), lambda: rbexp.LevelSet(lambda x: x @ x - 4, [2, 0, 0, 0])),
        (rbexp.Stiefel(5, 3, alpha=(1, 0.8)), stiefel_level_set),
        (zoo.group(rbexp.Aff, 2), affine_in_another_basis),
        (
            zoo.group(rbexp.SO, 3),
            lambda: rbexp.MatrixGroup(rbexp.SO(3).basis, zoo.random_metric(3)),
        ),
    ],
    ids=["sphere", "stiefel", "aff", "so"],
)
def test_rebuilt_manifold_equals_the_built_in_one(built_in, rebuild):
    x, w = zoo.some_point(built_in), np.random.default_rng(2).normal(size=built_in.shape)

    def operations(m):
        u, v = zoo.unit_tangent(built_in, x, 3), zoo.unit_tangent(built_in, x, 4)
        near = m.tubular_retraction(x + 0.2 * u, x)
        return m.projection(x, w), m.christoffel(x, u, v), m.ito_drift(x), near

    derived = rebuild()
    assert derived.dim == built_in.dim
    ours, expected = run_once(lambda: (operations(derived), operations(built_in)))()
    np.testing.assert_allclose(ours, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("manifold", "function", "eigenvalue"),
    [
        (rbexp.Sphere(4, radius=2), lambda x: x[0] * x[1], -2 * 5 / 4),
        (rbexp.SO(4), lambda x: x[0, 1], -3 / 2),
        (rbexp.SPD(3), lambda x: x[0, 1], 2),
        (rbexp.SPD(3), lambda x: jnp.linalg.det(x), 3),
        (rbexp.Stiefel(5, 3), lambda x: x[1, 0], -4),
        (rbexp.Grassmann(5, 2), lambda x: (x @ x.T)[0, 1], -10),
        (rbexp.Hyperbolic(3), lambda x: x[-1] ** 3, 3),
        (rbexp.Hypersurface([4, 4, 4], 2), lambda x: x[1], -8),
    ],
    ids=lambda value: repr(value) if isinstance(value, rbexp.Manifold) else "",
)
def test_laplacian_of_an_eigenfunction(manifold, function, eigenvalue):
    x = zoo.some_point(manifold)
    laplacian = run_once(lambda x: manifold.laplacian(function, x))(x)
    assert laplacian == pytest.approx(float(eigenvalue * function(x)), rel=1e-11)


CLOSED_FORM = [zoo.SIZES[kind][0] for kind in ("sphere", "spd", "grassmann", "hyperbolic")]


@pytest.mark.parametrize("manifold", [*CLOSED_FORM, rbexp.Stiefel(5, 3, (1.3, 0.9))], ids=repr)
def test_rk4_geodesics_reach_the_closed_form_at_order_four(manifold):
    x = zoo.some_point(manifold)

    @run_once
    def errors(x):
        v = 1.5 * zoo.unit_tangent(manifold, x)
        ends = [rbexp.geodesic(manifold, x, v, n_div=n)[0] for n in (20, 40)]
        return [jnp.abs(end - manifold.exp(x, v)).max() for end in ends]

    coarse, fine = errors(x)
    assert fine < 1e-6
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_a_geodesic_on_the_torus_keeps_its_speed_and_clairauts_integral():
    x, v = np.array([3.0, 0, 0]), np.array([0, 0.6, 0.8])
    y, w = rbexp.geodesic(zoo.torus(), x, v, t_final=5, n_div=500)
    assert w @ w == pytest.approx(1, abs=1e-8)
    assert np.cross(y, w)[2] == pytest.approx(1.8, abs=1e-8)


def test_hyperbolic_geodesic_straight_up_keeps_its_digits():
    end = rbexp.Hyperbolic(2).exp(jnp.array([0.0, 1.0]), jnp.array([0.0, 30.0]))
    assert end[1] == pytest.approx(np.exp(30), rel=1e-12)


@pytest.mark.parametrize(
    "manifold",
    [rbexp.Sphere(2), rbexp.Stiefel(3, 1), rbexp.SO(3), rbexp.SL(2), rbexp.Hypersurface([1, 2], 4)],
    ids=repr,
)
def test_a_retraction_that_overflows_gives_nan_not_zero(manifold):
    far = run_once(manifold.tubular_retraction)(1e200 * manifold.origin, manifold.origin)
    assert np.isnan(far).any()


def test_the_constraint_error_is_a_relative_distance():
    large = rbexp.LevelSet(lambda x: x @ x - 1e8, np.full(3, 1e4 / np.sqrt(3), np.float32))
    assert float(large.constraint_error(jnp.array([1e4 + 1, 0, 0]))) == pytest.approx(
        1e-4, rel=1e-3
    )
    left, right = (np.linalg.qr(a)[0] for a in np.random.default_rng(0).normal(size=(2, 3, 3)))
    stretched = left * [1e5, 1, 1e-5] @ right * np.linalg.det(left @ right)
    assert rbexp.SL(3).constraint_error(stretched) < 1e-14
