"""Steps along the second-order retraction, which need no drift for Brownian motion."""

from dataclasses import dataclass, field
from typing import Any

from rbexp.sde.integrators.retractive import Retractive


@dataclass(frozen=True)
class Geodesic(Retractive):
    """`Retractive` with the paper's second-order retraction. Weak order 1, strong order 1/2."""

    retraction: Any = field(default="second_order", init=False, repr=False)
    fixed_length: bool = field(default=False, init=False, repr=False)


@dataclass(frozen=True)
class GeodesicWalk(Geodesic):
    """The geodesic random walk: `Geodesic` with steps of fixed length. Weak order 1."""

    fixed_length: bool = field(default=True, init=False, repr=False)
    truncation: None = field(default=None, init=False, repr=False)
