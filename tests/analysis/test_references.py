"""Which reference a cell gets, and that it gets none where none is known."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import rbexp
from rbexp.analysis.exact.references import References
from rbexp.config.expressions import Expression
from rbexp.config.places import Place
from rbexp.study import build
from rbexp.study.plan import load_study

ROOT = Path(__file__).parents[2]


def problem(process, final=None, running=None, x0=None):
    if isinstance(process, rbexp.Manifold):
        process = rbexp.BrownianMotion(process)
    final = Expression(final) if isinstance(final, str) else final
    running = Expression(running, ("x", "t")) if isinstance(running, str) else running
    return References(process, x0, {"cost": rbexp.Cost(final=final, running=running)})


def reference(process, t_final, stderr=0.01, **parts):
    return problem(process, **parts).reference("cost", t_final, stderr)


def assert_matches(found, exact, kind, precision):
    assert found.kind == kind
    assert abs(found.value - exact) <= 4 * found.error + 1e-8 * abs(exact)
    assert found.error < precision


@pytest.fixture(scope="module")
def papers():
    study = load_study(ROOT, ["methods", "heat_kernel"], "integrators=[ito]")
    cells = {e.manifold: e.cell for each in study.experiments.values() for e in each.entries}
    built = {name: build.simulation(cell, ROOT) for name, cell in cells.items()}
    return {name: References(b["process"], b["x0"], b["costs"]) for name, b in built.items()}


@pytest.mark.parametrize(
    ("manifold", "cost", "t_final", "expected"),
    [
        ("so3", "final", 2.0, 0.764782),
        ("se3", "final", 3.0, 0.732015),
        ("s9", "final", 3.0, 1.931969),
        ("s9", "running", 3.0, 2.334665),
        ("st5_3", "final", 0.5, 0.446433),
        ("st5_3", "running", 0.5, 0.514458),
        ("gr5_3", "running", 2.0, 1.816010),
        ("s2", "final", 2.0, 0.299414),
        ("s3", "final", 2.0, 1.023917),
    ],
)
def test_the_papers_settings_give_the_known_values(papers, manifold, cost, t_final, expected):
    found = papers[manifold].reference(cost, t_final, 0.01)
    assert abs(found.value - expected) <= 5e-7 + found.error < 2e-5


def test_spd_has_its_running_part_only(papers):
    assert papers["spd3"].reference("running", 10.0, 0.01) is None
    part = papers["spd3"].running_part("running", 10.0)
    assert_matches(part, 9 * np.exp(10) + 1, "moments", 1e-6)


@pytest.mark.parametrize("manifold", ["aff3", "gl2", "sl3"])
def test_a_kink_far_from_the_start_is_no_polynomial(papers, manifold):
    assert papers[manifold].running_part("running", 0.01) is None
    assert papers[manifold].reference("final", 0.01, 0.01) is None


def test_start_radius_and_diffusion_count():
    x0 = np.array([1.0, 2.0, 2.0])
    process = rbexp.BrownianMotion(rbexp.Sphere(2, radius=3.0), diffusion=1.5)
    decay = np.exp(-2 * 1.5 / 9 * 0.8)
    assert_matches(reference(process, 0.8, final="x[1]", x0=x0), 2 * decay, "moments", 1e-12)
    disguised = reference(process, 0.8, final="log(exp(x[1]))", x0=x0)
    assert_matches(disguised, 2 * decay, "heat kernel", 0.02)
    from_south = reference(process, 0.8, final="log(exp(x[0]))", x0=np.array([-3.0, 0, 0]))
    assert_matches(from_south, -3 * decay, "heat kernel", 1e-9)


@pytest.mark.parametrize(
    ("manifold", "entry"),
    [
        (rbexp.SO(3, metric=[1.0, 2.0, 4.0]), "x[1, 1]"),
        (rbexp.SE(3, metric=np.eye(6) + 0.4), "x[0, 1]"),
        (rbexp.SO(4, metric=[3.0] * 6), "x[2, 2]"),
        (rbexp.Stiefel(4, 2, alpha=(2.0, 1.0)), "x[1, 1]"),
        (rbexp.Stiefel(3, 3, alpha=(1.0, 0.8)), "x[0, 0]"),
        (rbexp.SPD(3), "x[1, 1]"),
        (rbexp.Hyperbolic(4), "x[3]"),
    ],
    ids=str,
)
def test_the_law_of_an_entry_has_the_exact_moments(manifold, entry):
    plain = reference(manifold, 0.6, final=f"{entry}**2", running=f"t * {entry}**2")
    hidden = reference(manifold, 0.6, final=f"sqrt({entry}**4)", running=f"t * sqrt({entry}**4)")
    assert plain.kind == "moments" != hidden.kind
    assert hidden.value == pytest.approx(plain.value, rel=1e-6)


def test_running_costs_may_depend_on_time_in_any_way():
    exact = integrate.quad(lambda t: np.exp(-3 * t) * np.cos(t), 0, 2)[0]
    found = reference(rbexp.Sphere(2), 2.0, running="exp(-2 * t) * cos(t) * x[0]")
    assert_matches(found, exact, "moments", 1e-10)


def ball_of_rotations(angle, t):
    """The chance of a turn below that angle, from the characters of SO(3)."""
    n = np.arange(1, 50)
    terms = np.sin(n * angle) / n - np.sin((n + 1) * angle) / (n + 1)
    return (angle - np.sin(angle) + (2 * n + 1) * np.exp(-n * (n + 1) * t / 4) @ terms) / np.pi


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("manifold", "part", "cost", "exact"),
    [
        (rbexp.SO(3), "final", "trace(x) > 1 + 2 * cos({})", lambda a: ball_of_rotations(a, 1)),
        (rbexp.Euclidean(1), "final", "x[0] + (x[0] > {})", stats.norm.sf),
        (
            rbexp.Euclidean(1),
            "running",
            "x[0] > {}",
            lambda a: (1 + a * a) * stats.norm.sf(a) - a * stats.norm.pdf(a),
        ),
        (
            rbexp.Euclidean(1),
            "running",
            "abs(x[0]) * (t > {})",
            lambda a: np.sqrt(2 / np.pi) * (1 - a**1.5) / 1.5,
        ),
    ],
)
def test_the_error_of_a_reference_covers_a_jump_wherever_it_lies(manifold, part, cost, exact):
    levels = np.linspace(0.15, 0.95, 30)
    found = {a: reference(manifold, 1.0, **{part: cost.format(a)}) for a in levels}
    errors = np.array([(abs(f.value - exact(a)), f.error) for a, f in found.items() if f])
    assert len(errors) > 3
    assert (errors[:, 0] < 1.5 * errors[:, 1]).all()
    assert errors[:, 1].mean() < 10 * errors[:, 0].mean()


def test_the_error_of_a_limit_on_a_surface_covers_a_jump():
    """By Archimedes, the height on a sphere is uniform."""
    surface, levels = rbexp.LevelSet(lambda x: jnp.sqrt(x @ x) - 1, [1, 0, 0]), np.r_[-0.8:0.8:60j]
    costs = {"above": rbexp.Cost(final=lambda x: 1.0 * (x[2] > levels))}
    known = References(rbexp.BrownianMotion(surface), None, costs, shapes={"above": levels.shape})
    limits = {a: known.limit(f"above[{k}]", 100.0) for k, a in enumerate(levels)}
    scaled = [abs(f.value - (1 - a) / 2) / f.error for a, f in limits.items() if f]
    assert len(scaled) > 30 and max(scaled) < 2


def test_hyperbolic_distance_from_any_start():
    x0, distance = np.array([1.0, -2.0, 0.5]), "arccosh(1 + sum((x - [1, -2, 0.5])**2) / x[2])"
    found = reference(rbexp.Hyperbolic(3), 50.0, final=f"{distance}**2", x0=x0)
    assert_matches(found, 50 * stats.ncx2(3, 50).mean(), "heat kernel", 1e-6)


class Stretched(rbexp.Sphere):
    def metric(self, x, v):
        return 2 * v


def round_constraint(x):
    return 2 * jnp.sum(x**2) - 8


@pytest.mark.parametrize(
    ("process", "final"),
    [
        (rbexp.Stiefel(5, 3, alpha=(1.0, 0.8)), "abs(x[0, 0])"),
        (rbexp.Stiefel(5, 3), "abs(x[0, 0] + x[0, 1])"),
        (rbexp.SO(4, metric=[1, 2, 3, 4, 5, 6]), "abs(x[0, 0])"),
        (rbexp.SE(3), "abs(x[0, 3])"),
        (rbexp.SO(3, metric=[1e4, 1e4, 2e4]), "trace(x) > 2.9999"),
        (
            rbexp.SO(3, metric=[1e4, 1e4, 2e4]),
            "(trace(x) > 2.9999) + 1e-3 * abs(x[0, 1] + x[1, 0])",
        ),
        (rbexp.Grassmann(5, 3), "x[0, 0]**2"),
        (rbexp.SPD(2), "max(x[0, 1], 0)"),
        (rbexp.SPD(2), "exp(x[0, 0])"),
        (rbexp.Sphere(2), "1 / arccos(x[0])**2"),
        (rbexp.Langevin(rbexp.Sphere(2), lambda x: x[1]), "x[0]"),
        (
            rbexp.StratonovichSDE(
                rbexp.Sphere(2), lambda x, t: 0 * x, lambda x, t, w: jnp.cross(x, w), 3
            ),
            "x[0]",
        ),
        (Stretched(2), "x[0]"),
        (rbexp.LevelSet(round_constraint, [2.0, 0, 0, 0], metric=lambda x, v: 2 * v), "x[0]"),
        (rbexp.LevelSet(lambda x: jnp.sum(x**2) + 1e-3 * x[1] ** 4 - 1, [1.0, 0, 0, 0]), "x[0]"),
    ],
)
def test_no_reference_where_none_is_known(process, final):
    assert reference(process, 0.5, final=final) is None


@pytest.mark.parametrize(
    "manifold", [rbexp.LevelSet(round_constraint, [2.0, 0, 0]), rbexp.Hypersurface([0.25] * 3, 2)]
)
def test_a_sphere_is_known_by_its_equation(manifold):
    assert_matches(reference(manifold, 1.0, final="x[0]"), 2 * np.exp(-1 / 4), "moments", 1e-12)


def test_a_limit_is_a_reference_only_once_the_gap_is_negligible():
    stiefel = problem(rbexp.Stiefel(5, 3, alpha=(1.0, 1.0)), final="sum(abs(x))")
    assert stiefel.reference("cost", 1.0, 0.01) is None
    assert stiefel.limit("cost", 1.0).value == stiefel.limit("cost", 40.0).value
    assert_matches(stiefel.reference("cost", 40.0, 0.01), 15 * 3 / 8, "long-run limit", 0.003)


@pytest.mark.parametrize(
    ("manifold", "final"),
    [
        (rbexp.SO(3, metric=[5.0, 8.0, 6.0]), "x[0, 0] + x[1, 1]**2"),
        (rbexp.SO(3, metric=[5.0, 8.0, 6.0]), "x[0, 0]**2"),
        (rbexp.Stiefel(4, 3, alpha=(3.0, 4.0)), "det(x[:3])"),
        (rbexp.Grassmann(4, 2), "(x @ x.T)[0, 0]"),
        (rbexp.Sphere(3, radius=2.0), "x[0]"),
    ],
    ids=str,
)
def test_the_stated_gap_covers_the_true_one(manifold, final):
    case = problem(manifold, final=final)
    settled = case.reference("cost", 2000.0, 0.0).value
    for t_final in (0.5, 3.0, 10.0, 40.0):
        gap = abs(case.reference("cost", t_final, 0.0).value - settled)
        assert gap <= case.limit("cost", t_final).gap + 1e-11
    assert abs(case.limit("cost", 40.0).value - settled) < 4 * case.limit("cost", 40.0).error


def test_langevin_has_its_stationary_mean_unless_a_barrier_may_hold_it():
    one_peak = rbexp.Langevin(rbexp.Sphere(4), lambda x: 1.8 * x[1] + 2.4 * x[2])
    exact = special.iv(2.5, 3) / special.iv(1.5, 3)
    assert_matches(
        reference(one_peak, 10.0, final="0.6 * x[1] + 0.8 * x[2]"), exact, "long-run limit", 0.002
    )
    barrier = rbexp.Langevin(rbexp.Sphere(2), lambda x: 12 * x[0] ** 2 + 0.1 * x[1])
    two_peaks = problem(barrier, final="x[0]")
    assert two_peaks.reference("cost", 100.0, 0.01) is None
    assert two_peaks.limit("cost", 100.0).gap > 1


def test_a_surface_has_the_law_of_its_riemannian_volume():
    """The metric exp(z) I on the unit sphere makes it von Mises-Fisher."""
    sphere = rbexp.LevelSet(lambda x: x @ x - 1, [1.0, 0, 0], lambda x, v: jnp.exp(x[2]) * v)
    case = problem(sphere, final="x[2]")
    assert case.reference("cost", 1.0, 0.01) is None
    found = case.reference("cost", 30.0, 0.01)
    assert found.value == pytest.approx(1 / np.tanh(1) - 1, abs=1e-4)


def test_a_barrier_on_a_surface_keeps_the_limit_from_being_a_reference():
    ellipsoid = rbexp.Hypersurface([1.0, 1.5, 2.0], 2)
    case = problem(rbexp.Langevin(ellipsoid, lambda x: 12 * x[0] ** 2), final="x[0]")
    assert case.limit("cost", 100.0).value == pytest.approx(0, abs=1e-3)
    assert case.reference("cost", 100.0, 0.01) is None


def test_the_global_precision_is_left_alone():
    before = jax.config.jax_enable_x64
    reference(rbexp.Sphere(2), 1.0, final="abs(x[0])")
    assert jax.config.jax_enable_x64 == before


def test_the_examples_in_the_docs_run():
    text = (ROOT / "docs/verdicts.md").read_text(encoding="utf-8")
    names = {}
    exec(text.split("```python")[-1].split("```")[0], names)
    assert abs(names["mean"] - special.iv(2.5, 3) / special.iv(1.5, 3)) < 4 * names["error"]


def test_a_product_has_the_references_of_its_factors():
    ball = rbexp.Sphere(2, radius=2)
    product = rbexp.Product(rbexp.Euclidean(2), rbexp.Power(ball, 2))
    x0 = product.join([3, 0], [[2, 0, 0], [0, 0, 2]])
    # The factors are independent, and a coordinate of this sphere decays as exp(-t / 4).
    found = reference(product, 0.8, final="x[0]**2 * x[2] * x[7]", x0=x0)
    assert_matches(found, (9 + 0.8) * 4 * np.exp(-0.4), "moments", 1e-9)
    found = reference(product, 0.8, final="cos(x[0])", x0=x0)
    assert_matches(found, np.cos(3) * np.exp(-0.4), "normal law", 1e-9)
    alone = reference(ball, 0.8, final="exp(x[0])")
    assert_matches(reference(product, 0.8, final="exp(x[7])", x0=x0), alone.value, alone.kind, 1e-9)
    assert reference(product, 0.8, final="exp(x[2] + x[7])", x0=x0) is None


@pytest.mark.parametrize(
    ("manifold", "x0", "cost", "exact"),
    [
        (rbexp.Sphere(2, 2), [0, 1.2, 1.6], "cos(distance(x0, x) / 2)", np.exp(-1 / 4)),
        (rbexp.Hyperbolic(2), [1, 3], "cosh(distance(x0, x))", np.exp(1)),
        (rbexp.Hyperbolic(3), None, "cosh(distance(x0, x))", np.exp(1.5)),
        (
            rbexp.SO(3, [2] * 3),
            np.eye(3)[[1, 2, 0]],
            "1 + 2 * cos(distance(x, x0) / 2)",
            3 * np.exp(-1 / 4),
        ),
    ],
)
def test_functions_of_the_distance_from_the_start(manifold, x0, cost, exact):
    """Each cost is an eigenfunction of the Laplacian."""
    found = reference(manifold, 1.0, final=Expression(cost, place=Place(manifold, x0)), x0=x0)
    assert_matches(found, exact, "heat kernel", 1e-9)


def test_a_distance_by_shooting_has_no_reference():
    m = rbexp.Hypersurface([1, 2, 3], 2)
    assert problem(m, Expression("distance(x0, x)", place=Place(m))).limit("cost", 50.0) is None


def test_functions_of_matrices_are_no_polynomials():
    for name in ("expm", "logm", "sqrtm", "eigvalsh", "svdvals"):
        assert reference(rbexp.SPD(2), 1.0, final=f"sum({name}(x))") is None
    found = reference(rbexp.SPD(2), 1.0, final="trace(x @ sqrtm([[4, 0], [0, 9]]))")
    assert_matches(found, 5 * np.exp(3 / 4), "moments", 1e-9)
