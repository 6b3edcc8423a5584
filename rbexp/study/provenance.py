"""What wrote a store, and when."""

import functools
import platform
import subprocess
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path


def provenance() -> dict[str, str]:
    return {**_software(), "created": datetime.now(UTC).isoformat(timespec="seconds")}


@functools.cache
def _software() -> dict[str, str]:
    return {
        **{f"{name}_version": metadata.version(name) for name in ("rbexp", "jax", "numpy")},
        "python_version": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "commit": _commit(),
    }


def _commit() -> str:
    """The commit of the checkout that rbexp runs from; empty for an installed wheel."""
    checkout = Path(__file__).parents[2]
    if not (checkout / ".git").exists():
        return ""
    try:
        head = _git(checkout, "rev-parse", "HEAD")
        edited = _git(checkout, "status", "--porcelain", "--untracked-files=no")
    except (OSError, subprocess.CalledProcessError):
        return ""
    return f"{head}-dirty" if edited else head


def _git(checkout: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(checkout), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
