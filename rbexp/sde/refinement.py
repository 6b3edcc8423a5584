"""Add paths and steps, whichever the error asks for, until it meets the tolerance."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbexp.engine.sobol import SCRAMBLINGS
from rbexp.sde import ladder
from rbexp.sde.moments import Moments
from rbexp.sde.pilots import FIRST_PATHS, Resolution, Sampler
from rbexp.sde.rare_events import event_sizes
from rbexp.sde.samples import RUNGS, Sample

# A cost without spread, and without a branch to go by, may hide an event of so many tolerances.
_UNSEEN = 1000
# The share of the tolerance that may go to the bias of shortened steps before the step is halved.
_SHORTENED = 1 / 8
# The most numbers, and the most path-steps, of one run. They bound the memory and move the bar.
_MOST_VALUES, _MOST_STEPS = 2**19, 2**24


class Goal(NamedTuple):
    """What `estimate` was asked for. A tolerance that was not given is 0."""

    tolerance: float
    relative: float
    confidence: float
    budget: int


class Finding(NamedTuple):
    """A sample, what it says, and the error that each cost may have."""

    sample: Sample
    limit: ladder.Limit
    allowed: np.ndarray

    @property
    def is_shortened(self) -> bool:
        return self.sample.is_biased or bool((self.sample.shortening > self.allowed / 2).any())

    @property
    def converged(self) -> bool:
        is_met = (self.limit.error <= self.allowed) & (self.allowed > 0)
        return bool(is_met.all()) and not self.sample.n_lost and not self.is_shortened

    @property
    def growth(self) -> float:
        """The factor by which the paths must grow, if they gain no more than plain sampling."""
        limit, allowed = self.limit, self.allowed
        room = allowed - (limit.error - limit.noise)
        # Where the bias leaves no room, more paths may yet lower its bound, or confirm the order.
        room = np.where(
            room > allowed / 10, room, allowed / np.where(limit.least_bound < allowed, 4, 1)
        )
        excess = (limit.noise / room) ** np.where(self.sample.is_constant, 1, 2)
        return float(np.nan_to_num(excess, posinf=1e12).max())

    @property
    def can_rest(self) -> bool:
        """Whether further paths can do without the coarsest rung.

        They can if the bias is mere noise, or small without extrapolation, and if the coarser gap
        is known well enough. At second order that counts for a ninth of its size.
        """
        gaps, limit = Moments.of(self.sample.replicates[1:]), self.limit
        is_noise = (np.abs(gaps.estimate) < 2 * gaps.stderr).all(0)
        is_small = (limit.likely_bound < self.allowed / 2) & ~limit.extrapolated
        return bool(((is_noise | is_small) & (gaps.stderr[1] < self.allowed)).all())

    def needs_steps(self, order: float) -> bool:
        """Whether the bias takes over half the tolerance, or more paths have little left to give.

        Near the end, a new sample with twice the steps may also cost less than the paths that
        would fit the room that is left.
        """
        limit, allowed = self.limit, self.allowed
        is_stuck = (limit.error > allowed) & (limit.noise < allowed / 3)
        staying, moving = (
            (limit.noise / np.maximum(allowed - limit.likely_bound / shrink, 0)).max() ** 2
            for shrink in (1, 2**order)
        )
        is_cheaper = (limit.noise < 3 * allowed).all() and 2 * moving < staying - 1
        return bool(is_cheaper or (is_stuck | ~(limit.least_bound <= allowed / 2)).any())


def refine(sampler: Sampler, resolution: Resolution, goal: Goal, n_entries: int) -> Finding:
    """The first finding that meets the goal, or the last that the budget allows."""
    hidden = functools.cache(
        lambda: event_sizes(sampler.problem.costs, resolution.points, sampler.t_final)
    )
    sample, wanted = Sample(max(resolution.n_div, resolution.fewest)), FIRST_PATHS
    shortened_before = math.inf
    while True:
        chunk = max(min(_MOST_VALUES // n_entries, _MOST_STEPS // sample.n_div), 256)
        sampler.extend(sample, wanted, chunk)
        found = _judged(sample, resolution, goal, hidden)
        if found.converged:
            return found

        is_shortened = sample.is_biased or (sample.shortening > _SHORTENED * found.allowed).any()
        # Finer steps do not help paths that are lost, or that truly reach a boundary.
        shortened, finer = sample.n_guarded / sample.n_path, Sample(2 * sample.n_div)
        is_hopeless = sample.n_div > 1000 and (
            np.isnan(found.limit.error).any() or (is_shortened and shortened >= shortened_before)
        )
        # Half the budget is kept for the paths of the last sample.
        can_refine = sampler.spent + FIRST_PATHS * finer.price <= goal.budget / 2
        wants_steps = found.needs_steps(resolution.order) or is_shortened
        if wants_steps and can_refine and not is_hopeless:
            sample, wanted, shortened_before = finer, FIRST_PATHS, shortened
            continue
        sample.rungs = RUNGS[:2] if found.can_rest else RUNGS
        affordable = sample.n_path + (goal.budget - sampler.spent) // sample.price
        # The gap is partly noise, so the whole error may shrink, and is given the chance.
        growth = np.fmin(found.growth, np.max(found.limit.error / found.allowed) ** 2)
        wanted = min(_next_size(sample.n_path, growth), affordable - affordable % SCRAMBLINGS)
        if wanted <= sample.n_path:
            return found


def _judged(
    sample: Sample, resolution: Resolution, goal: Goal, hidden: Callable[[], np.ndarray]
) -> Finding:
    coarseness = resolution.n_div / sample.n_div if resolution.is_regular else None
    # Crossings that the steps miss leave a bias like the root of the step.
    order = 0.5 if sample.abrupt else resolution.order
    values, gaps, earlier_gaps = sample.replicates
    limit = ladder.limit(values, gaps, earlier_gaps, order, goal.confidence, coarseness)
    # An error within this share of the estimate is within `relative` of the truth.
    allowed = np.fmax(goal.tolerance, abs(limit.estimate) * goal.relative / (1 + goal.relative))

    # Of an event that hardly any path has met, up to three more are to be expected.
    size = sample.outlier
    if sample.is_constant.any():
        size = np.where(sample.is_constant, np.where(hidden(), hidden(), _UNSEEN * allowed), size)
    unseen = 3 * size / sample.n_path
    lasting = sample.shortening if resolution.is_resolved else np.inf
    limit = limit._replace(
        error=limit.error + unseen + lasting,
        noise=limit.noise + unseen,
        least_bound=limit.least_bound + lasting,
    )
    return Finding(sample, limit, allowed)


def _next_size(n_path: int, growth: float) -> int:
    """Sobol points may need as little as the root of `growth`, and do best in powers of 2."""
    if growth <= 1:
        return n_path
    if growth > 1.8:
        return (4 if growth > 16 else 2) << round(math.log2(n_path))
    unit = 1 << n_path.bit_length() - 3
    return math.ceil(1.1 * growth * n_path / unit) * unit
