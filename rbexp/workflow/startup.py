"""From Snakemake's command line to the jobs of a study."""

import difflib
import gc
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rbexp.study.model import ConfigError
from rbexp.workflow import handover
from rbexp.workflow.jobs import Jobs

COUNTS = {"paths_per_job": 1, "max_cell_jobs": 0}  # with the least value of each
CONFIG_KEYS = ("experiment", "overrides", *COUNTS, "simulation_resources")


def load_jobs(workflow: Any, config: dict[str, Any]) -> Jobs:
    """Read and validate the whole study. A mistake ends Snakemake with the message alone."""
    configure_process(workflow.resource_settings.cores if workflow.is_main_process else 1)
    settings = workflow.config_settings
    gc.disable()  # nearly all that is loaded now stays, so there is nothing to collect
    try:
        if handover.KEY in config:
            return handover.receive(config[handover.KEY])
        jobs = _plan(workflow, config, settings.config_args or ())
    except ConfigError as error:
        sys.exit(f"Configuration error: {error}")
    finally:
        gc.freeze()
        gc.enable()
    jobs.forget_removed()
    settings.config_args = handover.Handover(jobs)
    return jobs


def configure_process(cores: int | None) -> None:
    """Keep XLA to `cores` threads and BLAS to one per job. Must precede the first use of JAX."""
    if cores:
        os.environ["PJRT_NPROC"] = str(cores)
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    threadpool_limits(1)  # Snakemake has loaded NumPy's BLAS already
    # So that the JAX arrays which a user's module makes when it is imported keep their digits.
    os.environ["JAX_ENABLE_X64"] = "1"
    if jax := sys.modules.get("jax"):  # it read the environment when it was imported
        jax.config.update("jax_enable_x64", True)


def experiment_names(value: Any) -> list[str] | None:
    """Names from `a`, `a,b`, `a b` or `[a,b]`; None selects the default experiments."""
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value or "")
    return re.findall(r"[^\s,]+", text) or None


def _plan(workflow: Any, config: dict[str, Any], arguments: Iterable[str]) -> Jobs:
    from rbexp.study.plan import load_study  # a node needs neither Hydra nor the checks

    _check_keys(config)
    options = {key: _count(key, config[key]) for key in COUNTS if key in config}
    resources = config.get("simulation_resources")
    if not isinstance(resources, dict | None):
        raise ConfigError(f"simulation_resources: must be like {{gpu: 1}}, not {resources}")
    experiments = experiment_names(_as_typed("experiment", config, arguments)[-1])
    study = load_study(Path.cwd(), experiments, " ".join(_as_typed("overrides", config, arguments)))
    return Jobs(
        study, **options, simulation_resources=resources, on_cluster=lambda: workflow.non_local_exec
    )


def _check_keys(config: dict[str, Any]) -> None:
    for key, value in config.items():
        if key not in CONFIG_KEYS:
            nearest = difflib.get_close_matches(key, CONFIG_KEYS, n=1, cutoff=0.7)
            meant = f"{nearest[0]}=..." if nearest else f'overrides="{key}={value}"'
            raise ConfigError(
                f"--config {key}: unknown key; --config takes {', '.join(CONFIG_KEYS)}. "
                f"Did you mean {meant}?"
            )


def _as_typed(key: str, config: dict[str, Any], arguments: Iterable[str]) -> list[str]:
    """The texts given for a key. Snakemake strips their quotes, and reads `2024_01` as a number."""
    value = config.get(key)
    if value is None or isinstance(value, list | tuple):
        return [" ".join(map(str, value or ()))]
    typed = [text.partition("=")[2] for text in arguments if text.startswith(f"{key}=")]
    # The Python API makes up such arguments from its `config`, with quotes around each text.
    return [re.sub(r"""(?s)^(['"])(.*)\1$""", r"\2", text) for text in typed] or [str(value)]


def _count(key: str, value: Any) -> int:
    if not isinstance(value, int | float) or not (value >= COUNTS[key] and value % 1 == 0):
        kind = "positive whole number" if COUNTS[key] else "whole number"
        raise ConfigError(f"--config {key}: must be a {kind}, not {value}")
    return int(value)
