"""The key `plot`: how an experiment's page draws its result."""

from typing import Literal, NamedTuple

Scale = Literal["linear", "log"]


class Plot(NamedTuple):
    """The user's choices; None leaves one to the page.

    `x`, `series` and `panels` name axes of the experiment, or one of manifold, integrator, n_div,
    step, t_final and cost. `labels` gives the text, with units, of any of those or of a cost.
    """

    x: str | None = None
    series: tuple[str, ...] | None = None
    panels: tuple[str, ...] | None = None
    x_scale: Scale | None = None
    y_scale: Scale | None = None
    labels: dict[str, str] = {}
