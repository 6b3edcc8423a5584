"""Reports on cells whose per-path values a test chooses, read back as a browser would."""

from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest

from rbexp.analysis.aggregate import aggregate
from rbexp.cli.init import init
from rbexp.report import experiment_report, front_page
from rbexp.sde.results import to_dataset
from rbexp.study.plan import load_study
from rbexp.study.store import cell_store, write_store


class Page(HTMLParser):
    """`tables` maps a table's name to its body, with the blank repeated keys left blank."""

    def __init__(self, path):
        super().__init__()
        self.path, self.links, self.ids, self.tags, self.tables = path, [], [], set(), {}
        self._words, self._open, self._cell = [], [], None
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self._open.append(tag)
        self.links += [attributes[key] for key in ("href", "src") if key in attributes]
        self.ids += [attributes["id"]] if "id" in attributes else []
        if attributes.get("id", "").startswith("table-"):
            self._rows = self.tables[attributes["id"].removeprefix("table-")] = []
        if "tbody" in self._open and tag == "tr":
            self._rows.append([])
        if "tbody" in self._open and tag in ("td", "th"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        while self._open.pop() != tag:
            pass

    def handle_data(self, data):
        if not {"script", "style"} & set(self._open):
            self._words.append(data)
        if "tbody" in self._open and {"td", "th"} & set(self._open):
            self._rows[-1][-1] += data


class Study:
    def __init__(self, root):
        self.root, self.reports = root, root / "reports"
        init(root)

    def load(self, name, text=None, overrides=""):
        if text:
            (self.root / f"conf/experiment/{name}.yaml").write_text(text, encoding="utf-8")
        return load_study(self.root, [name], overrides).experiments[name]

    def invent(self, experiment, law, **faults):
        self.write(experiment, law, **faults)
        return self.report(experiment)

    def write(self, experiment, law, lost=lambda entry: 0, guarded=lambda entry: 0):
        """Store cells whose costs have exactly the mean and error `law(entry, cost)`."""
        for entry in experiment.entries:
            costs, n_path = entry.cell.settings.costs, entry.cell.settings.n_path
            signs = np.resize([1.0, -1.0], n_path) * np.sqrt(n_path - 1)
            laws = [law(entry, cost) for cost in costs]
            value = np.stack([mean + stderr * signs for mean, stderr in laws], axis=1)
            value[: lost(entry)] = np.nan
            arrays = {
                "value": value,
                "lost": np.arange(n_path) < lost(entry),
                "guarded": (np.arange(n_path) < guarded(entry)).astype(int),
                "constraint_error": np.zeros(n_path),
            }
            run = to_dataset(arrays, list(costs), 0, None, 1).assign_attrs(seconds_per_step=1e-7)
            write_store(run, cell_store(self.root, entry.cell))

    def report(self, experiment):
        aggregate(experiment, self.root)
        experiment_report(experiment, self.root)
        front_page(self.root, [experiment.name])
        self.check_links()
        return Page(self.reports / experiment.name / "index.html")

    def front(self):
        return Page(self.reports / "index.html")

    def figure_text(self, experiment, name):
        tree = ElementTree.parse(self.reports / experiment / "figures" / f"{name}.svg")
        return [node.text.strip() for node in tree.findall(".//{*}text")]

    def table_file(self, experiment, name):
        return (self.reports / experiment / "tables" / name).read_text(encoding="utf-8")

    def check_links(self):
        """Every link is local and resolves, and every file can be reached from the front page."""
        pages = {path: Page(path) for path in self.reports.resolve().rglob("index.html")}
        reached = {self.reports.resolve() / "index.html"}
        for path, page in pages.items():
            assert len(set(page.ids)) == len(page.ids)
            for link in page.links:
                file, _, anchor = link.partition("#")
                target = (path.parent / unquote(file)).resolve() if file else path
                assert target.is_file(), f"{path}: {link}"
                assert not anchor or anchor in pages[target].ids, f"{path}: {link}"
                reached.add(target)
        assert reached == {file for file in self.reports.resolve().rglob("*") if file.is_file()}


@pytest.fixture
def study(tmp_path: Path):
    return Study(tmp_path / "study")
