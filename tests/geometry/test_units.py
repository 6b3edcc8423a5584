"""Rescaling coordinates, equations, metrics and time rescales results, and changes no verdict."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp import BrownianMotion
from rbexp.geometry.compilation import run_once
from rbexp.geometry.points import checked_points
from tests import zoo


class Scaled(NamedTuple):
    """Brownian motion whose points are `entries` times, and whose times `time` times, the plain."""

    process: Any
    entries: Any = 1.0
    time: float = 1.0
    start: Any = None


def sphere(unit):
    length, time = unit(), unit()
    return Scaled(BrownianMotion(rbexp.Sphere(2, length), length**2 / time / 2), length, time)


def group(kind, n, coordinates, is_diagonal=False):
    """The group after the change of coordinates x -> S x S^-1, with S = diag(coordinates(unit))."""

    def build(unit):
        scale, time, basis = np.array(coordinates(unit)), unit(), kind(n).basis
        entries = scale[:, None] / scale
        stretch = (np.abs(basis) * entries).sum((1, 2)) / np.abs(basis).sum((1, 2))
        gram = zoo.random_metric(len(basis)) * time / stretch / stretch[:, None]
        manifold = kind(n, gram.diagonal() if is_diagonal else gram)
        return Scaled(BrownianMotion(manifold), entries, time)

    return build


def own_group(basis):
    def build(unit):
        scale, lengths, time = unit(basis.shape[1]), unit(len(basis)), unit()
        entries = scale[:, None] / scale
        gram = zoo.random_metric(len(basis)) * time * lengths * lengths[:, None]
        manifold = rbexp.MatrixGroup(basis * entries * lengths[:, None, None], gram)
        return Scaled(BrownianMotion(manifold), entries, time)

    return build


def spd(unit):
    scale, time = unit(3), unit()
    entries, start = scale * scale[:, None], zoo.random_metric(3)
    return Scaled(BrownianMotion(rbexp.SPD(3), 0.5 / time), entries, time, entries * start)


def hyperbolic(unit):
    length, time = unit(), unit()
    return Scaled(BrownianMotion(rbexp.Hyperbolic(2), 0.5 / time), length, time, [length, length])


def stiefel(unit):
    time = unit()
    return Scaled(BrownianMotion(rbexp.Stiefel(3, 2, (1.3 * time, 0.9 * time))), 1.0, time)


def grassmann(unit):
    time = unit()
    return Scaled(BrownianMotion(rbexp.Grassmann(3, 2), 0.5 / time), 1.0, time)


def hypersurface(power):
    def build(unit):
        length, time = unit(), unit()
        manifold = rbexp.Hypersurface(np.array([1, 2, 3]) / length**power, power)
        return Scaled(BrownianMotion(manifold, length**2 / time / 2), length, time)

    return build


def level_set(equations, origin, axes=False):
    """With `axes` each coordinate has its own unit, which the metric makes up for."""

    def build(unit):
        length, time = unit(len(origin)) if axes else unit(), unit()
        factors = unit(np.size(equations(np.array(origin, float))))
        metric = (lambda x, v: v / length**2) if axes else None
        manifold = rbexp.LevelSet(
            lambda x: factors * equations(x / length), length * np.array(origin), metric
        )
        return Scaled(BrownianMotion(manifold, (1 if axes else length**2) / time / 2), length, time)

    return build


def torus(x):
    return (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 2) ** 2 + x[2] ** 2 - 1


def two_circles(x):
    return jnp.stack([x[0] ** 2 + x[1] ** 2 - 1, x[2] ** 2 + x[3] ** 2 - 1])


def through_zero(x):
    """A sphere on which the start has no size, and the equation is not met exactly."""
    return (x[0] - 0.1) ** 2 + (x[1] - 0.7) ** 2 + (x[2] - 0.5**0.5) ** 2 - 1


def own_class(unit):
    """Closed forms, with an equation in units of its own."""
    length, time = unit(), unit()

    class Circle(rbexp.Manifold):
        origin = (length, 0)

        def constraint(self, x):
            return x @ x - length**2

        def projection(self, x, w):
            return w - x * (x @ w) / (x @ x)

    return Scaled(BrownianMotion(Circle(), length**2 / time / 2), length, time)


HEISENBERG = np.eye(9)[[1, 5, 2]].reshape(3, 3, 3)
FAMILIES = {
    "sphere": sphere,
    "so": group(rbexp.SO, 3, lambda unit: [1, 1, 1]),
    "se": group(rbexp.SE, 2, lambda unit: [1, 1, unit()], is_diagonal=True),
    "sl": group(rbexp.SL, 2, lambda unit: unit(2)),
    "gl": group(rbexp.GL, 2, lambda unit: unit(2), is_diagonal=True),
    "aff": group(rbexp.Aff, 2, lambda unit: unit(3)),
    "own rotations": own_group(rbexp.SO(3).basis),
    "own motions": own_group(rbexp.SE(2).basis),
    "heisenberg": own_group(HEISENBERG),
    "spd": spd,
    "hyperbolic": hyperbolic,
    "stiefel": stiefel,
    "grassmann": grassmann,
    "hypersurface": hypersurface(4),
    "odd hypersurface": hypersurface(3),
    "torus": level_set(torus, [3, 0, 0]),
    "torus by axis": level_set(torus, [3, 0, 0], axes=True),
    "two circles by axis": level_set(two_circles, [1, 0, 0.6, 0.8], axes=True),
    "through zero": level_set(through_zero, [0, 0, 0]),
    "own class": own_class,
}
# Their tubular retraction is orthogonal in units that are known only up to a small factor.
OTHER_NORMAL = {"own rotations", "own motions"}
# `weak2` has a move of its own on these; elsewhere it takes the steps that `ito` tests.
OWN_MOVE = list(FAMILIES)[: list(FAMILIES).index("hypersurface")]


@functools.cache
def scaled(family, seed=None):
    """The family in plain units, or in random ones between 1e-12 and 1e12."""
    random, reach = np.random.default_rng([seed or 0, *family.encode()]), 0 if seed is None else 12
    return FAMILIES[family](lambda count=None: 10 ** random.uniform(-reach, reach, count))


@functools.cache
def paths(family, seed, integrator):
    process, entries, time, start = scaled(family, seed)
    sizes = {"t_final": time, "n_div": 8, "n_path": 64}
    run = rbexp.simulate(process, integrator=integrator, x0=start, **sizes)
    assert run["n_lost"] == 0 and run["constraint_error"].max() < 1e-12
    return run["x_final"].to_numpy() / entries, run["guarded"].to_numpy()


every_family = pytest.mark.parametrize("family", FAMILIES)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("family", "seed", "integrator"),
    [
        *((family, 0, "ito") for family in FAMILIES if family not in OTHER_NORMAL),
        *((family, 1, "weak2") for family in OWN_MOVE),
    ],
)
def test_paths_are_the_rescaled_paths(family, seed, integrator):
    found, plain = paths(family, seed, integrator), paths(family, None, integrator)
    np.testing.assert_allclose(found[0], plain[0], rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(found[1], plain[1])


@pytest.mark.parametrize("family", sorted(OTHER_NORMAL))
def test_a_groups_own_retraction_keeps_the_law_in_any_units(family):
    # Two retractions differ by the square of a step, which sums to about its square root.
    found, plain = paths(family, 0, "ito"), paths(family, None, "weak2")
    assert np.abs(found[0] - plain[0]).mean() < 0.1 * np.abs(plain[0] - np.eye(3)).mean()


# The families left out are of a class that another one tests, and slow to compile.
@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "family",
    sorted(
        FAMILIES.keys()
        - {"two circles by axis", "torus", "odd hypersurface", "heisenberg", "own rotations"}
    ),
)
def test_the_identities_hold(family):
    assert max(rbexp.check_manifold(scaled(family, 2).process.manifold, n_points=2).values()) < 1e-9


@every_family
def test_rounded_starts_are_moved_and_distant_ones_refused(family):
    process, entries, _, _ = scaled(family, 1)
    points = paths(family, None, "weak2" if family in OWN_MOVE else "ito")[0]
    errors = np.random.default_rng(0).uniform(-1, 1, points.shape) * (points[0] != points[1])

    def start(noise):
        x0 = entries * (points + noise * errors)
        return checked_points(process.manifold, "x0", x0, len(x0)) / entries

    if family in ("gl", "aff", "heisenberg", "hyperbolic"):  # No equation ties the entries.
        np.testing.assert_allclose(start(2e-5), points + 2e-5 * errors)
        return
    with pytest.warns(RuntimeWarning, match="moved to the nearest point"):
        assert np.abs(start(2e-5) - points).max() < 2e-4
    with pytest.raises(ValueError, match="is off the manifold|is outside"):
        start(0.02)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("family", "seed"), [("sphere", 0), ("sphere", 1), ("se", 0), ("own class", 0)]
)
def test_faults_are_found_and_none_invented(family, seed):
    motion, entries, time, _ = scaled(family, seed)
    manifold = motion.manifold
    rbexp.check_invariance(motion.to_ito(), t_final=time)
    flat = rbexp.ItoSDE(manifold, lambda x, t: 0 * x, motion.noise, motion.noise_dim)
    with pytest.raises(ValueError, match="drift is missing"):
        rbexp.check_invariance(flat, t_final=time)

    rbexp.Retractive(manifold.retraction).check(motion)
    with pytest.raises(ValueError, match="stay on the manifold"):
        rbexp.Retractive(lambda x, v: x + v).check(motion)
    with pytest.raises(ValueError, match="derivative v"):
        rbexp.Retractive(lambda x, v: manifold.retraction(x, 1.01 * v)).check(motion)

    outward = np.random.default_rng(0).normal(size=manifold.shape) * entries / time
    with pytest.raises(ValueError, match="v is not tangent"):
        rbexp.geodesic(manifold, manifold.origin, outward, t_final=time)


@pytest.mark.parametrize("radius", [1e-9, 1e9])
def test_check_manifold_finds_a_wrong_drift_at_any_size(radius):
    class Wrong(rbexp.Sphere):
        def ito_drift(self, x):
            return 1.001 * super().ito_drift(x)

    with pytest.raises(ValueError, match="Christoffel function: off by 0.000999"):
        rbexp.check_manifold(Wrong(2, radius), n_points=1)


def test_long_translations_do_not_hide_a_rotation_that_leaves_the_group():
    def drift(x, t):
        return x @ jnp.array([[0.1, -1, 1e9], [1, 0, 0], [0, 0, 0]])

    with pytest.raises(ValueError, match="must be tangent"):
        rbexp.check_invariance(rbexp.StratonovichSDE(rbexp.SE(2), drift, lambda x, t, dw: 0 * x, 1))


@pytest.mark.parametrize("pitch", [1e-9, 1, 1e9])
def test_a_basis_is_judged_alike_in_any_unit_of_length(pitch):
    turns, shifts = rbexp.SE(3).basis[:3], rbexp.SE(3).basis[3:] * pitch
    assert rbexp.MatrixGroup([turns[0] + shifts[2], turns[0]], [1, 1]).dim == 2
    with pytest.raises(ValueError, match="not closed under brackets"):
        rbexp.MatrixGroup([turns[0] + shifts[2], turns[1], turns[2]], [1, 1, 1])


@pytest.mark.parametrize("weight", [1e-30, 1e30])
def test_the_gradient_on_a_group_keeps_its_digits(weight):
    x, gram = zoo.some_point(rbexp.SO(3)), zoo.random_metric(3)
    plain, heavy = (rbexp.SO(3, c * gram).gradient(lambda x: x[0, 1], x) for c in (1, weight))
    np.testing.assert_allclose(weight * heavy, plain, rtol=1e-12)


@pytest.mark.parametrize("family", ["hypersurface", "torus", "hyperbolic", "spd", "gl"])
def test_float32_loses_no_path_in_extreme_units(family):
    def run(length):
        units = iter([length] * (family != "gl") + [1, 1, length**2])
        process, entries, _, start = FAMILIES[family](lambda n=(): np.full(n, next(units))[()])
        if family == "gl":
            entries, start = length**2, length**2 * np.eye(2)
        if start is not None:  # Brownian motion would step at the origin, and never meet the units.
            process = rbexp.Langevin(process.manifold, lambda x: 0.0)
        sizes = {"t_final": 1, "n_div": 20, "n_path": 64, "dtype": "float32"}
        return rbexp.simulate(process, x0=start, **sizes)["x_final"].to_numpy() / entries

    plain = run(1.0)
    for length in (1e-6, 1e5) if family == "spd" else (1e-12, 1e10):
        np.testing.assert_allclose(run(length), plain, rtol=1e-3, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize(("dtype", "unit"), [("float32", 1e21), ("float64", 1e-160)])
def test_derivatives_on_spd_hold_in_extreme_units(dtype, unit):
    manifold, start = rbexp.SPD(2), np.array([[2, 0.5], [0.5, 1]])

    def slopes(unit):
        def distance(x):
            return manifold.distance(x, unit * jnp.eye(2))

        def carried(x):
            return manifold.recenter(x)[1](start)[1, 1]

        with jax.enable_x64(dtype == "float64"):
            both = run_once(lambda x: (unit * jax.grad(distance)(x), jax.grad(carried)(x)))
            return both((unit * start).astype(dtype))

    np.testing.assert_allclose(slopes(unit), slopes(1.0), rtol=1e-4)
