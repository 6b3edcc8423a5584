"""A cell in shards is the cell in one piece, whatever it measures."""

import shutil

import numpy as np
import pytest
import xarray as xr

from rbexp.study import zarr_layout
from rbexp.study.plan import load_study
from rbexp.study.run import merge_shards, run_cell, run_shard
from rbexp.study.store import cell_store, open_store, read_head, write_store
from rbexp.workflow import sizing

EXPERIMENT = """
manifolds: {ball: {type: Sphere, dim: 2}}
integrators: {ito: {type: ito}}
t_final: 1
n_div: 20
n_path: 50
costs: {m: x}
"""
KEPT = "times.count=4 keep_paths=true"


def cell_of(root, overrides):
    (root / "conf/experiment").mkdir(parents=True, exist_ok=True)
    (root / "conf/config.yaml").write_text("experiments: [one]")
    (root / "conf/experiment/one.yaml").write_text(EXPERIMENT)
    (cell,) = load_study(root, None, overrides).cells.values()
    return cell


@pytest.mark.filterwarnings("ignore:.*(had not left|effective samples)")
@pytest.mark.parametrize(
    "overrides", ["region='x[0]' sampling=sobol", "+costs.a={average:x,burn_in:0.3}"]
)
def test_shards_merge_to_the_same_numbers(tmp_path, overrides):
    cell, shards = cell_of(tmp_path, f"{KEPT} {overrides}"), [range(7), range(7, 50)]
    run_cell(cell, tmp_path)
    whole = open_store(cell_store(tmp_path, cell))
    shutil.rmtree(cell_store(tmp_path, cell))
    for paths in shards:
        run_shard(cell, tmp_path, paths)
    merge_shards(cell, tmp_path, shards)
    merged = open_store(cell_store(tmp_path, cell))
    assert {"x", "curve"} <= set(merged) == set(whole)
    xr.testing.assert_allclose(merged, whole, rtol=1e-12, atol=1e-15)


def test_times_leave_the_paths_as_they_were_and_the_plan_knows_their_size(tmp_path):
    cells = [cell_of(tmp_path, overrides) for overrides in ("", KEPT)]
    for cell in cells:
        run_cell(cell, tmp_path)
    plain, kept = (open_store(cell_store(tmp_path, cell)) for cell in cells)
    np.testing.assert_allclose(kept["x_final"], plain["x_final"], atol=1e-12)
    small, large = (size.megabytes for size in sizing.sizes(cells, tmp_path).values())
    assert 1e6 * (large - small) == pytest.approx(kept["x"].nbytes)


@pytest.mark.parametrize("count", [1, 30, 34, 1000])
def test_the_head_of_an_array(tmp_path, monkeypatch, count):
    monkeypatch.setattr(zarr_layout, "CHUNK_BYTES", 800)
    x = np.arange(300.0).reshape(100, 3)
    write_store(xr.Dataset({"x": (("path", "row"), x)}), tmp_path / "s.zarr")
    np.testing.assert_array_equal(read_head(tmp_path / "s.zarr", "x", count), x[:count])
