"""A cache for things that are slow to build, shared between threads."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakSet

Value = TypeVar("Value")

_caches: WeakSet["Cache"] = WeakSet()


class Cache:
    """Keeps the `size` latest values. Threads that want the same one wait for a single build."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.clear()
        _caches.add(self)

    def clear(self) -> None:
        """Forget everything."""
        self._entries: OrderedDict[Hashable, tuple[Any, list[Any]]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """The value for `key`, from `build` if it is not there."""
        with self._lock:
            entry = self._entries.pop(key, None) or (threading.RLock(), [])
            self._entries[key] = lock, found = entry
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with lock:
            if not found:
                found.append(build())
        return found[0]


def _after_fork() -> None:
    """A forked child has none of the threads that may hold the locks."""
    for cache in list(_caches):
        cache.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
