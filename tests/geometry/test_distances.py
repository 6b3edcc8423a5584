"""The closed forms of `log` and `distance`, on pairs whose distance is known by construction."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import linalg

import rbexp
from rbexp.engine import choice
from rbexp.engine.program import trace
from rbexp.geometry.compilation import run_each, run_once
from rbexp.geometry.manifold import second_derivative
from tests.zoo import solvable_basis, some_point

# Each with the distance to which every geodesic is the shortest, or with a long one.
CLOSED = [
    (rbexp.Sphere(3, radius=2e-9), 2e-9 * np.pi),
    (rbexp.Hyperbolic(3), 12.0),
    (rbexp.SPD(2), 8.0),
    (rbexp.SPD(3), 8.0),
    (rbexp.Grassmann(5, 2), np.pi / 2),
    (rbexp.Grassmann(4, 3), np.pi / 2),
    (rbexp.SO(2), 2**0.5 * np.pi),
    (rbexp.SO(3, [4, 4, 4]), 8**0.5 * np.pi),
    (rbexp.SO(4), 2**0.5 * np.pi),
]
LARGER = [rbexp.SPD(3), rbexp.Grassmann(4, 2), rbexp.SO(4)]
slow = partial(pytest.param, marks=pytest.mark.slow)


def log_and_distance(m, x, y):
    return run_each(lambda x, y: (m.log(x, y), m.distance(x, y)))(np.broadcast_to(x, y.shape), y)


@pytest.mark.parametrize(("m", "reach"), CLOSED, ids=str)
def test_log_inverts_exp(m, reach):
    x, lengths = some_point(m), reach * np.array([1e-3, 0.02, 0.05, 0.2, 0.5, 0.7, 0.9, 0.999])

    def move(w, length):
        v = m.projection(x, w)
        v = v * length / jnp.sqrt(m.inner_product(x, v, v))
        return v, getattr(m, "group_exp", m.exp)(x, v)

    v, y = run_each(move)(np.random.default_rng(0).normal(size=(8, *m.shape)), lengths)
    log, distance = log_and_distance(m, x, np.concatenate([y, x[None]]))
    assert m.has_closed_log
    assert distance == pytest.approx([*lengths, 0], rel=1e-11, abs=0)
    assert np.abs(log - [*v, 0 * x]).max() < 1e-11 * np.abs(v).max()


def turned(n, angles, seed=0):
    """A rotation by these angles in random planes."""
    blocks = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return q @ linalg.block_diag(*blocks, np.eye(n - 2 * len(angles))) @ q.T


@pytest.mark.parametrize("n", [2, 3, 4, slow(5)])
def test_rotations_near_and_at_half_turns(n):
    gaps = [1e-3, 1e-6, 1e-9, 1e-12, 1e-14, 1e-15, 0]
    cases = [
        [np.pi - gap, other][: n // 2]
        for gap in gaps
        for other in (0, 1, np.pi - gap, np.pi - 1e-9)
    ]
    y = [turned(n, angles, seed) for seed, angles in enumerate(cases)]
    cases, y = [*cases, [np.pi]], np.array([*y, np.diag([-1, -1] + [1] * (n - 2))])
    log, distance = log_and_distance(rbexp.SO(n), np.eye(n), y)
    assert distance == pytest.approx([2**0.5 * np.linalg.norm(a) for a in cases], rel=1e-13)
    assert np.abs(linalg.expm(log) - y).max() < 1e-12


def test_subspaces_near_and_at_right_angles():
    m, random = rbexp.Grassmann(6, 3), np.random.default_rng(0)
    right = np.pi / 2 - np.array([1e-4, 1e-8, 1e-12, 1e-15, 0])
    angles = np.array([[a, b, 0.1] for a in right for b in (0, 1, a)])
    y = np.array([np.r_[np.diag(np.cos(a)), np.diag(np.sin(a))] for a in angles])
    y = linalg.block_diag(turned(3, [1]), turned(3, [2])) @ y
    y = y @ np.linalg.qr(random.normal(size=(len(y), 3, 3)))[0]
    y, angles = np.r_[y, [np.eye(6, 3, -3)]], np.r_[angles, [[np.pi / 2] * 3]]
    log, distance = log_and_distance(m, m.origin, y)
    end = run_each(lambda v: m.exp(m.origin, v))(log)
    assert distance == pytest.approx(np.linalg.norm(angles, axis=1), rel=1e-14)
    assert np.abs(end @ end.mT - y @ y.mT).max() < 1e-14


def test_the_antipode_and_points_next_to_it():
    m, gaps = rbexp.Sphere(2, radius=3), np.array([1e-5, 1e-10, 1e-15, 0])
    y = 3 * np.stack([-np.cos(gaps), 0 * gaps, np.sin(gaps)], axis=1)
    log, distance = log_and_distance(m, m.origin, y)
    assert distance == pytest.approx(3 * (np.pi - gaps), rel=1e-15)
    assert log[:3] == pytest.approx(distance[:3, None] * [0, 0, 1], rel=1e-15)
    assert np.linalg.norm(log[3]) == pytest.approx(3 * np.pi) and log[3, 0] == 0


@pytest.mark.parametrize(("m", "reach"), CLOSED, ids=str)
def test_tiny_distances_keep_their_digits(m, reach):
    x = some_point(m)
    y = x + 1e-12 * np.abs(x).max() * np.random.default_rng(0).normal(size=x.shape)

    def look(y):
        v = m.projection(x, y - x)
        y = x + v
        v = m.projection(x, y - x)  # y - x is exact, and the log differs from v by 1e-12 of it
        return m.log(x, y), m.distance(x, y), v, jnp.sqrt(m.inner_product(x, v, v))

    log, distance, v, length = run_once(look)(y)
    assert distance == pytest.approx(length, rel=1e-10, abs=0)
    assert np.abs(log - v).max() < 1e-10 * np.abs(v).max()


@pytest.mark.parametrize(
    "m",
    [CLOSED[0][0], rbexp.SO(3), *map(slow, [rbexp.Hyperbolic(3), rbexp.SPD(2), *LARGER])],
    ids=repr,
)
def test_derivatives_of_the_squared_distance(m):
    """At x the Laplacian of d^2 is 2 dim. Everywhere, its gradient is -2 log."""
    x = np.asarray(m.origin, float)
    w = np.random.default_rng(1).normal(size=m.shape) * np.abs(x).max()

    def look(y):
        def square(z):
            return m.distance(z, x) ** 2

        v = m.projection(y, w)
        hessian = second_derivative(square, y, v, v) - jnp.vdot(
            jax.grad(square)(y), m.christoffel(y, v, v)
        )
        return m.gradient(square, y), -2 * m.log(y, x), hessian / m.inner_product(y, v, v)

    gradient, expected, hessian = map(
        np.array, zip(*map(run_once(look), [x, some_point(m)]), strict=True)
    )
    assert np.abs(gradient - expected).max() < 1e-12 * np.abs(expected).max()
    assert hessian[0] == pytest.approx(2, rel=1e-12)


GROUPS = [
    rbexp.SO(3, [1, 2, 3]),
    rbexp.SE(2),
    rbexp.SE(3),
    slow(rbexp.SE(4)),
    rbexp.SL(3),
    rbexp.Aff(2),
]


@pytest.mark.parametrize("m", [*GROUPS, rbexp.MatrixGroup(solvable_basis())], ids=repr)
def test_group_log_inverts_the_exponential(m):
    a = np.tensordot(np.random.default_rng(0).normal(size=(6, m.dim)), m.basis, 1)
    a *= (np.array([1e-12, 1e-3, 0.3, 1, 2, 3]) / np.linalg.norm(a, axis=(1, 2)))[:, None, None]
    x = linalg.expm(a[3] - a[2])
    found = run_each(lambda y: m.group_log(x, y))(x @ linalg.expm(a))
    assert found == pytest.approx(x @ a, abs=1e-13, rel=1e-13)


@pytest.mark.parametrize("m", [rbexp.SE(2), rbexp.Aff(2)], ids=repr)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_translations_have_any_unit(m, unit):
    a, units = np.array([[0, -3, 1], [3, 0, 2], [0, 0, 0]]), np.array([1, 1, unit])
    y = linalg.expm(a)
    y[:2, 2] *= unit
    assert run_once(lambda y: m.group_log(m.origin, y))(y) / units == pytest.approx(a, abs=1e-13)


def test_without_a_principal_logarithm_in_the_group_there_is_nan():
    assert np.isnan(run_once(rbexp.GL(2).group_log)(np.eye(2), np.diag([-1.0, -2]))).all()
    turn = np.array([[0.0, -1], [1, 0]])
    a = linalg.block_diag(turn, 3 * turn)
    found = run_each(lambda y: rbexp.MatrixGroup([a]).group_log(np.eye(4), y))(
        linalg.expm(np.array([a, 1.1 * a]))
    )
    assert found[0] == pytest.approx(a, abs=1e-13) and np.isnan(found[1]).all()


def test_a_graded_matrix_against_many_digits():
    """Variances in units that differ by 1e12, where the eigenvalues span 1e24."""
    scales = np.array([1e-6, 1, 1e6])
    y = scales * np.array([[1, 0.3, 0.5], [0.3, 1, -0.2], [0.5, -0.2, 1]]) * scales[:, None]
    with mp.workdps(60):
        exact = float(mp.sqrt(sum(mp.log(value) ** 2 for value in mp.eigsy(mp.matrix(y))[0])))
    _, found = log_and_distance(rbexp.SPD(3), np.eye(3), y[None])
    assert found == pytest.approx(exact, rel=1e-14)


@pytest.mark.parametrize("m", [rbexp.Sphere(2), *map(slow, [rbexp.SO(3), *LARGER])], ids=repr)
def test_closed_forms_run_natively_in_float32(m):
    process = rbexp.Langevin(m, lambda x: -(m.distance(m.origin, x) ** 2))
    cost = rbexp.Cost(final=lambda x: m.distance(x, m.origin))
    single, double = (
        rbexp.simulate(
            process,
            costs={"d": cost},
            t_final=0.5,
            n_div=5,
            n_path=16,
            dtype=dtype,
            engine="native",
        ).value.values
        for dtype in ("float32", "float64")
    )
    assert single == pytest.approx(double, rel=1e-4)


@pytest.mark.parametrize("n", [slow(2), 3])
def test_the_gradient_on_many_positive_matrices(n):
    """Whether an eigenvalue over itself rounds to 1 differs from matrix to matrix."""
    m, a = rbexp.SPD(n), np.random.default_rng(0).normal(size=(200, n, n))
    a = (a + a.mT) * np.logspace(-6, 0, 200)[:, None, None]
    y = linalg.expm(a)
    found = run_each(lambda y: m.gradient(lambda z: m.distance(m.origin, z) ** 2, y))(y)
    assert (np.abs(found - 2 * y @ a).max((1, 2)) < 1e-9 * np.abs(found).max((1, 2))).all()


@pytest.mark.parametrize("m", [rbexp.SE(3), *map(slow, [rbexp.GL(2), *LARGER])], ids=repr)
def test_log_after_exp_has_the_derivatives_of_the_identity(m):
    exp, log = getattr(m, "group_exp", m.exp), getattr(m, "group_log", m.log)

    def errors(v, u, length):
        v, u = m.noise(m.origin, v), m.noise(m.origin, u)
        v = v * length / jnp.sqrt(m.inner_product(m.origin, v, v))

        def moved(s):
            return jax.jvp(lambda s: log(m.origin, exp(m.origin, v + s * u)), (s,), (1.0,))

        (value, first), (_, second) = jax.jvp(moved, (0.0,), (1.0,))
        return jnp.stack([value - v, first - u, second])

    lengths = np.r_[0, np.logspace(-17, -1, 49), np.linspace(0.1, 1.55, 50)]
    v, u = np.random.default_rng(0).normal(size=(2, 100, m.noise_dim))
    (found,) = choice.mapping(trace(errors, v[0], u[0], lengths[0]), "native", 1)(v, u, lengths)
    assert np.abs(found).max() < 1e-11
