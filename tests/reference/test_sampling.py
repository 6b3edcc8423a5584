import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, special, stats

from rbexp import reference

SIZE = 20_000


def assert_follows(samples, cdf):
    assert stats.kstest(samples, cdf).pvalue > 1e-4


@pytest.mark.parametrize("dim", [1, 2, 9])
def test_sphere(dim):
    x = reference.uniform_sphere(dim, 3.0, size=SIZE)
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 3.0)
    assert_follows((x[:, -1] / 3 + 1) / 2, stats.beta(dim / 2, dim / 2).cdf)


def test_stiefel_and_grassmann():
    x = reference.uniform_stiefel(5, 3, size=SIZE)
    np.testing.assert_allclose(x.mT @ x - np.eye(3), 0, atol=1e-14)
    for column in range(3):
        assert_follows((x[:, column, column] + 1) / 2, stats.beta(2, 2).cdf)
    y = reference.uniform_grassmann(5, 3, size=SIZE, seed=1)
    assert_follows((y @ y.mT)[:, 0, 0], stats.beta(3 / 2, 1).cdf)


def test_rotations_have_the_haar_angle():
    x = reference.uniform_so(3, size=SIZE)
    np.testing.assert_allclose(np.linalg.det(x), 1)
    np.testing.assert_allclose(np.linalg.det(reference.uniform_so(4, size=50)), 1)
    angle = np.arccos((np.trace(x, axis1=1, axis2=2) - 1) / 2)
    assert_follows(angle, lambda a: (a - np.sin(a)) / np.pi)


@pytest.mark.parametrize(("dim", "kappa"), [(2, 4.0), (5, 2.0)])
def test_von_mises_fisher_mean_and_its_error(dim, kappa):
    exact = special.iv((dim + 1) / 2, kappa) / special.iv((dim - 1) / 2, kappa)
    scores = []
    for seed in range(200):
        height = reference.uniform_sphere(dim, size=2000, seed=seed)[:, 0]
        mean, error = reference.stationary_mean(height, kappa * height)
        scores.append((mean - exact) / error)
    assert abs(np.mean(scores)) < 4 / np.sqrt(200)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(400)


def test_matrix_fisher_on_so3():
    """The normaliser for F = diag(s) is an integral of Bessel functions; E[x] is its gradient."""

    def log_normaliser(s):
        def integrand(u):
            bessel = special.i0((s[0] - s[1]) * (1 - u) / 2) * special.i0(
                (s[0] + s[1]) * (1 + u) / 2
            )
            return bessel * np.exp(s[2] * u)

        return np.log(integrate.fixed_quad(integrand, -1, 1, n=40)[0])

    s = np.array([2.0, 1.0, -0.5])
    diagonal = np.diagonal(reference.uniform_so(3, size=100_000), axis1=1, axis2=2)
    for k, step in enumerate(1e-5 * np.eye(3)):
        exact = (log_normaliser(s + step) - log_normaliser(s - step)) / 2e-5
        mean, error = reference.stationary_mean(diagonal[:, k], diagonal @ s)
        assert abs(mean - exact) < 4 * error < 0.03


def test_a_density_that_few_samples_carry_is_refused():
    height = reference.uniform_sphere(9, size=SIZE)[:, 0]
    with pytest.raises(reference.OutOfReach, match="concentrated"):
        reference.stationary_mean(height, 100 * height)


def test_references_share_no_code_with_the_simulation():
    script = "import sys, rbexp.reference; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"jax", "rbexp.geometry", "rbexp.sde"} & set(loaded)
