"""What a manifold, process or integrator tells a study's configuration about itself.

A constructor's parameters are its keys in YAML, and their annotations say how each is read. Plain
`int`, `float`, `bool` and `str` work, and so does a default value of one of those types. The marks
below say more, and mean nothing to a call from Python.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Any, NamedTuple

from jax import Array


class Kind(Enum):
    """How a key's value is read."""

    COUNT = auto()  # a whole number from 1
    POSITIVE = auto()  # a number above 0
    NAME = auto()  # one of the class's own lower-case names, in any letter case
    ARRAY = auto()  # nested lists of numbers, or a file of them
    GROUP_METRIC = auto()  # an array, or a seeded random matrix of the group's dimension
    MANIFOLD = auto()  # a manifold's own keys, or the name of its file
    MANIFOLDS = auto()  # a list of those, for a parameter such as *factors


class Shape(Enum):
    """The shape of a function's variable or result."""

    SCALAR = auto()
    POINT = auto()


@dataclass(frozen=True, init=False)
class FunctionOf:
    """A function, which YAML gives as an expression in `variables` or as a `_target_`.

    Each variable has a `Shape`, or else the name of the argument that gives its length. A `result`
    of None allows any shape.
    """

    result: Shape | None
    variables: tuple[tuple[str, Shape | str], ...]

    def __init__(self, result: Shape | None, /, **variables: Shape | str) -> None:
        object.__setattr__(self, "result", result)
        object.__setattr__(self, "variables", tuple(variables.items()))


class Outline(NamedTuple):
    """What is known of a manifold from its arguments alone, before it is built."""

    label: str | None = None  # its name in reports, such as "S^2"
    entries: int | None = None  # how many numbers make a point


SCALAR, POINT = Shape.SCALAR, Shape.POINT

Count = Annotated[int, Kind.COUNT]
Positive = Annotated[float, Kind.POSITIVE]
Name = Annotated[str, Kind.NAME]
Numbers = Annotated[Any, Kind.ARRAY]
GroupMetric = Annotated[Any, Kind.GROUP_METRIC]
Factor = Annotated[Any, Kind.MANIFOLD]
Factors = Annotated[Any, Kind.MANIFOLDS]
ScalarField = Annotated[Callable[[Array], Array], FunctionOf(SCALAR, x=POINT)]
Equations = Annotated[Callable[[Array], Array], FunctionOf(None, x=POINT)]
Operator = Annotated[Callable[[Array, Array], Array], FunctionOf(POINT, x=POINT, v=POINT)]
Rate = Annotated[Callable[[Array, Any], Array], FunctionOf(SCALAR, x=POINT, t=SCALAR)]
Drift = Annotated[Callable[[Array, Any], Array], FunctionOf(POINT, x=POINT, t=SCALAR)]
Noise = Annotated[
    Callable[[Array, Any, Array], Array], FunctionOf(POINT, x=POINT, t=SCALAR, dw="noise_dim")
]
