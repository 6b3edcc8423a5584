"""Expressions that know their manifold and their start, and functions of matrices."""

import jax
import numpy as np
import pytest
from scipy import linalg

import rbexp
from rbexp.config.expressions import Expression
from rbexp.config.formulas import canonical, trial
from rbexp.config.places import Place
from rbexp.geometry.compilation import run_once
from rbexp.study.build import simulation

X = np.array([[1.3, -0.2, 0.5], [0.1, 0.7, -0.4], [-0.6, 0.2, 0.9]])
S2, SE2 = rbexp.Sphere(2, radius=2), rbexp.SE(2)
TWIST = np.array([[0, -3, 1], [3, 0, 2], [0, 0, 0]])
MIXED, CHAIN = rbexp.Product(S2, rbexp.Euclidean(3)), rbexp.Power(S2, 3)
AXES = 2 * np.eye(3)


def value(text, x, manifold=None, x0=None):
    """The value in NumPy, which the trial and JAX must give too."""
    text, place = canonical(text, ("x",)), manifold and Place(manifold, x0)
    found, function = trial(text, {"x": x}, place), Expression(text, place=place)
    with jax.enable_x64(True):
        assert run_once(function)(x) == pytest.approx(found, abs=1e-14)
    assert function(x) == pytest.approx(found, abs=1e-14)
    return found


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("expm(x) + expm([[0, 1, 0], [0, 0, 0], [0, 0, 0]])[0, 1]", linalg.expm(X) + 1),
        ("logm(x)", linalg.logm(X)),
        ("sqrtm(1e-40 * x) * 1e20", linalg.sqrtm(X)),
        ("eigvalsh(x + x.T)", np.linalg.eigvalsh(X + X.T)),
        ("svdvals(x[:2])", linalg.svdvals(X[:2])),
        ("svdvals(x @ diag([1e-30, 1, 1e-15]))[2] * 1e30", 1 / np.linalg.norm(linalg.inv(X)[0])),
    ],
)
def test_functions_of_matrices(text, expected):
    assert value(text, X) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("text", ["logm(-x)", "sqrtm(-x)", "logm(0 * x)"])
def test_no_real_value_is_nan(text):
    assert np.isnan(trial(text, {"x": X})).all()


@pytest.mark.parametrize("text", ["sum(eigvalsh(x @ x.T))", "sum(svdvals(x)**2)"])
def test_spectra_have_derivatives_even_at_ties(text):
    with jax.enable_x64(True):
        both = run_once(lambda x: jax.jvp(jax.grad(Expression(text)), (x,), (X.T,)))
        for x in (np.eye(3), X):
            assert np.array(both(x)) == pytest.approx(2 * np.array([x, X.T]))


@pytest.mark.parametrize(
    ("text", "manifold", "x", "expected"),
    [
        ("distance(x0, x) + x0[0]", S2, AXES[1], np.pi + 2),
        ("distance([1.4142, 1.4142, 0], x)", S2, AXES[1], np.pi / 2),
        ("group_log(x0, x)", SE2, linalg.expm(TWIST), TWIST),
        ("distance(x0, x)", MIXED, np.r_[AXES[1], 1, 2, 2], np.hypot(np.pi, 3)),
        ("distance(split(x)[0], [0, 0, 2])", MIXED, np.r_[AXES[1], 1, 2, 2], np.pi),
        ("distance(split(x)[-1], split(x0)[1])", MIXED, np.r_[AXES[1], 1, 2, 2], 3),
        ("distance(x[0], x[2]) + distance(x[1:], x[:-1])**2", CHAIN, AXES, np.pi + 2 * np.pi**2),
        (
            "trace(x @ x.T) + svdvals(x)[1, 0]",
            rbexp.Power(rbexp.GL(3), 2),
            np.array([X, AXES]),
            [(X * X).sum() + 2, 14],
        ),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_functions_of_points(text, manifold, x, expected):
    assert value(text, x, manifold) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "manifold", "cause"),
    [
        ("distance(x, [0, 0, 1])", S2, r"\[0, 0, 1\] is off the manifold Sphere"),
        ("distance(x, 2 * x)", S2, r"2 \* x is off the manifold"),
        ("group_log(x0, x)", S2, "needs a group"),
        ("split(x)[0]", CHAIN, r"its copies are x\[0\]"),
        ("split(x)[2]", MIXED, "has 2 factors"),
        ("split(x)", MIXED, r"as in split\(x\)\[0\]"),
        ("distance(split(x)[0], split(x)[1])", MIXED, "different manifolds"),
        ("distance(x[:3], x0[:3])", MIXED, r"A part is written split\(x\)\[0\]"),
        ("expm(x)", S2, r"needs a square matrix, not shape \(3,\)"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_refusals(text, manifold, cause):
    with pytest.raises(ValueError, match=cause):
        trial(canonical(text, ("x",)), {"x": manifold.origin}, Place(manifold))


def test_a_constraint_cannot_use_its_own_manifold(folder):
    folder.manifold(
        '{type: LevelSet, constraint: "x @ x0 - 1", origin: [1, 0], costs: {a: "x[0]"}}'
    )
    assert "x0 needs a finished manifold" in folder.error()


def test_each_cell_has_its_own_start_in_costs_densities_and_regions(folder):
    folder.add(
        """process: {type: Langevin, log_density: "-2 * distance(x0, x)**2"}
region: "1 - distance(x0, x)**2"
costs: {far: {final: "distance(x0, x)", exact: "x0[0] / 2"}, home: "x0"}
sweep: {x0: [[2, 0, 0], [0, 0, 2]]}"""
    )
    for entry, start in zip(
        folder.trial("n_path=50 t_final=60 n_div=3000").entries, AXES[::2], strict=True
    ):
        run = rbexp.simulate(**simulation(entry.cell, folder.root), engine="native")
        assert run.value.sel(cost="far").values == pytest.approx(1, abs=1e-6)
        assert run.estimate.sel(cost=["home[0]", "home[1]", "home[2]"]).values == pytest.approx(
            start
        )
        assert 2 * np.arccos(run.x_final.values @ start / 4) == pytest.approx(1, abs=1e-6)
