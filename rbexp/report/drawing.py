"""The look of the figures, and what they share: panels, intervals, flags and legends.

Margins are fixed in inches and ticks are few, because measuring text is most of a figure's cost.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from rbexp.report import numbers, text
from rbexp.report.results import Row, cost_and_time

Z95 = 1.96
WIDTH = 10.0
MAX_PANELS = 24
INK, GREY, BAND = "#1c2430", "#6b7480", "#e6e9ee"
# Okabe and Ito's palette, with Tol's wine and indigo in place of its yellow and black.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#332288", "#56b4e9", "#882255")
MARKERS = "os^DvP<>h"
FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "n_lost": ("lost paths", {"marker": "x", "ms": 10, "mew": 1.6, "color": "black"}),
    "n_guarded": ("shortened steps", {"marker": "o", "ms": 9, "mfc": "none", "color": GREY}),
    "heavy_tails": ("heavy tails", {"marker": "s", "ms": 7, "mfc": "none", "color": GREY}),
}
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
    "axes.formatter.useoffset": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.9,
    "legend.frameon": False,
    "savefig.transparent": True,
}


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


class Panels:
    """A figure of up to `columns` panels in a row, under one legend."""

    def __init__(
        self,
        count: int,
        columns: int = 3,
        height: float = 1.9,
        left: float = 0.75,
        right: float = 0.12,
    ) -> None:
        rows = math.ceil(count / columns)
        self.columns = columns = math.ceil(count / rows)
        self.width = min(WIDTH, 3 + 3.5 * columns)
        self.height = rows * (height + 0.9)
        self.figure = Figure(figsize=(self.width, self.height))
        self.legend: dict[str, Line2D] = {}
        slot = self.width / columns
        self.title_width = int((slot - left) * 14)
        self._boxes = [
            (slot * (k % columns) + left, self.height - (k // columns + 1) * (height + 0.9) + 0.5)
            + (slot - left - right, height)
            for k in range(count)
        ]
        self.axes = [self.figure.add_axes((0, 0, 1, 1)) for _ in range(count)]
        for axes in self.axes:
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))

    def label(self, axes: Axes, title: str | Row, x: str = "", y: str = "") -> None:
        """A row as the `title` stands for its setting, which takes two lines."""
        lines = [title] if isinstance(title, str) else [title.label, cost_and_time(title)]
        axes.set_title("\n".join(text.shortened(line, self.title_width) for line in lines))
        _, _, width, height = self._boxes[self.axes.index(axes)]
        axes.set_xlabel(x, color=GREY)
        axes.xaxis.set_label_coords(0.5, -0.27 / height)
        axes.set_ylabel(y if self.axes.index(axes) % self.columns == 0 else "", color=GREY)
        axes.yaxis.set_label_coords(-0.56 / width, 0.5)

    def plot(self, axes: Axes, x: ArrayLike, y: ArrayLike, label: str = "", **look: Any) -> None:
        (line,) = axes.plot(x, y, **look)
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
        floor: float = -np.inf,
        **look: Any,
    ) -> None:
        """Points with 95% intervals, from standard errors along y, or along x if `horizontal`."""
        across, along = np.asarray((y, x) if horizontal else (x, y), float)
        reach, gap = Z95 * np.asarray(error, float), np.full(len(along), np.nan)
        ends = np.column_stack([np.maximum(along - reach, floor), along + reach, gap]).ravel()
        bars = (ends, across.repeat(3)) if horizontal else (across.repeat(3), ends)
        axes.plot(*bars, color=look["color"], lw=1, alpha=0.8)
        self.plot(axes, x, y, label, **{"ls": "none"} | look)

    def flag(self, axes: Axes, x: ArrayLike, y: ArrayLike, rows: Sequence[Row]) -> None:
        """Mark the points of flagged rows. One with no value left is marked on the panel's edge."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        for column, (label, look) in FLAGS.items():
            flagged = np.array([bool(getattr(row, column)) for row in rows], bool)
            places = [
                (np.isfinite(x) & np.isfinite(y), axes.transData),
                (np.isfinite(x) & ~np.isfinite(y), axes.get_xaxis_transform()),
                (~np.isfinite(x) & np.isfinite(y), axes.get_yaxis_transform()),
            ]
            for where, transform in places:
                if (where := where & flagged).any():
                    at = (np.where(np.isfinite(each), each, 0.03)[where] for each in (x, y))
                    self.plot(
                        axes, next(at), next(at), label, ls="none", transform=transform, **look
                    )

    def save(self, path: Path) -> None:
        flags = [label for label, _ in FLAGS.values()]
        names = sorted(self.legend, key=lambda name: name in flags)
        # Without the space, matplotlib would skip a name that starts with an underscore.
        labels = [" " + text.shortened(name, 36) for name in names]
        widest = 0.55 + 0.07 * max(map(len, labels), default=0)
        fits = sum(0.55 + 0.07 * len(label) for label in labels) < self.width
        per_row = max(1, len(labels) if fits else int(self.width / widest))
        height = self.height + 0.13 + 0.2 * math.ceil(len(labels) / per_row)
        self.figure.set_figheight(height)
        for axes, box in zip(self.axes, self._boxes, strict=True):
            axes.set_position(tuple(np.array(box) / ([self.width, height] * 2)))
        if labels:
            handles = [self.legend[name] for name in names]
            self.figure.legend(
                handles,
                labels,
                loc="upper left",
                ncols=per_row,
                handlelength=1.4,
                handletextpad=0.7,
                columnspacing=1.2,
            )
        self.figure.savefig(path, metadata={"Date": None, "Creator": None})


@dataclass
class Plot:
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
    axis: Axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(FixedLocator(_log_ticks(low, high), nbins=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_tick))
    return low


def _log_ticks(low: float, high: float) -> list[float]:
    """The coarsest series of round numbers that has three of them in the range."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)))
    for leads in ((1,), (1, 3), (1, 2, 5), range(1, 10)):
        ticks = [tick for k in decades for n in leads if low <= (tick := n * 10.0**k) <= high]
        if len(ticks) >= 3:
            break
    return ticks


def _tick(value: float, _: int | None) -> str:
    return (
        numbers.brief(value)
        if value >= 1e-3
        else f"{value:.0e}".replace("e-0", "e-").replace("-", "−")
    )


def column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows], float)


def dodge(index: int, count: int, width: float) -> float:
    """The offset that sets one of `count` series beside the others, within `width`."""
    return width * ((index + 0.5) / count - 0.5)


def capped(groups: Sequence[Any], most: int = MAX_PANELS) -> tuple[Sequence[Any], str]:
    """As many as a figure can hold, and the sentence that owns up to the rest."""
    rest = f" Only the first {most} of {len(groups):,} are drawn; cells.csv has all."
    return groups[:most], rest if len(groups) > most else ""
