"""Riemannian products, which hand every operation to their factors."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.attributes import Derived, read_only
from rbexp.geometry.fields import Count, Factor, Factors, Outline
from rbexp.geometry.lengths import root
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.memory import check_memory
from rbexp.geometry.points import Label

# Closed forms that only some manifolds have. A product has one if all of its factors do.
_OPTIONAL = ("exp", "brownian_move")


def _by_factor(name: str) -> Callable[..., Array]:
    """The method that maps points and vectors to a point or vector, factor by factor."""

    def method(self: "_Composite", *args: Array) -> Array:
        return self._joined(lambda m, *parts: getattr(m, name)(*parts), *args)

    method.__name__, method.__doc__ = name, f"Each factor's `{name}`."
    return method


def _if_groups(name: str, of_points: bool = False) -> Any:
    """As `_by_factor`, for a method that exists only if every factor is a group.

    A method `of_points` checks its two points here, since a power's copies see only tracers.
    """

    def bound(self: "_Composite") -> Callable[..., Array]:
        if not all(hasattr(factor, name) for factor in self._factors):
            raise AttributeError(f"{self!r} has no `{name}`, as a factor is not a group")
        method = _by_factor(name).__get__(self)
        return (lambda x, y: method(*self._pair(x, y))) if of_points else method

    return property(bound, doc=f"Each factor's `{name}`, if all are groups.")


def _checked_factor(name: str, factor: Any) -> Manifold:
    if not isinstance(factor, Manifold):
        raise TypeError(f"{name} must be a Manifold, such as Sphere(2), not {factor!r}")
    factor.check_complete()
    return factor


def _operand(outline: Outline) -> str:
    """A factor's label, fit to stand in a longer one."""
    label = str(outline.label)
    return f"({label})" if " " in label else label


class _Composite(Manifold):
    """What `Product` and `Power` share. They differ in how a point holds those of the factors."""

    _factors: tuple[Manifold, ...]
    #: How many copies of the factors there are.
    _count = 1

    def _each(self, function: Callable[..., Any], *args: Any, dw: Any = None) -> Sequence[Any]:
        """`function(factor, *its parts of args)` for each factor; its part of `dw` comes last."""
        raise NotImplementedError

    def _joined(self, function: Callable[..., Any], *args: Any, dw: Any = None) -> Array:
        """The same, with the results put together as one point or vector."""
        raise NotImplementedError

    def _scalars(self, function: Callable[..., Any], *args: Any) -> Array:
        """The same for a function that gives a number, as a vector."""
        return jnp.asarray(self._each(function, *args))

    def _by_coordinate(self, function: Callable[..., Any], *args: Any) -> Array:
        """The same, with each factor's number repeated for all of its coordinates."""
        return self._joined(lambda m, *own: jnp.broadcast_to(function(m, *own), m.shape), *args)

    @property
    def _parts(self) -> tuple[Manifold, ...]:
        return (self, *(part for factor in self._factors for part in factor._parts))

    @property
    def dim(self) -> int:
        return self._count * sum(factor.dim for factor in self._factors)

    @property
    def noise_dim(self) -> int:
        return self._count * sum(factor.noise_dim for factor in self._factors)

    def step_price(self) -> float:
        return self._count * sum(factor.step_price() for factor in self._factors)

    @Derived
    def equivariant_noise(self) -> bool:  # type: ignore[override]
        """Whether every factor's noise commutes with its `recenter`."""
        return all(factor.equivariant_noise for factor in self._factors)

    @Derived
    def needs_polish(self) -> bool:  # type: ignore[override]
        """Whether rounding errors pile up in any factor."""
        return any(factor.needs_polish for factor in self._factors)

    @property
    def _relative_constraint(self) -> bool:  # type: ignore[override]
        return all(factor._relative_constraint for factor in self._factors)

    def overrides(self, method: str) -> bool:
        if method in _OPTIONAL and getattr(type(self), method) is getattr(_Composite, method):
            return all(factor.overrides(method) for factor in self._factors)
        return super().overrides(method)

    metric = _by_factor("metric")
    inverse_metric = _by_factor("inverse_metric")
    projection = _by_factor("projection")
    ito_drift = _by_factor("ito_drift")
    stratonovich_drift = _by_factor("stratonovich_drift")
    tubular_retraction = _by_factor("tubular_retraction")
    tubular_differential = _by_factor("tubular_differential")
    retraction = _by_factor("retraction")
    exp = _by_factor("exp")
    _raise_tangent = _by_factor("_raise_tangent")
    group_exp = _if_groups("group_exp")
    cayley = _if_groups("cayley")
    group_log = _if_groups("group_log", of_points=True)
    group_acceleration = _if_groups("group_acceleration")
    _noise_acceleration = _by_factor("_noise_acceleration")

    def constraint(self, x: Array) -> Array:
        """The equations of all factors, as one vector."""
        return jnp.ravel(self._equations(x))

    def _equations(self, x: Array) -> Array:
        raise NotImplementedError

    def contains(self, x: Array) -> Array:
        return self._scalars(lambda m, x: jnp.asarray(m.contains(x)), x).all()

    def constraint_error(self, x: Array) -> Array:
        """The largest of the factors' errors, each relative to that factor's own size."""
        return self._scalars(lambda m, x: m.constraint_error(x), x).max()

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        if u is v:  # A group saves half of the work then.
            return self._joined(lambda m, x, v: m.christoffel(x, v, v), x, v)
        return self._joined(lambda m, *parts: m.christoffel(*parts), x, u, v)

    def noise(self, x: Array, dw: Array) -> Array:
        """Each factor's noise; they take the entries of `dw` in turn."""
        return self._joined(lambda m, x, dw: m.noise(x, dw), x, dw=dw)

    def brownian_move(self, x: Array, dw: Array, time: Array) -> Array:
        return self._joined(lambda m, x, dw: m.brownian_move(x, dw, time), x, dw=dw)

    @property
    def has_closed_log(self) -> bool:
        return super().has_closed_log and all(factor.has_closed_log for factor in self._factors)

    def closed_log(self, x: Array, y: Array) -> Array:
        """Each factor's `log`, be that a closed form or not."""
        return self._joined(Manifold.log, x, y)

    def closed_distance(self, x: Array, y: Array) -> Array:
        return root(jnp.square(self._scalars(Manifold.distance, x, y)).sum())

    def _length(self, x: Array, v: Array) -> Array:
        return self._by_coordinate(lambda m, x, v: m._length(x, v), x, v)

    def _natural_factor(self, x: Array, v: Array, reach: Any = 0.0) -> Array:
        return self._by_coordinate(lambda m, x, v: m._natural_factor(x, v, reach), x, v)


class Product(_Composite):
    """The Riemannian product of `factors`.

    A point is a flat vector, which `split` takes apart and `join` puts together. Paths start at the
    factors' origins.
    """

    def __init__(self, *factors: Factors) -> None:
        if not factors:
            raise ValueError("a Product needs factors, as in Product(SO(3), Euclidean(3))")
        self._factors = tuple(_checked_factor(f"factor {k}", m) for k, m in enumerate(factors))
        self._is_built = True

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        labels, entries = zip(*given["factors"], strict=True)
        return Outline(
            " x ".join(map(_operand, given["factors"])) if all(labels) else None,
            sum(count or 0 for count in entries),
        )

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self._factors))})"

    @property
    def factors(self) -> tuple[Manifold, ...]:
        """The manifolds, in order."""
        return self._factors

    @Derived
    def origin(self) -> Any:  # type: ignore[override]
        """The factors' origins, joined."""
        return read_only(self.join(*(factor.origin for factor in self._factors)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(math.prod(factor.shape) for factor in self._factors),)

    def split(self, x: Any) -> tuple[Any, ...]:
        """The factors' parts of a point or vector. Leading axes, such as that of paths, stay."""
        x = x if isinstance(x, Array) else _array(x)
        if x.shape[-1:] != self.shape:
            raise ValueError(f"a point of {self!r} has shape {self.shape}, not {x.shape}")
        shapes = [factor.shape for factor in self._factors]
        pieces = _cut(x, [math.prod(shape) for shape in shapes])
        return tuple(a.reshape((*x.shape[:-1], *s)) for a, s in zip(pieces, shapes, strict=True))

    def join(self, *points: Any) -> Any:
        """The point or vector with these parts, one for each factor. Leading axes broadcast."""
        if len(points) != len(self._factors):
            raise ValueError(f"{self!r} has {len(self._factors)} factors, not {len(points)}")
        flat = []
        for k, (factor, point) in enumerate(zip(self._factors, map(_array, points), strict=True)):
            leading = point.shape[: max(point.ndim - len(factor.shape), 0)]
            if point.shape != (*leading, *factor.shape):
                raise ValueError(
                    f"factor {k} is {factor!r}, whose points have shape {factor.shape}, not "
                    f"{point.shape}"
                )
            flat.append(point.reshape((*leading, math.prod(factor.shape))))
        xp: Any = jnp if any(isinstance(a, Array) for a in flat) else np
        leading = np.broadcast_shapes(*(a.shape[:-1] for a in flat))
        return xp.concatenate([xp.broadcast_to(a, (*leading, a.shape[-1])) for a in flat], -1)

    def _each(self, function: Callable[..., Any], *args: Any, dw: Any = None) -> Sequence[Any]:
        parts = [self.split(a) for a in args]
        if dw is not None:
            parts.append(_cut(dw, [factor.noise_dim for factor in self._factors]))
        return [function(*own) for own in zip(self._factors, *parts, strict=True)]

    def _joined(self, function: Callable[..., Any], *args: Any, dw: Any = None) -> Array:
        return self.join(*self._each(function, *args, dw=dw))

    def _equations(self, x: Array) -> Array:
        return jnp.concatenate(self._each(lambda m, x: m._residual(x), x))

    def recenter(self, x: Array) -> tuple[Any, Callable[[Array], Array]]:
        centers, ways = zip(*self._each(lambda m, x: m.recenter(x), x), strict=True)

        def carry_back(y: Array) -> Array:
            return self.join(*(way(part) for way, part in zip(ways, self.split(y), strict=True)))

        return self.join(*centers), carry_back

    def _by_units(self, points: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self._factors, self.split(points), strict=True)
        return [piece for factor, part in pairs for piece in factor._by_units(part)]

    def _settled(self, points: np.ndarray, label: Label, is_single: bool) -> tuple[Any, bool]:
        def own(k: int, part: np.ndarray) -> tuple[Any, bool]:
            return self._factors[k]._settled(part, lambda i: f"factor {k} of {label(i)}", is_single)

        moved, notable = zip(*itertools.starmap(own, enumerate(self.split(points))), strict=True)
        return self.join(*moved), any(notable)


def _array(value: Any) -> Any:
    """An array of JAX if `value` holds one, and else of NumPy, which keeps constants known."""
    has_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if has_jax else np.asarray(value)


def _cut(a: Any, sizes: Sequence[int]) -> tuple[Any, ...]:
    """The last axis of `a` in pieces of these sizes."""
    ends = itertools.accumulate(sizes, initial=0)
    return tuple(a[..., first:last] for first, last in itertools.pairwise(ends))


class Power(_Composite):
    """The Riemannian product of `count` copies of `manifold`.

    A point has the shape (count, *manifold.shape). Each copy starts at the manifold's origin.
    """

    def __init__(self, manifold: Factor, count: Count) -> None:
        self._factors = (_checked_factor("manifold", manifold),)
        self._count = arguments.whole_number("count", count)
        check_memory(16 * math.prod(self.shape), "lower count")
        self._is_built = True

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        one, count = given["manifold"], given["count"]
        base = f"({one.label})" if "^" in str(one.label) else _operand(one)
        return Outline(one.label and f"{base}^{count}", count * (one.entries or 1))

    def __repr__(self) -> str:
        return f"Power({self.manifold!r}, {self.count})"

    @property
    def manifold(self) -> Manifold:
        """The manifold of one copy."""
        return self._factors[0]

    @property
    def count(self) -> int:
        """The number of copies."""
        return self._count

    @Derived
    def origin(self) -> Any:  # type: ignore[override]
        """The manifold's origin, for each copy."""
        one = _array(self.manifold.origin)
        return arguments.namespace(one).broadcast_to(one, self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, *self.manifold.shape)

    @property
    def split(self) -> Callable[[Any], tuple[Any, ...]]:
        """In a power of a product, each factor's part of all copies at once."""
        return self.manifold.split  # type: ignore[attr-defined]

    @property
    def join(self) -> Callable[..., Any]:
        """The inverse of `split`."""
        return self.manifold.join  # type: ignore[attr-defined]

    def _each(self, function: Callable[..., Any], *args: Any, dw: Any = None) -> Any:
        arrays = [_array(a) for a in args]
        for a in arrays:
            if a.shape != self.shape:
                raise ValueError(f"a point of {self!r} has shape {self.shape}, not {a.shape}")
        if dw is not None:
            arrays.append(dw.reshape(self.count, -1))
        # A constant that all copies share stays one NumPy array, so a group sees its identity.
        shared = {k: a[0] for k, a in enumerate(arrays) if _is_repeated(a)}

        def one(own: dict[int, Array]) -> Any:
            parts = shared | own
            return function(self.manifold, *(parts[k] for k in range(len(arrays))))

        own = {k: jnp.asarray(a, float) for k, a in enumerate(arrays) if k not in shared}
        return jax.vmap(one, axis_size=self.count)(own)

    _joined = _each

    def _equations(self, x: Array) -> Array:
        return self._each(lambda m, x: m._residual(x), x)

    def recenter(self, x: Array) -> tuple[Any, Callable[[Array], Array]]:
        center = self.manifold.recenter(jnp.asarray(x)[0])[0]
        if isinstance(center, np.ndarray):
            centers = np.broadcast_to(center, self.shape)
        else:
            centers = self._each(lambda m, x: m.recenter(x)[0], x)
        return centers, lambda y: self._each(lambda m, x, y: m.recenter(x)[1](y), x, y)

    def _by_units(self, points: np.ndarray) -> list[np.ndarray]:
        return self.manifold._by_units(points)

    def _settled(self, points: np.ndarray, label: Label, is_single: bool) -> tuple[Any, bool]:
        def own(index: Any) -> str:
            return f"copy {index % self.count} of {label(index // self.count)}"

        copies = points.reshape(-1, *self.manifold.shape)
        moved, notable = self.manifold._settled(copies, own, is_single)
        return moved.reshape(points.shape), notable


def _is_repeated(a: Any) -> bool:
    return isinstance(a, np.ndarray) and bool((a == a[0]).all())
