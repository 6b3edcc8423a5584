"""What was simulated, and with what: enough to run it again."""

import json
from typing import Any

from rbexp.report import numbers, text
from rbexp.report.results import Results, grouped
from rbexp.report.section import Section
from rbexp.report.table import Table

MAX_WRITTEN = 60


def section(results: Results) -> Section:
    lines = []
    for label, rows in grouped(results.rows, "label").items():
        settings = rows[0].entry.cell.settings
        lines.append([label, "manifold", _call(settings["manifold"])])
        lines.append([label, "process", _call(settings["process"])])
        if settings["x0"] is not None:
            lines.append([label, "start", _value(settings["x0"])])
        lines += [
            [label, f"cost {name}", _cost(parts)] for name, parts in settings["costs"].items()
        ]
    caption = "A cost is f at the final time, plus the integral of g along the path."
    columns = ["Manifold", "Part", "Definition"]
    problems = Table("problems", "Manifolds, processes and costs", caption, columns, lines, 3)
    problems.folded = len(lines) > 12

    seeds = [
        [label, numbers.setting(t_final), str(n_div), str(seed)]
        for label, t_final, n_div, seed in grouped(
            results.rows, "label", "t_final", "n_div", "seed"
        )
    ]
    caption = "The seed of each cell, derived from the study's. Integrators share it."
    columns = ["Manifold", "T", "n_div", "Seed"]
    return Section(
        "setup",
        "What was simulated",
        [problems, Table("seeds", "Seeds", caption, columns, seeds, 3, folded=True)],
    )


def provenance(results: Results) -> dict[str, str]:
    attrs, cells = results.attrs, results.cells
    names = {"rbexp": "rbexp", "jax": "JAX", "numpy": "NumPy", "python": "Python"}
    worst = max(
        (c.constraint_error for c in cells if c.constraint_error >= 0), default=float("nan")
    )
    return {
        "Commit": attrs["commit"] or "not run from a git checkout",
        "Versions": ", ".join(f"{name} {attrs[f'{key}_version']}" for key, name in names.items()),
        "Platform": attrs["platform"],
        "Aggregated": attrs["created"],
        "Seed": str(json.loads(attrs["config"]).get("seed", numbers.MISSING)),
        "Paths per cell": text.listed(f"{cell.n_path:,}" for cell in cells),
        "Precision": text.listed(cell.entry.cell.settings["dtype"] for cell in cells),
        "Largest constraint error": numbers.brief(worst, 1),
    }


def _call(settings: dict[str, Any]) -> str:
    arguments = (
        f"{key}={_value(value)}"
        for key, value in settings.items()
        if key not in ("type", "_target_") and value is not None
    )
    return f"{settings.get('type') or settings['_target_']}({', '.join(arguments)})"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return _call(value) if "_target_" in value else json.dumps(value)
    if isinstance(value, list) and len(str(value)) > MAX_WRITTEN:
        return "see the configuration"
    return numbers.setting(value) if isinstance(value, float) else str(value)


def _cost(parts: dict[str, Any]) -> str:
    named = {"f": parts["final"], "g": parts["running"]}
    return ";  ".join(f"{name} = {_value(part)}" for name, part in named.items() if part)
