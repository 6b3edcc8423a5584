"""The law of the angle under a zonal density, against Bessel functions and a Markov chain."""

import mpmath
import numpy as np
import pytest
from scipy import linalg

import rbexp
from rbexp.analysis.exact.references import References
from rbexp.reference import OutOfReach, zonal
from rbexp.reference.heat import sphere_angle_rule


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dim", [1, 2, 7, 500])
@pytest.mark.parametrize("kappa", [0.01, 5.0, 2000.0])
def test_the_von_mises_fisher_mean_in_any_dimension(dim, kappa):
    process = rbexp.Langevin(rbexp.Sphere(dim), lambda x: kappa * x[1])
    references = References(process, None, {"c": rbexp.Cost(final=lambda x: x[1])})
    exact = float(mpmath.besseli((dim + 1) / 2, kappa) / mpmath.besseli((dim - 1) / 2, kappa))
    found = references.reference("c", 100.0, 0.01)
    assert found.kind == "Fokker-Planck"
    assert found.value == pytest.approx(exact, abs=1e-9) == references.limit("c", 100.0).value


def test_a_flat_density_gives_the_heat_kernel():
    angles, weights = zonal.angle_rule(0.05, 0.0, 5, np.zeros_like, panels=64, modes=96)
    exact_angles, exact_weights = sphere_angle_rule(0.05, 5, panels=64)
    assert weights @ angles**1.5 == pytest.approx(exact_weights @ exact_angles**1.5, rel=1e-9)


def test_two_peaks_at_a_finite_time_match_a_chain_of_small_cells():
    def log_density(angle):
        return 5 * np.cos(angle) ** 2 + np.cos(angle)

    def chain(cells):
        """Jumps to the next cell, at the rates that keep the stationary law."""
        grid = np.linspace(0, np.pi, 2 * cells + 1)
        mass = np.sin(grid) ** 2 * np.exp(log_density(grid))
        angles, inside, walls = grid[1::2], mass[1::2], mass[2:-1:2] * (cells / np.pi) ** 2
        rates = np.diag(walls / inside[:-1], 1) + np.diag(walls / inside[1:], -1)
        means = linalg.expm(0.3 * (rates - np.diag(rates.sum(1)))) @ np.cos(angles)
        return np.interp(1.2, angles, means)

    angles, weights = zonal.angle_rule(0.3, 1.2, 3, log_density, panels=64, modes=96)
    assert weights @ np.cos(angles) == pytest.approx(chain(300), abs=1e-4)


def test_other_coordinates_are_known_from_a_start_on_the_axis():
    process = rbexp.Langevin(rbexp.Sphere(3), lambda x: 4 * x[0])
    costs = {"along": lambda x: x[0] ** 2, "across": lambda x: x[2] ** 2}
    references = References(process, None, {k: rbexp.Cost(final=f) for k, f in costs.items()})
    along, across = (references.reference(name, 0.4, 0.01) for name in costs)
    assert abs(across.value - (1 - along.value) / 3) < 4 * across.error < 0.01


def test_a_density_with_a_kink_is_out_of_reach():
    with pytest.raises(OutOfReach, match="not smooth"):
        zonal.angle_rule(1.0, 0.0, 2, lambda angle: np.abs(np.cos(angle)), panels=64, modes=96)
