"""Small cells in one job.

Snakemake's own groups would start a process and compile a kernel for every cell, and abandon the
rest of the group at the first failure.
"""

import logging
from pathlib import Path

from snakemake.exceptions import WorkflowError

from rbexp.study.model import Cell
from rbexp.study.run import run_cell
from rbexp.study.store import cell_store
from rbexp.workflow.logs import cause

logger = logging.getLogger(__name__)


def run_batch(cells: list[Cell], root: Path, cores: int) -> None:
    """Run every cell, whatever becomes of the others; then raise if any failed."""
    failures = []
    # A folder shows that its cell was tried before. If that crashed the process, it goes last now.
    for cell in sorted(cells, key=lambda cell: cell_store(root, cell).parent.exists()):
        try:
            cell_store(root, cell).parent.mkdir(parents=True, exist_ok=True)
            run_cell(cell, root, cores)
        except Exception as error:
            logger.exception("%s failed", cell.name)
            failures.append(f"{cell.name}: {cause(error)}")
    if failures:
        raise WorkflowError(
            "\n".join([f"{len(failures)} of {len(cells)} cells failed:", *failures])
        )
