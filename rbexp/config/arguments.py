"""A constructor's arguments, read from configuration into plain, complete settings.

The keys come from the constructor's signature, so a new manifold or integrator needs no entry here.
"""

import inspect
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rbexp.config import limits, targets
from rbexp.config.arrays import read_array
from rbexp.config.build import ARRAYS, VARIABLES
from rbexp.config.errors import ConfigError
from rbexp.config.formulas import canonical
from rbexp.config.node import Node
from rbexp.config.text import fold, unknown

_COUNTS = ("n", "p", "dim", "noise_dim")
_NUMBERS = ("radius", "diffusion", "truncation")


def read_arguments(
    node: Node, cls: type, root: Path, given: tuple[str, ...] = ()
) -> dict[str, Any]:
    """All arguments of `cls` but those `given` elsewhere, with defaults filled in."""
    parameters = inspect.signature(cls).parameters
    fields = node.fields(["type", *(name for name in parameters if name != "manifold")])
    settings = {}
    for name, parameter in parameters.items():
        if name in given:
            continue
        if name in fields and fields[name].value is not None:
            settings[name] = _read(name, fields[name], parameter.default, root)
        elif parameter.default is parameter.empty:
            raise node.error(f"{cls.__name__} needs the key {name!r}")
        else:
            default = parameter.default
            settings[name] = list(default) if isinstance(default, tuple) else default
    return settings


def _read(name: str, node: Node, default: Any, root: Path) -> Any:
    if name in _COUNTS:
        return node.count(limits.POINT_ENTRIES)
    if name == "power":
        return int(node.number()) if node.positive().is_integer() else node.number()
    if name in _NUMBERS:
        return node.positive()
    if node.is_mapping and "_target_" in node.value:
        return read_target(node, root)
    if name in VARIABLES:
        return read_function(node, name, root)
    if name in ARRAYS:
        return read_array(node, root).tolist()
    if isinstance(default, bool):
        return node.flag()
    if isinstance(default, tuple):
        if len(node.items()) != len(default):
            raise node.expected(f"a list of {len(default)} numbers")
        return [item.number() for item in node.items()]
    if isinstance(default, str):
        return fold(node.text())
    return node.number() if isinstance(default, float) else node.plain()


def read_function(node: Node, key: str, root: Path) -> str | dict[str, Any]:
    """A `_target_`, or an expression in the variables of `key`; a list of these is a vector."""
    if node.is_mapping:
        return read_target(node, root)
    try:
        return canonical(_expression_text(node), VARIABLES[key])
    except ConfigError:
        raise
    except ValueError as error:
        raise node.error(str(error)) from None


def _expression_text(node: Node) -> str:
    if isinstance(node.value, list):
        return f"[{', '.join(map(_expression_text, node.value))}]"
    return node.text()


def read_target(node: Node, root: Path) -> dict[str, Any]:
    """A `_target_` with its arguments, once it is known to import."""
    fields = node.mapping()
    if "_target_" not in fields:
        raise node.expected("an expression or a mapping with _target_")
    dotted = fields["_target_"].text()
    if not re.fullmatch(r"\w+([.:]\w+)+", dotted):
        raise fields["_target_"].expected("a dotted path such as my_module.my_function")
    with blame(fields["_target_"], root):
        try:
            targets.locate(dotted, root)
        except AttributeError as error:
            if not inspect.ismodule(error.obj) or error.name not in re.split("[.:]", dotted):
                raise
            public = [name for name in dir(error.obj) if not name.startswith("_")]
            kind = f"name in {error.obj.__name__}:"
            raise fields["_target_"].error(unknown(kind, error.name or "", public)) from None
    spec = {key: field.plain() for key, field in fields.items() if key != "type"}
    if "_partial_" in spec and not fields["_partial_"].flag():
        del spec["_partial_"]
    return spec | {"_target_": dotted}


@contextmanager
def blame(node: Node, root: Path, context: str = "") -> Iterator[None]:
    """Turn an error of the library or of the user's code into one about `node`.

    If the message starts with one of the node's keys, the error is about that key's line.
    """
    try:
        yield
    except ConfigError:
        raise
    except (Exception, SystemExit) as error:
        message = (str(error).strip().splitlines() or [""])[0]
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if _is_users(Path(frame.filename), root)
        ]
        if frames or not isinstance(error, ValueError | TypeError):
            message = f"{type(error).__name__}: {message}"
        if frames:
            file = Path(frames[-1].filename).relative_to(root).as_posix()
            message += f" ({file}, line {frames[-1].lineno})"
        fields = node.value if node.is_mapping else {}
        culprits = [fields[word] for word in re.findall(r"\w+", message)[:4] if word in fields]
        overridden = [field for field in fields.values() if field.source.startswith("override")]
        raise (culprits or overridden or [node])[0].error(context + message) from None


def _is_users(file: Path, root: Path) -> bool:
    if not file.is_relative_to(root):
        return False
    parts = file.relative_to(root).parts
    return parts[0] != "rbexp" and "site-packages" not in parts
