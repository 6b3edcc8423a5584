"""The digests of code that go into the names of cells, and the commit that goes into stores."""

import gc
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

import pytest

import rbexp
from rbexp.study import meaning, provenance
from rbexp.study.sources import Sources

SOURCE = '''
"""A module."""
import os.path
from . import sibling

class Scale: ...

def scale(x, by=2.0, *, name="é"):
    """Scale it."""
    if x is None:
        return f"{name!r:>{by}} {x:{by}}"
    return x[0] * by + 1
'''


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(meaning, "_CACHE", tmp_path / "cache")


def digest(text):
    return meaning.meaning.__wrapped__(text.encode())[0]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("+ 1", "+ 1  # one more"),
        ("Scale it.", "Multiply\n    it."),
        ('"""A module."""', ""),
        ("Scale: ...", 'Scale:\n    "Nothing."'),
        ("x[0] * by + 1", "(\n        (x[0] * by)\n        + 1\n    )"),
        ('"é"', "'\\xe9',"),
        ("2.0", "20e-1"),
        ("\n", "\r\n"),
        ("    ", "\t"),
        ('\n"""A', '\ufeff"""A'),
    ],
)
def test_comments_docstrings_and_layout_do_not_count(old, new):
    assert old in SOURCE and digest(SOURCE.replace(old, new)) == digest(SOURCE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.0", "2"),
        ("+ 1", "+ True"),
        ("+ 1", "- 1"),
        ("x[0] * by + 1", "x[0] * (by + 1)"),
        ("x[0]", "x[0:]"),
        ("x is None", "x is ()"),
        ("é", "e"),
        ("!r", "!s"),
        ("*, ", ""),
        ("from . ", "from .. "),
        ("    return x[0]", "        return x[0]"),
        ("+ 1", "+"),
    ],
)
def test_any_other_edit_does(old, new):
    assert old in SOURCE and digest(SOURCE.replace(old, new)) != digest(SOURCE)


def test_every_version_of_python_gives_the_same_digest():
    """.ci/run has this pass on the oldest and the newest."""
    assert digest(SOURCE)[:16] == "564f3a0f282bd8b2"


def test_a_damaged_or_unwritable_cache_does_no_harm(monkeypatch):
    right = digest(SOURCE)
    (file,) = meaning._CACHE.iterdir()
    file.write_bytes(file.read_bytes()[:-5])
    assert digest(SOURCE) == right
    monkeypatch.setattr(meaning, "_CACHE", file / "below a file")
    assert digest(SOURCE) == right


def test_threads_can_parse_at_once():
    """In CPython 3.11 a parse fails if a finalizer lets another thread parse in the middle."""

    class Litter:
        def __init__(self):
            self.cycle = self

        def __del__(self):
            sum(range(20_000))

    def work(number):
        for _ in range(5):
            Litter()
        return digest(f"{SOURCE * 10}x = {'[' * number}{']' * number}")

    before = sys.getswitchinterval(), gc.get_threshold()
    sys.setswitchinterval(1e-5)
    gc.set_threshold(200, 10, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert len(set(pool.map(work, range(1, 41)))) == 40
    finally:
        sys.setswitchinterval(before[0])
        gc.set_threshold(*before[1])


def test_every_module_of_the_engine_counts_for_every_cell(tmp_path):
    package = Path(rbexp.__file__).parent
    files = [file.relative_to(package.parent) for file in (package / "engine").rglob("*.py")]
    modules = {".".join(file.with_suffix("").parts).removesuffix(".__init__") for file in files}
    assert modules <= set(Sources(tmp_path).digests(["rbexp.sde.simulate", "rbexp.geometry.spd"]))


@pytest.mark.parametrize(
    ("origin", "commit"),
    [
        ({"url": "file:///rbexp", "vcs_info": {"vcs": "git", "commit_id": "0123abc"}}, "0123abc"),
        ({"url": "file:///rbexp.whl", "archive_info": {}}, ""),
        (None, ""),
    ],
)
def test_an_install_from_git_knows_its_commit(tmp_path, monkeypatch, origin, commit):
    if origin:
        (tmp_path / "direct_url.json").write_text(json.dumps(origin))
    monkeypatch.setattr(metadata, "distribution", lambda name: metadata.PathDistribution(tmp_path))
    assert provenance.commit(tmp_path) == commit
