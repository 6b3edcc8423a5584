"""Python's parser, made safe for threads, and the whole numbers in its trees."""

import ast
import threading
import warnings

_lock = threading.RLock()


def parse(source: str | bytes, mode: str = "exec") -> ast.AST:
    """`ast.parse`, one call at a time: in CPython 3.11 all threads share its count of depth."""
    with _lock, warnings.catch_warnings(action="ignore", category=SyntaxWarning):
        return ast.parse(source, mode=mode)


def whole_number(tree: ast.AST | None) -> int | None:
    """The value of a literal such as `2` or `-1`; None for anything else."""
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
        value = whole_number(tree.operand)
        return None if value is None else -value
    if isinstance(tree, ast.Constant) and type(tree.value) is int:
        return tree.value
    return None
