"""Composition: the layers of an experiment, merged into one set of keys for each manifold.

From the weakest: `conf/config.yaml`, the manifold's file, the experiment's file, each override.
Within a file, what is written under a manifold's name wins over what is written for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rbexp.config.catalog import Catalog
from rbexp.config.costs import select_costs
from rbexp.config.merge import PROSE, interpolate, merge, merge_fields
from rbexp.config.node import Node
from rbexp.config.selection import Choice, Part, Selector, choices
from rbexp.config.text import find, fold

GRID_KEYS = ("n_path", "n_div", "step", "t_final", "noise_div", "seed", "dtype", "keep_final")
RUN_KEYS = (*GRID_KEYS, "process", "x0", "costs", "integrators")
EXPERIMENT_KEYS = (*RUN_KEYS, "manifolds", "title", "description", "reports")


@dataclass(frozen=True)
class Sweep:
    """One manifold of an experiment, and all that is to run on it."""

    manifold: Part
    run: dict[str, Node]
    integrators: list[Part]
    costs: list[Part]


@dataclass(frozen=True)
class Composed:
    """An experiment: the keys written for all its manifolds, and a sweep for each."""

    name: str
    source: Node
    fields: dict[str, Node]
    sweeps: list[Sweep]


def compose(catalog: Catalog, names: Sequence[Node], overrides: Sequence[Node]) -> list[Composed]:
    """Compose the named experiments, leaving out any that overrides left without a manifold."""
    main = catalog.main().fields([*RUN_KEYS, "experiments"])
    base = Node({key: node for key, node in main.items() if key in RUN_KEYS}, "conf/config.yaml")
    files = {name.value: _spelled(catalog.layers("experiment", name)) for name in names}
    overrides = _spelled(overrides)
    owned = {name: set(_manifolds(Selector(), layers)) for name, layers in files.items()}
    selector = Selector()
    experiments = []
    for name, layers in files.items():
        foreign = set().union(*owned.values()) - owned[name]
        source = Node(None, catalog.file("experiment", name).source)
        if not owned[name] and not _manifolds(Selector(), overrides):
            raise source.error("manifolds: is missing; name at least one")
        layers = [*layers, *(_narrowed(layer, foreign) for layer in overrides)]
        sweeps = [
            _sweep(catalog, selector, base, layers, manifold)
            for manifold, _ in _manifolds(selector, layers).values()
        ]
        if sweeps:
            experiments.append(Composed(name, source, _run_fields([base, *layers]), sweeps))
    selector.check_all_matched()
    if not experiments:
        raise overrides[-1].error("the overrides leave no manifold to run")
    return experiments


def _spelled(layers: Sequence[Node]) -> list[Node]:
    return [layer.holding(layer.fields(EXPERIMENT_KEYS)) for layer in layers]


def _values(layers: Sequence[Node], key: str) -> list[Node]:
    return [layer.value[key] for layer in layers if key in layer.value]


def _manifolds(selector: Selector, layers: Sequence[Node]) -> dict[str, tuple[Node, list[Node]]]:
    return selector.select(_values(layers, "manifolds"), "manifold")


def _narrowed(override: Node, foreign: set[str]) -> Node:
    """`manifolds=[a, b]` without the names that belong only to the run's other experiments."""
    node = override.value.get("manifolds")
    if node is None or node.action != "set":
        return override
    kept = [
        name if changes is None else name.holding({name.value: changes})
        for key, (name, changes) in choices(node).items()
        if key not in foreign
    ]
    return override.holding({"manifolds": node.holding(kept)})


def _sweep(
    catalog: Catalog, selector: Selector, base: Node, experiment: list[Node], name: Node
) -> Sweep:
    written, own = [], []
    for layer in experiment:
        written.append(layer.holding({k: v for k, v in layer.value.items() if k in RUN_KEYS}))
        for selection in _values([layer], "manifolds"):
            changes = choices(selection).get(fold(name.value), Choice(name, None)).changes
            if changes is not None and changes.action != "delete":
                written.append(changes)
                own.append(changes)
    part_name, node, files = _definition(catalog, "manifold", name, own)
    layers = [x.holding(x.fields(RUN_KEYS, others=True)) for x in (base, *files, *written)]
    run = _run_fields(layers)
    fields = merge_fields(
        (x.holding({k: v for k, v in x.value.items() if k not in RUN_KEYS}) for x in layers),
        ("type", *PROSE),
    )
    scope = fields | run
    integrators = [
        _integrator(catalog, *chosen)
        for chosen in selector.select(_values(layers, "integrators"), "integrator").values()
    ]
    if not integrators:
        raise (_values(layers, "integrators") or [node])[-1].error("name at least one integrator")
    return Sweep(
        Part(part_name, node, _resolved(fields, scope)),
        _resolved(run, scope),
        [replace(p, fields=_resolved(p.fields, scope | p.fields)) for p in integrators],
        [
            replace(cost, fields=_resolved(cost.fields, scope))
            for cost in select_costs(catalog, selector, _values(layers, "costs"))
        ],
    )


def _resolved(fields: dict[str, Node], scope: dict[str, Node]) -> dict[str, Node]:
    return {k: node if k in PROSE else interpolate(node, scope) for k, node in fields.items()}


def _definition(
    catalog: Catalog, group: str, name: Node, changes: list[Node]
) -> tuple[str, Node, list[Node]]:
    """A part's proper name, where it is defined, and its files (none if it is defined inline)."""
    found = catalog.find(group, name.value)
    if found is not None:
        return found, Node(None, catalog.file(group, found).source), catalog.layers(group, name)
    for node in changes:
        if find("type", node.mapping()) or "_target_" in node.mapping():
            return name.value, node, []
    return name.value, name, catalog.layers(group, name)


def _integrator(catalog: Catalog, name: Node, changes: list[Node]) -> Part:
    part_name, node, files = _definition(catalog, "integrator", name, changes)
    return Part(part_name, node, merge_fields([*files, *changes], ("type", *PROSE)))


def _run_fields(layers: Sequence[Node]) -> dict[str, Node]:
    """Merge all but the selections. `n_div` and `step` displace each other."""
    fields: dict[str, Node] = {}
    for layer in layers:
        given = [k for k in ("n_div", "step") if k in layer.value and layer.value[k].items()]
        if len(given) == 2:
            raise layer.value["step"].error("give either step or n_div, not both")
        if given:
            fields.pop("step" if given == ["n_div"] else "n_div", None)
        for key, node in layer.value.items():
            if key == "process":
                fields[key] = _process(fields.get(key), node)
            elif key in EXPERIMENT_KEYS and key not in ("manifolds", "integrators", "costs"):
                fields[key] = merge(fields.get(key), node)
    return {key: node for key, node in fields.items() if node.value is not None}


def _process(old: Node | None, new: Node) -> Node:
    """Without a `type`, the keys of a process change the earlier process."""
    if isinstance(new.value, str):
        return new.holding({"type": new})
    if new.is_mapping and new.action == "set" and not find("type", new.value):
        return merge(old, replace(new, action="change"))
    return merge(old, new)
