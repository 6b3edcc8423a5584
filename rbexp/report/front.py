"""reports/index.html: what was reproduced, what was not and why, and the way to every page."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rbexp.report.html import read_summary, write_page


def front_page(root: Path, names: Sequence[str]) -> None:
    """Write `reports/index.html` for the named experiments, then any others already reported."""
    reports = Path(root) / "reports"
    reported = sorted(page.parent.name for page in reports.glob("*/index.html"))
    for name in names:
        if name not in reported:
            raise ValueError(f"The experiment {name} has no report yet in {reports / name}.")
    summaries = {name: read_summary(reports / name / "index.html") for name in [*names, *reported]}
    experiments = {name: summary for name, summary in summaries.items() if summary}
    totals: dict[str, Counter[str]] = {"paper": Counter(), "reference": Counter()}
    for summary in experiments.values():
        for kind, total in totals.items():
            total.update({part["word"]: part["count"] for part in summary[kind]})
    write_page(
        reports / "index.html",
        "front.html",
        experiments=experiments,
        others=[name for name in summaries if name not in experiments],
        **totals,
    )
