"""The user's costs and densities, as the references need them: analysed, and evaluated in bulk."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.analysis.exact import symbolic
from rbexp.engine.precision import precision
from rbexp.geometry.shooting import shot_log
from rbexp.reference.integrand import Integrand
from rbexp.reference.terms import Term

MAX_OPERATIONS = 200
"""A longer function runs faster compiled than operation by operation."""
RECALLED = 4
"""So many results of a function are kept for its other entries."""


class Function(Integrand):
    """A function of one point and of the time, written in `jax.numpy`."""

    def __init__(self, function: Callable[[Any, Any], Any], shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.function = lambda x, t: jnp.asarray(function(x, t), jnp.float64).ravel()
        self._entries: dict[int, Function] = {}
        self._latest: dict[Hashable, Any] = {}

    @classmethod
    def of_point(cls, function: Callable[[Any], Any], shape: tuple[int, ...]) -> "Function":
        return cls(lambda x, t: function(x), shape)

    def entry(self, index: int, count: int) -> "Function":
        """One of its `count` outputs. The same index gives the same object."""
        return self if count == 1 else self._entries.setdefault(index, _Entry(self, index))

    def __call__(self, points: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Blocks have one size, to trace once."""
        times, blocks = np.full(self.block, float(t)), []
        with np.errstate(all="ignore"):
            for start in range(0, len(points), self.block):
                block = points[start : start + self.block]
                if len(block) < self.block:
                    block = block[np.arange(self.block) % len(block)]
                blocks.append(np.asarray(self._blockwise(block, times)))
        return np.concatenate(blocks)[: len(points)].T

    def term(self, times: np.ndarray | None = None, positive: frozenset[int] = frozenset()) -> Term:
        """Several outputs are never a polynomial."""
        terms = self._terms(times, positive)
        return terms[0] if len(terms) == 1 else Term.opaque(terms)

    @cached_property
    def shoots(self) -> bool:
        """Whether it finds a distance by shooting, which is too slow, and NaN beyond its reach."""
        with precision(double=True):
            return symbolic.calls(self._jaxpr, shot_log.__name__)

    def _terms(self, times: np.ndarray | None, positive: frozenset[int]) -> Any:
        """One for each output, or one that stands for all."""
        try:
            with precision(double=True):
                return symbolic.analyse(self._jaxpr, times, positive)
        except Exception:  # A jaxpr can hold anything; to know nothing of it is always sound.
            return [Term(frozenset(range(self.size)))]

    def _recalled(self, work: Callable[..., Any], array: np.ndarray | None, other: Hashable) -> Any:
        """The entries of one function are asked the same things in turn."""
        key = work.__name__, None if array is None else hash(array.tobytes()), other
        found = self._latest.pop(key) if key in self._latest else work(array, other)
        self._latest = dict([*self._latest.items(), (key, found)][-RECALLED:])
        return found

    @cached_property
    def _jaxpr(self) -> Any:
        return jax.make_jaxpr(self.function)(np.zeros(self.shape), np.zeros(()))

    @cached_property
    def _blockwise(self) -> Callable[[np.ndarray, np.ndarray], Any]:
        blockwise, shape = jax.vmap(self.function), (self.block, *self.shape)
        with precision(double=True):
            jaxpr = jax.make_jaxpr(blockwise)(np.zeros(shape), np.zeros(self.block))
        names = symbolic.operations(jaxpr)
        if len(names) > MAX_OPERATIONS or not symbolic.IN_NUMPY.issuperset(names):
            return precision(double=True)(jax.jit(blockwise))
        return lambda points, times: symbolic.run(jaxpr, [points, times])[0]


class _Entry(Function):
    """One output of a function, which shares its analysis and its evaluation with the others."""

    def __init__(self, whole: Function, index: int) -> None:
        Integrand.__init__(self, whole.shape)
        self.whole, self.index = whole, index

    @cached_property
    def shoots(self) -> bool:
        return self.whole.shoots

    def __call__(self, points: np.ndarray, t: float = 0.0) -> np.ndarray:
        return self.whole._recalled(self.whole.__call__, points, t)[self.index, None]

    def term(self, times: np.ndarray | None = None, positive: frozenset[int] = frozenset()) -> Term:
        terms = self.whole._recalled(self.whole._terms, times, positive)
        return terms[min(self.index, len(terms) - 1)]
