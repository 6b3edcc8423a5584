"""Run the named benchmarks, each in a process of its own; by default `steps` and `sizes`."""

import argparse
import os
import subprocess
import sys

ONE_CORE = (
    "steps",
    "sizes",
    "loops",
    "calls",
    "curves",
    "bridges",
    "accuracy",
    "gains",
    "tolerance",
    "spins",
    "distances",
)
NAMES = (*ONE_CORE, "orders", "coverage", "scaling", "workflow", "grid")


def main() -> None:
    """Parse the command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"{', '.join(NAMES)}, or all")
    names = parser.parse_args().names or ["steps", "sizes"]
    if unknown := set(names) - {*NAMES, "all"}:
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    for name in NAMES if "all" in names else names:
        environment, code = dict(os.environ), f"from benchmarks import {name}; {name}.main()"
        if name != "workflow":
            environment["JAX_ENABLE_X64"] = "1"
        if name in ONE_CORE:
            environment |= {"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}
            if hasattr(os, "sched_setaffinity"):
                code = f"import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); {code}"
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)


main()
