"""Assemble an experiment's page from its sections, and write its tables and figures."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from rbexp.report import drawing, findings
from rbexp.report.drawing import Plot
from rbexp.report.html import SUMMARY_FORMAT, write_page
from rbexp.report.results import Results
from rbexp.report.section import Section
from rbexp.report.sections import (
    convergence,
    estimates,
    heat_kernel,
    methods,
    paths,
    setup,
    uniform,
)
from rbexp.report.table import Table
from rbexp.study.model import Experiment

EXTRA_SECTIONS: dict[str, Callable[[Results], Section]] = {
    "methods": methods.section,
    "heat_kernel": heat_kernel.section,
    "uniform": uniform.section,
    "convergence": convergence.section,
}


def write_report(experiment: Experiment, root: Path) -> None:
    results = Results(experiment, root)
    folder = root / "reports" / experiment.name
    builders = [EXTRA_SECTIONS[name] for name in dict.fromkeys(experiment.reports)]
    builders += [estimates.section, paths.section, setup.section]
    with drawing.style():
        sections = [section for build in builders if (section := build(results)).items]
        items = [item for section in sections for item in section.items]
        plots = [item for item in items if isinstance(item, Plot)]
        tables = [item for item in items if isinstance(item, Table)]
        _write_files(folder, plots, tables)
    summary: dict[str, Any] = {
        "format": SUMMARY_FORMAT,
        "title": experiment.title or experiment.name,
        "description": experiment.description,
        **findings.summary(results),
        "tables": [{"name": table.name, "title": table.title} for table in tables],
        "plots": [_described(plot) for plot in plots],
        "provenance": list(setup.provenance(results).items()),
    }
    config = json.loads(results.attrs["config"])
    write_page(
        folder / "index.html",
        "experiment.html",
        name=experiment.name,
        summary=summary,
        sections=sections,
        config=yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )


def _described(plot: Plot) -> dict[str, Any]:
    keys = ("name", "title", "caption", "featured")
    return {key: getattr(plot, key) for key in keys} | {"inches": plot.panels.width}


def _write_files(folder: Path, plots: list[Plot], tables: list[Table]) -> None:
    """Into emptied folders, so that nothing of an earlier grid is left."""
    (folder / "index.html").unlink(missing_ok=True)
    for part in (folder / "tables", folder / "figures"):
        if part.exists():
            shutil.rmtree(part)
        part.mkdir(parents=True)
    for plot in plots:
        plot.panels.save(folder / "figures" / f"{plot.name}.svg")
    for table in tables:
        (folder / "tables" / f"{table.name}.md").write_text(table.markdown(), encoding="utf-8")
        (folder / "tables" / f"{table.name}.tex").write_text(table.latex(), encoding="utf-8")
