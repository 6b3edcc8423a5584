"""Tables, figures and offline HTML pages from an experiment's store."""

from pathlib import Path

from rbexp.report.front import front_page
from rbexp.study.model import Experiment

__all__ = ["experiment_report", "front_page"]


def experiment_report(experiment: Experiment, root: Path) -> None:
    """Write `index.html`, `tables/` and `figures/` under `reports/<name>`."""
    # Imported here so that the front page does not wait for pandas and matplotlib.
    from rbexp.report.experiment import write_report

    write_report(experiment, Path(root))
