"""What a Python file means, whatever its comments, docstrings and layout."""

import ast
import contextlib
import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from rbexp.config.syntax import parse

# Editing this file makes a new cache.
_CACHE = user_cache_path("rbexp") / hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]


@lru_cache(maxsize=1024)
def meaning(source: bytes) -> tuple[str, list[str]]:
    """A digest of the syntax tree, and the dotted names that are imported anywhere in it.

    Parsing the library takes half a second, so the answers are kept in the user's cache folder.
    """
    file = _CACHE / hashlib.sha256(source).hexdigest()
    with contextlib.suppress(OSError, ValueError):
        digest, imported = json.loads(file.read_bytes())
        return digest, imported
    imported = []
    try:
        tree = _plain(parse(source), imported)
    except (SyntaxError, ValueError, RecursionError):  # not Python, or none that we can follow
        return file.name, imported
    digest = hashlib.sha256(ascii(tree).encode()).hexdigest()
    with contextlib.suppress(OSError):
        _CACHE.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps([digest, imported]))
    return digest, imported


def _plain(node: Any, imported: list[str]) -> Any:
    """The tree as lists. Empty fields are left out, since each Python version adds some."""
    match node:
        case list():
            return [_plain(item, imported) for item in node if not _does_nothing(item)]
        case ast.Constant(value):
            return [value]
        case ast.JoinedStr(parts):  # some versions leave empty texts between the fields
            return ["f", *(_plain(p, imported) for p in parts if getattr(p, "value", None) != "")]
        case ast.Import(aliases):
            imported += [alias.name for alias in aliases]
        case ast.ImportFrom(module, aliases, level):
            imported += ["." * level + ".".join(filter(None, (module, a.name))) for a in aliases]
        case ast.Attribute(ast.Name("rbexp"), name):
            imported.append(f"rbexp.{name}")
    if not isinstance(node, ast.AST):
        return node
    fields = ((name, _plain(value, imported)) for name, value in ast.iter_fields(node))
    return [type(node).__name__, *(field for field in fields if field[1] not in (None, []))]


def _does_nothing(node: Any) -> bool:
    """Whether a statement is `pass`, or a bare constant such as a docstring."""
    return type(node) is ast.Pass or (type(node) is ast.Expr and type(node.value) is ast.Constant)
