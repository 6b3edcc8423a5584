"""`log` and `distance` where there is no closed form, and a user's own closed forms."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import rbexp
from rbexp.geometry.compilation import run_each, run_once
from tests import zoo


def test_a_tiny_sphere_as_a_level_set_within_reach_and_beyond():
    m = rbexp.LevelSet(lambda x: x @ x - 9e-18, [3e-9, 0, 0])
    angles = np.array([0, 1e-12, 1e-5, 0.1, 1, 1.9, 2.1, 3, np.pi])
    y = 3e-9 * np.stack([np.cos(angles), 0.6 * np.sin(angles), 0.8 * np.sin(angles)], axis=1)
    log = run_each(lambda y: m.log(m.origin, y))(y)
    assert not m.has_closed_log
    assert log[:6] == pytest.approx(
        3e-9 * np.outer(angles[:6], [0, 0.6, 0.8]), rel=1e-11, abs=1e-20
    )
    assert log[1, 1] == pytest.approx(1.8e-21, rel=1e-12, abs=0)
    assert np.isnan(log[6:]).all()


class HalfPlane(rbexp.Manifold):
    origin = np.array([0.0, 1.0])

    def metric(self, x, v):
        return v / x[1] ** 2

    def contains(self, x):
        return x[1] > 0


def test_a_metric_alone_gives_the_hyperbolic_logarithm():
    m, y = HalfPlane(), np.array([[0, 100], [0, 0.01], [1, 1], [2, 5], [-0.5, 0.3]])
    shot, exact = run_each(lambda y: (m.log(m.origin, y), rbexp.Hyperbolic(2).log(m.origin, y)))(y)
    assert shot == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "m", [zoo.torus(zoo.bumpy_metric), rbexp.SO(3, [1, 2, 3]), rbexp.Stiefel(3, 2)], ids=repr
)
def test_log_inverts_a_geodesic_from_scipy(m):
    x = zoo.some_point(m)
    v = 1.5 * run_once(lambda x: zoo.unit_tangent(m, x))(x)
    slope = run_once(lambda s: jnp.stack([s[1], -m.christoffel(s[0], s[1], s[1])]))
    end = integrate.solve_ivp(
        lambda _, s: slope(s.reshape(2, *m.shape)).ravel(),
        *((0, 1), np.ravel([x, v]), "DOP853"),
        rtol=1e-13,
        atol=1e-14,
    ).y[: x.size, -1]
    assert np.asarray(m.log(x, end.reshape(m.shape))) == pytest.approx(v, abs=1e-10)


@pytest.mark.slow
def test_derivatives_by_the_point_and_by_the_metric():
    def square(y, scale):
        m = rbexp.LevelSet(lambda x: x @ x - 1, [1.0, 0], lambda x, v: scale * v)
        return m.distance(m.origin, jnp.stack([jnp.cos(y), jnp.sin(y)])) ** 2

    def derivatives(y, scale):
        return jax.jvp(jax.grad(square, (0, 1)), (y, scale), (1.0, 0.0))

    found = run_once(derivatives)
    for angle in (0.0, 0.7):
        expected = [[6 * angle, angle**2], [6, 2 * angle]]
        assert np.array(found(np.array(angle), np.array(3.0))) == pytest.approx(np.array(expected))


class Rough(rbexp.Sphere):
    def closed_log(self, x, y):
        return self.projection(x, y - x)


class Chordal(rbexp.Sphere):
    def closed_distance(self, x, y):
        return jnp.linalg.norm(y - x)


@pytest.mark.parametrize(("kind", "name"), [(Rough, "log inverts"), (Chordal, "distance is")])
def test_check_manifold_finds_a_wrong_closed_form(kind, name):
    with pytest.raises(ValueError, match=name):
        rbexp.check_manifold(kind(2), n_points=1)


class Chatty(rbexp.Sphere):
    distance = 3.0

    def log(self, message):
        raise AssertionError("called")


class Lookalike(HalfPlane):
    def log(self, x, y):
        return y - x


def test_a_dataclass_may_have_fields_of_these_names():
    @dataclass
    class Track(HalfPlane):
        distance: float
        log: list
        mass: float

    assert Track(2.0, [], 3.0).distance == 2
    assert rbexp.check_manifold(Track(2.0, [], 3.0), n_points=1)


def test_a_subclass_may_use_the_names_for_something_else():
    with warnings.catch_warnings(action="error"):
        assert "log inverts the geodesic" in rbexp.check_manifold(Chatty(2), n_points=1)
    with pytest.warns(RuntimeWarning, match="name it `closed_log`"):
        rbexp.check_manifold(Lookalike(), n_points=1)


@pytest.mark.slow
def test_a_subclass_with_another_metric_loses_the_closed_forms():
    class Doubled(rbexp.Hyperbolic):
        def metric(self, x, v):
            return 4 * super().metric(x, v)

        noise = rbexp.Manifold.noise

    assert not Doubled(2).has_closed_log
    assert Doubled(2).distance([0, 1], [0, np.e]) == pytest.approx(2)
