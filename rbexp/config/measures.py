"""What is measured on a path, and where a path stops: read, and tried at the start."""

import ast
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rbexp
from rbexp.config import build, limits
from rbexp.config.arguments import read_arguments, try_expressions
from rbexp.config.blame import blame
from rbexp.config.constructors import Constructor, Key, constructor
from rbexp.config.costs import ARGUMENTS, COST_KEYS, is_short
from rbexp.config.exact import Exact
from rbexp.config.expressions import tree_of
from rbexp.config.node import Node
from rbexp.config.places import Place
from rbexp.config.settings import CostFormulas, Formula, Settings
from rbexp.engine.precision import precision
from rbexp.geometry import functions
from rbexp.geometry.fields import FunctionOf
from rbexp.sde import exits, validation
from rbexp.sde.cost import entry_names, plain


class Start(NamedTuple):
    """Where formulas are tried: a process and its first point. `on` begins a message."""

    process: Any
    point: Any
    on: str
    root: Path
    place: Place


def parts(cost: Node) -> dict[str, Node]:
    """The keys that a cost gives."""
    return {"final": cost} if is_short(cost) else cost.holding(cost.fields(COST_KEYS)).given()


def read_formula(node: Node, kind: FunctionOf, start: Start) -> Formula:
    """An expression that has been tried at the start, or a `_target_` that has been found."""
    made_by = Constructor("", None, False, {"it": Key(kind, None)}, False)
    holder = node.holding({"it": node})
    arguments = read_arguments(holder, made_by, start.root).arguments
    try_expressions(holder, made_by, arguments, start.point, start.on, start.place)
    return arguments["it"]


def read_costs(nodes: dict[str, Node], start: Start) -> dict[str, CostFormulas]:
    costs = {name: _cost(name, node, start) for name, node in nodes.items()}
    for name, cost in costs.items():
        for entry in entry_names(name, cost.shape) if cost.shape else ():
            if entry in costs:
                raise nodes[entry].error(f"is also an entry of {name}; rename one of them")
    return costs


def _cost(name: str, node: Node, start: Start) -> CostFormulas:
    written = {key: part for key, part in parts(node).items() if key in ARGUMENTS}
    node, made_by = node.holding(written), constructor("cost", "Cost", False, start.root)
    formulas = [key for key in written if isinstance(made_by.keys[key].kind, FunctionOf)]
    if not formulas:
        raise node.error("a cost needs final, running or both; or else average")
    read = read_arguments(node.holding({k: written[k] for k in formulas}), made_by, start.root)
    arguments: dict[str, Any] = {
        k: read.arguments[k] if k in formulas else v.number() for k, v in written.items()
    }
    values = try_expressions(node, made_by, arguments, start.point, start.on, start.place)
    for key in values.keys() - {"final"}:
        if not (arguments.get("burn_in") or np.isfinite(values[key]).all()):
            cause = f"is {values[key].tolist()} at the start, so no path would count"
            raise written[key].error(start.on + cause)
    shapes = {value.shape for value in values.values()}
    with blame(node, start.root, start.on), precision():
        cost = _with_whole(CostFormulas(**arguments), start.root)
        built = build.cost(cost, start.root, start.place)
        # Tracing is slow, and tells of expressions nothing new unless their shapes differ.
        if len(values) < len(formulas) or len(shapes) > 1:
            shapes = set(validation.cost_shapes(start.process, {name: built}).values())
    if (size := math.prod(shape := shapes.pop())) > limits.COST_ENTRIES:
        raise node.error(
            f"{start.on}has {size:,} entries, past the limit of {limits.COST_ENTRIES:,}"
        )
    return cost._replace(shape=shape)


def _with_whole(cost: CostFormulas, root: Path) -> CostFormulas:
    """A `_target_` that gives a whole `rbexp.Cost` stands for all the parts that it has."""
    target = cost.final or cost.average
    if not isinstance(whole := build.argument(target, root), rbexp.Cost):
        return cost
    if (whole := plain(whole)).average is None:
        return cost._replace(running=cost.running or (target if whole.running else None))
    burn_in = float(whole.burn_in) if cost.burn_in is None else cost.burn_in
    return cost._replace(final=None, average=target, burn_in=burn_in)


def read_exact(
    nodes: dict[str, Node], costs: dict[str, CostFormulas], start: Start, t_final: float
) -> dict[str, Formula]:
    """The exact values that the user gives, by cost."""
    found = {}
    for name, cost in costs.items():
        if node := parts(nodes[name]).get("exact"):
            found[name] = read_formula(node, Exact.KIND, start)
            with blame(node, start.root, start.on):
                values = Exact(found[name], cost.shape, start.root, start.place).at(t_final)
            if isinstance(found[name], str) and np.isnan(values).all():
                raise node.error(f"{start.on}is not a finite number at t = {t_final:g}")
    return found


def read_region(node: Node | None, start: Start) -> Formula | None:
    if node is None or node.value is None:
        return None
    region = read_formula(node, build.REGION, start)
    if isinstance(region, str) and not _is_smooth(tree_of(region)):
        raise node.error(
            "must be a smooth function of x that is positive inside, not a condition: "
            "write x[0] - 0.5 for x[0] > 0.5"
        )
    with blame(node, start.root, start.on), precision():
        problem = validation.checked_problem(start.process, "ito", {})
        exits.stopped(
            problem, build.argument(region, start.root, build.REGION, start.place), start.point
        )
    return region


def _is_smooth(tree: ast.AST) -> bool:
    """Whether the point occurs anywhere but in comparisons."""
    if isinstance(tree, ast.Name | ast.Compare):
        return isinstance(tree, ast.Name) and tree.id == "x"
    return any(map(_is_smooth, ast.iter_child_nodes(tree)))


def read_cloud(node: Node, starts: list[Start]) -> Formula:
    """Two coordinates of a point, which must suit every manifold."""
    for start in starts:
        cloud = read_formula(node, build.CLOUD, start)
        with blame(node, start.root, start.on), precision():
            function = build.argument(cloud, start.root, build.CLOUD, start.place)
            shape = functions.result_shape("cloud", function, start.process.manifold.shape)
        if shape != (2,):
            example = '["x[0]", "x[1]"]'
            raise node.error(
                f"{start.on}must give two numbers, as {example} does, not shape {shape}"
            )
    return cloud


def check_cell(settings: Settings, run: dict[str, Node], costs: dict[str, Node], size: int) -> None:
    """Refuse keys that are sound one by one, but not together. A point has `size` entries."""
    for name, cost in settings.costs.items():
        if cost.average and settings.region:
            raise costs[name].error(
                "an average cannot be taken on paths that a region stops; "
                "use running, which is integrated until the exit"
            )
        if (cost.burn_in or 0) >= settings.t_final:
            raise (
                parts(costs[name])
                .get("burn_in", costs[name])
                .error(
                    f"a burn_in of {cost.burn_in:g} leaves nothing to average before "
                    f"t_final = {settings.t_final:g}"
                )
            )
    is_plain = settings.is_free and not any(cost.average for cost in settings.costs.values())
    if not (settings.keep_values or (settings.sampling == "sobol" and is_plain)):
        raise run["keep_values"].error(
            "can be false only with sampling: sobol, and without a region, an end point or an "
            "average, whose statistics need the value of every path"
        )
    kept = settings.keep_paths * settings.n_path * len(settings.times or ()) * size
    if kept > limits.KEPT_NUMBERS:
        raise run["keep_paths"].error(
            f"would keep {kept:,} numbers in one cell, past the limit of {limits.KEPT_NUMBERS:,}; "
            "take fewer paths or times. Curves do not need the paths"
        )
