import numpy as np
import pytest
from scipy import integrate, special, stats

from rbexp import reference
from rbexp.reference import mixing
from rbexp.reference.heat import hyperbolic_distance_rule, sphere_angle_rule
from rbexp.reference.quadrature import time_rule


def sphere_mean(function, t, dim, radius=1.0, diffusion=0.5):
    angles, weights = sphere_angle_rule(diffusion * t / radius**2, dim, panels=512)
    return weights @ function(angles)


def test_the_papers_two_and_three_spheres():
    s2 = sphere_mean(lambda a: a**2.5, 2.0, 2, 3.0, 0.4)
    s3 = sphere_mean(lambda a: a**1.5 + a**2.5, 2.0, 3, 3.0, 0.4)
    assert (s2, s3) == pytest.approx((0.299414, 1.023917), abs=6e-7)


@pytest.mark.parametrize(
    ("sphere", "t_final", "final", "running", "expected"),
    [
        ((9, 3, 0.4), 3, lambda a: a**2.5, lambda a: np.cos(a) - 0.5, (1.931969, 2.334665)),
        ((4, 1, 0.5), 0.5, lambda a: abs(np.cos(a)), np.cos, (0.446433, 0.514458)),
    ],
    ids=["s9", "the first column of st5_3"],
)
def test_final_and_running_costs(sphere, t_final, final, running, expected):
    at_end = sphere_mean(final, t_final, *sphere)
    times, weights = time_rule(t_final)
    on_the_way = [t * sphere_mean(lambda a: np.maximum(running(a), 0), t, *sphere) for t in times]
    assert (at_end, at_end + weights @ on_the_way) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("t", [1e-7, 3e-3, 0.1, 5.0, 300.0])
def test_circle_and_three_sphere_match_the_method_of_images(t):
    tau = 0.7 * t / 2.0**2
    angle = np.linspace(0.01, 1, 50) * min(3.1, 6 * np.sqrt(tau))
    images = angle + 2 * np.pi * np.arange(-40, 41)[:, None]
    gauss = np.exp(-(images**2) / (4 * tau))
    circle = gauss.sum(0) / np.sqrt(4 * np.pi * tau) / 2.0
    np.testing.assert_allclose(reference.sphere_heat_kernel(angle, t, 1, 2.0, 0.7), circle, 1e-9)
    if t < 10:  # the images cancel later
        s3 = np.exp(tau) * (images * gauss).sum(0) / np.sin(angle) / (4 * np.pi * tau) ** 1.5 / 8
        np.testing.assert_allclose(reference.sphere_heat_kernel(angle, t, 3, 2.0, 0.7), s3, 1e-9)


@pytest.mark.parametrize("dim", [1, 2, 4, 9, 30])
@pytest.mark.parametrize("tau", [1e-10, 1.9e-4, 2.1e-4, 1e-2, 1.0, 1e3])
def test_the_height_decays_at_the_first_eigenvalue(dim, tau):
    drop = sphere_mean(lambda a: 2 * np.sin(a / 2) ** 2, tau, dim, diffusion=1.0)
    assert drop == pytest.approx(-np.expm1(-dim * tau), rel=1e-7)


def test_angle_density_tends_to_the_uniform_one():
    angle = np.linspace(0, np.pi, 5000).reshape(50, 100)
    uniform = np.sin(angle) ** 999 / special.beta(500, 0.5)
    density = reference.sphere_angle_density(angle, 1.0, 1000)
    np.testing.assert_allclose(density, uniform, rtol=1e-9, atol=1e-200)


def test_a_series_that_cancels_is_refused():
    with pytest.raises(reference.OutOfReach, match="1000-sphere"):
        reference.sphere_angle_density(0.5, 2e-4, 1000)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((4.0, 1, 2), "angle"),
        ((1, 0, 2), "t must"),
        ((1, 1, 2.5), "dim"),
        ((1, 1, 2, -1), "radius"),
    ],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(ValueError, match=name):
        reference.sphere_heat_kernel(*arguments)


def test_hyperbolic_kernel_solves_the_heat_equation():
    r, t, step = np.linspace(0.2, 4, 20), 1.3, 1e-4

    def kernel(r, t):
        return reference.hyperbolic_heat_kernel(r, t, diffusion=0.7)

    slope = (kernel(r + step, t) - kernel(r - step, t)) / (2 * step)
    bend = (kernel(r + step, t) - 2 * kernel(r, t) + kernel(r - step, t)) / step**2
    change = (kernel(r, t + step) - kernel(r, t - step)) / (2 * step)
    np.testing.assert_allclose(change, 0.7 * (bend + 2 * slope / np.tanh(r)), atol=1e-8)
    density = reference.hyperbolic_distance_density(r, t, 0.7)
    np.testing.assert_allclose(density, 4 * np.pi * np.sinh(r) ** 2 * kernel(r, t))
    assert kernel(0.0, t) == pytest.approx(kernel(1e-6, t))


@pytest.mark.parametrize("t", [1e-6, 1.0, 50.0, 2000.0])
def test_hyperbolic_distance_is_the_length_of_a_drifting_walk(t):
    """The distance has the law of |B_t + t e| in R^3."""
    distances, weights = hyperbolic_distance_rule(t / 2, 64, reach=12)
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights @ distances**2 == pytest.approx(t * stats.ncx2(3, t).mean(), rel=1e-10)


@pytest.mark.parametrize("tau", [0.1, 0.5, 2.0])
def test_chi_square_bounds_hold_and_become_sharp(tau):
    def chi_square(dim, tau):
        def uniform(a):
            return np.sin(a) ** (dim - 1) / special.beta(dim / 2, 0.5)

        def integrand(a):
            return (reference.sphere_angle_density(a, 2 * tau, dim) - uniform(a)) ** 2 / uniform(a)

        return integrate.fixed_quad(integrand, 0, np.pi, n=80)[0]

    spin = np.arange(1, 50)
    decay = np.exp(-2 * tau * spin * (spin + 1))
    pairs = [
        (chi_square(4, tau), mixing.sphere_chi_square(tau, 4)),
        ((2 * spin + 1) ** 2 @ decay, mixing.rotation_chi_square(tau, 3)),
        ((2 * spin + 1) ** 2 @ decay, mixing.top_chi_square(tau, 1.0, 1.0)),
        ((2 * spin + 1)[1::2] @ decay[1::2], mixing.grassmann_chi_square(tau, 3, 1)),
    ]
    for exact, bound in pairs:
        assert exact * (1 - 1e-9) <= bound < (1.3 * exact if tau > 1 else np.inf)
