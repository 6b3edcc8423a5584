"""What is known for certain about one scalar in a cost: what it reads, and its polynomial."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbexp.reference.moments import Monomial

MAX_DEGREE = 16
MAX_PRODUCTS = 20_000


@dataclass(frozen=True, eq=False)
class Term:
    """A scalar function of the point `x` and the time `t`.

    `reads` has every index of `x.ravel()` on which it may depend. `polynomial` is None unless it
    is known to be one in `x`; a coefficient is a number, or an array over the times asked about.
    """

    reads: frozenset[int]
    polynomial: dict[Monomial, Any] | None = None

    @classmethod
    def of(cls, value: Any) -> "Term":
        return value if isinstance(value, Term) else cls(frozenset(), {(): np.float64(value)})

    @classmethod
    def entry(cls, index: int) -> "Term":
        return cls(frozenset([index]), {(index,): 1.0})

    @classmethod
    def opaque(cls, terms: Iterable["Term"]) -> "Term":
        """An unknown function of `terms`."""
        return cls(frozenset().union(*(term.reads for term in terms)))

    @property
    def constant(self) -> Any:
        """Its value if it does not depend on `x`, else None."""
        return None if self.reads or self.polynomial is None else self.polynomial[()]

    @property
    def degree(self) -> float:
        return np.inf if self.polynomial is None else max(map(len, self.polynomial))

    def __add__(self, other: "Term") -> "Term":
        return total([self, other])

    def __neg__(self) -> "Term":
        return self * Term.of(-1)

    def __sub__(self, other: "Term") -> "Term":
        return self + -other

    def __mul__(self, other: "Term") -> "Term":
        left, right = self.polynomial, other.polynomial
        if left is None or right is None or len(left) * len(right) > MAX_PRODUCTS:
            return Term.opaque([self, other])
        pairs = (
            (tuple(sorted(first + second)), a * b)
            for first, a in left.items()
            for second, b in right.items()
        )
        return Term(self.reads | other.reads, _collect(pairs))

    def power(self, exponent: Any) -> "Term":
        if exponent is None or np.ndim(exponent) or exponent not in range(MAX_DEGREE + 1):
            return Term.opaque([self])
        result = Term.of(1)
        for _ in range(int(exponent)):
            result *= self
        return result if result.degree <= MAX_DEGREE else Term.opaque([self])

    def never_negative(self, positive: frozenset[int]) -> bool:
        """Whether each monomial is evidently so, given the entries that are always `positive`."""
        return self.polynomial is not None and all(
            np.all(coefficient >= 0) and all(i in positive or key.count(i) % 2 == 0 for i in key)
            for key, coefficient in self.polynomial.items()
            if np.any(coefficient)
        )


def total(terms: Iterable[Term]) -> Term:
    terms = [Term.of(0), *terms]
    opaque = Term.opaque(terms)
    if any(term.polynomial is None for term in terms):
        return opaque
    pairs = (pair for term in terms for pair in (term.polynomial or {}).items())
    return Term(opaque.reads, _collect(pairs))


def _collect(pairs: Iterable[tuple[Monomial, Any]]) -> dict[Monomial, Any]:
    polynomial: dict[Monomial, Any] = {}
    for key, coefficient in pairs:
        polynomial[key] = polynomial[key] + coefficient if key in polynomial else coefficient
    return polynomial
