"""Manifolds, processes, integrators and costs: their settings, checked by building them."""

import inspect
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import rbexp
from rbexp.config import build, limits, targets
from rbexp.config.arguments import blame, read_arguments, read_function, read_target
from rbexp.config.arrays import read_array
from rbexp.config.costs import COST_KEYS
from rbexp.config.formulas import trial
from rbexp.config.merge import PROSE
from rbexp.config.metrics import read_metric
from rbexp.config.node import Node
from rbexp.config.selection import Part
from rbexp.config.text import find

PROCESSES = ("BrownianMotion", "Langevin", "ItoSDE", "StratonovichSDE")


@dataclass(frozen=True)
class Built:
    """Plain settings, and the object that they give."""

    settings: dict[str, Any]
    value: Any


def _manifold_classes() -> dict[str, type]:
    geometry = (name for name, module in rbexp._MODULE_OF.items() if module.startswith("geometry"))
    public = {name: getattr(rbexp, name) for name in geometry if name != "Manifold"}
    return {
        name: cls
        for name, cls in public.items()
        if inspect.isclass(cls) and issubclass(cls, rbexp.Manifold)
    }


def _constructor(part: Part, kind: str, classes: dict[str, type], root: Path) -> tuple[Node, str]:
    """A part's arguments, and its name in `classes` or else the dotted path of the user's own."""
    node = part.node.holding({k: v for k, v in part.fields.items() if k not in PROSE})
    if "_target_" in node.value:
        dotted = read_target(node, root)["_target_"]
        target = targets.locate(dotted, root)
        for name, cls in classes.items():
            if cls is target:
                return node.holding({k: v for k, v in node.value.items() if k != "_target_"}), name
        return node, dotted
    if "type" not in node.value:
        raise node.error(f"the {kind} needs a type, one of {', '.join(classes)}, or a _target_")
    return node, node.value["type"].choice(f"{kind} type", classes)


def read_manifold(part: Part, root: Path) -> Built:
    classes = _manifold_classes()
    node, name = _constructor(part, "manifold", classes, root)
    settings: dict[str, Any] = {"type": name}
    if name not in classes:
        settings |= read_target(node, root)
    elif issubclass(classes[name], rbexp.MatrixGroup):
        settings |= _group_arguments(node, name, classes[name], root)
    else:
        settings |= read_arguments(node, classes[name], root)
        _check_size(node, settings)
    if "origin" in settings and name in classes:
        origin = settings["origin"]
        if not targets.is_target(origin):
            _try(node, settings, "constraint", {"x": origin}, None)
            _try(node, settings, "metric", {"x": origin, "v": origin}, np.shape(origin))
    with blame(node, root):
        manifold = build.manifold(settings, root)
    if not isinstance(manifold, rbexp.Manifold):
        raise node.value["_target_"].error(f"gives {type(manifold).__name__}, not a Manifold")
    if not hasattr(manifold, "origin"):
        raise node.value["_target_"].error("a manifold must set `origin`, a point on it")
    return Built(settings, manifold)


def _group_arguments(node: Node, name: str, cls: type, root: Path) -> dict[str, Any]:
    settings = read_arguments(node, cls, root, given=("metric",)) | {"metric": None}
    if (settings.get("n") or 0) > limits.GROUP_SIZE:
        raise node.value["n"].error(f"is past the limit of {limits.GROUP_SIZE} for a group")

    def dimension() -> int:
        with blame(node, root):
            return build.manifold({"type": name, **settings}, root).dim

    metric = node.value.get("metric")
    if metric is None or metric.value is None:
        return settings
    if metric.is_mapping and "_target_" in metric.value:
        return settings | {"metric": read_target(metric, root)}
    return settings | {"metric": read_metric(metric, root, dimension).tolist()}


def _check_size(node: Node, settings: dict[str, Any]) -> None:
    n = settings.get("n", 1)
    arrays = (np.size(settings.get(key, 0)) for key in ("origin", "weights"))
    entries = max(n * settings.get("p", n), *arrays)
    if entries > limits.POINT_ENTRIES:
        raise node.value.get("n", node).error(
            f"a point would have {entries:,} entries, past the limit of {limits.POINT_ENTRIES:,}"
        )


def _try(
    node: Node,
    settings: dict[str, Any],
    key: str,
    variables: dict[str, Any],
    shape: tuple[int, ...] | None,
    context: str = "",
) -> np.ndarray | None:
    """Evaluate the expression under `key`, if it is one, and check the shape of its value."""
    if not isinstance(settings.get(key), str):
        return None
    field = node.fields([key], others=True)[key]
    try:
        value = trial(settings[key], variables)
    except ValueError as error:
        raise field.error(f"{context}{error}") from None
    if shape is not None and value.shape != shape:
        wanted = f"an array of shape {shape}" if shape else "a scalar"
        raise field.error(f"{context}must give {wanted}, not shape {value.shape}")
    return value


def read_start(node: Node | None, manifold: Any, root: Path, on: str) -> list[Any] | None:
    if node is None:
        return None
    start = read_array(node, root)
    if start.ndim == 1 and 1 in manifold.shape and start.size == math.prod(manifold.shape):
        start = start.reshape(manifold.shape)
    if start.shape != tuple(manifold.shape):
        raise node.error(f"{on}must have shape {manifold.shape}, not {start.shape}")
    return None if np.array_equal(start, manifold.origin) else start.tolist()


def read_process(node: Node | None, manifold: Any, start: Any, root: Path, on: str) -> Built:
    node = node or Node({}, "")
    key = find("type", node.mapping())
    name = PROCESSES[0] if key is None else node.value[key].choice("process", PROCESSES)
    settings: dict[str, Any] = {"type": name}
    settings |= read_arguments(node, getattr(rbexp, name), root, ("manifold",))
    shape, noise = tuple(manifold.shape), np.ones(settings.get("noise_dim", 0))
    _try(node, settings, "log_density", {"x": start}, (), on)
    _try(node, settings, "drift", {"x": start, "t": 0}, shape, on)
    _try(node, settings, "noise", {"x": start, "t": 0, "dw": noise}, shape, on)
    with blame(node, root, on):
        return Built(settings, build.process(settings, manifold, root))


def read_integrator(part: Part, root: Path) -> Built:
    from rbexp.sde.integrators import INTEGRATORS

    classes: dict[str, type] = dict(INTEGRATORS)
    node, name = _constructor(part, "integrator", classes, root)
    known = name in classes
    settings: dict[str, Any] = {"type": name}
    settings |= read_arguments(node, classes[name], root) if known else read_target(node, root)
    with blame(node, root):
        integrator = build.integrator(settings, root)
    if not isinstance(integrator, rbexp.Integrator):
        raise node.value["_target_"].error(f"gives {type(integrator).__name__}, not an Integrator")
    return Built(settings, integrator)


def read_cost(part: Part, start: Any, root: Path, on: str) -> Built:
    node = part.node.holding({k: v for k, v in part.fields.items() if v.value is not None})
    settings: dict[str, Any] = {
        key: read_function(node.value[key], key, root) if key in node.value else None
        for key in COST_KEYS
    }
    if not any(settings.values()):
        raise node.error("a cost needs final, running or both")
    _try(node, settings, "final", {"x": start}, (), on)
    running = _try(node, settings, "running", {"x": start, "t": 0}, (), on)
    if running is not None and not np.isfinite(running):
        raise node.value["running"].error(f"{on}is {running} at the start, so no path would count")
    with blame(node, root):
        whole = settings["final"]
        if _is_whole_cost(whole, root):
            settings["running"] = settings["running"] or whole
        return Built(settings, build.cost(settings, root))


def _is_whole_cost(spec: Any, root: Path) -> bool:
    """Whether a `_target_` gives an `rbexp.Cost` with a running part."""
    cost = targets.instantiate(spec, root) if targets.is_target(spec) else None
    return isinstance(cost, rbexp.Cost) and cost.running is not None
