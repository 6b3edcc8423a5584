"""Starts that are rounded, singular or outside, and the inequalities that bound a manifold."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import rbexp
from rbexp.geometry.compilation import run_each
from rbexp.geometry.points import checked_points
from tests import zoo

MANIFOLDS = [
    *(zoo.SIZES[kind][0] for kind in ("sphere", "so", "se", "sl", "stiefel", "grassmann")),
    rbexp.Hypersurface([1, 2, 30], 4),
    rbexp.LevelSet(lambda x: x[2] - x[0] ** 2 - x[1] ** 2, [0, 0, 0]),
    zoo.torus(),
    rbexp.MatrixGroup(rbexp.SO(2).basis),
]


def moved(manifold, x):
    return checked_points(manifold, "x0", x)


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)
def test_a_rounded_start_moves_to_the_nearest_point(manifold):
    exact = zoo.some_point(manifold)
    rounded = exact.round(4)
    with pytest.warns(RuntimeWarning, match="x0 was moved to the nearest point") as said:
        found = moved(manifold, rounded)
    assert f"by up to {np.abs(found - rounded).max():.2g}" in str(said[0].message)
    assert said[0].filename == __file__

    # The way there is orthogonal to the manifold: the equations' gradients span it.
    look = run_each(lambda x: (manifold.constraint(x).ravel(), manifold.jacobian(x)))
    values, jacobians = (np.asarray(part[0]) for part in look(found[None]))
    way = (found - rounded).ravel()
    along = way - np.linalg.pinv(jacobians, rtol=1e-8) @ jacobians @ way
    assert np.abs(values).max() < 1e-13
    assert np.linalg.norm(along) < 0.01 * np.linalg.norm(way)

    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(moved(manifold, exact.astype(np.float32)), exact, atol=1e-6)
        np.testing.assert_array_equal(moved(manifold, found), found)


def test_an_ill_conditioned_matrix_is_not_rescaled_into_sl():
    left, right = (np.linalg.qr(a)[0] for a in np.random.default_rng(0).normal(size=(2, 2, 2)))
    x = left * [3000, 1 / 3000 * np.linalg.det(left @ right)] @ right
    with pytest.warns(RuntimeWarning, match="moved"):
        found = moved(rbexp.SL(2), x.round(4))
    assert np.abs(found - x).max() < 1e-4
    assert np.linalg.det(found) == pytest.approx(1, abs=1e-8)


def test_the_nearest_point_agrees_with_a_minimiser():
    weights, x = np.array([1, 2, 30]), np.array([0.8, 0.6, 0.3243])
    surface = {"type": "eq", "fun": lambda y: weights @ y**4 - 1}
    best = optimize.minimize(
        lambda y: 1e4 * (y - x) @ (y - x), x, constraints=surface, tol=1e-14, method="SLSQP"
    )
    with pytest.warns(RuntimeWarning, match="moved"):
        found = moved(rbexp.Hypersurface(weights, 4), x)
    assert np.abs(found - best.x).max() < 0.01 * np.abs(found - x).max()


@pytest.mark.parametrize(
    ("equation", "origin", "x0"),
    [
        (lambda x: x[0] ** 2 + x[1] ** 2 - 1, [1, 0, 0], [1.01, 0, 1e9]),
        (lambda x: x[0] + x[1] - 1, [1, 0, 0], [1.01, 0, 1e9]),
        (lambda x: jnp.hypot(x[0] - 1e6, x[1]) - 1, [1e6, 1], [1e6, 1.5]),
        (lambda x: x[1] - x[0] ** 4, [0, 0], [1e-9, 0.5]),
        (lambda x: x[1] - 1e-3 * jnp.sin(x[0]), [0, 0], [np.pi, 0.5]),
        (lambda x: x @ x - 1, [1, 0], [0, 0]),
    ],
    ids=["cylinder", "plane", "far circle", "flat quartic", "inflection", "centre"],
)
def test_no_other_length_hides_a_distant_start(equation, origin, x0):
    with pytest.raises(ValueError, match="x0 is off the manifold"):
        moved(rbexp.LevelSet(equation, origin), x0)


def test_a_gradient_of_rounding_errors_has_no_rank():
    def equations(x):
        return jnp.stack([1e20 * (x[0] ** 2 + x[1] ** 2 - 1) ** 2, x[2]])

    with pytest.raises(ValueError, match="constraint has rank 1 at origin"):
        rbexp.LevelSet(equations, [np.cos(0.1), np.sin(0.1) + 3e-16, 0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("manifold", [rbexp.SPD(3), rbexp.SPD(40), rbexp.GL(4)], ids=repr)
def test_a_singular_start_is_refused_whatever_its_rounding(manifold, dtype):
    random = np.random.default_rng(0)
    for _ in range(30):
        data = random.normal(size=(manifold.n, 200))
        units = 10 ** random.uniform(-6, 6, (manifold.n, 1))
        with pytest.raises(
            ValueError, match=f"x0 is singular to the precision of {dtype.__name__}"
        ):
            moved(manifold, np.cov(units * (data - data.mean(0))).astype(dtype))
    regular = np.cov(units * data).astype(dtype)
    np.testing.assert_allclose(moved(manifold, regular), regular, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [1, 2, 3, 5, 20])
def test_inequalities_hold_at_any_scale(n, dtype):
    random = np.random.default_rng(n)
    a = random.normal(size=(40, n, n))
    scales = 10 ** random.uniform(-15, 15, (40, n, 1))
    symmetric = a @ a.mT / n + random.choice([0.1, -0.3], (40, 1, 1)) * np.eye(n)
    with jax.enable_x64(dtype == np.float64):
        positive = run_each(rbexp.GL(n).contains)((a * scales).astype(dtype))
        definite = run_each(rbexp.SPD(n).contains)((symmetric * scales * scales.mT).astype(dtype))
    np.testing.assert_array_equal(positive, np.linalg.det(a) > 0)
    np.testing.assert_array_equal(definite, np.linalg.eigvalsh(symmetric)[:, 0] > 0)


@pytest.mark.parametrize("manifold", [rbexp.Hyperbolic(1), rbexp.SPD(1), rbexp.GL(1)], ids=repr)
def test_what_has_underflowed_is_outside(manifold):
    points = np.reshape([1e-300, 5e-324, 0], (3, *manifold.shape))
    assert np.asarray(run_each(manifold.contains)(points)).tolist() == [True, False, False]


def root_metric(x, v):
    return (1 + jnp.sqrt(x[1] ** 2)) * v


class Pushed(rbexp.Process):
    noise_dim = 1

    def noise(self, x, t, dw):
        return dw / t * jnp.ones(2)

    def ito_drift(self, x, t):
        return 0 * x


@pytest.mark.parametrize(
    ("process", "x0", "message"),
    [
        (
            rbexp.Langevin(rbexp.Sphere(1), lambda x: -(jnp.arccos(x[0]) ** 2)),
            [[0, 1], [1, 0]],
            r"drift is not finite at x0\[1\].*gradient of log_density",
        ),
        (
            rbexp.BrownianMotion(rbexp.LevelSet(lambda x: x @ x - 1, [1, 0], root_metric)),
            None,
            "drift is not finite at x0",
        ),
        (Pushed(rbexp.Hyperbolic(2)), None, "noise is not finite at x0 = .* and t = 0"),
        (
            rbexp.ItoSDE(rbexp.Hyperbolic(2), lambda x, t: 1 / x, lambda x, t, dw: dw, 2),
            [[1, 1], [0, 1]],
            r"drift is not finite at x0\[1\]",
        ),
    ],
)
def test_a_start_without_finite_coefficients_is_refused(process, x0, message):
    with pytest.raises(ValueError, match=message):
        rbexp.simulate(process, t_final=1, n_div=2, n_path=2, x0=x0)


def test_an_origin_that_the_constraint_has_left_is_refused():
    radius = [1.0]
    process = rbexp.BrownianMotion(rbexp.LevelSet(lambda x: x @ x - radius[0] ** 2, [1, 0]))
    radius[0] = 1.1
    with pytest.raises(ValueError, match="origin is off the manifold"):
        rbexp.simulate(process, t_final=1, n_div=2, n_path=2)


def test_a_known_start_is_checked_under_jit_too():
    def run(t_final):
        process = rbexp.BrownianMotion(rbexp.Sphere(1))
        return rbexp.sample_paths(process, t_final=t_final, n_div=1, n_path=1, x0=[2, 0])

    with pytest.raises(ValueError, match="x0 is off the manifold"):
        jax.jit(run)(1.0)


def test_a_geodesic_takes_a_rounded_point_and_velocity():
    x, v = np.array([1, 2, 2]) / 3, np.array([2, 3, -4]) / 7
    with pytest.warns(RuntimeWarning) as said:
        end, _ = rbexp.geodesic(rbexp.Sphere(2), x.round(4), v.round(4))
    assert [str(w.message)[:11] for w in said] == ["x was moved", "v was proje"]
    speed = np.linalg.norm(v)
    np.testing.assert_allclose(end, np.cos(speed) * x + np.sin(speed) * v / speed, atol=2e-4)


@pytest.mark.parametrize("unit", [1e-170, 1, 1e170])
def test_a_large_matrix_near_the_identity_is_judged_by_its_least_eigenvalue(unit):
    """With all its other eigenvalues equal, it comes closest to passing the test by the trace."""
    least = np.array([1, 0.3, 1e-3, -1e-3, -0.3])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(14, 14)))[0]
    points = np.stack([(turn * np.r_[value, np.ones(13)]) @ turn.T for value in least])
    definite, positive = (run_each(kind(14).contains) for kind in (rbexp.SPD, rbexp.GL))
    np.testing.assert_array_equal(definite(unit * points), least > 0)
    np.testing.assert_array_equal(positive(unit * points), least > 0)
    assert not np.any(definite(-unit * points))
