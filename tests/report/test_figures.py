"""What the figures draw, on simulated cells."""

import re

import numpy as np
import pytest
from scipy import stats

from rbexp.reference.spaces import Hyperbolic
from rbexp.report import drawing
from rbexp.report.results import Results
from rbexp.report.sections import convergence, heat_kernel, paths
from rbexp.study.run import run_cell
from rbexp.study.store import cell_store, open_store

SPHERE = """
reports: [heat_kernel, convergence]
manifolds: {s2: {x0: [0, 0, 3], costs: {height: "x[2]"}}}
integrators: ito
t_final: 2
n_div: [4, 8, 16, 128]
noise_div: 128
n_path: 4000
"""
FRAME = """
manifolds: {se3: {costs: {corner: "x[0, 0]"}}}
integrators: ito
t_final: 1
n_div: 100
n_path: 8
"""


def test_densities_orders_and_paths_on_a_sphere(study):
    experiment = study.load("ball", SPHERE)
    for entry in experiment.entries:
        run_cell(entry.cell, study.root)
    page = study.report(experiment)
    results = Results(experiment, study.root)
    finest = list(results.rows.itertuples())[-1]
    assert page.tables["heat_kernel"][0][6] == f"{3 * np.exp(-2 * 0.4 * 2 / 9):.4f}"
    printed = [float(each) for each in re.findall(r"[\d.]+", page.tables["orders"][0][-1])]
    fitted = [finest.strong_order, finest.strong_order_low, finest.strong_order_high]
    assert printed == pytest.approx(fitted, abs=0.05)

    with drawing.style():
        density = heat_kernel.section(results).items[0].panels
        weak = convergence.section(results).items[0].panels
    (angle, exact), (x, y) = (density.legend[name].get_data() for name in ("exact", "ito"))
    width, n_path = x[1] - x[0], finest.n_path
    assert y.sum() * width == pytest.approx(1)
    expected = np.interp(x, angle, exact) * width * n_path
    misfit = ((y * width * n_path - expected) ** 2 / expected)[expected > 10]
    assert misfit.sum() < stats.chi2.isf(1e-4, len(misfit))
    steps, errors = weak.axes[0].lines[1].get_data()
    assert steps.tolist() == [0.5, 0.25, 0.125, 2 / 128]
    assert errors[0] == abs(results.rows["bias"].iat[0]) > 0

    times, points = paths.sample_paths(results, finest)
    stored = open_store(cell_store(study.root, finest.entry.cell))["x_final"].values
    assert (times[0], times[-1]) == (0, 2)
    np.testing.assert_allclose(points[:, -1], stored[: len(points)], atol=1e-12)
    assert "figure-sphere_paths" in page.ids


def test_a_frame_is_drawn_and_says_that_its_cell_lost_paths(study):
    page = study.invent(study.load("frame", FRAME), lambda *_: (0.9, 0.1), lost=lambda _: 2)
    assert {"SE(3) (lost paths)", "axis 3"} <= set(study.figure_text("frame", "moving_frame"))
    assert "This cell lost 2 of its 8 paths" in page.text


def test_hyperbolic_distances_from_any_start():
    start = np.array([1.0, 0.0, 2.0])
    # Straight up, and along the half circle of radius 2 through the start.
    points = np.array([[1, 0, 2 * np.exp(3)], [1, 2 * np.tanh(0.7), 2 / np.cosh(0.7)]])
    np.testing.assert_allclose(Hyperbolic(start).distances(points, start), [3, 0.7])
