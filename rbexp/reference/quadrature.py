"""Composite Gauss-Legendre rules."""

from functools import cache

import numpy as np

Rule = tuple[np.ndarray, np.ndarray]
"""Nodes and weights."""

_legendre = cache(np.polynomial.legendre.leggauss)


def gauss_rule(edges: np.ndarray, order: int = 8) -> Rule:
    """`order` nodes in each panel between successive `edges`."""
    nodes, weights = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def time_rule(t_final: float, order: int = 8) -> Rule:
    """A rule on [0, t_final], dense near 0, where expectations move as powers of sqrt(t)."""
    roots, weights = gauss_rule(np.array([0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 0.7, 0.87, 1]), order)
    return t_final * roots**2, 2 * t_final * roots * weights


def normal_rule(panels: int, reach: float) -> Rule:
    """A rule for the standard normal law, cut at `reach` standard deviations."""
    nodes, weights = gauss_rule(np.linspace(-reach, reach, panels + 1))
    return nodes, weights * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
