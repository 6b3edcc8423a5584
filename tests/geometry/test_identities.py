import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from tests import zoo

MANIFOLDS = [
    # The smaller sizes are checked in test_units.py.
    *(pair[0] for pair in zoo.SIZES.values()),
    zoo.group(rbexp.SO, 4),
    zoo.group(rbexp.GL, 3),
    rbexp.Sphere(1),
    rbexp.SPD(4),
    rbexp.Stiefel(6, 4, alpha=(0.7, 1.6)),
    rbexp.Hypersurface([1, 2, 3], 3),
    rbexp.Hypersurface([0.5, 2, 1, 1], 4),
    rbexp.MatrixGroup(zoo.solvable_basis(), zoo.random_metric(3)),
    zoo.torus(zoo.bumpy_metric),
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)
def test_projection_connection_drifts_and_retraction(manifold):
    assert max(rbexp.check_manifold(manifold).values()) < 1e-11


class Paraboloid(rbexp.Manifold):
    origin = np.zeros(3)

    def constraint(self, x):
        return x[2] - x[0] ** 2 - x[1] ** 2

    def tubular_retraction(self, q, near):
        return q.at[2].set(q[0] ** 2 + q[1] ** 2)


class HalfPlane(rbexp.Manifold):
    origin = (0, 1)

    def metric(self, x, v):
        return v / x[1] ** 2

    def contains(self, x):
        return x[1] > 0


class Circle(rbexp.Manifold):
    origin = (1, 0)

    def projection(self, x, w):
        return w - x * (x @ w)

    def tubular_retraction(self, q, near):
        return q / jnp.linalg.norm(q)


@pytest.mark.parametrize(("kind", "dim"), [(Paraboloid, 2), (HalfPlane, 2), (Circle, 1)])
def test_a_subclass_gives_only_what_it_knows(kind, dim):
    assert kind().dim == dim
    assert max(rbexp.check_manifold(kind()).values()) < 1e-11


@pytest.mark.parametrize(
    ("method", "wrong", "identity"),
    [
        ("ito_drift", lambda right, x: 1.02 * right(x), "ito_drift is the sum"),
        ("stratonovich_drift", lambda right, x: 0 * x, "stratonovich_drift matches"),
        ("noise", lambda right, x, dw: 1.01 * right(x, dw), "noise has covariance"),
        ("retraction", lambda right, x, v: x + v, "retraction is of second order"),
        ("projection", lambda right, x, w: 0.9 * w, "projection is idempotent"),
        (
            "christoffel",
            lambda right, x, u, v: right(x, u, v) + 0.1 * (u[0] * v - v[0] * u),
            "connection is torsion-free",
        ),
        ("christoffel", lambda right, x, u, v: 0 * x, "connection is metric-compatible"),
    ],
)
def test_check_manifold_names_the_broken_identity(method, wrong, identity):
    right = getattr(rbexp.Hyperbolic(3), method)
    broken = type("Broken", (rbexp.Hyperbolic,), {method: lambda _, *args: wrong(right, *args)})
    with pytest.raises(ValueError, match=rf"{identity}.*: off by \d"):
        rbexp.check_manifold(broken(3))
