"""A study of bridges, from its YAML to its page."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rbexp import reference
from rbexp.analysis.bridges import pseudo_values
from rbexp.study.model import ConfigError
from rbexp.study.run import merge_shards, run_cell, run_shard
from rbexp.study.store import cell_store, discard, open_store

EXPERIMENT = """
manifolds:
  ball: {type: Sphere, dim: 2, x_end: [-0.28, 0.96, 0], costs: {spread: {running: "x[2]**2"}}}
  free: {type: Sphere, dim: 2, label: free, costs: {spread: {running: "x[2]**2"}}}
  spd: {type: SPD, n: 2, x_end: [[1, 0], [0, 1]], keep_paths: true}
  still: {type: Sphere, dim: 2, x_end: [0, 1, 0], costs: {zero: "x[0]", third: "x[1] / 3"}}
integrators: [weak2]
t_final: 1
n_div: 20
n_path: 2000
times: {count: 2}
"""


def test_a_bridge_has_weighted_numbers_and_no_reference_of_the_free_process(study):
    experiment = study.load("tied", EXPERIMENT)
    for entry in experiment.entries:
        run_cell(entry.cell, study.root)
    page = study.report(experiment)
    cell = experiment.entries[0].cell
    run = open_store(cell_store(study.root, cell))
    table, curves = (
        pd.read_csv(study.reports / "tied" / name).set_index(["manifold", "cost"]).sort_index()
        for name in ("cells.csv", "curves.csv")
    )

    density, spread = table.loc["ball", "log_density"], table.loc["ball", "spread"]
    exact = np.log(reference.sphere_heat_kernel(np.arccos(-0.28), 1.0, dim=2))
    assert density["reference"] == pytest.approx(exact)
    assert list(table.xs("log_density", level="cost")["z"].abs() < 4) == [True] * 3
    shown = (
        density["estimate"],
        density["stderr"],
        density["effective_paths"],
        *spread[["estimate", "stderr"]],
    )
    names = "log_density", "log_density_stderr", "effective_paths", "estimate", "stderr"
    np.testing.assert_allclose(shown, [run[name].item() for name in names])
    assert spread["estimate"] != pytest.approx(run["value"].mean().item(), rel=1e-4)
    np.testing.assert_allclose(curves.loc["ball", "spread"]["estimate"], run["curve"][0])
    assert list(table.loc["still", "verdict"][["zero", "third"]]) == ["no reference"] * 2
    for rows in (table, curves):
        assert rows.loc[[("ball", "spread")], "reference"].isna().all()
        assert rows.loc[[("free", "spread")], "reference"].notna().all()

    assert len(page.tables["bridges"]) == 3 and "Kept paths" not in page.text
    assert {"start", "end"} <= set(study.figure_text("tied", "bridges_on_sphere"))
    assert "x[0, 0]" in study.figure_text("tied", "bridge_paths")
    assert "exact" in study.figure_text("tied", "bridge_density")

    discard(cell_store(study.root, cell))
    shards = range(0, 700), range(700, 2000)
    for paths in shards:
        run_shard(cell, study.root, paths)
    merge_shards(cell, study.root, shards)
    xr.testing.assert_allclose(open_store(cell_store(study.root, cell)), run, rtol=1e-10)


def test_a_lost_path_weighs_nothing_in_the_density_and_is_left_out_of_the_costs():
    found = pseudo_values({"f": np.array([1, np.nan, 4])}, np.log([1, np.nan, 2]) - 1000)
    assert found["log_density"].mean() == pytest.approx(-1000)
    assert np.ptp(pseudo_values({"f": np.full(9, 0.1)}, np.arange(9.0))["f"]) == 0
    assert np.nanmean(found["f"]) == pytest.approx(3) and np.isnan(found["f"][1])


def test_the_end_point_names_the_cell_and_can_be_swept(study):
    text = "manifolds: [s2]\nintegrators: [ito]\nt_final: 1\nn_div: 4\n"
    swept = study.load("swept", text + "sweep: {x_end: [[3, 0, 0], [0, 3, 0], null]}").entries
    assert [entry.cell.settings.x_end for entry in swept] == [[3, 0, 0], [0, 3, 0], None]
    assert len({entry.cell.name for entry in swept}) == 3
    assert swept[2].cell == study.load("plain", text).entries[0].cell


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("x_end: [0, 1, 0]", "x_end: on s2: .*off the manifold"),
        ("x_end: [0, 3]", "x_end: on s2: must have shape"),
        ('region: "x[0]"', "region: a bridge cannot take"),
        ("sampling: sobol", "sampling: a bridge cannot take"),
        ("n_div: 1", "n_div of at least 2"),
        ("integrators: [geodesic_walk]", "geodesic_walk on s2: a bridge cannot steer"),
        ('costs: {m: {average: "x[0]"}}', "m: is an average over time"),
        ('costs: {log_density: "x[0]"}', "rename this cost"),
        (
            'process: {type: StratonovichSDE, drift: "0 * x", noise_dim: 1, '
            'noise: "dw[0] * [-x[1], x[0], 0]"}',
            "x_end: on s2: the noise is degenerate",
        ),
    ],
)
def test_what_a_bridge_cannot_do_is_refused_at_its_key(study, keys, message):
    usual = "manifolds: [s2]", "integrators: [ito]", "t_final: 1", "n_div: 4", "x_end: [0, 3, 0]"
    lines = {line.partition(":")[0]: line for line in (*usual, keys)}
    with pytest.raises(ConfigError, match=message):
        study.load("bad", "\n".join(lines.values()))
