"""The look of the figures, and what they share: panels, intervals, flags and legends."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, Formatter, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from rbexp.analysis import words
from rbexp.report import numbers, text

Z95 = 1.96
WIDTH = 10.0
MAX_PANELS = 24
MAX_VECTOR_POINTS = 400
"""A longer series is drawn in pixels, which keeps the file small."""
INK, GREY, BAND = "#1c2430", "#6b7480", "#e6e9ee"
# Okabe and Ito's palette, with Tol's wine and indigo in place of its yellow and black.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#332288", "#56b4e9", "#882255")
MARKERS = "os^DvP<>h"
FLAGS: dict[str, dict[str, Any]] = {
    words.LOST_PATHS: {"marker": "x", "ms": 10, "mew": 1.6, "color": "black"},
    words.LOST_DIGITS: {"marker": "D", "ms": 8, "mfc": "none", "color": "black"},
    "shortened steps": {"marker": "o", "ms": 9, "mfc": "none", "color": GREY},
    "biased by shortened steps": {"marker": "o", "ms": 12, "mfc": "none", "color": "black"},
    words.HEAVY_TAILS: {"marker": "s", "ms": 7, "mfc": "none", "color": GREY},
}
FLAGGED_BY = "n_lost", "n_guarded", "guard_bias", "heavy_tails"
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rbexp",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.9,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.2,
    "savefig.transparent": True,
    "savefig.dpi": 150,
}

T = TypeVar("T")


@contextmanager
def style() -> Iterator[None]:
    """Our settings in place of the user's matplotlibrc, which might ask for TeX."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(STYLE)
        # Text stays text in the SVG, so the browser finds a font that has the glyph.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def series(index: int) -> dict[str, Any]:
    """A colour and a shape, so that neither has to tell series apart alone."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


class Ticks(Formatter):
    """Each tick in full, so that nanometres need no factor in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return numbers.brief(x, 12)

    def format_ticks(self, values: list[float]) -> list[str]:
        noise = 1e-9 * np.abs(np.diff(values)).min(initial=1.0 * (len(values) > 1))
        return [self(value if abs(value) > noise else 0) for value in values]


class Panels:
    """A figure of up to `columns` panels in a row, under one legend."""

    def __init__(self, count: int, columns: int = 3, height: float = 1.9) -> None:
        rows = math.ceil(count / columns)
        self.columns = columns = math.ceil(count / rows)
        self.width = min(WIDTH, 3.5 + 3.5 * columns)
        self.figure = Figure(figsize=(self.width, rows * (height + 0.85)))
        grid = self.figure.add_gridspec(rows, columns)
        self.axes = [self.figure.add_subplot(grid[k]) for k in range(count)]
        self.legend: dict[str, Line2D] = {}
        # Ticks are few, because measuring their text is most of a figure's cost.
        bins = 7 if count < 3 else 4
        for axis in (axis for axes in self.axes for axis in (axes.xaxis, axes.yaxis)):
            axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=3))
            axis.set_major_formatter(Ticks())

    def label(self, axes: Axes, title: str, x: str = "", y: str = "") -> None:
        letters = int((self.width / self.columns - 0.7) * 14)
        axes.set_title(text.wrapped(title, letters))
        axes.set_xlabel(text.wrapped(x, letters))
        axes.set_ylabel(text.wrapped(y, 32))

    def plot(self, axes: Axes, x: ArrayLike, y: ArrayLike, label: str = "", **look: Any) -> None:
        (line,) = axes.plot(x, y, rasterized=np.size(x) > MAX_VECTOR_POINTS, **look)
        if label:
            self.legend.setdefault(label, line)

    def intervals(
        self,
        axes: Axes,
        x: ArrayLike,
        y: ArrayLike,
        error: ArrayLike,
        label: str = "",
        *,
        horizontal: bool = False,
        **look: Any,
    ) -> None:
        """Points with 95% intervals, from standard errors along y, or along x if `horizontal`."""
        across, along = np.asarray((y, x) if horizontal else (x, y), float)
        reach = Z95 * np.asarray(error, float)
        # One broken line is several times quicker to draw than `errorbar`'s collection.
        ends = np.column_stack([along - reach, along + reach, along + np.nan]).ravel()
        bars = (ends, across.repeat(3)) if horizontal else (across.repeat(3), ends)
        self.plot(axes, *bars, color=look["color"], lw=1, alpha=0.8)
        self.plot(axes, x, y, label, **{"ls": "none"} | look)

    def flag(self, axes: Axes, x: ArrayLike, y: ArrayLike, rows: pd.DataFrame) -> None:
        """Mark the points of flagged rows. One with no value left is marked on the panel's edge."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        lost, guarded, biased, heavy = (rows[name].to_numpy(bool) for name in FLAGGED_BY)
        blurred = rows["verdict"].to_numpy() == words.LOST_DIGITS
        flags = lost, blurred, guarded & ~biased, biased, heavy
        places = [
            (np.isfinite(x) & np.isfinite(y), axes.transData),
            (np.isfinite(x) & ~np.isfinite(y), axes.get_xaxis_transform()),
            (~np.isfinite(x) & np.isfinite(y), axes.get_yaxis_transform()),
        ]
        for (label, look), flagged in zip(FLAGS.items(), flags, strict=True):
            for where, transform in places:
                if (where := where & flagged).any():
                    across, up = (np.where(np.isfinite(at), at, 0.03)[where] for at in (x, y))
                    self.plot(axes, across, up, label, ls="none", transform=transform, **look)

    def save(self, path: Path) -> None:
        names = sorted(self.legend, key=lambda name: name in FLAGS)
        # Without the space, matplotlib would skip a name that starts with an underscore.
        labels = [" " + text.shortened(name, 44) for name in names]
        inches = [0.5 + 0.07 * len(label) for label in labels]
        top = 1.0
        if labels:
            per_row = len(labels) if sum(inches) < self.width else int(self.width / max(inches))
            handles = [self.legend[name] for name in names]
            legend = self.figure.legend(handles, labels, loc="upper left", ncols=per_row)
            below = self.figure.get_figheight()
            self.figure.set_figheight(below + legend.get_window_extent().height / self.figure.dpi)
            top = below / self.figure.get_figheight()
        # The tight layout measures each text once, where the constrained one does so three times.
        TightLayoutEngine(pad=0.6, h_pad=1.2, w_pad=1.5, rect=(0, 0, 1, top)).execute(self.figure)
        self.figure.savefig(path, metadata={"Date": None, "Creator": None})


@dataclass
class Chart:
    """A figure of a page. `name` is the stem of its file; the front page shows `featured` ones."""

    name: str
    title: str
    caption: str
    panels: Panels
    featured: bool = False


def log_axis(axes: Axes, which: str, values: ArrayLike, pad: float = 1.4) -> float:
    """Make an axis logarithmic around the positive `values`, and return its lower end."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values) & (values > 0)]
    low, high = (values.min() / pad, values.max() * pad) if len(values) else (0.1, 10)
    axes.set(**{f"{which}lim": (low, high), f"{which}scale": "log"})
    set_ticks(axes, which, _log_ticks(low, high))
    return low


def set_ticks(axes: Axes, which: str, ticks: Sequence[float]) -> None:
    axis = getattr(axes, f"{which}axis")
    axis.set(major_locator=FixedLocator(ticks), minor_locator=NullLocator())
    axis.set_major_formatter(Ticks())


def _log_ticks(low: float, high: float) -> list[float]:
    """The coarsest series of round numbers that has three of them in the range."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)))
    for leads in ((1,), (1, 3), (1, 2, 5), np.arange(1, 10), np.arange(1, 10, 0.1)):
        ticks = [tick for k in decades for n in leads if low <= (tick := n * 10.0**k) <= high]
        if len(ticks) >= 3:
            break
    return ticks[:: 1 + len(ticks) // 7]


def dodge(index: int, count: int, width: float) -> float:
    """The offset that sets one of `count` series beside the others, within `width`."""
    return width * ((index + 0.5) / count - 0.5)


def thinned(
    parts: Sequence[T], most: int = MAX_PANELS, noun: str = "panels"
) -> tuple[list[T], str]:
    """As many as a figure can hold, evenly chosen, and the sentence that owns up to the rest."""
    if len(parts) <= most:
        return list(parts), ""
    kept = np.linspace(0, len(parts) - 1, most).round().astype(int)
    rest = f" Only {most} of {len(parts):,} {noun} are drawn; cells.csv has all."
    return [parts[k] for k in kept], rest
