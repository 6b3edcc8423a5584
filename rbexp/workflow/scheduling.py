"""Which of the ready jobs Snakemake starts next on this machine.

Left alone, it weighs every ready job whenever one ends, which takes longer than most cells. It
also starts cells of one kernel on several workers at once, and each of them then compiles it.
"""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

from rbexp.workflow.workers import Workers


def keep_kernels_together(
    scheduler: Any, kernel_of: Callable[[Any], str | None], workers: Workers
) -> None:
    """Have Snakemake choose among as many jobs as there are free cores."""
    select = scheduler.job_selector
    describe = cache(lambda job: (kernel_of(job), job.priority))
    begun: set[str | None] = set()

    def choose(ready: Collection[Any]) -> Any:
        waiting: dict[tuple[str | None, int], list[Any]] = {}
        for job in ready:
            waiting.setdefault(describe(job), []).append(job)
        busy = {describe(job)[0] for job in scheduler.running}
        offered: list[Any] = []
        while waiting and len(offered) < scheduler.resources["_cores"]:
            # Best is a kernel that no worker is running, and then one that is compiled already.
            busy.discard(None)
            best = max(waiting, key=lambda key: (key[0] not in busy, key[1], key[0] in begun))
            offered.append(waiting[best].pop())
            busy.add(best[0])
            if not waiting[best]:
                del waiting[best]
        # Jobs that wait for some other resource must not keep the rest from starting.
        chosen = select(offered) or (offered and select(ready))
        workers.wanted = {describe(job)[0] for job in chosen}
        begun.update(workers.wanted)
        return chosen

    scheduler.job_selector = choose
    # The limit on jobs a second protects a cluster's queue. Its timers start rounds for nothing.
    scheduler.job_rate_limiter = None
