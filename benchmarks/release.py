"""Run a function in a process of its own, on this checkout or on the one in RBEXP_RELEASE."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


def checkouts() -> dict[str, Path]:
    """This checkout as "rbexp", and the other one, if there is one, as "release"."""
    found = {"rbexp": Path(__file__).parents[1]}
    if release := os.environ.get("RBEXP_RELEASE"):
        if not Path(release, "rbexp").is_dir():
            sys.exit(f"RBEXP_RELEASE must name a checkout of rbexp, and {release} is none")
        found["release"] = Path(release).resolve()
    return found


def _use(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    import rbexp

    assert Path(rbexp.__file__).is_relative_to(checkout)


@contextmanager
def processes() -> Iterator[dict[str, Executor]]:
    """A fresh process for each checkout."""
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(ProcessPoolExecutor(1, context, _use, (checkout,)))
            for name, checkout in checkouts().items()
        }


def in_turns(
    pools: dict[str, Executor], repeats: int, function: Callable[..., float], *args: Any
) -> dict[str, list[float]]:
    """What `function` gives in each process. They take turns, since a machine's speed wanders."""
    turns = [
        {name: pool.submit(function, *args).result() for name, pool in pools.items()}
        for _ in range(repeats)
    ]
    return {name: [turn[name] for turn in turns] for name in pools}
