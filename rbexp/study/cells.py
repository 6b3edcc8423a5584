"""Expand a sweep into named cells, checking each distinct problem once."""

from pathlib import Path

from rbexp.config import problems, targets
from rbexp.config.compose import Sweep
from rbexp.config.grid import Grid, timings
from rbexp.config.parts import Built, read_integrator
from rbexp.config.selection import Part
from rbexp.config.settings import Settings
from rbexp.study import naming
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
        problem = problems.read_problem(sweep, self.root)
        settings, name = problem.settings, sweep.manifold.name
        sample = naming.digest([settings[key] for key in ("manifold", "process", "x0")])
        code = naming.code_digest(self.sources, settings, problem.process.manifold, problem.process)
        seeds = {t: naming.cell_seed(sample, grid, t) for t in timings(grid, sweep.run)}
        label = sweep.manifold.fields.get("label")
        label_text = name if label is None or label.value is None else label.text()
        if self._is_new(code):
            problems.check_problem(sweep, problem, max(grid.t_final), self.root)

        entries = []
        for part in sweep.integrators:
            integrator, integrator_code = self._integrator(part)
            if self._is_new(sample, integrator_code):
                problems.check_integrator(sweep, problem, part, integrator.value, self.root)
            stem = naming.stem(settings["manifold"], integrator.settings)
            whole = naming.digest([self._shared_code, code, integrator_code])
            fixed = settings | {
                "integrator": integrator.settings,
                "n_path": grid.n_path,
                "dtype": grid.dtype,
                "keep_final": grid.keep_final,
            }
            for timing, seed in seeds.items():
                folder = naming.cell_name(stem, whole, seed, grid, timing)
                cell = Cell(folder, seed, Settings.from_json(fixed | timing._asdict()))
                entries.append(Entry(name, label_text, part.name, cell))
        return entries

    def _is_new(self, *key: str) -> bool:
        new = key not in self._checked
        self._checked.add(key)
        return new

    def _integrator(self, part: Part) -> tuple[Built, str]:
        key = repr(part.node.holding(part.fields).plain())
        if key not in self._integrators:
            built = read_integrator(part, self.root)
            code = naming.code_digest(self.sources, built.settings, built.value)
            self._integrators[key] = built, code
        return self._integrators[key]
