"""Attributes of manifolds and processes: setting one takes effect, or is refused."""

import difflib
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

Value = TypeVar("Value")

# The names of the settings of every class. Under one of them, a stray attribute is a mistake.
_SETTINGS: set[str] = set()
_UNDEFINED = object()


def is_built_in(owner: Any) -> bool:
    """Whether `owner` is of one of the library's finished classes, not a base or a user's."""
    kind = type(owner)
    return kind.__module__.startswith("rbexp.") and Guarded not in kind.__bases__


def read_only(value: Any) -> Any:
    """`value`, or for an array a view of it that refuses changes in place."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


class Guarded:
    """The base of manifolds and processes. It refuses attributes that would be ignored.

    A user's subclass may hold what it likes, as its own code decides what the attributes mean.
    """

    #: Arguments of the constructor that are kept under another name, because a method has theirs.
    _kept_as: ClassVar[dict[str, str]] = {}
    #: Set by a constructor when it is done. From then on, a changed setting calls `_follow`.
    _is_built = False

    def __setattr__(self, name: str, value: Any) -> None:
        if is_built_in(self) and not name.startswith("_"):
            name = self._kept_as.get(name, name)
            _check_name(type(self), name)
        super().__setattr__(name, value)

    def _follow(self, name: str) -> None:
        """Bring all else into line with the new value of a setting, or raise."""


def _check_name(kind: type, name: str) -> None:
    refusal = f"cannot set `{name}` of a {kind.__name__}"
    defined = inspect.getattr_static(kind, name, _UNDEFINED)
    if defined is _UNDEFINED:
        own = [known for known in dir(kind) if not known.startswith("_")]
        near = difflib.get_close_matches(name, own, n=1, cutoff=0.8)
        if near or name in _SETTINGS:
            hint = f". Did you mean `{near[0]}`?" if near else ""
            raise AttributeError(f"{refusal}: it has no such attribute{hint}")
    elif callable(defined):
        raise AttributeError(f"{refusal}: it is a method, which only a subclass can replace")
    elif isinstance(defined, property | Derived):
        raise AttributeError(f"{refusal}: it follows from the arguments, so build a new one")


class Setting(Generic[Value]):
    """An attribute that `check(name, value)` admits, and that its owner then follows."""

    def __init__(self, check: Callable[[str, Any], Value] = lambda _, value: value) -> None:
        self._check = check

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name
        _SETTINGS.add(name)

    def __get__(self, owner: Any, kind: Any = None) -> Value:
        # A class has no value, or a dataclass would take it for the default of its field.
        if owner is None:
            raise AttributeError(f"`{self._name}` belongs to an instance of {kind.__name__}")
        return self._read(owner)

    def _read(self, owner: Any) -> Value:
        if self._name not in vars(owner):
            raise AttributeError(f"{type(owner).__name__} has not set `{self._name}`")
        value = vars(owner)[self._name]
        return read_only(value) if is_built_in(owner) else value

    def __set__(self, owner: Guarded, value: Any) -> None:
        state, before = vars(owner), dict(vars(owner))
        state[self._name] = self._check(self._name, value)
        if owner._is_built:
            try:
                owner._follow(self._name)
            except BaseException:
                state.clear()
                state.update(before)
                raise


class Size(Setting[int]):
    """A whole number that the constructor sets for good."""

    def __set__(self, owner: Guarded, value: Any) -> None:
        if not owner._is_built:
            vars(owner)[self._name] = value
        elif value != vars(owner)[self._name]:
            raise AttributeError(
                f"cannot set `{self._name}` of {owner!r}: its size is fixed, so build a new one"
            )


class Derived(Generic[Value]):
    """A property that a subclass may replace by setting an attribute of that name."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, owner: Any, kind: Any = None) -> Value:
        return self if owner is None else self._function(owner)  # type: ignore[return-value]


def yielding(method: Value) -> Value:
    """A method whose name a dataclass may give to a field, without taking it for the default."""
    function: Any = method

    class Yielding:
        def __get__(self, owner: Any, kind: Any = None) -> Any:
            if owner is None and function.__name__ in inspect.get_annotations(kind):
                raise AttributeError(f"`{function.__name__}` is a field of {kind.__name__}")
            return function.__get__(owner, kind)

    return cast(Value, Yielding())
