import itertools

import numpy as np
import pytest
from scipy import linalg

from rbexp.reference import Moments, OutOfReach, uniform_stiefel
from rbexp.reference.quadrature import time_rule

SO3_METRIC = [
    [5.96425, 0.95786, -0.26372],
    [0.95786, 8.49128, -0.0542],
    [-0.26372, -0.0542, 4.85727],
]
SE3_METRIC = [
    [10.581, -0.98921, -1.00582, 0.39084, 0.99323, -2.11147],
    [-0.98921, 10.96712, -1.40768, 1.33286, 1.16661, -1.64873],
    [-1.00582, -1.40768, 6.2171, 1.13728, -1.1083, 1.99816],
    [0.39084, 1.33286, 1.13728, 10.68219, -0.03457, 1.6525],
    [0.99323, 1.16661, -1.1083, -0.03457, 11.09265, 1.48645],
    [-2.11147, -1.64873, 1.99816, 1.6525, 1.48645, 4.21688],
]


def unit(n, i, j):
    return np.outer(np.eye(n)[i], np.eye(n)[j])


def rotations(n, size):
    pairs = itertools.combinations(range(n), 2)
    return [(unit(size, i, j) - unit(size, j, i)) / np.sqrt(2) for i, j in pairs]


def test_the_papers_groups():
    so3 = Moments.group(rotations(3, 3), SO3_METRIC)
    se3 = Moments.group(rotations(3, 4) + [unit(4, i, 3) for i in range(3)], SE3_METRIC)
    assert so3.expect({(0, 0): 1}, np.eye(3), 2.0) == pytest.approx(0.764782, abs=6e-7)
    assert se3.expect({(0, 0): 1}, np.eye(4), 3.0) == pytest.approx(0.732015, abs=6e-7)


def test_the_papers_grassmannian():
    grassmann, corner = Moments.grassmann(5, 3), [(k, k) for k in range(3)]
    times, weights = time_rule(2.0)
    final = grassmann.expect(dict.fromkeys(corner, 1), np.eye(5, 3), 2.0)
    running = weights @ grassmann.expect(dict.fromkeys(corner, times), np.eye(5, 3), times)
    assert final == pytest.approx(3 / 5 + 2 / 5 * np.exp(-10), abs=1e-13)
    assert final + running == pytest.approx(1.816010, abs=6e-7)


def test_the_papers_spd():
    times, weights = time_rule(10.0)
    running = weights @ Moments.spd(3).expect({(0,): times}, np.eye(3), times)
    assert running == pytest.approx(9 * np.exp(10) + 1, rel=1e-10)


def test_spd_determinant_and_corner_are_log_normal():
    """On SPD(2), log det is sqrt(2) B_t, and log x[0, 0] is B_t + t / 4."""
    x0, spd = np.array([[2.0, 0.5], [0.5, 1.0]]), Moments.spd(2)
    assert spd.expect({(0, 3): 1, (1, 2): -1}, x0, 0.7) == pytest.approx(1.75 * np.exp(0.7))
    assert spd.expect({(0, 0, 0): 1}, x0, 0.7) == pytest.approx(8 * np.exp(0.7 * (0.75 + 4.5)))


def test_the_affine_line_is_the_hyperbolic_plane():
    """[[a, b], [0, 1]] is the point (b, a); the group is not unimodular."""
    mix = np.array([[2.0, 1.0], [-0.5, 3.0]])
    basis = np.tensordot(mix, [unit(2, 0, 0), unit(2, 0, 1)], 1)
    group, plane = Moments.group(basis, mix @ mix.T), Moments.hyperbolic(2)
    x0, t = np.array([[1.5, -0.4], [0, 1]]), 0.6
    assert group.expect({(0,): 1}, x0, t) == pytest.approx(1.5)
    assert group.expect({(1, 1): 1}, x0, t) == pytest.approx(0.16 + 2.25 * np.expm1(t))
    assert group.expect({(0, 1, 1): 1}, x0, t, 0.3) == pytest.approx(
        plane.expect({(1, 0, 0): 1}, [-0.4, 1.5], t, 0.3)
    )


def test_hyperbolic_three_space():
    """x[2] is log-normal with E[x[2]**k] = exp(k (k - 2) t / 2), and d<x[0]> = x[2]**2 dt."""
    space, x0 = Moments.hyperbolic(3), [0, 0, 1.0]
    assert space.expect({(2, 2, 2): 1}, x0, 0.8) == pytest.approx(np.exp(1.2))
    assert space.expect({(0, 0): 1}, x0, 0.8) == pytest.approx(0.8)


@pytest.mark.parametrize("alpha", [(1.0, 0.5), (1.0, 0.8), (2.0, 0.3)])
def test_stiefel_against_left_and_right_rotations(alpha):
    """The Laplacian is a sum of squares of rotations of the rows and of the columns."""
    n, p, t = 4, 3, 0.4
    x0 = uniform_stiefel(n, p, size=1, seed=1)[0]
    left = [(1 / alpha[0], np.kron(a, np.eye(p))) for a in rotations(n, n)]
    right = [(0.5 / alpha[1] - 1 / alpha[0], np.kron(np.eye(n), a)) for a in rotations(p, p)]
    one = np.eye(n * p)
    fields = [(weight, np.kron(a, one) + np.kron(one, a)) for weight, a in left + right]
    second = linalg.expm(t * sum(weight * a @ a for weight, a in fields)) @ np.kron(
        x0.ravel(), x0.ravel()
    )
    coefficients = np.random.default_rng(0).normal(size=(n * p, n * p))
    value = Moments.stiefel(n, p, alpha).expect(dict(np.ndenumerate(coefficients)), x0, t)
    assert value == pytest.approx(coefficients.ravel() @ second, abs=1e-12)


def test_sphere_harmonic_decays_at_its_eigenvalue():
    x0, times = np.array([1.0, 2.0, 2.0, 0.0]), np.array([0.0, 0.5, 4.0])
    values = Moments.sphere(3, radius=3.0).expect({(0, 1, 2): 1}, x0, times, diffusion=0.4)
    np.testing.assert_allclose(values, 4 * np.exp(-0.4 * times * 15 / 9))


def test_large_groups_are_cheap_and_large_polynomials_are_refused():
    so30 = Moments.group(rotations(30, 30))
    expected = 1 / 30 + 29 / 30 * np.exp(-30 * 0.1 / 2)
    assert so30.expect({(0, 0): 1}, np.eye(30), 0.1) == pytest.approx(expected)
    with pytest.raises(OutOfReach, match="moments"):
        Moments.spd(8).expect({tuple(range(0, 64, 9)): 1}, np.eye(8), 0.1)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="gram"):
        Moments.group(rotations(3, 3), -np.eye(3))
    with pytest.raises(ValueError, match="p must"):
        Moments.stiefel(2, 3)
    with pytest.raises(ValueError, match="x0"):
        Moments.spd(2).expect({(0,): 1}, np.eye(3), 1.0)
    with pytest.raises(ValueError, match="index"):
        Moments.spd(2).expect({(4,): 1}, np.eye(2), 1.0)
