"""What is measured on a path.

Every kind of cost is some integrals along the path and a function of them and of the last point.
The rest of the library knows no more than that, so a new kind needs this file alone.
"""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments, functions
from rbexp.geometry.fields import POINT, SCALAR, FunctionOf

OfPoint = Annotated[Callable[[Array], Array], FunctionOf(None, x=POINT)]
OfPointAndTime = Annotated[Callable[[Array, Any], Array], FunctionOf(None, x=POINT, t=SCALAR)]

# A variance of so many roundings of the mean square is good to about 5%.
_CLEAR = 64


class Reading(NamedTuple):
    """A cost's entries on one path, and for an average their standard deviations over time.

    A deviation is 0 if it is lost in rounding, or if its square is no float.
    """

    value: Array
    spread: Array


@dataclass(frozen=True)
class Cost:
    """final(X_T) + the integral of running(X_t, t), or else the mean of average(X_t) over time.

    The functions take one point, are written in `jax.numpy`, and return a number, a vector or a
    matrix. Integrals use the trapezoid rule. An average leaves out the times before `burn_in`.
    """

    final: OfPoint | None = None
    running: OfPointAndTime | None = None
    _: KW_ONLY
    average: OfPoint | None = None
    burn_in: float = 0.0

    def __post_init__(self) -> None:
        is_sum = self.final is not None or self.running is not None
        if not is_sum and self.average is None:
            raise ValueError("a Cost needs a final or a running function, or an average")
        if is_sum and _has_own_keywords(type(self)):
            return
        if is_sum and self.average is not None:
            raise ValueError("an average stands alone; put final and running in another Cost")
        if arguments.is_traced(self.burn_in):
            return
        if (burn_in := arguments.real_array("burn_in", self.burn_in)).ndim or burn_in < 0:
            raise ValueError(f"burn_in must be a time of at least 0, not {self.burn_in!r}")
        if is_sum and burn_in:
            raise ValueError("burn_in belongs to an average, as in Cost(average=f, burn_in=10)")

    def shape(self, name: str, point: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the value on such points. Raises if a function is at fault."""
        takes = {"final": [point], "running": [point, ()], "average": [point]}
        shapes = {
            functions.result_shape(f"{name}.{part}", getattr(self, part), *inputs)
            for part, inputs in takes.items()
            if getattr(self, part) is not None
        }
        if len(shapes) > 1:
            found = " and ".join(map(str, sorted(shapes)))
            raise ValueError(f"{name}: final and running must return one shape, not {found}")
        (shape,) = shapes
        if 0 in shape:
            raise ValueError(f"{name} returns an empty array, of shape {shape}")
        return shape

    def integrands(self, x: Array, t: Any) -> Array:
        """The vector of all that this cost integrates."""
        if self.average is None:
            return flat([] if self.running is None else [self.running(x, t)])
        value = flat([self.average(x)])
        return jnp.where(t >= self.burn_in, flat([value, value**2, 1]), 0)

    def reading(self, x: Array, integrals: Array) -> Reading:
        """What a path that ends at `x` with these integrals has measured."""
        if self.average is not None:
            # A plain 0 / 0 before the burn-in would spoil the derivatives at later times too.
            has_begun = integrals[-1] > 0
            mean, square = (integrals[:-1] / jnp.where(has_begun, integrals[-1], 1)).reshape(2, -1)
            variance, limits = square - mean**2, jnp.finfo(mean.dtype)
            is_resolved = variance > _CLEAR * (limits.eps * square + limits.tiny)
            spread = jnp.sqrt(jnp.where(is_resolved, variance, 0))
            return Reading(jnp.where(has_begun, mean, jnp.nan), spread)
        if self.final is None:
            return Reading(integrals, flat([]))
        final = flat([self.final(x)])
        return Reading(final if self.running is None else final + integrals, flat([]))


def _has_own_keywords(subclass: type) -> bool:
    """Whether a subclass of `Cost` has given `average` or `burn_in` a meaning of its own."""
    classes = (cls for cls in subclass.__mro__ if cls is not Cost)
    names = {name for cls in classes for name in (*vars(cls), *inspect.get_annotations(cls))}
    return not names.isdisjoint(("average", "burn_in"))


def plain(cost: Cost) -> Cost:
    """`cost` without what a subclass adds, whose names may be those that the library uses."""
    if type(cost) is Cost:
        return cost
    if cost.final is None and cost.running is None:
        return Cost(average=cost.average, burn_in=cost.burn_in)
    return Cost(cost.final, cost.running)


def flat(values: Iterable[Any]) -> Array:
    """All entries of `values` as one vector of floats."""
    parts = [jnp.asarray(value, float).ravel() for value in values]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of a cost's entries, such as `cov[0, 1]`. A number has the cost's own name."""
    return [f"{name}{list(index)}" if shape else name for index in np.ndindex(shape)]
