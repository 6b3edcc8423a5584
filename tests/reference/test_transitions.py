"""The kernels of the asymmetric top and of SPD(2), against their masses and known means."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from rbexp.reference import OutOfReach, sphere_heat_kernel
from rbexp.reference.transitions import rotation_log_kernel, spd2_log_kernel

TURNS = np.cross(np.eye(3)[:, None], np.eye(3)).mT


def test_a_round_top_is_the_three_sphere_with_opposite_points_joined():
    turn = Rotation.from_rotvec([1.2, 0, -1.6]).as_matrix()
    both = sphere_heat_kernel([1, np.pi - 1], 0.7, dim=3, radius=2, diffusion=1).sum()
    assert rotation_log_kernel(np.eye(3), turn, 0.7, TURNS) == pytest.approx(np.log(both))


def test_an_asymmetric_top_has_the_mean_of_its_generator():
    frame = np.tensordot([[1, 0.3, 0], [0, 1.4, 0.2], [0.1, 0, 2]], TURNS, 1)
    heights, weights = np.polynomial.legendre.leggauss(4)
    grid = np.meshgrid(
        np.arange(7) * 2 * np.pi / 7, np.arccos(heights), np.arange(7) * 2 * np.pi / 7
    )
    points = Rotation.from_euler("ZYZ", np.reshape(grid, (3, -1)).T).as_matrix()
    start = points[11]
    masses = np.exp([rotation_log_kernel(start, y, 0.8, frame) for y in points])
    masses *= (
        np.repeat(weights, 49)
        * (2 * np.pi / 7) ** 2
        / np.linalg.det(frame[:, [2, 0, 1], [1, 2, 0]])
    )
    assert masses.sum() == pytest.approx(1)
    mean = start @ expm(0.8 * (frame @ frame).sum(0))
    np.testing.assert_allclose(np.tensordot(masses, points, 1), mean, atol=1e-9)


@pytest.mark.parametrize(("angle", "tau"), [(0.0, 1e-5), (3.0, 0.02)])
def test_a_top_gives_no_value_that_lacks_its_digits(angle, tau):
    with pytest.raises(OutOfReach):
        rotation_log_kernel(np.eye(3), expm(angle * TURNS[0]), tau, TURNS)


def test_spd2_has_mass_one_and_the_mean_trace_of_its_generator():
    # The eigenvalues are exp(c +- r), and the volume is sqrt(2) dc times 4 pi sinh(r) dr.
    nodes, weights = np.polynomial.legendre.leggauss(24)
    c, r = np.meshgrid(3.5 * nodes, 2.5 * (nodes + 1))
    kernel = np.vectorize(
        lambda c, r: spd2_log_kernel(np.eye(2), np.diag(np.exp([c - r, c + r])), 0.3)
    )
    masses = (
        np.exp(kernel(c, r)) * 2**0.5 * 4 * np.pi * np.sinh(r) * np.outer(weights, weights) * 8.75
    )
    assert masses.sum() == pytest.approx(1, rel=1e-4)
    assert (masses * np.exp(c) * np.cosh(r)).sum() == pytest.approx(np.exp(1.5 * 0.3), rel=1e-4)
