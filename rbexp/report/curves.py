"""One panel of a result: estimates against an axis of numbers or names, on their references."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rbexp.analysis.columns import SEED
from rbexp.config.plot import Plot
from rbexp.report import drawing, numbers, text
from rbexp.report.drawing import BAND, GREY, INK, Z95, Panels
from rbexp.report.layout import is_numeric, suits_log
from rbexp.report.results import has, split

MAX_TICKS = 9
MAX_NAMES = 30
LETTERS_PER_INCH = 12
PAPER: dict[str, Any] = {"color": GREY, "marker": "*", "ms": 7}


class Curves:
    """Sets up the scales for `rows`, which have their series' `name` and `look`."""

    def __init__(self, panels: Panels, axes: Axes, rows: pd.DataFrame, x: str, wish: Plot) -> None:
        self.panels, self.axes, self.x, self.numeric = panels, axes, x, is_numeric(rows[x])
        self.letters = LETTERS_PER_INCH * (panels.width / panels.columns - 0.8)
        places = self._numbers(rows[x], wish.x_scale) if self.numeric else self._names(rows)
        rows = rows.assign(stderr=rows["stderr"] * rows["widening"])
        self.rows = rows.assign(place=places).sort_values(["series", "place"])
        # A reference far below the noise would stretch a logarithmic scale over nothing.
        faint = rows["reference"].abs() < rows["stderr"] / 100
        levels = np.append(
            rows["estimate"], rows["reference"].mask(faint & (rows["reference"] > 0))
        )
        if wish.y_scale == "log" or (wish.y_scale is None and suits_log("y", levels)):
            ends = [rows["estimate"] + side * Z95 * rows["stderr"] for side in (-1, 1)]
            self._logarithmic("y", levels, np.concatenate(ends))
        # Series that would cover each other stand side by side, within this much of the scale.
        gaps = np.diff(axes.xaxis.get_transform().transform(np.unique(places).astype(float)))
        self.room = min(0.5 * gaps.min(initial=1e300), 0.05 * gaps.sum()) if self.numeric else 0.6

    def draw(self, alike: bool) -> None:
        """The series are `alike` if they estimate the same numbers."""
        panels, axes, rows = self.panels, self.axes, self.rows
        known = rows[["reference", "reference_error", "published", "published_error"]]
        means = known.groupby(rows["place"]).mean().reset_index()
        if alike:
            self._reference(means, INK, 0.5)
        curves = split(rows, "series")
        for index, curve in enumerate(curves):
            look, x, y = curve["look"].iat[0], curve["place"], curve["estimate"]
            if alike or not self.numeric:
                x = self._shifted(x, drawing.dodge(index, len(curves), 1))
            if not alike:
                self._reference(curve.assign(place=x), look["color"], 0.3 / len(curves))
            if self.x == SEED:
                pool = {"color": look["color"], "ls": "--", "lw": 1, "zorder": 4}
                panels.plot(axes, x, curve["pooled_estimate"], "all seeds pooled", **pool)
            elif self.numeric and curve["reference"].isna().any():
                look = look | {"ls": ":"}
            size = 4.5 if len(curve) < MAX_NAMES else 2
            panels.intervals(axes, x, y, curve["stderr"], curve["name"].iat[0], ms=size, **look)
            panels.flag(axes, x, y, curve)
        if alike and has(means, "published"):
            x, y = self._shifted(means["place"], 0.65), means["published"]
            panels.intervals(axes, x, y, means["published_error"], "paper", **PAPER)

    def _names(self, rows: pd.DataFrame) -> np.ndarray:
        places = pd.factorize(rows[self.x])[0]
        written = rows.drop_duplicates(self.x)["label" if self.x == "manifold" else self.x]
        ticks = drawing.thinned(range(len(written)), MAX_NAMES)[0]
        names = [text.shortened(name, 28) for name in written.iloc[ticks]]
        slanted: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        crowded = max(map(len, names)) * len(names) > self.letters
        self.axes.set_xticks(ticks, names, **slanted if crowded else {})
        self.axes.set_xlim(-0.5, len(written) - 0.5)
        return places

    def _numbers(self, places: pd.Series, scale: str | None) -> pd.Series:
        values, axis = np.unique(places.to_numpy(float)), self.axes.xaxis
        if scale == "log" or (scale is None and self.x != SEED and suits_log("x", values)):
            self._logarithmic("x", values, values)
        elif np.all(values % 1 == 0):
            axis.set_major_locator(MaxNLocator(5, integer=True))
        # The values themselves are the ticks, if they are few, short and far enough apart.
        gaps = np.diff(axis.get_transform().transform(values))
        needed = 1 + max(len(numbers.brief(value, 12)) for value in values)
        if len(values) <= MAX_TICKS and np.all(gaps * self.letters > gaps.sum() * needed):
            drawing.set_ticks(self.axes, "x", values.tolist())
        return places

    def _logarithmic(self, which: str, values: np.ndarray, ends: np.ndarray) -> None:
        """If some values are not positive, the scale is linear around 0 and hides none."""
        values = values[np.isfinite(values)]
        if not values.any():
            return
        least = np.abs(values[values != 0]).min()
        if np.all(values > 0):
            pad = max((values.max() / least) ** 0.07, 1.1)
            drawing.log_axis(self.axes, which, [*values, *ends[ends > least / 10]], pad)
        else:
            getattr(self.axes, f"set_{which}scale")("symlog", linthresh=least, linscale=0.5)
            getattr(self.axes, f"{which}axis").set_major_formatter(drawing.Ticks())

    def _shifted(self, places: pd.Series, share: float) -> Any:
        scale = self.axes.xaxis.get_transform()
        moved = scale.transform(places.to_numpy(float)) + share * self.room
        return scale.inverted().transform(moved)

    def _reference(self, rows: pd.DataFrame, colour: Any, half_width: float) -> None:
        """One line through the references, or over names a dash of that `half_width` for each."""
        if not has(rows, "reference"):
            return
        x, y, error = rows[["place", "reference", "reference_error"]].to_numpy(float).T
        if not self.numeric:
            x = (x[:, None] + [-half_width, half_width, np.nan]).ravel()
            y, error = y.repeat(3), error.repeat(3)
        if np.nanmax(error) > np.nanmin(self.rows["stderr"].fillna(0)) / 20:
            self.axes.fill_between(x, y - Z95 * error, y + Z95 * error, color=BAND, lw=0, zorder=0)
        # A dash shows a reference that has no neighbour to be joined to.
        known = np.pad(np.isfinite(x + y), 1)
        dashes: dict[str, Any] = {
            "marker": "_",
            "ms": 18,
            "markevery": list(~known[:-2] & ~known[2:]),
        }
        self.panels.plot(self.axes, x, y, color=colour, lw=1, zorder=1, **dashes)
        self.panels.plot(self.axes, [], [], "reference", color=INK, lw=1)
