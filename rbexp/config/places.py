"""What an expression knows of its cell: the manifold, its factors, and the start `x0`."""

import ast
from functools import cached_property, partial
from typing import Any

import numpy as np

from rbexp.config.syntax import whole_number
from rbexp.config.text import shorten
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.products import Power, Product

OF_TWO_POINTS = ("distance", "group_log")
NAMES = ("x0", "split", *OF_TWO_POINTS)


class Place:
    """A manifold, and the start as the settings hold it: None stands for the origin."""

    def __init__(self, manifold: Any, start: Any = None) -> None:
        self.manifold, self._start = manifold, None if start is None else np.array(start, float)

    @property
    def _key(self) -> tuple[int, bytes | None]:
        """Equal settings give the same manifold, and a user's class need not have a hash."""
        return id(self.manifold), None if self._start is None else self._start.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Place) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def x0(self) -> np.ndarray:
        """The point at which paths start."""
        if self._start is None:
            return np.asarray(self.manifold.origin, float)
        return nearest(self.manifold, self._start, ast.Name("x0"))

    def home(self, *trees: ast.expr) -> Any:
        """The manifold of the points that these expressions give.

        It is a factor or a copy if one of them names that, and else the whole.
        """
        homes = [home for home in map(self._named, trees) if home is not None]
        if any(not _is_same(home, homes[0]) for home in homes):
            raise ValueError(
                f"the points are of different manifolds, {' and '.join(map(repr, homes))}"
            )
        return homes[0] if homes else self.manifold

    def _named(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Name("x" | "x0"):
                return self.manifold
            case ast.Subscript(ast.Call(ast.Name("split"), [whole]), index):
                return factor(self.home(whole), whole_number(index) or 0)
            case ast.Subscript(whole, index) if isinstance(power := self._named(whole), Power):
                if isinstance(index, ast.Slice):
                    ends = map(whole_number, (index.lower, index.upper, index.step))
                    return Power(power.manifold, len(range(power.count)[slice(*ends)]))
                return None if whole_number(index) is None else power.manifold
        return None


def _is_same(a: Any, b: Any) -> bool:
    """Equal factors of a configuration are one object, but a slice of a power is made anew."""
    if isinstance(a, Power) and isinstance(b, Power):
        return a.count == b.count and _is_same(a.manifold, b.manifold)
    return a is b


def factor(manifold: Any, index: int) -> Any:
    """The manifold of `split(x)[index]`."""
    if isinstance(manifold, Power) and hasattr(manifold, "split"):
        return Power(factor(manifold.manifold, index), manifold.count)
    if not isinstance(manifold, Product):
        hint = "; its copies are x[0], x[1] and so on" if isinstance(manifold, Power) else ""
        raise ValueError(f"split needs a Product, and {manifold!r} is not one{hint}")
    if not -len(manifold.factors) <= index < len(manifold.factors):
        raise ValueError(f"{manifold!r} has {len(manifold.factors)} factors (indices start at 0)")
    return manifold.factors[index]


def method(manifold: Any, name: str) -> Any:
    """The function of two points that an expression calls by this name."""
    if name == "distance":
        return partial(Manifold.distance, manifold)
    if not hasattr(manifold, name):
        raise ValueError(f"{name} needs a group, and {manifold!r} is not one")
    return getattr(manifold, name)


def nearest(manifold: Any, point: np.ndarray, written: ast.expr) -> np.ndarray:
    """`point` without its rounding errors; raises if it is not a point of the manifold."""
    label = shorten(ast.unparse(written))
    if point.shape != manifold.shape:
        hint = ""
        if isinstance(manifold, Product | Power):
            hint = f". A part is written {'x[0]' if isinstance(manifold, Power) else 'split(x)[0]'}"
        raise ValueError(
            f"{label} has shape {point.shape}, but a point of {manifold!r} has shape "
            f"{manifold.shape}{hint}"
        )
    if not np.isfinite(point).all():
        raise ValueError(f"{label} is not finite")
    return manifold._settled(point[None].astype(float), lambda _: label, False)[0][0]
