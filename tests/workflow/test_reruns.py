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
    shutil.copytree(Path(rbexp.__file__).parent, package, ignore=shutil.ignore_patterns("*.pyc"))
    study.prelude = (
        "from pathlib import Path\nfrom rbexp.study import sources\n"
        "from rbexp.workflow import stamps"
        f"\nsources._LIBRARY = stamps.PACKAGE = Path({str(package)!r})"
    )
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
    pages = {"experiment_report", "front_page"}
    reports = {"all", "stamp", "total", *pages, *(f"{rule}_files" for rule in pages)}
    statistics = reports | {"aggregate", "aggregate_files"}
    everything, code = statistics | {"cell"}, "\nEDITED = True"
    spheres = {"sphere2-ito", "sphere2-stratonovich"}
    for files, addition, rules, cells in [
        ([package / "sde/integrators/stratonovich.py"], code, everything, {"sphere2-stratonovich"}),
        ([package / "engine/precision.py"], code, everything, {*spheres, "so3-ito"}),
        ([study.root / "mine.py"], code, everything, spheres),
        ([study.root / "conf/metric/mine.csv"], "1", everything, {"so3-ito"}),
        ([package / "analysis/aggregate.py"], code, statistics, set()),
        ([study.root / "data/paper/settings.json"], " ", statistics, set()),
        ([template], " ", reports, set()),
        ([study.root / "mine.py", *package.rglob("*.py")], "\n\n# A comment.", set(), set()),
    ]:
        originals = {file: file.read_bytes() for file in files}
        for file, original in originals.items():
            file.write_bytes(original.rstrip() + addition.encode() + b"\n")
            file.with_name(".DS_Store").write_bytes(b"\xff")
            file.with_name(f"._{file.name}").write_bytes(b"\xff")
        output = study.snakemake("--dry-run")
        for file, original in originals.items():
            file.write_bytes(original)
        assert set(study.job_counts(output)) == rules, file
        assert set(re.findall(r"output: data/cells/(\w+-\w+)", output)) == cells, file
