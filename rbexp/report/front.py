"""reports/index.html: the study's own results, then what it reproduced of the paper."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rbexp.report.html import read_summary, write_page

UNPUBLISHED = "hypersurface"
"""The one experiment of the paper that has no published values to be recognised by."""


def front_page(root: Path, names: Sequence[str]) -> None:
    """Write `reports/index.html` for the named experiments, then any others already reported."""
    reports = Path(root) / "reports"
    reported = sorted(page.parent.name for page in reports.glob("[!.]*/index.html"))
    for name in names:
        if name not in reported:
            raise ValueError(f"The experiment {name} has no report yet in {reports / name}.")
    summaries = {name: read_summary(reports / name / "index.html") for name in [*names, *reported]}
    experiments = {name: summary for name, summary in summaries.items() if summary}
    quoted = any(summary["paper"] for summary in experiments.values())
    papers = {
        name: summary
        for name, summary in experiments.items()
        if summary["paper"] or (quoted and name == UNPUBLISHED)
    }
    totals: dict[str, Counter[str]] = {"paper": Counter(), "reference": Counter()}
    for summary in papers.values():
        for kind, total in totals.items():
            total.update({part["word"]: part["count"] for part in summary[kind]})
    write_page(
        reports / "index.html",
        "front.html",
        own={name: summary for name, summary in experiments.items() if name not in papers},
        papers=papers,
        others=[name for name in summaries if name not in experiments],
        **totals,
    )
