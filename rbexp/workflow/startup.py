"""From Snakemake's command line to the jobs of a study."""

import difflib
import gc
import os
import re
import sys
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rbexp.study.model import ConfigError
from rbexp.study.plan import load_study
from rbexp.workflow.jobs import PATHS_PER_JOB, Jobs

CONFIG_KEYS = ("experiment", "overrides", "paths_per_job")


def load_jobs(workflow: Any, config: dict[str, Any]) -> Jobs:
    """Read and validate the whole study. A mistake ends Snakemake with the message alone."""
    configure_process(workflow.resource_settings.cores if workflow.is_main_process else 1)
    try:
        _check_keys(config)
        overrides = _overrides(config, workflow.config_settings.config_args)
        study = load_study(Path.cwd(), experiment_names(config.get("experiment")), overrides)
        jobs = Jobs(study, _paths_per_job(config.get("paths_per_job", PATHS_PER_JOB)))
    except ConfigError as error:
        sys.exit(f"Configuration error: {error}")
    if workflow.is_main_process:
        jobs.forget_removed_stores()
    gc.freeze()  # what is loaded by now stays, so later collections need not look at it
    return jobs


def configure_process(cores: int | None) -> None:
    """Keep XLA to `cores` threads and BLAS to one per job. Must precede the first use of JAX."""
    if cores:
        os.environ["PJRT_NPROC"] = str(cores)
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    threadpool_limits(1)  # Snakemake has loaded NumPy's BLAS already
    # Otherwise `simulate` switches precision for each cell, at the price of a garbage collection.
    os.environ["JAX_ENABLE_X64"] = "1"


def experiment_names(value: Any) -> list[str] | None:
    """Names from `a`, `a,b`, `a b` or `[a,b]`; None selects the default experiments."""
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value or "")
    return re.findall(r"[^\s,]+", text) or None


def _check_keys(config: dict[str, Any]) -> None:
    for key, value in config.items():
        if key not in CONFIG_KEYS:
            nearest = difflib.get_close_matches(key, CONFIG_KEYS, n=1, cutoff=0.7)
            meant = f"{nearest[0]}=..." if nearest else f'overrides="{key}={value}"'
            raise ConfigError(
                f"--config {key}: unknown key; --config takes {', '.join(CONFIG_KEYS)}. "
                f"Did you mean {meant}?"
            )


def _overrides(config: dict[str, Any], arguments: list[str] | None) -> str:
    """The overrides as typed: Snakemake strips their quotes and reads `a: b` in them as YAML."""
    prefix = "overrides="
    if typed := [text.removeprefix(prefix) for text in arguments or () if text.startswith(prefix)]:
        return " ".join(typed)
    value = config.get("overrides") or ""
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)


def _paths_per_job(value: Any) -> int:
    if not isinstance(value, int | float) or not (value >= 1 and value % 1 == 0):
        raise ConfigError(f"--config paths_per_job: must be a positive whole number, not {value}")
    return int(value)
