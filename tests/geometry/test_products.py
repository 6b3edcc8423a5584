import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp import SO, Euclidean, Power, Product, Sphere
from rbexp.geometry.compilation import run_once
from rbexp.sde.guard import guarded_step
from rbexp.sde.integrators import resolve
from rbexp.sde.integrators.base import Increment
from tests import zoo
from tests.geometry.test_identities import Circle, HalfPlane

BODY = Product(zoo.group(SO, 3), Euclidean(3))
MIXED_UNITS = Product(Sphere(2, radius=1e-9), Euclidean(1), Sphere(1, radius=1e7))


@pytest.mark.parametrize(
    "manifold",
    [
        Euclidean(2),
        Product(rbexp.SPD(2), Power(Product(Sphere(1), rbexp.Hyperbolic(2)), 2)),
        Product(HalfPlane(), Circle()),
        pytest.param(Product(zoo.torus(), Sphere(1)), marks=pytest.mark.slow),
        MIXED_UNITS,
    ],
    ids=repr,
)
def test_products_meet_the_identities(manifold):
    assert max(rbexp.check_manifold(manifold, n_points=2).values()) < 1e-10


def test_a_large_factor_cannot_hide_the_fault_of_a_small_one():
    class Wrong(Sphere):
        def ito_drift(self, x):
            return 1.001 * super().ito_drift(x)

    for radii in ((1e-9, 1e7), (1e7, 1e-9)):
        with pytest.raises(ValueError, match="ito_drift is the sum"):
            rbexp.check_manifold(Product(Wrong(1, radii[0]), Sphere(1, radii[1])), n_points=1)


@pytest.mark.parametrize("leaking", [0, 2])
def test_an_sde_must_stay_on_each_factor_whatever_its_size(leaking):
    def drift(x, t):
        parts = enumerate(MIXED_UNITS.split(x))
        return MIXED_UNITS.join(*(0.01 * (k == leaking) * part for k, part in parts))

    process = rbexp.StratonovichSDE(MIXED_UNITS, drift, lambda x, t, dw: 0 * x * dw, 1)
    with pytest.raises(ValueError, match="drift is missing"):
        rbexp.check_invariance(process)


@pytest.mark.parametrize(
    ("reach", "pull"), [(1, 0.5), pytest.param(2, 1.0, marks=pytest.mark.slow)]
)
def test_the_invariance_of_an_sde_with_a_long_noise(reach, pull):
    """A circle is turned by `reach` entries of dw, which the quick form of the test makes equal."""

    def noise(x, t, dw):
        return (
            x[:, ::-1] * np.array([-1, 1]) * sum(dw[k * 305 :][:2] for k in range(reach))[:, None]
        )

    def process(pull):
        return rbexp.ItoSDE(Power(Sphere(1), 2), lambda x, t: -pull * x, noise, 310)

    rbexp.check_invariance(process(pull))
    with pytest.raises(ValueError, match="drift is missing"):
        rbexp.check_invariance(process(1.01 * pull))


def step(manifold, integrator, x, dw, area):
    process = rbexp.BrownianMotion(manifold, 0.7)
    increment = Increment(0.0, 0.01, dw, area)
    return guarded_step(process, resolve(integrator), x, increment, retry=False)[0]


CLOSED_FORMS = (zoo.SIZES["se"][1], rbexp.Hyperbolic(2), Sphere(2, 0.8))


@pytest.mark.parametrize(
    ("integrator", "factors"),
    [
        *((name, CLOSED_FORMS) for name in zoo.INTEGRATORS if name != "geodesic_walk"),
        ("stratonovich", (rbexp.SPD(2),)),
        ("weak2", (zoo.torus(),)),
        (rbexp.Retractive("exponential"), (zoo.SIZES["aff"][1], Euclidean(1))),
    ],
    ids=str,
)
def test_a_step_is_the_steps_of_the_factors(integrator, factors):
    product, random = Product(*factors), np.random.default_rng(0)
    power = Power(product, 2)
    points = [np.stack([zoo.some_point(m, seed) for seed in (0, 1)]) for m in factors]
    noises = [0.1 * random.normal(size=(2, 2, m.noise_dim)) for m in factors]
    dw, area = np.concatenate(noises, -1).reshape(2, -1)

    @run_once
    def both(points, noises, dw, area):
        alone = [
            jax.vmap(lambda *args, m=m: step(m, integrator, *args))(x, *noise)
            for m, x, noise in zip(factors, points, noises, strict=True)
        ]
        return alone, product.split(step(power, integrator, product.join(*points), dw, area))

    for alone, together, start in zip(*both(points, noises, dw, area), points, strict=True):
        assert np.abs(alone - start).max() > 1e-3
        np.testing.assert_allclose(together, alone, atol=1e-12)


def test_the_distance_is_smooth_where_some_or_all_factors_coincide():
    product = Product(Power(Sphere(1, radius=2), 2), Euclidean(1))

    @run_once
    def look(angles, shift):
        def square(angles, shift):
            y = product.join(2 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1), shift)
            return product.distance(product.origin, y) ** 2, product.log(product.origin, y)

        slope, log = jax.grad(square, has_aux=True)(angles, shift)
        return (
            square(angles, shift)[0],
            log,
            slope,
            jax.hessian(square, has_aux=True)(angles, shift)[0],
        )

    for a, b, shift in ((0, 0, 0), (0, 3, 0), (0, 0, -5), (1, -2, 0.5), (1e-30, 0, 1e-31)):
        square, log, slope, bend = look(np.array([a, b], float), np.array([shift], float))
        np.testing.assert_allclose(square, 4 * a**2 + 4 * b**2 + shift**2, rtol=1e-13)
        np.testing.assert_allclose(log, [0, 2 * a, 0, 2 * b, shift], rtol=1e-13, atol=1e-40)
        np.testing.assert_allclose(slope, [8 * a, 8 * b], rtol=1e-13)
        np.testing.assert_allclose(bend, 8 * np.eye(2), atol=1e-11)


def test_a_product_of_groups_is_a_group():
    pair, x = Power(BODY, 2), np.stack([zoo.some_point(BODY, seed) for seed in (0, 1)])

    def there_and_back(x):
        v = zoo.unit_tangent(pair, x)
        return v, pair.group_log(x, pair.group_exp(x, v))

    np.testing.assert_allclose(*run_once(there_and_back)(x), atol=1e-13)
    assert not pair.has_closed_log and Product(SO(3), Euclidean(3)).has_closed_log


def test_many_copies_go_to_xla_and_follow_the_same_paths():
    """The first copies take the first normals, so they move as they do in a smaller power."""
    many, few = (
        rbexp.simulate(
            rbexp.BrownianMotion(Power(Sphere(2), count)), t_final=1.0, n_div=10, n_path=3
        )
        for count in (20_000, 2)
    )
    assert (few.attrs["engine"], many.attrs["engine_reason"]) == (
        "native",
        "it works on 20,000 rows",
    )
    np.testing.assert_allclose(many["x_final"][:, :2], few["x_final"], atol=1e-5)


def test_split_and_join_keep_leading_axes():
    rotations = np.arange(18.0).reshape(2, 3, 3)
    x = BODY.join(rotations, [7, 8, 9])
    assert x.tolist()[1] == [*range(9, 18), 7, 8, 9]
    np.testing.assert_array_equal(BODY.split(x)[0], rotations)
    assert BODY.origin.tolist() == [1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0]
    assert (Power(BODY, 4).shape, Power(BODY, 4).dim) == ((4, 12), 24)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Product(), "needs factors"),
        (lambda: Product(Sphere(2), SO), "factor 1 must be a Manifold"),
        (lambda: Power(3, Sphere(2)), "manifold must be a Manifold"),
        (lambda: Power(Sphere(2), 0), "count must be a whole number"),
        (lambda: BODY.split(np.zeros(9)), r"has shape \(12,\), not \(9,\)"),
        (lambda: BODY.join(np.eye(3)), "has 2 factors, not 1"),
        (lambda: BODY.join(np.zeros(3), np.eye(3)), r"factor 0 is SO\(3\)"),
        (lambda: setattr(BODY, "origin", BODY.origin), "follows from the arguments"),
        (
            lambda: rbexp.Retractive("cayley").check(rbexp.BrownianMotion(MIXED_UNITS)),
            "needs a matrix group",
        ),
        (
            lambda: rbexp.Retractive("geodesic").check(rbexp.BrownianMotion(BODY)),
            "needs closed-form geodesics",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        call()


def start(manifold, x0):
    process = rbexp.BrownianMotion(manifold, 1e-30)
    run = rbexp.simulate(process, t_final=1, n_div=1, n_path=2, x0=x0, times=[0])
    return run["x"].to_numpy()[:, 0]


def test_each_factor_checks_its_own_part_of_a_start():
    chain = Power(MIXED_UNITS, 3)
    x0 = np.stack([chain.origin] * 2)
    x0[1, 2, 0] *= 1.0001
    with pytest.warns(RuntimeWarning, match="x0 was moved"):
        np.testing.assert_allclose(start(chain, x0)[1], chain.origin, rtol=1e-14)
    x0[1, 2, 0] *= 1.01
    with pytest.raises(ValueError, match=r"factor 0 of copy 2 of x0\[1\] is off .* Sphere\(2"):
        start(chain, x0)
    with pytest.raises(ValueError, match="copy 1 of x0 is outside Hyperbolic"):
        start(Power(rbexp.Hyperbolic(2), 2), [[0, 1], [0, -1]])


def test_a_product_follows_its_factors():
    sphere = Sphere(1)
    pair = Power(sphere, 2)
    sphere.radius = 3
    assert start(pair, None)[0].tolist() == [[3, 0], [3, 0]]
    misplaced = type("Misplaced", (Circle,), {"origin": (2, 0)})
    with pytest.raises(ValueError, match="factor 1 of origin is off the manifold"):
        start(Product(pair, misplaced()), None)


def test_a_chain_of_spins_has_its_bond_energy():
    """With free ends the bonds are independent, and each cosine has the density exp(K c)."""
    coupling = 2.0

    def bonds(x):
        return jnp.sum(x[1:] * x[:-1])

    process = rbexp.Langevin(Power(Sphere(2), 10), lambda x: coupling * bonds(x), 1.0)
    costs = {"bond": rbexp.Cost(final=lambda x: bonds(x) / 9)}
    run = rbexp.simulate(process, t_final=3.0, n_div=1500, n_path=4000, costs=costs)
    exact, stderr = 1 / np.tanh(coupling) - 1 / coupling, run["stderr"].item()
    assert abs(run["estimate"].item() - exact) < 3.5 * stderr < 0.015 * exact


def test_a_factors_function_counts_by_what_it_computes_now():
    weight = [1.0]
    pair = Power(rbexp.LevelSet(lambda x: x[0] ** 2 + weight[0] * x[1] ** 2 - 1, [1, 0]), 2)
    for weight[0] in (1.0, 4.0):
        run = rbexp.simulate(rbexp.BrownianMotion(pair), t_final=0.1, n_div=4, n_path=2)
        np.testing.assert_allclose(run["x_final"].to_numpy() ** 2 @ [1, weight[0]], 1)


@pytest.mark.slow
def test_both_engines_run_a_power_of_a_level_set():
    process = rbexp.BrownianMotion(Power(rbexp.LevelSet(lambda x: x @ x**3 - 1, [1, 0]), 2))
    native, xla = (
        rbexp.simulate(process, t_final=0.5, n_div=5, n_path=20, engine=engine)["x_final"]
        for engine in ("native", "xla")
    )
    np.testing.assert_allclose(native, xla, atol=1e-5)


def test_a_power_checks_the_points_of_its_group_log():
    pair = rbexp.Power(rbexp.SO(2), 2)
    with pytest.raises(ValueError, match="copy 1 of y is off the manifold"):
        pair.group_log(pair.origin, [np.eye(2), 2 * np.eye(2)])
