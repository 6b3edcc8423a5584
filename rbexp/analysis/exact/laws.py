"""Known laws of some entries of Brownian motion at a finite time, as quadrature rules."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbexp.reference import OutOfReach, uniform_stiefel
from rbexp.reference.heat import hyperbolic_distance_rule, sphere_angle_rule
from rbexp.reference.quadrature import Rule, normal_rule
from rbexp.reference.top import DEGREES, EntryLaw


class Resolution(NamedTuple):
    """How finely to integrate. The coarse rule is coarser in every way, to expose every error."""

    panels: int
    time_order: int
    deviations: float
    degrees: int


FINAL = Resolution(1024, 0, 14, DEGREES), Resolution(383, 0, 12, 3 * DEGREES // 4)
RUNNING = Resolution(128, 8, 14, DEGREES), Resolution(77, 5, 12, 2 * DEGREES // 3)


@dataclass(frozen=True)
class Law:
    """The law of the entries `slots` of the flattened point, as a function of `diffusion * t`.

    `rule` returns their values and the weights. A `random` law integrates over the distance from
    the start and draws the direction, so each call gives an independent, unbiased rule.
    """

    name: str
    slots: list[int]
    rule: Callable[[float, Resolution, np.random.Generator], Rule]
    random: bool = False
    shortest: float = 0.0

    def check(self, tau: float) -> None:
        if tau < self.shortest:
            raise OutOfReach(f"the series of the {self.name} needs a longer time")


def spherical(x0: np.ndarray, slots: list[int], rate: float, reads: frozenset[int]) -> Law:
    """The entries `slots` are Brownian motion on a sphere; `rate` scales time to the unit one."""
    start = x0.ravel()[slots]
    radius, dim = np.linalg.norm(start), len(slots) - 1
    support = [slots[k] for k in np.flatnonzero(start)]

    def along_pole(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        angles, weights = sphere_angle_rule(rate * tau, dim, resolution.panels)
        return start.sum() * np.cos(angles)[:, None], weights

    def all_around(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        angles, weights = sphere_angle_rule(rate * tau, dim, resolution.panels)
        tangents = rng.standard_normal((len(angles), dim + 1))
        tangents -= np.outer(tangents @ start, start) / radius**2
        tangents *= radius / np.linalg.norm(tangents, axis=1, keepdims=True)
        return np.outer(np.cos(angles), start) + np.sin(angles)[:, None] * tangents, weights

    if len(support) == 1 and reads <= set(support):
        return Law("heat kernel", support, along_pole)
    return Law("heat kernel", slots, all_around, random=True)


def hyperbolic(x0: np.ndarray) -> Law:
    """The whole point of the upper half-space in three dimensions."""

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        r, weights = hyperbolic_distance_rule(tau, resolution.panels, resolution.deviations)
        u = uniform_stiefel(3, 1, size=len(r), seed=rng)[..., 0]
        height = 2 * x0[2] / ((1 - u[:, 2]) * np.exp(r) + (1 + u[:, 2]) * np.exp(-r))
        sideways = x0[:2] + u[:, :2] * (np.sinh(r) * height)[:, None]
        return np.column_stack([sideways, height]), weights

    return Law("heat kernel", [0, 1, 2], rule, random=True)


def log_normal(x0: np.ndarray, slot: int, drift: float) -> Law:
    """An entry whose logarithm has mean `drift * tau` from its start, and variance `2 tau`."""

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        z, weights = normal_rule(resolution.panels, resolution.deviations)
        return x0.flat[slot] * np.exp(drift * tau + np.sqrt(2 * tau) * z)[:, None], weights

    return Law("log-normal law", [slot], rule)


def rotation_entry(x0: np.ndarray, slot: int, frame: np.ndarray) -> Law:
    """An entry of the leading 3 by 3 block, a rotation moved by that block of the `frame`."""
    row, column = divmod(slot, x0.shape[1])
    top = EntryLaw(frame[:, :3, :3], x0[row, :3], np.eye(3)[column])

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        entries, weights = top.rule(tau, resolution.panels, resolution.degrees)
        return entries[:, None], weights

    return Law("heat kernel", [slot], rule, shortest=40 / (max(top.slowest, 1e-12) * DEGREES**2))
