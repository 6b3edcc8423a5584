"""Tell sampling noise, step bias and real disagreement apart; docs/verdicts.md has the rules."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import bdtr, bdtrc, ndtr, ndtri, stdtr, stdtrit

from rbexp.analysis.samples import Sample
from rbexp.analysis.words import AGREES, DISAGREES, LOST_DIGITS, STEP_BIAS, TOO_SHORT, UNRESOLVED

FALSE_ALARMS = 0.001
"""The chance that noise alone makes any comparison of an experiment significant."""
SHRINKS = 2.0
"""Standard errors by which a gap must fall along the ladder to count as step bias."""
FINE_STEP = 0.5
"""The largest `coarseness` at which the bias is taken to follow its order."""


@dataclass(frozen=True)
class Comparison:
    """An estimate against a `target` with its own standard `error`, exact up to `rounding`.

    Comparisons of one `ladder` differ in `n_div` alone. `coarseness` is a step's mean squared
    length in radii of curvature, plus 4 over the steps taken. On coupled noise, `paired_stderr`
    is the standard error of the difference from the next finer rung. `unusable` is the verdict, if
    the standard error cannot be trusted. The sample is `flat` if rounding explains its spread too.
    The expectation may miss the target by the `allowance`, because the run was not endless.
    """

    sample: Sample
    target: float
    error: float = 0.0
    rounding: float = 0.0
    ladder: Hashable = None
    n_div: int = 1
    coarseness: float = np.inf
    paired_stderr: float = np.inf
    final_only: bool = True
    unusable: str = ""
    flat: bool = True
    allowance: float = 0.0

    @property
    def gap(self) -> float:
        return self.sample.mean - self.target

    @cached_property
    def stderr(self) -> float:
        return float(np.hypot(self.sample.stderr, self.error))

    @cached_property
    def z(self) -> float:
        """The gap in standard errors of both sides, less what rounding explains."""
        excess = np.sign(self.gap) * max(abs(self.gap) - self.rounding, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(excess and np.float64(excess) / self.stderr)

    def p_value(self) -> float:
        """Two-sided, from Student's t after Hall's correction for skewness.

        A sample that misses a long tail has both a low mean and a low standard error, so its z is
        far out more often than a normal one. On the side of the tail z needs no correction: an
        outlier raises the standard error along with the mean.
        """
        sample, z = self.sample, self.z
        if z == 0 or np.isinf(z):
            return float(z == 0)
        a = sample.skewness / np.sqrt(sample.size) * (sample.stderr / self.stderr) ** 3
        if a * z > 0:
            return float(2 * stdtr(sample.size - 1, -abs(z)))
        corrected = z + a * z**2 / 3 + a**2 * z**3 / 27 + a / 6
        freedom = min(sample.size - 1, 2 * sample.effective)
        return float(2 * stdtr(freedom, -min(abs(z), abs(corrected))))


@dataclass(frozen=True)
class RareEvent(Comparison):
    """A share near 0 or 1, as at the ends of a survival curve, whose own spread says little."""

    @cached_property
    def stderr(self) -> float:
        variance = max(self.target * (1 - self.target), 0) / self.sample.trials
        return float(np.hypot(np.sqrt(variance), self.error))

    def p_value(self) -> float:
        """Two-sided, from the binomial law."""
        trials, hits = self.sample.trials, round(self.sample.mean * self.sample.trials)
        slack = min(abs(self.gap), self.rounding + 3 * self.error)
        chance = np.clip(self.target + np.sign(self.gap) * slack, 0, 1)
        return float(2 * min(bdtr(hits, trials, chance), bdtrc(hits - 1, trials, chance), 0.5))


def threshold(comparisons: int) -> float:
    """The |z| beyond which one of so many normal comparisons is significant (Bonferroni)."""
    return float(-ndtri(FALSE_ALARMS / (2 * max(comparisons, 1))))


def judge(comparisons: Sequence[Comparison]) -> list[str]:
    """A verdict for each. Bonferroni's bound holds however the comparisons share their noise."""
    limit = threshold(len(comparisons))
    ladders = defaultdict(list)
    for comparison in sorted(comparisons, key=lambda each: -each.n_div):
        ladders[comparison.ladder].append(comparison)
    return [_verdict(each, ladders[each.ladder], limit) for each in comparisons]


def is_significant(comparison: Comparison, limit: float) -> bool:
    return comparison.p_value() < 2 * ndtr(-limit)


def _verdict(comparison: Comparison, ladder: list[Comparison], limit: float) -> str:
    if comparison.unusable:
        return comparison.unusable
    # Where 0 meets 0 without any error, as for an event that no path saw, nothing was compared.
    nothing = comparison.gap == comparison.stderr == comparison.rounding == 0
    if nothing or np.isnan(comparison.stderr):
        return UNRESOLVED
    if not is_significant(comparison, limit):
        return LOST_DIGITS if _hidden_by_rounding(comparison, limit) else AGREES
    if not is_significant(
        replace(comparison, rounding=comparison.rounding + comparison.allowance), limit
    ):
        return TOO_SHORT
    rungs = [rung for rung in ladder if not (rung.unusable or np.isnan(rung.stderr))]
    finest = rungs[0]
    if is_significant(finest, limit) and _outlasts_bias(rungs, limit):
        return DISAGREES
    return STEP_BIAS if _shrinks(rungs) else UNRESOLVED


def _hidden_by_rounding(comparison: Comparison, limit: float) -> bool:
    """Whether paths that really differ have a significant gap, which rounding alone excuses."""
    blunt = comparison.rounding > comparison.stderr and not comparison.flat
    return blunt and is_significant(replace(comparison, rounding=0.0), limit)


def _widened(limit: float, comparison: Comparison) -> float:
    """The value of Student's t that is as rare as this normal `limit`."""
    return float(-stdtrit(max(comparison.sample.freedom, 1), ndtr(-limit)))


def _shrinks(rungs: list[Comparison]) -> bool:
    """Whether some coarser rung has a clearly larger gap than the finest."""
    return any(
        abs(rung.gap) - abs(rungs[0].gap) > _widened(SHRINKS, rung) * _change_stderr(rungs, k)
        for k, rung in enumerate(rungs)
    )


def _outlasts_bias(rungs: list[Comparison], limit: float) -> bool:
    """Whether the finest rung's gap is more than its step can explain."""
    finest, limit = rungs[0], _widened(limit, rungs[0])
    # Without any spread, the sample may just have missed a rare event.
    if finest.coarseness > FINE_STEP or finest.sample.stderr == 0:
        return False
    # A partner has about twice the step or more, so that the extrapolation adds little noise.
    partners = [k for k, rung in enumerate(rungs) if finest.n_div >= 1.9 * rung.n_div][:2]
    if partners and _extrapolates_elsewhere(rungs, partners, limit):
        return True
    # Even a discontinuous final cost has a bias of order sqrt(step) standard deviations at most.
    spread = finest.sample.by_path.stderr * np.sqrt(finest.sample.by_path.size)
    ceiling = 2 * np.sqrt(finest.coarseness) * spread + finest.rounding + finest.allowance
    beyond = abs(finest.gap) > ceiling + limit * finest.stderr
    return beyond and finest.final_only and not _shrinks(rungs)


def _extrapolates_elsewhere(rungs: list[Comparison], partners: list[int], limit: float) -> bool:
    """Whether Richardson's extrapolation at order 1 to step 0 misses the target.

    It may miss by what an order as low as 1/2 would leave, and by the curvature that a second
    partner of the finest rung shows.
    """
    finest, coarse = rungs[0], rungs[partners[0]]
    levers = [rungs[k].n_div / (finest.n_div - rungs[k].n_div) for k in partners]
    biases = [
        lever * (rungs[k].gap - finest.gap) for lever, k in zip(levers, partners, strict=True)
    ]
    lever, bias = levers[0], biases[0]
    independent = np.hypot((1 + lever) * finest.sample.stderr, lever * coarse.sample.stderr)
    coupled = finest.sample.stderr + lever * _change_stderr(rungs, partners[0])
    stderr = np.hypot(min(independent, coupled), finest.error)
    slack = np.sqrt(finest.n_div / coarse.n_div) * abs(bias) + 1.5 * abs(biases[-1] - bias)
    return abs(finest.gap - bias) > limit * stderr + slack + finest.rounding + finest.allowance


def _change_stderr(rungs: list[Comparison], k: int) -> float:
    """The standard error of the difference between rung `k` and the finest."""
    paired = sum(rung.paired_stderr for rung in rungs[1 : k + 1])
    return float(np.fmin(paired, np.hypot(rungs[0].sample.stderr, rungs[k].sample.stderr)))
