"""Compute a cell's store, in one piece or in shards of paths."""

import json
import logging
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import rbexp
from rbexp.study.model import Cell
from rbexp.study.store import cell_store, open_store, read_store, shard_store, write_store

TIMING_STEPS = 2_000_000
TIMING_REPEATS = 3

logger = logging.getLogger(__name__)


def run_cell(cell: Cell, root: Path, cores: int = 1) -> None:
    """Simulate a cell into its store, unless the store is there already."""
    _run(cell, root, range(cell.settings.n_path), cell_store(root, cell), cores)


def run_shard(cell: Cell, root: Path, paths: range, cores: int = 1) -> None:
    """Simulate some of a cell's paths, for `merge_shards` to pick up."""
    _run(cell, root, paths, shard_store(root, cell, paths), cores)


def merge_shards(cell: Cell, root: Path, shards: Sequence[range]) -> None:
    """Join a cell's shards into the store that `run_cell` would write, and remove them."""
    from rbexp.sde.results import join
    from rbexp.study.condensed import join_condensed

    store = cell_store(root, cell)
    if store.exists():
        verify(store)
    else:
        parts = [open_store(shard_store(root, cell, paths)) for paths in shards]
        run = join(parts) if cell.settings.keep_values else join_condensed(parts)
        run.attrs.update(_description(cell, range(cell.settings.n_path)))
        for name in ("run_seconds", "compile_seconds"):
            run.attrs[name] = sum(part.attrs[name] for part in parts)
        paces = [
            part.attrs["seconds_per_step"] for part in parts if "seconds_per_step" in part.attrs
        ]
        run.attrs["seconds_per_step"] = sum(paces) / len(paces)
        write_store(run, store)
        _log_outcome(cell, run)
    for shard in store.parent.glob("paths_*/*/"):
        shutil.rmtree(shard)


def verify(store: Path) -> None:
    """Raise unless the store is sound. A damaged one is never overwritten unasked."""
    read_store(store, ())
    logger.info("Kept the finished store %s", store)


def _run(cell: Cell, root: Path, paths: range, store: Path, cores: int) -> None:
    from rbexp.study.build import simulation  # imports JAX, which the rules must not do yet
    from rbexp.study.condensed import condense

    if store.exists():
        return verify(store)
    arguments: dict[str, Any] = simulation(cell, root) | {
        "first_path": paths.start,
        "n_path": len(paths),
        "cores": cores,
        "progress": False,
    }
    run = _simulate(arguments)
    run.attrs.update(_description(cell, paths))
    if not (paths.start and cell.settings.noise_div):  # Timing coupled noise takes runs of its own.
        run.attrs["seconds_per_step"] = _seconds_per_step(run, arguments)
    run = run if cell.settings.keep_values else condense(run)
    write_store(run, store)
    _log_outcome(cell, run)


def _simulate(arguments: dict[str, Any]) -> xr.Dataset:
    return (rbexp.simulate_bridge if "x_end" in arguments else rbexp.simulate)(**arguments)


def _description(cell: Cell, paths: range) -> dict[str, Any]:
    return {
        "cell": cell.name,
        "seed": cell.seed,
        "n_path": len(paths),
        "settings": json.dumps(cell.settings.to_json()),
    }


def _seconds_per_step(run: xr.Dataset, arguments: dict[str, Any]) -> float:
    """Seconds per path and step, without the price of drawing coupled noise on a finer grid."""
    n_path, n_div = arguments["n_path"], arguments["n_div"]
    if arguments.get("noise_div") is None:
        return run.attrs["run_seconds"] / (n_path * n_div)
    n_path = min(n_path, max(TIMING_STEPS // TIMING_REPEATS // n_div, 1024))
    uncoupled: dict[str, Any] = arguments | {"noise_div": None, "n_path": n_path, "times": None}
    seconds = min(_simulate(uncoupled).attrs["run_seconds"] for _ in range(TIMING_REPEATS))
    return seconds / (n_path * n_div)


def _log_outcome(cell: Cell, run: xr.Dataset) -> None:
    from rbexp.sde.bridges.weights import has_collapsed
    from rbexp.sde.results import biased_by_shortening

    n_path = run.attrs["n_path"]
    n_lost, n_guarded = (int(run.variables[name]) for name in ("n_lost", "n_guarded"))
    logger.info(
        f"{cell.name}: {n_path} paths in {run.attrs['run_seconds']:.3f} s after "
        f"{run.attrs['compile_seconds']:.3f} s of compilation ({run.attrs['engine']}); "
        f"{n_lost} lost paths, {n_guarded} guarded steps"
    )
    if n_lost:
        logger.warning("%s: %d of %d paths were lost", cell.name, n_lost, n_path)
    if n_inside := int(run.variables.get("n_inside", 0)):
        logger.warning("%s: %d of %d paths never left the region", cell.name, n_inside, n_path)
    if has_collapsed(effective := float(run.variables.get("effective_paths", n_path)), n_path):
        logger.warning("%s: the weights have collapsed to %.1f paths", cell.name, effective)
    if biased_by_shortening(n_guarded, n_path, cell.settings.n_div):
        logger.warning("%s: %d shortened steps may bias it; raise n_div", cell.name, n_guarded)
