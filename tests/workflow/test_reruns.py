"""Nothing stale is shown, and nothing is computed twice."""

import re
import shutil
from pathlib import Path

import pandas as pd

import rbexp

TABLE = "reports/tiny/cells.csv"


def test_overrides_and_back_give_fresh_tables_from_the_same_cells(study):
    study.snakemake(TABLE)
    table = (study.root / TABLE).read_text()

    study.snakemake(TABLE, overrides="n_div=[8,16] +costs.height={final: 'x[0]'}")
    assert set(pd.read_csv(study.root / TABLE)["n_div"]) == {8, 16}
    stores = study.stores()
    assert len(stores) == 6

    # As in a copy of the study that left out the hidden folders.
    shutil.rmtree(study.root / ".snakemake")
    study.snakemake(TABLE, "cells")
    assert (study.root / TABLE).read_text() == table
    assert study.stores() == stores


def test_each_edit_reruns_what_depends_on_it_and_no_more(study, tmp_path):
    package = tmp_path / "source/rbexp"
    shutil.copytree(Path(rbexp.__file__).parent, package)
    study.env["PYTHONPATH"] = str(package.parent)
    study.write("mine.py", "def corner(x):\n    return x.ravel()[0]\n")
    study.write("conf/metric/mine.csv", "1,0,0\n0,2,0\n0,0,3\n")
    study.write(
        "conf/experiment/tiny.yaml",
        """
        manifolds:
          s2: {costs: {corner: {final: {_target_: mine.corner}}}, integrators: [ito, stratonovich]}
          so3: {metric: metric/mine.csv, costs: {corner: "x[0, 0]"}, integrators: ito}
        t_final: 1
        n_div: 4
        n_path: 20
        """,
    )
    study.snakemake()
    template = next(file for file in (package / "report").rglob("*.html*"))
    reports = {"all", "stamp", "experiment_report", "front_page", "total"}
    everything = reports | {"cell", "aggregate"}
    for file, addition, rules, cells in [
        (package / "sde/integrators/stratonovich.py", "#", everything, {"sphere2-stratonovich"}),
        (study.root / "mine.py", "#", everything, {"sphere2-ito", "sphere2-stratonovich"}),
        (study.root / "conf/metric/mine.csv", "1", everything, {"so3-ito"}),
        (package / "study/aggregate.py", "#", reports | {"aggregate"}, set()),
        (template, " ", reports, set()),
    ]:
        original = file.read_bytes()
        file.write_bytes(original.rstrip() + addition.encode() + b"\n")
        output = study.snakemake("--dry-run")
        file.write_bytes(original)
        assert set(study.job_counts(output)) == rules, file
        assert set(re.findall(r"output: data/cells/(\w+-\w+)", output)) == cells, file
