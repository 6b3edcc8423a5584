"""Errors of the library and of the user's code, as errors about a key of the configuration."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rbexp.config.errors import ConfigError
from rbexp.config.node import Node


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
        overridden = [field for field in fields.values() if field.is_override]
        raise (culprits or overridden or [node])[0].error(context + message) from None


def _is_users(file: Path, root: Path) -> bool:
    if not file.is_relative_to(root):
        return False
    parts = file.relative_to(root).parts
    return parts[0] != "rbexp" and "site-packages" not in parts
