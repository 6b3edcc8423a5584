"""Remember what was worked out from objects that hold none of the user's code.

Tracing takes longer than a small run. It can be skipped for an object made of this package's own
classes, numbers and arrays, since its pickle says all there is to say about it. The user's code
can depend on anything, such as a global variable, and is traced on every call.
"""

import hashlib
import io
import pickle
import types
from collections.abc import Callable
from typing import Any, TypeVar

from rbexp.engine.cache import Cache
from rbexp.engine.precision import is_double

Value = TypeVar("Value")

_PACKAGES = ("rbexp", "numpy", "builtins", "copyreg")
_remembered = Cache(1024)


class _OwnPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        module = (value if is_code else type(value)).__module__ or ""
        if module.partition(".")[0] not in _PACKAGES:
            raise pickle.PicklingError(module)
        return NotImplemented


def fingerprint(value: Any) -> bytes | None:
    """A digest of all of `value`, or None if code from outside this package is part of it."""
    file = io.BytesIO()
    try:
        _OwnPickler(file).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return hashlib.sha256(file.getbuffer()).digest()


def remembered(subject: Any, build: Callable[[], Value]) -> Value:
    """`build()`, which may depend on nothing but `subject` and the precision."""
    key = fingerprint(subject)
    return build() if key is None else _remembered.get((key, is_double()), build)
