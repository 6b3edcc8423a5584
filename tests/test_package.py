"""The package as a whole: which way its imports run, and what it makes public."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import rbexp

PACKAGE = Path(rbexp.__file__).parent
LAYERS = [
    "engine",
    "geometry",
    "sde",
    "reference",
    "config",
    "study",
    "analysis",
    "report",
    "workflow",
    "cli",
]
# The rules of studies made by the first release import `aggregate` from here.
OLD_PATH = "rbexp.study.aggregate"


def imports():
    """For each module, the package's modules that it imports, within functions too."""
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, file in files.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in names}
        graph[module] &= files.keys() - {"rbexp", module}
    del graph["rbexp"]
    return graph


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_run_one_way():
    graph = imports()
    assert {module.split(".")[1] for module in graph} == set(LAYERS)
    upward = {(a, b) for a in graph for b in graph[a] if layer(b) > layer(a) and a != OLD_PATH}
    assert not upward
    graphlib.TopologicalSorter(graph).prepare()


def test_the_exact_values_share_no_code_with_what_they_check():
    for module, imported in imports().items():
        if module.startswith("rbexp.reference"):
            assert all(name.startswith("rbexp.reference") for name in imported), module


def test_every_name_that_type_checkers_see_loads():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    typed = [a.asname for node in stub.body if isinstance(node, ast.ImportFrom) for a in node.names]
    assert sorted(typed) == rbexp.__all__ and "Process" in typed
    assert all(getattr(rbexp, name).__name__ == name for name in typed)
    assert (PACKAGE / "py.typed").is_file()


def test_the_package_and_its_command_start_without_jax():
    script = "import sys, rbexp.cli, rbexp.study.plan; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
