"""What wrote a store, and when."""

import functools
import json
import platform
import subprocess
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

PACKAGES = ("rbexp", "jax", "llvmlite", "numpy")


def provenance() -> dict[str, str]:
    return {**_software(), "created": datetime.now(UTC).isoformat(timespec="seconds")}


@functools.cache
def _software() -> dict[str, str]:
    return {
        **{f"{name}_version": metadata.version(name) for name in PACKAGES},
        "python_version": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "commit": commit(Path(__file__).parents[2]),
    }


def commit(checkout: Path) -> str:
    """The commit of the checkout that holds the package, or else the one that pip installed."""
    if not (checkout / ".git").exists():
        origin = metadata.distribution("rbexp").read_text("direct_url.json")  # see PEP 610
        return json.loads(origin or "{}").get("vcs_info", {}).get("commit_id", "")
    try:
        head = _git(checkout, "rev-parse", "HEAD")
        edited = _git(checkout, "status", "--porcelain", "--untracked-files=no")
    except (OSError, subprocess.CalledProcessError):
        return ""
    return f"{head}-dirty" if edited else head


def _git(checkout: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(checkout), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
