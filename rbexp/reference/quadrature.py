"""Composite Gauss-Legendre rules."""

from functools import cache

import numpy as np

Rule = tuple[np.ndarray, np.ndarray]
"""Nodes and weights."""

_TIME_EDGES = np.array([0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 0.7, 0.87, 1])
_legendre = cache(np.polynomial.legendre.leggauss)


def gauss_rule(edges: np.ndarray, order: int = 8) -> Rule:
    """`order` nodes in each panel between successive `edges`."""
    nodes, weights = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def jump_errors(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far a jump of the integrand may move a rule, by row of `weights` and gap between nodes.

    A jump may lie anywhere between two nodes, so it costs up to half a node's weight, and a coarser
    rule can err by the same amount by chance. A smooth function's change between nodes is within 3
    times one of the changes next to it, as the gaps are, and any excess counts as a jump. Of
    several rows of `values`, which differ by noise, all must show it.
    """
    changes = np.diff(np.atleast_2d(values))
    beside = 3 * np.pad(changes, [(0, 0), (1, 1)], mode="edge")
    low = np.minimum(np.minimum(beside[:, :-2], beside[:, 2:]), 0)
    high = np.maximum(np.maximum(beside[:, :-2], beside[:, 2:]), 0)
    jumps = np.nan_to_num(np.abs(changes - np.clip(changes, low, high))).min(0)
    return np.maximum(abs(weights[..., :-1]), abs(weights[..., 1:])) * jumps / 2


def time_rule(t_final: float, order: int = 8) -> Rule:
    """A rule on [0, t_final], dense near 0, where expectations move as powers of sqrt(t)."""
    roots, weights = gauss_rule(_TIME_EDGES, order)
    return t_final * roots**2, 2 * t_final * roots * weights


def time_rules(times: np.ndarray, order: int = 8) -> Rule:
    """The nodes of `time_rule` up to the last of `times`, and a row of weights for each time.

    In the panel in which a time falls, the polynomial through the nodes is integrated up to it.
    """
    legendre, (nodes, weights) = np.polynomial.legendre, time_rule(times[-1], order)
    roots = np.sqrt(times / times[-1])[:, None]
    ends = np.clip(2 * (roots - _TIME_EDGES[:-1]) / np.diff(_TIME_EDGES) - 1, -1, 1)[..., None]
    # The series of each node's Lagrange polynomial, over that node's weight.
    series = legendre.legvander(_legendre(order)[0], order - 1) * (np.arange(order) + 0.5)
    shares = legendre.legvander(ends[..., 0], order) @ legendre.legint(series.T, lbnd=-1)
    shares = np.where(np.abs(ends) == 1, ends > 0, shares)
    return nodes, weights * shares.reshape(len(times), -1)


def normal_rule(panels: int, reach: float) -> Rule:
    """A rule for the standard normal law, cut at `reach` standard deviations."""
    nodes, weights = gauss_rule(np.linspace(-reach, reach, panels + 1))
    return nodes, weights * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
