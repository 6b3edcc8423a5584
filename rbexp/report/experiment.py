"""Assemble an experiment's page from its sections, and write its tables and figures."""

import json
import shutil
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from rbexp.report import drawing, findings, text
from rbexp.report.drawing import Chart
from rbexp.report.html import SUMMARY_FORMAT, write_page
from rbexp.report.results import Results
from rbexp.report.sections import bridges, checks, exits, over_time, paths, points, result, setup
from rbexp.report.table import Table
from rbexp.study.model import Experiment
from rbexp.study.store import discard

ALWAYS = (bridges, exits, points)
"""These sections are asked for every experiment, and have no items where they do not apply."""


def write_report(experiment: Experiment, root: Path) -> None:
    """The last good page, with its tables and figures, stays until the new one is complete."""
    folder = root / "reports" / experiment.name
    partial = folder / ".page.partial"
    shutil.rmtree(partial, ignore_errors=True)
    try:
        with drawing.style():
            _write(Results(experiment, root), partial)
        for name in ("tables", "figures"):
            discard(folder / name)
            (partial / name).rename(folder / name)
        (partial / "index.html").replace(folder / "index.html")
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _write(results: Results, folder: Path) -> None:
    experiment, first = results.experiment, result.section(results)
    # Each name under `reports` is that of a module with a function `section`.
    extras = (import_module(f"rbexp.report.sections.{name}") for name in experiment.reports)
    sections = [over_time.section(results), first]
    sections += [module.section(results) for module in dict.fromkeys([*ALWAYS, *extras])]
    drawn = {item.name for item in first.items if isinstance(item, Chart)}
    sections += [checks.section(results, drawn), paths.section(results), setup.section(results)]
    items = [item for section in sections for item in section.items]
    charts = [item for item in items if isinstance(item, Chart)]
    tables = [item for item in items if isinstance(item, Table)]
    for name in ("tables", "figures"):
        (folder / name).mkdir(parents=True)
    for chart in charts:
        chart.panels.save(folder / "figures" / f"{chart.name}.svg")
    for table in tables:
        (folder / "tables" / f"{table.name}.md").write_text(table.markdown(), encoding="utf-8")
        (folder / "tables" / f"{table.name}.tex").write_text(table.latex(), encoding="utf-8")
    summary: dict[str, Any] = {
        "format": SUMMARY_FORMAT,
        "title": text.typeset(experiment.title or experiment.name),
        "description": text.typeset(experiment.description),
        **findings.summary(results),
        "tables": [{"name": table.name, "title": table.title} for table in tables],
        "plots": [_described(chart) for chart in charts],
        "provenance": list(setup.provenance(results).items()),
    }
    config = json.loads(results.attrs["config"])
    write_page(
        folder / "index.html",
        "experiment.html",
        name=experiment.name,
        summary=summary,
        sections=[section for section in sections if section.items],
        config=yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )


def _described(chart: Chart) -> dict[str, Any]:
    keys = ("name", "title", "caption", "featured")
    return {key: getattr(chart, key) for key in keys} | {"inches": chart.panels.width}
