"""Python's parser, made safe for threads."""

import ast
import threading
import warnings

_lock = threading.RLock()


def parse(source: str | bytes, mode: str = "exec") -> ast.AST:
    """`ast.parse`, one call at a time: in CPython 3.11 all threads share its count of depth."""
    with _lock, warnings.catch_warnings(action="ignore", category=SyntaxWarning):
        return ast.parse(source, mode=mode)
