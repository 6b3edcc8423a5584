"""What was simulated, and with what: enough to run it again."""

import json
from typing import Any

from rbexp.analysis.columns import SEED
from rbexp.config.settings import Component, CostFormulas
from rbexp.report import numbers, text
from rbexp.report.results import Results
from rbexp.report.section import Section
from rbexp.report.table import Table

MAX_WRITTEN = 60
MAX_CASES = 40
MAX_SEEDS = 200


def section(results: Results) -> Section:
    cases = results.rows.drop_duplicates("case")
    lines = []
    for row in cases.head(MAX_CASES).itertuples():
        settings = row.entry.cell.settings
        parts = {"manifold": _call(settings.manifold), "process": _call(settings.process)}
        parts |= {} if settings.x0 is None else {"start": _value(settings.x0)}
        parts |= {} if settings.x_end is None else {"end": _value(settings.x_end)}
        parts |= {f"cost {name}": _cost(formulas) for name, formulas in settings.costs.items()}
        parts |= {f"exact {name}": _value(exact) for name, exact in row.entry.exact.items()}
        parts |= {} if settings.region is None else {"region": f"{_value(settings.region)} > 0"}
        lines += [[row.case, *part] for part in parts.items()]
    caption = "A cost is final at the last point plus the integral of running, or a time average."
    caption += _first(MAX_CASES, len(cases), "the configuration below has all")
    columns = ["Manifold", "Part", "Definition"]
    problems = Table("problems", "Manifolds, processes and costs", caption, columns, lines, 3)
    problems.folded = len(lines) > 12

    keys = ["case", "t_final", "n_div", *([SEED] if SEED in results.cells else [])]
    seeds = results.replicates[[*keys, "seed"]].drop_duplicates()
    caption = "The seed of each cell, derived from the study's. Integrators share it."
    caption += _first(MAX_SEEDS, len(seeds), "cells.csv has all")
    lines = seeds.head(MAX_SEEDS).map(numbers.setting).to_numpy().tolist()
    columns = ["Manifold", *map(results.name, keys[1:]), "Cell's seed" if SEED in keys else "Seed"]
    seed_table = Table("seeds", "Seeds", caption, columns, lines, len(keys), folded=True)
    return Section("setup", "What was simulated", [problems, seed_table])


def provenance(results: Results) -> dict[str, str]:
    attrs, cells = results.attrs, results.cells
    names = {"rbexp": "rbexp", "jax": "JAX", "numpy": "NumPy", "python": "Python"}
    seeds = cells[SEED] if SEED in cells else [json.loads(attrs["config"]).get("seed", "")]
    return {
        "Commit": attrs["commit"] or "not run from a git checkout",
        "Versions": ", ".join(f"{name} {attrs[f'{key}_version']}" for key, name in names.items()),
        "Platform": attrs["platform"],
        "Aggregated": attrs["created"],
        "Seed": text.listed(map(numbers.setting, seeds)),
        "Paths per cell": text.listed(f"{n_path:,}" for n_path in cells["n_path"]),
        "Precision": text.listed(entry.cell.settings.dtype for entry in cells["entry"]),
        "Largest constraint error": numbers.brief(cells["constraint_error"].max(), 1),
    }


def _first(shown: int, count: int, rest: str) -> str:
    return f" These are the first {shown:,} of {count:,}; {rest}." if count > shown else ""


def _call(component: Component) -> str:
    arguments = (f"{k}={_value(v)}" for k, v in component.arguments.items() if v is not None)
    return f"{component.type}({', '.join(arguments)})"


def _value(value: Any) -> str:
    if isinstance(value, dict) and value.keys() & {"_target_", "type"}:  # a function or a factor
        return _call(Component.from_json({"type": value.get("_target_"), **value}))
    if isinstance(value, dict):
        return json.dumps(value)
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, list) and len(str(value)) > MAX_WRITTEN:
        return "see the configuration"
    return numbers.setting(value) if isinstance(value, float) else str(value)


def _cost(parts: CostFormulas) -> str:
    return ";  ".join(f"{name} = {_value(part)}" for name, part in parts.arguments().items())
