"""Setting an attribute takes effect or is refused, and everything pickles."""

import copy
import pickle
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp import SO, BrownianMotion, Hypersurface, LevelSet, Sphere, StratonovichSDE
from rbexp.geometry.compilation import run_once
from tests import zoo


def circle(x):
    return x @ x - 1


def ellipse(x):
    return x[0] ** 2 + 4 * x[1] ** 2 - 1


def heavy(x, v):
    return (2 + x[1]) * v


def height(x):
    return x[1]


def turn(x, t):
    return jnp.stack([-x[1], x[0]])


def back(x, t):
    return -2 * turn(x, t)


def shake(x, t, dw):
    return dw[0] * turn(x, t)


def behaviour(thing):
    """The start and the coefficients there, which decide the first step of every method."""
    process = thing if isinstance(thing, rbexp.Process) else BrownianMotion(thing)
    dw, x = np.linspace(1, 2, process.noise_dim), np.asarray(process.manifold.origin, float)
    look = run_once(lambda x: (x, process.noise(x, 0.0, dw), process.ito_drift(x, 0.0)))
    return np.array(look(x))


CHANGES = [
    (lambda: Sphere(2), "radius", 3, lambda: Sphere(2, 3)),
    (lambda: SO(3), "gram", np.diag([1, 2, 3]), lambda: SO(3, [1, 2, 3])),
    (lambda: SO(3, [1, 2, 3]), "metric", None, lambda: SO(3)),
    (lambda: rbexp.Stiefel(3, 2), "alpha", [2, 3], lambda: rbexp.Stiefel(3, 2, (2, 3))),
    (lambda: Hypersurface([1, 2], 2), "weights", [3, 1, 2], lambda: Hypersurface([3, 1, 2], 2)),
    (lambda: Hypersurface([3, 2], 2), "power", 4, lambda: Hypersurface([3, 2], 4)),
    (lambda: LevelSet(circle, [1, 0]), "constraint", ellipse, lambda: LevelSet(ellipse, [1, 0])),
    (lambda: LevelSet(circle, [1, 0]), "metric", heavy, lambda: LevelSet(circle, [1, 0], heavy)),
    (lambda: LevelSet(circle, [1, 0]), "origin", [0, 1], lambda: LevelSet(circle, [0, 1])),
    (lambda: BrownianMotion(Sphere(2)), "diffusion", 2, lambda: BrownianMotion(Sphere(2), 2)),
    (lambda: BrownianMotion(Sphere(2)), "manifold", SO(2), lambda: BrownianMotion(SO(2))),
    (
        lambda: rbexp.Langevin(Sphere(1), circle),
        "log_density",
        height,
        lambda: rbexp.Langevin(Sphere(1), height),
    ),
    (
        lambda: StratonovichSDE(Sphere(1), turn, shake, 1),
        "drift",
        back,
        lambda: StratonovichSDE(Sphere(1), back, shake, 1),
    ),
]


@pytest.mark.parametrize(("old", "name", "value", "new"), CHANGES, ids=[c[1] for c in CHANGES])
def test_a_changed_argument_gives_what_the_constructor_gives(old, name, value, new):
    changed, fresh = old(), new()
    assert pickle.dumps(changed) != pickle.dumps(fresh)
    setattr(changed, name, value)
    np.testing.assert_allclose(behaviour(changed), behaviour(fresh), atol=1e-14)


@pytest.mark.parametrize("manifold", [rbexp.SE(2), rbexp.SPD(2), rbexp.Hyperbolic(2)], ids=repr)
def test_a_new_origin_moves_the_start_and_nothing_else(manifold):
    x, moved = zoo.some_point(manifold), copy.copy(manifold)
    moved.origin = x
    sizes = {"integrator": "geodesic", "t_final": 1, "n_div": 3, "n_path": 4}
    expected = rbexp.simulate(BrownianMotion(manifold), x0=x, **sizes)["x_final"]
    np.testing.assert_allclose(rbexp.simulate(BrownianMotion(moved), **sizes)["x_final"], expected)


@pytest.mark.parametrize(
    ("thing", "name", "value", "message"),
    [
        (SO(3), "n", 4, "size is fixed"),
        (rbexp.SPD(3), "n", 4, "size is fixed"),
        (rbexp.Grassmann(4, 2), "p", 1, "size is fixed"),
        (SO(3), "basis", 2 * SO(3).basis, "build a new MatrixGroup"),
        (SO(3), "gram", [1, 1, 0], "not positive definite"),
        (Sphere(2), "dim", 3, "follows from the arguments"),
        (Sphere(2), "noise_dim", 2, "follows from the arguments"),
        (Sphere(2), "metric", heavy, "only a subclass"),
        (Sphere(2), "radius", -1, "must be positive"),
        (Sphere(2), "origin", [2, 0, 0], "origin is off the manifold"),
        (Sphere(2), "raduis", 2, "Did you mean `radius`"),
        (Sphere(2), "diffusion", 2, "no such attribute"),
        (LevelSet(circle, [0, 1]), "constraint_function", ellipse, "origin is off"),
        (BrownianMotion(Sphere(2)), "diffusion", 0, "must be positive"),
        (BrownianMotion(Sphere(2)), "log_density", height, "no such attribute"),
        (BrownianMotion(Sphere(2)), "noise_dim", 2, "follows from the arguments"),
        (rbexp.Langevin(Sphere(1), height), "log_density", jnp.sin, "must return a scalar"),
        (StratonovichSDE(Sphere(1), turn, shake, 1), "manifold", Sphere(2), "drift must return"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_change_leaves_no_trace(thing, name, value, message):
    before = pickle.dumps(thing)
    with pytest.raises((AttributeError, ValueError), match=message):
        setattr(thing, name, value)
    assert pickle.dumps(thing) == before


@pytest.mark.parametrize(
    ("manifold", "name"),
    [
        (Sphere(2), "origin"),
        (SO(3), "gram"),
        (zoo.group(SO, 3), "gram"),
        (SO(3), "basis"),
        (rbexp.MatrixGroup(zoo.solvable_basis()), "basis"),
        (Hypersurface([1, 2], 2), "weights"),
    ],
)
def test_arrays_cannot_be_changed_in_place(manifold, name):
    for holder in (manifold, copy.deepcopy(manifold), pickle.loads(pickle.dumps(manifold))):
        with pytest.raises(ValueError, match="read-only"):
            getattr(holder, name)[0] *= 2


def test_a_manifold_does_not_share_the_arrays_that_it_was_given():
    gram = zoo.random_metric(3)
    group = SO(3, gram)
    gram *= 2
    np.testing.assert_allclose(2 * group.gram, gram)


class Globe(Sphere):
    def __init__(self, radius):
        self.radius = radius
        super().__init__(2)
        self.origin = np.zeros(3)
        self.origin[2] = radius
        self.radius, self.weights = radius, "its own"


class Top(SO):
    def __init__(self, moments):
        self.n = 3
        super().__init__(3)
        self.n, self.gram = 3, np.diag(moments)


class Plane(rbexp.Manifold):
    def __init__(self, weight):
        self.origin, self.dim, self.noise_dim = np.zeros(2), 2, 2
        self.metric = lambda x, v: weight * v


class Cooled(BrownianMotion):
    def __init__(self, manifold):
        self.diffusion = 1
        super().__init__(manifold)
        self.diffusion, self.noise_dim = 0.125, manifold.noise_dim


@dataclass(frozen=True)
class Ring(rbexp.Manifold):
    origin: tuple
    radius: float

    def constraint(self, x):
        return x @ x - self.radius**2


def test_subclasses_set_attributes_before_and_after_the_constructor():
    north = Sphere(2, 5)
    north.origin, north.note = [0, 0, 5], "a name of the user's own"
    np.testing.assert_allclose(behaviour(Globe(5)), behaviour(north))
    np.testing.assert_allclose(behaviour(Ring((2, 0), 2)), behaviour(Sphere(1, 2)), atol=1e-15)
    np.testing.assert_allclose(behaviour(Top([1, 2, 3])), behaviour(SO(3, [1, 2, 3])))
    np.testing.assert_allclose(behaviour(Cooled(Plane(4)))[1], [1 / 4, 2 / 4])


@pytest.mark.parametrize(
    "manifold",
    [
        *(pair[1] for pair in zoo.SIZES.values()),
        rbexp.SL(16),
        rbexp.MatrixGroup(zoo.solvable_basis()),
        Hypersurface([1, 2], 4),
        LevelSet(circle, [1, 0], heavy),
        Top([1, 2, 3]),
    ],
    ids=repr,
)
def test_a_pickle_is_plain_and_does_not_change_with_use(manifold):
    process = BrownianMotion(manifold, 0.3)
    before = pickle.dumps(process)
    np.testing.assert_array_equal(behaviour(pickle.loads(before)), behaviour(process))
    assert manifold.dim and pickle.dumps(process) == before
    assert len(before) < 10_000 and b"scipy" not in before
