"""Whole runs of shipped and user-written experiments."""

import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr


@pytest.mark.filterwarnings("error")
def test_the_smoke_experiment_runs_once_and_can_be_reported(study):
    output = study.snakemake(experiment="smoke", cores=2, prefix=())
    jobs = study.job_counts(output)
    assert jobs["cell"] == len(study.stores()) > 1
    assert f"{jobs['total']} of {jobs['total']} jobs done" in output
    assert "jobid" not in output and "Warning" not in output

    table = pd.read_csv(study.root / "reports/smoke/cells.csv")
    assert len(table) == sum(run.sizes["cost"] for run in study.numbers().values())
    assert "smoke/index.html" in (study.root / "reports/index.html").read_text(encoding="utf-8")
    for store in [study.root / "data/smoke.zarr", *study.root.glob("data/cells/*/cell.zarr")]:
        assert xr.open_zarr(store).load().attrs["format_version"] == 1
    for name in study.stores():
        assert "0 lost paths" in (study.root / f"logs/cells/{name}.log").read_text()

    assert "Nothing to be done" in study.snakemake(experiment="smoke")

    study.snakemake("--report", "report.zip", experiment="smoke")
    with zipfile.ZipFile(study.root / "report.zip") as archive:
        packed = {Path(name).name for name in archive.namelist()}
        assert b"one row per cell and cost" in archive.read("report/report.html")
    shown = {file.name for file in study.root.glob("reports/smoke/*/[!.]*")}
    assert shown and shown | {"cells.csv"} <= packed
    assert ".snakemake_timestamp" not in packed


def test_a_torus_given_in_yaml_alone_tends_to_its_surface_measure(study):
    study.write(
        "conf/experiment/ring.yaml",
        """
        manifolds:
          ring:
            type: LevelSet
            constraint: "(norm(x[:2]) - 2)**2 + x[2]**2 - 1"
            origin: [3, 0, 0]
        costs:
          outward: "norm(x[:2]) - 2"
          height: "x[2]**2"
          side: "x[0]"
        integrators: geodesic
        t_final: 60
        step: 0.02
        n_path: 1500
        """,
    )
    study.snakemake("reports/ring/cells.csv", experiment="ring")
    table = pd.read_csv(study.root / "reports/ring/cells.csv", index_col="cost")
    # The area element is (2 + cos a) da db; angles drawn uniformly would give `outward` mean 0.
    exact = pd.Series({"outward": 0.25, "height": 0.5, "side": 0.0})
    assert (table["n_lost"] == 0).all()
    assert ((table["estimate"] - exact).abs() < 4 * table["stderr"]).all()
    assert 8 * table["stderr"]["outward"] < exact["outward"]


def test_a_study_of_the_first_release_runs_with_its_own_rules_and_can_take_the_new(study, twin):
    study.take_released_files()
    jobs = study.job_counts(
        study.snakemake(cores=2, overrides="+manifolds.so3.n_path=600", paths_per_job=500)
    )
    assert (jobs["cell"], jobs["merge"], jobs["front_page"]) == (4, 4, 1)
    assert "tiny/index.html" in (study.root / "reports/index.html").read_text(encoding="utf-8")
    table, stores = study.table(), study.stores()
    assert len(stores) == 8

    # As docs/upgrading.md says.
    shutil.copy(twin.root / "Snakefile", study.root)
    shutil.copytree(twin.root / "workflow", study.root / "workflow", dirs_exist_ok=True)
    study.snakemake("reports/tiny/cells.csv", "--forceall", overrides="+manifolds.so3.n_path=600")
    assert study.stores() == stores and study.table().equals(table)


def test_the_workflow_passes_snakemakes_lint(study):
    assert "Congratulations" in study.snakemake("--lint")


def test_the_workflow_is_formatted(study_folder):
    checkout = study_folder(Path(__file__).parents[2])
    checkout.run(["snakefmt", "--check", "Snakefile", "workflow"])


def test_a_config_mistake_gives_its_message_alone_and_starts_no_job(study):
    output = study.snakemake(overrides="n_paht=10", fails=True)
    assert "n_paht" in output and "n_path" in output
    assert "Traceback" not in output and "File " not in output
    assert len(output.splitlines()) <= 3
    assert not (study.root / "data/cells").exists()
