"""Clocks and tables."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

import rbexp

REPEATS = 3


def seconds(call: Callable[[], Any]) -> float:
    """The least time of a few calls, after one that compiles."""
    times = []
    for _ in range(REPEATS + 1):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def ours(process: Any, h: float, n_path: int, n_div: int, **options: Any) -> tuple[float, float]:
    """Nanoseconds per path and step of a whole `simulate` call, and seconds to compile it."""

    def call() -> Any:
        sizes = {"t_final": h * n_div, "n_div": n_div, "n_path": n_path}
        return rbexp.simulate(process, **sizes, cores=1, progress=False, **options)

    compile_seconds = call().attrs["compile_seconds"]
    return seconds(call) / (n_path * n_div) * 1e9, compile_seconds


def other(driver: Callable, move: tuple, start: Any, h: float, n_path: int, n_div: int) -> float:
    """Nanoseconds per path and step of `move`, a step and its number of normals, under `driver`."""
    run = driver(move[0], start, move[1], n_path, n_div)
    return seconds(lambda: run(jax.random.PRNGKey(0), h)) / (n_path * n_div) * 1e9


def geometric_mean(values: Any) -> float:
    """The mean on a logarithmic scale."""
    return float(np.exp(np.log(np.asarray(values, float)).mean()))


def show_ratios(table: pd.DataFrame) -> None:
    """Print each column of times over the column `rbexp`. The columns of text name the case."""
    table = table.set_index(list(table.select_dtypes(exclude="number")))
    for column in table.columns.drop("rbexp"):
        ratio = (table[column] / table["rbexp"]).dropna()
        print(
            f"{column} / rbexp: geometric mean {geometric_mean(ratio):.3g}, "
            f"from {ratio.min():.3g} {ratio.idxmin()} to {ratio.max():.3g}"
        )


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown."""

    def text(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"

    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    print(f"\n## {title}\n", *(f"| {' | '.join(map(text, row))} |" for row in rows), sep="\n")
    print(flush=True)
