"""What a plain install brings is what the code needs."""

import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from rbexp.study.meaning import meaning

CHECKOUT = Path(__file__).parents[2]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
DECLARED = {canonicalize_name(r.name): r for r in map(Requirement, PROJECT["dependencies"])}


@pytest.fixture(scope="module")
def imports():
    """What the package imports from each other distribution."""
    distributions, found = metadata.packages_distributions(), {}
    for file in (CHECKOUT / "rbexp").rglob("*.py"):
        for name in meaning(file.read_bytes())[1]:
            if (top := name.partition(".")[0]) not in {"", "rbexp", *sys.stdlib_module_names}:
                found.setdefault(canonicalize_name(distributions[top][0]), []).append(name)
    return found


def test_every_import_is_declared_and_so_is_what_snakemakes_report_lacks(imports):
    parts = {name for name in imports if name.startswith(("jaxlib", "snakemake-interface"))}
    assert {*imports, "pygments"} - parts <= set(DECLARED)


def test_a_package_whose_internals_are_used_has_an_upper_bound(imports):
    private = {package for package, names in imports.items() if any("._" in n for n in names)}
    for package in {*private, "snakemake", "llvmlite"}:
        assert "<" in {bound.operator for bound in DECLARED[package].specifier}, package


def test_the_pins_are_within_the_declared_ranges():
    lines = (CHECKOUT / "constraints.txt").read_text().splitlines()
    pins = dict(line.lower().replace("_", "-").split("==") for line in lines if "==" in line)
    assert all(pins[name] in required.specifier for name, required in DECLARED.items())
