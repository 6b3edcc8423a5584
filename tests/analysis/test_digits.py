"""`agrees` is never said where rounding decides, nor withheld from a sound comparison."""

import numpy as np
import pytest

SHORT = """
manifolds: {s: {type: Sphere, dim: 2, radius: 3, process: {diffusion: 0.4}}}
costs:
  angle: "arccos(x[0] / 3)**2"
  drop: "3 - x[0]"
  underflow: "exp(-1e4 - abs(x[1]))"
  sideways: "x[1]**2"
  residual: "sum(x**2) - 9"
  radius: "sum(x**2)"
  left: "x[0] < 3"
integrators: [ito, geodesic]
t_final: [1e-16, 1e-8, 0.1]
n_div: 50
n_path: 500
sweep: {dtype: [float64, float32]}
"""


@pytest.fixture(scope="module")
def short(shared_study):
    table = shared_study.run(shared_study.load("short", SHORT))
    return table.set_index(["cost", "dtype", "t_final"]).sort_index()


@pytest.mark.parametrize(("cost", "slope"), [("angle", 4 * 0.4 / 9), ("drop", 2 * 0.4 / 3)])
def test_a_cost_below_the_rounding_of_the_point_has_lost_its_digits(short, cost, slope):
    lost = {("float64", 1e-16), ("float32", 1e-16), ("float32", 1e-8)}
    for (dtype, t_final), rows in short.loc[cost].groupby(level=[0, 1]):
        expected = "lost digits" if (dtype, t_final) in lost else "agrees"
        assert set(rows.verdict) == set(rows.peer_verdict) == {expected}, (dtype, t_final)
        # A reference that has lost its own digits says so by its error, or is withheld.
        gaps = (rows.reference - slope * t_final).abs()
        assert not (gaps > rows.reference_error + 0.01 * slope * t_final).any()


@pytest.mark.parametrize("cost", ["sideways", "residual", "radius"])
def test_small_and_constant_costs_keep_their_digits(short, cost):
    assert set(short.loc[cost].verdict) == {"agrees"}


def test_zero_against_zero_is_no_agreement(short):
    rows = short.loc["underflow"]
    assert (rows.estimate == 0).all()
    assert "agrees" not in {*rows.verdict, *rows.peer_verdict}


def test_a_jump_at_the_start_is_no_loss_of_digits(short):
    assert set(short.loc["left", "float64", 0.1].verdict) == {"agrees"}


@pytest.mark.parametrize(("error", "verdict"), [(0.0, "agrees"), (0.3, "lost digits")])
def test_a_large_offset_hides_no_gap(study, error, verdict):
    overrides = "manifolds=[s4] +costs.far='1e10 + x[0]' integrators=[ito] keep_final=false"
    experiment = study.load("offset", "manifolds: s4\nt_final: 1\nn_div: 10", overrides)
    noise = np.random.default_rng(0).normal(np.exp(-2) + error, 0.4, 1000)
    table = study.invent(experiment, lambda *_: 1e10 + noise).set_index("cost")
    assert table.verdict["far"] == verdict
