"""Refuse a request that cannot fit in memory, before the system kills the process for it."""

import math
import os
from contextlib import suppress
from pathlib import Path

# Requests below this size are not worth the reading of the limits.
_TRIVIAL = 2**26


def memory_limit() -> float:
    """The bytes that this process may use: the machine's, its control group's or its own limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError):
        # A container or a cluster job is limited by its control group, or by one above it.
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(needed: float, advice: str) -> None:
    """Raise MemoryError if `needed` bytes cannot fit. `advice` names the argument to change."""
    if needed > _TRIVIAL and needed > (limit := memory_limit()):
        raise MemoryError(
            f"this needs {needed / 2**30:.3g} GiB of memory, and there are "
            f"{limit / 2**30:.3g} GiB: {advice}"
        )
