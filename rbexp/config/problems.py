"""What a sweep simulates, and the library's own checks of it, blamed on the right key."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rbexp.config import parts, targets
from rbexp.config.arguments import blame
from rbexp.config.compose import Sweep
from rbexp.config.selection import Part
from rbexp.sde import validation


@dataclass(frozen=True)
class Problem:
    """The settings `manifold`, `process`, `x0` and `costs`, and the objects that they give."""

    settings: dict[str, Any]
    process: Any
    costs: dict[str, Any]


def _on(sweep: Sweep) -> str:
    return f"on {sweep.manifold.name}: "


def read_problem(sweep: Sweep, root: Path) -> Problem:
    manifold = parts.read_manifold(sweep.manifold, root)
    x0 = parts.read_start(sweep.run.get("x0"), manifold.value, root, _on(sweep))
    start = manifold.value.origin if x0 is None else x0
    process = parts.read_process(sweep.run.get("process"), manifold.value, start, root, _on(sweep))
    if not sweep.costs:
        raise sweep.manifold.node.error(
            f"costs: {sweep.manifold.name} has none; give them here or in the experiment"
        )
    costs = {part.name: parts.read_cost(part, start, root, _on(sweep)) for part in sweep.costs}
    settings = {
        "manifold": manifold.settings,
        "process": process.settings,
        "x0": x0,
        "costs": {name: cost.settings for name, cost in costs.items()},
    }
    return Problem(settings, process.value, {name: cost.value for name, cost in costs.items()})


def check_problem(sweep: Sweep, problem: Problem, t_final: float, root: Path) -> None:
    """The start, the process and the user's own costs; expressions were checked when read."""
    x0 = problem.settings["x0"]
    place = sweep.run.get("process", sweep.manifold.node)
    suspects = {"x0": sweep.run["x0"]} if x0 else {}
    with blame(place.holding(suspects), root, _on(sweep)):
        validation.check_problem(problem.process, "ito", t_final, x0 and np.array(x0))
    for cost in sweep.costs:
        if any(map(targets.is_target, problem.settings["costs"][cost.name].values())):
            with blame(cost.node, root, _on(sweep)), jax.enable_x64(True):
                validation.checked_costs(problem.process, {cost.name: problem.costs[cost.name]})


def check_integrator(
    sweep: Sweep, problem: Problem, part: Part, integrator: Any, root: Path
) -> None:
    node = part.node.holding(part.fields)
    with blame(node, root, f"{part.name} {_on(sweep)}"), jax.enable_x64(True):
        integrator.check(problem.process)
