"""Expand a sweep into named cells, checking each distinct problem once."""

from pathlib import Path
from typing import Any

import numpy as np

from rbexp.study import naming, targets
from rbexp.study.config import problems
from rbexp.study.config.arguments import blame
from rbexp.study.config.compose import Sweep
from rbexp.study.config.grid import Grid, timings
from rbexp.study.config.node import Node
from rbexp.study.config.problems import Built
from rbexp.study.config.selection import Part
from rbexp.study.model import Cell, Entry
from rbexp.study.sources import Sources


class Expander:
    """Turns the sweeps of one loading of a study into entries."""

    def __init__(self, root: Path) -> None:
        targets.refresh(root)
        self.root = root
        self.sources = Sources(root)
        self._shared_code = naming.shared_code_digest(self.sources)
        self._integrators: dict[str, tuple[Built, str]] = {}
        self._checked: set[tuple[str, ...]] = set()

    def expand(self, sweep: Sweep, grid: Grid) -> list[Entry]:
        name, root = sweep.manifold.name, self.root
        on = f"on {name}: "
        manifold = problems.read_manifold(sweep.manifold, root)
        x0 = problems.read_start(sweep.run.get("x0"), manifold.value, root)
        start = manifold.value.origin if x0 is None else x0
        process = problems.read_process(sweep.run.get("process"), manifold.value, start, root, on)
        if not sweep.costs:
            raise sweep.manifold.node.error(
                f"costs: {name} has none; give them here or in the experiment"
            )
        costs = {part.name: problems.read_cost(part, start, root, on) for part in sweep.costs}
        shared = {"manifold": manifold.settings, "process": process.settings, "x0": x0}
        problem = naming.digest(shared)
        shared["costs"] = {key: cost.settings for key, cost in costs.items()}
        code = naming.code_digest(self.sources, shared, manifold.value, process.value)
        seeds = {t: naming.cell_seed(problem, grid, t) for t in timings(grid, sweep.run)}
        label = sweep.manifold.fields.get("label")
        label_text = name if label is None or label.value is None else label.text()

        def check(node: Node, integrator: Any, costs: dict[str, Any] | None, context: str) -> None:
            from rbexp.sde.validation import check_problem

            with blame(node, root, context):
                point = None if x0 is None else np.array(x0)
                check_problem(process.value, integrator, max(grid.t_final), point, costs)

        entries = []
        for part in sweep.integrators:
            integrator, integrator_code = self._integrator(part)
            if self._is_new(problem, integrator_code):
                node = Node(sweep.run | {"integrator": part.node}, part.node.source)
                check(node, integrator.value, None, f"{part.name} {on}")
            for cost in sweep.costs:
                written = costs[cost.name]
                own = any(map(targets.is_target, written.settings.values()))
                if own and self._is_new(problem, naming.digest(written.settings)):
                    check(cost.node, integrator.value, {cost.name: written.value}, on)
            stem = naming.stem(manifold.settings, integrator.settings)
            whole = naming.digest([self._shared_code, code, integrator_code])
            fixed = shared | {
                "integrator": integrator.settings,
                "n_path": grid.n_path,
                "dtype": grid.dtype,
                "keep_final": grid.keep_final,
            }
            for timing, seed in seeds.items():
                folder = naming.cell_name(stem, whole, seed, grid, timing)
                cell = Cell(folder, seed, fixed | timing._asdict())
                entries.append(Entry(name, label_text, part.name, cell))
        return entries

    def _is_new(self, *key: str) -> bool:
        new = key not in self._checked
        self._checked.add(key)
        return new

    def _integrator(self, part: Part) -> tuple[Built, str]:
        key = repr(part.node.holding(part.fields).plain())
        if key not in self._integrators:
            built = problems.read_integrator(part, self.root)
            code = naming.code_digest(self.sources, built.settings, built.value)
            self._integrators[key] = built, code
        return self._integrators[key]
