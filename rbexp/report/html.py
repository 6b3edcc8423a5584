"""Render pages. An experiment's page carries its own summary, which the front page reads back."""

import json
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from rbexp.analysis import words
from rbexp.report import text

SUMMARY_FORMAT = 2
"""Raise it when a key goes or changes: the front page then only links to older pages."""
REPRODUCED, UNDECIDED, NOT_REPRODUCED = "reproduced", "undecided", "not reproduced"
_SUMMARY = re.compile(r'<script type="application/json" id="summary">(.*?)</script>', re.DOTALL)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(words=words, REPRODUCED=REPRODUCED, NOT_REPRODUCED=NOT_REPRODUCED)
_TEMPLATES.filters.update(counted=text.counted, typeset=text.typeset)
_TEMPLATES.filters["quoted"] = lambda name: quote(name, safe="")


def write_page(path: Path, template: str, **values: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(_TEMPLATES.get_template(template).render(values), encoding="utf-8")
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_summary(page: Path) -> dict[str, Any] | None:
    """None for a page that this version of rbexp did not write."""
    found = _SUMMARY.search(page.read_text(encoding="utf-8", errors="replace"))
    try:
        summary = json.loads(found[1]) if found else {}
    except ValueError:
        return None
    return summary if summary.get("format") == SUMMARY_FORMAT else None
