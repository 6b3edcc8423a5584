"""Known laws of some entries of a process at a finite time, as quadrature rules."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbexp.reference import uniform_stiefel, zonal
from rbexp.reference.heat import hyperbolic_distance_rule, plane_distance_rule, sphere_angle_rule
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
RESOLVED_SWING = 600
"""The range of a log-density up to which the coarse series has ten digits, as measured."""
MAX_REFINEMENT = 4


@dataclass(frozen=True)
class Law:
    """The law of the entries `slots` of the flattened point, as a function of `diffusion * t`.

    `rule` returns their values and the weights. A `random` law integrates over the distance from
    the start and draws the direction, so each call gives an independent, unbiased rule. A series
    holds from the `shortest` time on.
    """

    name: str
    slots: list[int]
    rule: Callable[[float, Resolution, np.random.Generator], Rule]
    random: bool = False
    shortest: float = 0.0


def spherical(x0: np.ndarray, slots: list[int], rate: float, reads: frozenset[int]) -> Law:
    """The entries `slots` are Brownian motion on a sphere; `rate` scales time to the unit one."""

    def angles(tau: float, resolution: Resolution) -> Rule:
        return sphere_angle_rule(rate * tau, len(slots) - 1, resolution.panels)

    return _about_pole("heat kernel", x0.ravel()[slots], slots, angles, reads)


def zonal_langevin(
    x0: np.ndarray, axis: int, log_density: zonal.Profile, reads: frozenset[int]
) -> Law | None:
    """Langevin dynamics on a sphere, whose `log_density` is that of the angle from an `axis`.

    The other coordinates are known too, if the start is on the axis.
    """
    if not reads <= {axis} and np.delete(x0, axis).any():
        return None
    radius, dim = np.linalg.norm(x0), len(x0) - 1
    start = float(np.arctan2(np.linalg.norm(np.delete(x0, axis)), x0[axis]))
    swing = np.ptp(log_density(np.linspace(0, np.pi, 257)))
    refinement = np.fmax(1, np.ceil(np.sqrt(swing / RESOLVED_SWING)))

    def angles(tau: float, resolution: Resolution) -> Rule:
        if tau == np.inf:
            return zonal.stationary_angle_rule(dim, log_density, resolution.panels)
        modes = int(refinement) * resolution.degrees
        return zonal.angle_rule(tau / radius**2, start, dim, log_density, resolution.panels, modes)

    pole = np.where(np.arange(dim + 1) == axis, radius, 0.0)
    law = _about_pole("Fokker-Planck", pole, list(range(dim + 1)), angles, reads)
    # By then the first mode that the coarse series leaves out has decayed by exp(-10).
    shortest = 10 * (radius / (refinement * FINAL[1].degrees)) ** 2
    return replace(law, shortest=shortest if refinement <= MAX_REFINEMENT else np.inf)


def _about_pole(
    name: str,
    pole: np.ndarray,
    slots: list[int],
    angle_rule: Callable[[float, Resolution], Rule],
    reads: frozenset[int],
) -> Law:
    """A law on a sphere that the rotations about `pole` leave unchanged."""
    radius = np.linalg.norm(pole)
    support = [slots[k] for k in np.flatnonzero(pole)]

    def along_pole(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        angles, weights = angle_rule(tau, resolution)
        return pole.sum() * np.cos(angles)[:, None], weights

    def all_around(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        angles, weights = angle_rule(tau, resolution)
        tangents = rng.standard_normal((len(angles), len(pole)))
        tangents -= np.outer(tangents @ pole, pole) / radius**2
        tangents *= radius / np.linalg.norm(tangents, axis=1, keepdims=True)
        return np.outer(np.cos(angles), pole) + np.sin(angles)[:, None] * tangents, weights

    if len(support) == 1 and reads <= set(support):
        return Law(name, support, along_pole)
    return Law(name, slots, all_around, random=True)


def hyperbolic(x0: np.ndarray) -> Law:
    """The whole point of the upper half-space in two or three dimensions."""
    dim = len(x0)
    distances = plane_distance_rule if dim == 2 else hyperbolic_distance_rule

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        r, weights = distances(tau, resolution.panels, resolution.deviations)
        u = uniform_stiefel(dim, 1, size=len(r), seed=rng)[..., 0]
        height = 2 * x0[-1] / ((1 - u[:, -1]) * np.exp(r) + (1 + u[:, -1]) * np.exp(-r))
        sideways = x0[:-1] + u[:, :-1] * (np.sinh(r) * height)[:, None]
        return np.column_stack([sideways, height]), weights

    return Law("heat kernel", list(range(dim)), rule, random=True)


def rotation(x0: np.ndarray, rate: float) -> Law:
    """A whole rotation of R^3, whose columns move on the unit sphere at `rate`.

    Its quaternion moves on the 3-sphere at a quarter of that, and turns by half its angle.
    """

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        halves, weights = sphere_angle_rule(rate * tau / 4, 3, resolution.panels)
        axes = uniform_stiefel(3, 1, size=len(halves), seed=rng).mT
        turn = np.cross(np.eye(3), axes) * np.sin(halves)[:, None, None]
        moved = x0 + 2 * x0 @ turn @ (turn + np.cos(halves)[:, None, None] * np.eye(3))
        return moved.reshape(-1, 9), weights

    return Law("heat kernel", list(range(9)), rule, random=True)


def log_normal(x0: np.ndarray, slot: int, drift: float) -> Law:
    """An entry whose logarithm has mean `drift * tau` from its start, and variance `2 tau`."""

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        z, weights = normal_rule(resolution.panels, resolution.deviations)
        return x0.flat[slot] * np.exp(drift * tau + np.sqrt(2 * tau) * z)[:, None], weights

    return Law("log-normal law", [slot], rule)


def normal(x0: np.ndarray, slot: int) -> Law:
    """An entry with its start for a mean, and variance `2 tau`."""

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        z, weights = normal_rule(resolution.panels, resolution.deviations)
        return (x0.flat[slot] + np.sqrt(2 * tau) * z)[:, None], weights

    return Law("normal law", [slot], rule)


def rotation_entry(x0: np.ndarray, slot: int, frame: np.ndarray) -> Law:
    """An entry of the leading 3 by 3 block, a rotation moved by that block of the `frame`."""
    row, column = divmod(slot, x0.shape[1])
    top = EntryLaw(frame[:, :3, :3], x0[row, :3], np.eye(3)[column])

    def rule(tau: float, resolution: Resolution, rng: np.random.Generator) -> Rule:
        entries, weights = top.rule(tau, resolution.panels, resolution.degrees)
        return entries[:, None], weights

    shortest = 40 / (top.slowest * DEGREES**2) if top.slowest > 0 else np.inf
    return Law("heat kernel", [slot], rule, shortest=shortest)
