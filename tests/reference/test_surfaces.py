import numpy as np
import pytest

from rbexp.reference import OutOfReach
from rbexp.reference.surfaces import slow_modes, surface_rules


def torus(x):
    return (np.hypot(x[:, 0], x[:, 1]) - 2) ** 2 + x[:, 2] ** 2 - 1


def test_torus_has_its_area_and_mean_distance_from_the_axis():
    (points, _, areas), *_ = surface_rules(torus, np.array([3.0, 0, 0]))
    assert areas.sum() == pytest.approx(8 * np.pi**2, rel=1e-4)
    assert np.average(np.hypot(*points.T[:2]), weights=areas) == pytest.approx(2.25, rel=1e-4)


def test_only_the_component_of_the_start_counts():
    def two_spheres(x):
        return ((x**2).sum(1) - 1) * (((x - [2.5, 0, 0]) ** 2).sum(1) - 0.5)

    start = np.array([0, 0, 1.0])
    _, (points, normals, areas), *_ = surface_rules(two_spheres, start)
    assert areas.sum() == pytest.approx(4 * np.pi, rel=1e-4)
    tangent = np.eye(3) - normals[:, :, None] * normals[:, None]
    eigenvalues, at_start = slow_modes(points, areas / areas.sum(), tangent, start, degree=3)
    np.testing.assert_allclose(eigenvalues, [2] * 3 + [6] * 5 + [12] * 7, rtol=1e-3)
    assert at_start @ at_start == pytest.approx(3 + 5 + 7, rel=1e-3)


def test_a_cylinder_has_no_uniform_law():
    with pytest.raises(OutOfReach):
        surface_rules(lambda x: x[:, 0] ** 2 + x[:, 1] ** 2 - 1, np.array([1.0, 0, 0]))
