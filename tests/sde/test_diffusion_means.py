"""Diffusion means, by the heat kernel and by bridges."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import rbexp

SPHERE, LEVEL_SET = rbexp.Sphere(2), rbexp.LevelSet(lambda x: x @ x - 1, [1, 0, 0])
START = np.array([0.6, 0, 0.8])


def data(manifold, t, n_path, x0=None, diffusion=0.5):
    process = rbexp.BrownianMotion(manifold, diffusion)
    sizes = {"t_final": t, "n_div": 50, "n_path": n_path}
    return rbexp.simulate(process, integrator="weak2", x0=x0, **sizes)["x_final"].values


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_in_flat_space_it_is_the_mean_and_the_variance_with_their_usual_errors(unit):
    # The points are not Gaussian, so only the sandwich gives these errors.
    points = unit * np.random.default_rng(0).exponential([1, 2], (200, 2))
    fit = rbexp.diffusion_mean(rbexp.Euclidean(2), points, diffusion=2.0)
    squares = ((points - points.mean(0)) ** 2).mean(1) / 4
    np.testing.assert_allclose(fit["point"], points.mean(0), rtol=1e-4)
    np.testing.assert_allclose(fit["t"], squares.mean(), rtol=3e-4)
    errors = points.std(0, ddof=1) / np.sqrt(200)
    np.testing.assert_allclose(fit["point_stderr"], errors, rtol=0.01)
    np.testing.assert_allclose(fit["distance_stderr"], np.hypot(*errors), rtol=0.01)
    np.testing.assert_allclose(fit["t_stderr"], squares.std(ddof=1) / np.sqrt(200), rtol=0.01)
    logs = norm.logpdf(points, fit["point"], np.sqrt(4 * fit["t"]))
    np.testing.assert_allclose(fit["log_likelihood"], logs.sum())


@pytest.mark.filterwarnings("error")
def test_bridges_recover_the_start_and_the_time():
    manifold, start = rbexp.SPD(2), np.array([[3.0, 1], [1, 1]])
    fit = rbexp.diffusion_mean(manifold, data(manifold, 0.7, 400, start), n_div=8, n_path=4)
    assert fit.attrs["method"] == "bridges" and fit["effective_paths"] > 2
    assert (abs(fit["point"] - start) < 3.5 * fit["point_stderr"]).all()
    assert abs(fit["t"] - 0.7) < 3.5 * fit["t_stderr"]
    # In flat space these would be sqrt(dim t / n) and t sqrt(2 / (dim n)).
    assert fit["distance_stderr"] == pytest.approx(np.sqrt(3 * 0.7 / 400), rel=0.15)
    assert fit["t_stderr"] == pytest.approx(0.7 * np.sqrt(2 / 1200), rel=0.15)


@pytest.mark.slow
def test_the_kernel_and_bridges_on_a_level_set_find_the_same_mean():
    points = data(SPHERE, 0.6, 300, START)
    exact, bridged = (rbexp.diffusion_mean(manifold, points) for manifold in (SPHERE, LEVEL_SET))
    assert (exact.attrs["method"], bridged.attrs["method"]) == ("heat kernel", "bridges")
    assert np.linalg.norm(exact["point"] - START) < 3 * exact["distance_stderr"]
    assert abs(exact["t"] - 0.6) < 3.5 * exact["t_stderr"]
    assert np.linalg.norm(exact["point"] - bridged["point"]) < 0.3 * exact["distance_stderr"]
    assert abs(exact["t"] - bridged["t"]) < 0.3 * exact["t_stderr"]
    for name in ("distance_stderr", "t_stderr"):
        np.testing.assert_allclose(bridged[name], exact[name], rtol=0.1)


def frechet_mean(points):
    def squares(x):
        return (np.arccosh(1 + ((points - x) ** 2).sum(1) / (2 * x[2] * points[:, 2])) ** 2).sum()

    return minimize(squares, [0, 0, 1], method="Nelder-Mead", options={"xatol": 1e-9}).x


class WithoutKernel(rbexp.Hyperbolic):
    def metric(self, x, v):
        return v / x[-1] ** 2

    closed_log = rbexp.Hyperbolic.closed_log


@pytest.mark.parametrize(
    "manifold", [rbexp.Hyperbolic(3), WithoutKernel(3)], ids=["kernel", "bridges"]
)
def test_it_tends_to_the_frechet_mean_at_short_times(manifold):
    points = np.array([[0, 0, 1], [0.2, 0, 1.1], [0, -0.3, 0.8], [3, 1, 0.5], [-0.2, 0.1, 1]])
    fits = [
        rbexp.diffusion_mean(manifold, points, t, n_div=50, n_path=200) for t in (1, 0.1, 0.001)
    ]
    gaps = [np.linalg.norm(fit["point"] - frechet_mean(points)) for fit in fits]
    assert gaps[0] > 5 * gaps[1] and gaps[2] < 0.02 * gaps[0]
    assert fits[-1]["t"] == 0.001 and fits[-1]["t_stderr"] == 0


def test_collapsed_weights_are_warned_about():
    # So far out the guide falls short of the logarithm, which counts at short times.
    points = np.array([np.eye(2), 1e3 * np.eye(2), np.diag([1e-3, 1])])
    with pytest.warns(RuntimeWarning, match="bridges have collapsed"):
        rbexp.diffusion_mean(rbexp.SPD(2), points, t=0.05)


def test_points_without_a_centre_are_warned_about():
    angles = np.arange(12) * np.pi / 6
    with pytest.warns(RuntimeWarning, match="no single maximum|did not reach"):
        rbexp.diffusion_mean(rbexp.Sphere(1), np.stack([np.cos(angles), np.sin(angles)], 1))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (START, {}, "two or more points of shape"),
        ([START], {}, "two or more points of shape"),
        ([START, 2 * START], {}, r"points\[1\] is off the manifold"),
        ([START, np.nan * START], {}, "not finite"),
        ([START, START], {}, "all points are the same"),
        ([START, -START], {"t": 0}, "t must be positive"),
    ],
)
def test_bad_data_are_refused(points, options, message):
    with pytest.raises(ValueError, match=message):
        rbexp.diffusion_mean(SPHERE, points, **options)
