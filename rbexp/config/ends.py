"""`x_end`, which makes a cell a bridge: the keys that go with it, and those that do not."""

from typing import Any

import numpy as np

from rbexp.config.blame import blame
from rbexp.config.measures import Start
from rbexp.config.node import Node
from rbexp.config.settings import DENSITY, Settings
from rbexp.engine.precision import precision
from rbexp.geometry.points import checked_points
from rbexp.sde.bridges import checks


def check_end(node: Node, end: np.ndarray, start: Start, t_final: float) -> list[Any]:
    """`x_end` as the settings hold it, if the process can be steered there."""
    with blame(node, start.root, start.on), precision():
        point = checked_points(start.process.manifold, "x_end", end)
        checks.check_noise(start.process, start.point, point, 0.0, t_final)
    return end.tolist()


def check_bridge(settings: Settings, run: dict[str, Node], costs: dict[str, Node]) -> None:
    """Refuse what a bridge cannot do, at the key that asks for it."""
    for key in ("region", "sampling"):
        if key in run and (cause := checks.refusal(key, getattr(settings, key))):
            raise run[key].error(cause)
    if cause := checks.refusal_of_steps(settings.n_div, settings.dtype):
        raise run["x_end"].error(cause)
    for name, cost in settings.costs.items():
        if cost.average:
            raise costs[name].error(checks.NO_AVERAGE)
        if name == DENSITY:
            raise costs[name].error("is the name of a bridge's own result; rename this cost")
