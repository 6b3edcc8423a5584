"""A cost's key `exact`: its expectation, as the user knows it."""

from functools import cache
from pathlib import Path

import numpy as np

from rbexp.config import build
from rbexp.config.expressions import names_in, tree_of
from rbexp.config.places import Place
from rbexp.config.settings import Formula
from rbexp.engine.precision import precision
from rbexp.geometry.fields import SCALAR, FunctionOf


class Exact:
    """The value at each time, or, if it does not depend on the time, that of an endless run."""

    KIND = FunctionOf(None, t=SCALAR)

    def __init__(self, formula: Formula, shape: tuple[int, ...], root: Path, place: Place) -> None:
        self._shape, self.at = shape, cache(self._evaluate)
        with precision(double=True):
            self._built = build.argument(formula, root, self.KIND, place)
        self.is_timed = callable(self._built)
        if isinstance(formula, str):
            self.is_timed = "t" in names_in(tree_of(formula))

    def _evaluate(self, t: float) -> np.ndarray:
        """The entries in one row, with NaN where they are not known."""
        with precision(double=True), np.errstate(all="ignore"):
            given = self._built(np.float64(t)) if callable(self._built) else self._built
            value = np.asarray(given)
        if value.dtype.kind not in "fiub":
            raise TypeError(f"must give real numbers, not {type(given).__name__}")
        if value.shape not in ((), self._shape):
            wanted = f"or the cost's shape {self._shape}" if self._shape else "as the cost does"
            raise ValueError(f"must give a number {wanted}, not shape {value.shape}")
        return np.broadcast_to(np.where(np.isfinite(value), value, np.nan), self._shape).ravel()
