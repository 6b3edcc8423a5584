"""The key `plot`: how an experiment's page draws its result."""

from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple

from rbexp.config.node import Node
from rbexp.config.settings import Formula
from rbexp.config.text import find, unknown

Scale = Literal["linear", "log"]

_ALWAYS = ("manifold", "integrator", "n_div", "step", "t_final", "cost")


class Plot(NamedTuple):
    """The user's choices; None leaves one to the page.

    `x`, `series` and `panels` name axes of the experiment, or one of manifold, integrator, n_div,
    step, t_final and cost. `cloud` gives two coordinates of a point. `labels` gives the text, with
    units, of an axis, of a cost or one of its entries, of `time`, and of `cloud[0]` and `cloud[1]`.
    """

    x: str | None = None
    series: tuple[str, ...] | None = None
    panels: tuple[str, ...] | None = None
    x_scale: Scale | None = None
    y_scale: Scale | None = None
    labels: dict[str, str] = {}
    cloud: Formula | None = None


def read_plot(
    node: Node | None,
    axes: Collection[str],
    costs: Collection[str],
    overridden: bool,
    read_cloud: Callable[[Node], Formula],
) -> Plot:
    """If the experiment is `overridden`, its file may name axes and costs that are now gone."""
    if node is None:
        return Plot()
    keys = node.holding(node.fields(Plot._fields)).given()

    def named(name: str, place: Node, others: Collection[str] = ()) -> str | None:
        known = [*axes, *_ALWAYS, *others]
        exact = [each for each in known if each.replace(" ", "") == name.replace(" ", "")]
        found = exact[0] if exact else find(name, known) or find(name.removesuffix("s"), _ALWAYS)
        if found is None and (place.is_override or not overridden):
            raise place.error(unknown("axis or cost" if others else "axis", name, known))
        return found

    plot: dict[str, Any] = {}
    roles: dict[str, str] = {}
    for role in (role for role in ("x", "series", "panels") if role in keys):
        items = [keys[role]] if role == "x" else keys[role].items()
        names = [name for item in items if (name := named(item.text(), item))]
        for name in names:
            if name in roles:
                raise keys[role].error(f"{name} is in {roles[name]} already")
            roles[name] = role
        if names or not items:
            plot[role] = names[0] if role == "x" else tuple(names)
    for scale in (scale for scale in ("x_scale", "y_scale") if scale in keys):
        plot[scale] = keys[scale].choice("scale", ("linear", "log"))
    if "cloud" in keys:
        plot["cloud"] = read_cloud(keys["cloud"])
    labels = _labels(keys["labels"]) if "labels" in keys else {}
    labelled = [*costs, "time", "cloud[0]", "cloud[1]"]
    texts = {named(k, v, labelled): v.text() for k, v in labels.items() if v.value is not None}
    return Plot(**plot, labels={name: text for name, text in texts.items() if name})


def _labels(node: Node) -> dict[str, Node]:
    """A list labels the entries of a vector."""
    labels: dict[str, Node] = {}
    for name, label in node.flattened().items():
        items = {f"{name}[{k}]": item for k, item in enumerate(label.items())}
        labels |= items if len(items) > 1 else {name: label}
    return labels
