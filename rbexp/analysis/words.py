"""The words in the table's text columns, and what each verdict means."""

from typing import NamedTuple

AGREES = "agrees"
STEP_BIAS = "step bias"
HEAVY_TAILS = "heavy tails"
UNRESOLVED = "unresolved"
TOO_SHORT = "too short"
LOST_DIGITS = "lost digits"
LOST_PATHS = "lost paths"
DIFFERS = "differs"
DISAGREES = "disagrees"
NO_REFERENCE = "no reference"

# Of the spread between seeds.
FITS = "fits"
TOO_NARROW = "too narrow"
TOO_WIDE = "too wide"

# Of a fitted order.
FITTED = "fitted"
BELOW_NOISE = "below the noise"
TOO_FEW = "too few steps"

# Kinds of reference, beside those that name a method.
LONG_RUN = "long-run limit"
EXACT_PART = "exact running part"
RUNNING_PART = "running part only"
EXIT_TIME = "mean exit time"
GIVEN = "given"
AT_START = "start"


class Meaning(NamedTuple):
    """`tone` is "good", "mild", "bad" or "none"."""

    tone: str
    text: str


VERDICTS = {
    NO_REFERENCE: Meaning("none", "No exact value is known."),
    AGREES: Meaning(
        "good", "The gap is within sampling noise, allowing for the number of comparisons."
    ),
    FITS: Meaning("good", "The estimates of the seeds spread as their standard errors say."),
    STEP_BIAS: Meaning("mild", "The gap is real, and shrinks as n_div grows."),
    HEAVY_TAILS: Meaning("mild", "A few paths decide the standard error, so it cannot be trusted."),
    UNRESOLVED: Meaning("mild", "The paths and the n_div that were run cannot settle the gap."),
    TOO_SHORT: Meaning(
        "mild", "The run ended before all paths had left, or before an average had settled."
    ),
    LOST_DIGITS: Meaning("bad", "Rounding is as large as the values, or as the gap between them."),
    LOST_PATHS: Meaning("bad", "Some paths failed, and the estimate leaves them out."),
    TOO_NARROW: Meaning("bad", "The seeds agree too well to be independent."),
    TOO_WIDE: Meaning("bad", "The seeds spread more than their standard errors allow."),
    DIFFERS: Meaning("bad", "The published value is off by more than the sampling error of both."),
    DISAGREES: Meaning("bad", "The gap is more than noise and step size can explain."),
}
"""From the least grave to the gravest."""
