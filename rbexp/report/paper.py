"""What the paper prints beyond the one `published` value that a row carries."""

import csv
import json
from functools import cached_property
from pathlib import Path
from typing import Any

from rbexp.report.results import Row

FLOAT32 = (
    "The authors ran this setting in float32, where a quarter of the paths stop being finite, and "
    "averaged the rest. The published value is too low."
)
LOG_NORMAL = (
    "This cost is also heavy-tailed (x[0, 0] is log-normal with log-variance t), so a sample's "
    "standard error understates its real error."
)


class Paper:
    """The files of `data/paper`. Ask only about rows that have a `published` value."""

    def __init__(self, root: Path) -> None:
        self.folder = root / "data/paper"
        self._names: dict[tuple[str, str], list[tuple[str, str]]] = {}

    def table2(self, row: Row) -> str | None:
        """The mean and the range, as Table 2 prints them."""
        keys = [(*name, row.t_final, row.n_div) for name in self._paper_names(row)]
        return next((self._table2[key] for key in keys if key in self._table2), None)

    def quoted(self, row: Row) -> str | None:
        """The range of simulated values that the text quotes."""
        for manifold, cost in self._paper_names(row):
            for quote in self._problems[manifold].get("quoted", []):
                if (quote["cost"], quote["t_final"], quote["n_div"]) == (
                    cost,
                    row.t_final,
                    row.n_div,
                ):
                    return "{:.3f} to {:.3f}".format(*quote["range"])
        return None

    def _paper_names(self, row: Row) -> list[tuple[str, str]]:
        from rbexp.analysis.published import paper_names

        if (key := (row.manifold, row.cost)) not in self._names:
            self._names[key] = paper_names(row.entry.cell.settings, row.cost, self._problems)
        return self._names[key]

    @cached_property
    def _problems(self) -> dict[str, Any]:
        return json.loads((self.folder / "settings.json").read_text(encoding="utf-8"))

    @cached_property
    def _table2(self) -> dict[tuple[str, str, float, int], str]:
        with (self.folder / "table2.csv").open(encoding="utf-8-sig", newline="") as file:
            return {
                (line["manifold"], line["cost"], float(line["t_final"]), int(line["n_div"])): (
                    f"{float(line['mean']):.2f} ({line['range']})"
                )
                for line in csv.DictReader(file)
            }


def known_cause(row: Row) -> str:
    """Why the paper's value is wrong, where that is known and this run differs from it.

    A row has a published verdict only if its process, start and cost are the paper's.
    """
    settings = row.entry.cell.settings
    is_spd3 = settings["manifold"]["type"] == "SPD" and settings["manifold"]["n"] == 3
    # Heavy tails can leave the test undecided although the values are far apart.
    factor = {"differs": 1, "heavy tails": 2}.get(row.published_verdict)
    too_low = factor is not None and factor * row.published < row.estimate
    if not (is_spd3 and row.t_final == 10 and too_low):
        return ""
    return f"{FLOAT32} {LOG_NORMAL}" if settings["costs"][row.cost]["running"] else FLOAT32
