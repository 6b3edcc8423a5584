"""Composition: the layers of an experiment, merged into one set of keys for one manifold.

From the weakest: `conf/config.yaml`, the manifold's file, the experiment's file, each override.
Within a file, what is written under a manifold's name wins over what is written for all.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rbexp.config import factors
from rbexp.config.catalog import Catalog
from rbexp.config.constructors import Constructor, find_constructor
from rbexp.config.costs import select_costs
from rbexp.config.errors import ConfigError
from rbexp.config.grid import RUN_KEYS, WHOLE_KEYS
from rbexp.config.interpolation import Namespace, mentioned
from rbexp.config.merge import merge, merge_fields
from rbexp.config.node import Node
from rbexp.config.selection import Selected, Selector, choices
from rbexp.config.text import find, fold, meant, unknown
from rbexp.geometry.fields import Kind

EXPERIMENT_KEYS = (*RUN_KEYS, *WHOLE_KEYS, "manifolds")
_PROSE = ("title", "description", "label")
# The run keys that a `_target_` with **kwargs takes. It took them before they were run keys, too.
_FOR_KWARGS = ("seed", "times", "keep_paths", "keep_values", "sampling", "region", "x_end")
_HEAD = ("type", "_target_")
_MISPLACED = {
    **{key: f"belongs to one manifold, as manifolds.NAME.{key}" for key in (*_HEAD, "label")},
    "experiment": "is not a key; it is chosen with --config experiment=NAME",
}


class Part(NamedTuple):
    """A manifold, process or integrator: its arguments, and the axes that have reached them."""

    name: str
    made_by: Constructor
    node: Node
    axes: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Composed:
    """One manifold of an experiment and all that is to run on it, without references.

    `labelled` is the manifold as it stood where its `label` was written, if that is known. `axes`
    are those that have taken effect, and `mentioned` the names that any reference holds.
    """

    manifold: Part
    label: str | None
    labelled: Part | None
    process: Part
    run: dict[str, Node]
    costs: dict[str, Node]
    integrators: list[Part]
    axes: frozenset[str]
    mentioned: set[str]


class _Layer(NamedTuple):
    """Keys that were written for one manifold if `own`, and else for all."""

    node: Node
    own: bool


@dataclass
class _Nesting:
    """Where a manifold stands: the keys of the products around it, and the names of their files.

    `written` collects what was written for its own factors, with the references still in it.
    """

    keys: dict[str, Node] = field(default_factory=dict)
    files: tuple[str, ...] = ()
    written: list[Node] = field(default_factory=list)


class Composer:
    """Composes the manifolds of one run, over the layers of `conf/config.yaml`."""

    def __init__(self, catalog: Catalog, selector: Selector) -> None:
        self.catalog, self.selector = catalog, selector
        self.base = [
            layer.holding(layer.fields([*RUN_KEYS, "experiments"], others=True))
            for layer in catalog.expand(catalog.main())
        ]

    def compose(self, layers: Sequence[Node], name: Node) -> Composed:
        name, place, stack = self._stack(layers, name)
        manifold, run_layers, keys = self._manifold(name, place, stack, nesting := _Nesting())
        run = merge_run(run_layers)
        process = self._process(run.pop("process", None), place, Namespace(keys | run))
        known = [*RUN_KEYS, *(() if manifold.made_by.imported else manifold.made_by.keys)]
        scope = Namespace(keys | run | {"process": process.node}, known, name.value)
        costs, written = select_costs(
            self.catalog, self.selector, selections(run_layers, "costs", scope)
        )
        scope.keys["costs"] = place.holding(costs)
        chosen = selections(run_layers, "integrators", scope)
        selected = self.selector.select(chosen, "integrator").values()
        if not selected:
            raise (chosen or [place])[-1].error("name at least one integrator")
        integrators = [self._integrator(*choice, scope, written) for choice in selected]

        pages = (layer.value[key] for layer in layers for key in WHOLE_KEYS if key in layer.value)
        names = mentioned([*written, *nesting.written, *pages, *(layer.node for layer in stack)])
        manifold = self._claim(manifold, stack, keys, names)
        real = [manifold.node, *nesting.written, process.node, *run.values(), *costs.values()]
        label, labelled = self._label(name, place, stack, scope)
        return Composed(
            manifold._replace(node=_resolved(manifold.node, scope)),
            label,
            labelled,
            process._replace(node=scope.resolve(process.node, "process")),
            {key: scope.resolve(node, key) for key, node in run.items()},
            scope.resolve(scope.keys["costs"], "costs").value,
            integrators,
            _axes(real + _unresolved(run_layers), scope),
            {find(word, known) or word for word in names},
        )

    def _stack(self, layers: Sequence[Node], name: Node) -> tuple[Node, Node, list[_Layer]]:
        """A manifold's proper name, where it is defined, and all its layers."""
        written = []
        for layer in layers:
            written.append(_Layer(layer.without([*WHOLE_KEYS, "manifolds"]), False))
            if "manifolds" in layer.value:
                listed = choices(layer.value["manifolds"])
                changes = listed.get(fold(name.value), Selected(name, None)).changes
                if changes is not None and changes.action != "delete":
                    written.append(_Layer(changes, True))
        name, place, files = self._definition("manifold", name, [x.node for x in written if x.own])
        base = [_Layer(layer.without(["experiments"]), False) for layer in self.base]
        return name, place, [*base, *(_Layer(file, True) for file in files), *written]

    def _definition(
        self, group: str, name: Node, changes: list[Node]
    ) -> tuple[Node, Node, list[Node]]:
        """A part's proper name, where it is defined, and its files (none if it is inline)."""
        found = self.catalog.find(group, name.value)
        inline = [node for node in changes if _has_head(node)]
        if found is None and inline:
            return name, inline[0], []
        files = self.catalog.layers(group, name)
        return name.holding(found), self.catalog.file(group, str(found)), files

    def _constructor(
        self, role: str, place: Node, own: list[Node], scope: Namespace
    ) -> Constructor:
        head = merge_fields(layer.fields(_HEAD, others=True) for layer in own)
        head = {key: scope.resolve(head[key]) for key in _HEAD if key in head}
        return find_constructor(place.holding(head), role, self.catalog.root)

    def _manifold(
        self, name: Node, place: Node, stack: list[_Layer], nesting: _Nesting
    ) -> tuple[Part, list[dict[str, Node]], dict[str, Node]]:
        """The manifold, each layer's run keys, and the rest: arguments or the user's names."""
        own = [layer.node for layer in stack if layer.own]
        merged = merge_fields((layer.node.mapping() for layer in stack), exact=True)
        loose = Namespace(nesting.keys | merged)
        made_by = self._constructor("manifold", place, own, loose)
        run_layers, others = [], []
        for layer in stack:
            taken, rest = (
                _split(layer.node, made_by, RUN_KEYS) if layer.own else ({}, layer.node.value)
            )
            run_layers.append({key: node for key, node in rest.items() if key in RUN_KEYS})
            others.append(taken | {k: v for k, v in rest.items() if k not in (*RUN_KEYS, *_PROSE)})
        keys = merge_fields(_untyped(others), exact=made_by.imported)
        for key, kind in factors.factor_keys(made_by).items():
            if key in keys and keys[key].value is not None:
                layers = factors.in_force([x[k] for x in others if (k := find(key, x))])
                nesting.written += layers
                layers = list(map(loose.resolve, layers))
                keys[key] = self._factors(kind, layers, replace(nesting, keys=loose.keys))
        arguments = {key: node for key, node in keys.items() if key in made_by.keys}
        return Part(name.value, made_by, place.holding(arguments)), run_layers, keys

    def _factors(self, kind: Kind, layers: list[Node], outer: _Nesting) -> Node:
        """One factor or a list of them, each as its type and arguments, without references."""
        if kind is Kind.MANIFOLDS:
            each = factors.by_position(layers)
            return layers[0].holding([self._factors(Kind.MANIFOLD, own, outer) for own in each])
        name, changes = factors.file_and_changes(layers)
        if name is None:
            name, place, files = changes[0].holding(""), changes[0], list[Node]()
        else:
            name, place, files = self._definition("manifold", name.holding(name.text()), [])
            if name.value in outer.files:
                raise name.error(f"{name.value} is a factor of itself")
        inner = _Nesting(outer.keys, (*outer.files, name.value))
        stack = [_Layer(layer, True) for layer in (*files, *changes)]
        part, _, keys = self._manifold(name, place, stack, inner)
        needed = [part.node, *inner.written]
        names = mentioned([*needed, *Namespace(keys).reached(needed).values()])
        outer.written.extend(place.holding(f"${{{word}}}") for word in names - set(keys))
        # A key that nothing reads goes to the constructor, which takes or refuses it. Only the
        # file itself may hold run keys, and names for them.
        read = set() if part.made_by.open else names | mentioned(files)
        spare = {key: node for key, node in keys.items() if key not in read}
        for change in changes:
            fields = change.fields([*_HEAD, *part.made_by.keys], others=True)
            spare |= {k: v for k, v in fields.items() if k not in (*names, *spare, *_HEAD)}
        return _resolved(place.holding(spare | part.node.value), Namespace(outer.keys | keys))

    def _claim(
        self, manifold: Part, stack: list[_Layer], keys: dict[str, Node], names: set[str]
    ) -> Part:
        """Note which keys for all manifolds this one uses, and give it the rest of its own.

        A key is used if the constructor takes it or a reference holds it. The constructor gets
        any other of the manifold's own keys, to take or to refuse.
        """
        made_by, shared = manifold.made_by, set()
        for layer in (layer for layer in stack if not layer.own):
            for key, node in layer.node.without(RUN_KEYS).value.items():
                shared.add(key)
                if key in names or key in made_by.keys:
                    self.selector.used(node, key)
                else:
                    self.selector.unused(node, key, self._unknown(node), [*names, *made_by.keys])
        own = {key for layer in stack if layer.own for key in layer.node.value}
        spare = {
            key: node
            for key, node in keys.items()
            if (key in own or key not in shared) and (made_by.open or key not in names)
        }
        if "sweep" in spare and not made_by.imported:
            raise spare["sweep"].error("belongs at the top of an experiment's file")
        return manifold._replace(node=manifold.node.holding(manifold.node.value | spare))

    def _unknown(self, node: Node) -> Callable[[str, set[str]], str]:
        in_base = node.source.startswith(self.catalog.main().source)

        def cause(key: str, known: set[str]) -> str:
            if key in _MISPLACED and not in_base:
                return _MISPLACED[key]
            may_be_gone = self.selector.narrowed and not node.is_override
            if self.catalog.mentions(key) if in_base else may_be_gone:
                return ""
            known = known | set([*RUN_KEYS, "experiments"] if in_base else EXPERIMENT_KEYS)
            if meant(key, known):
                return unknown("key", key, known)
            return f"unknown key {key!r}: no manifold here takes it, and no ${{{key}}} refers to it"

        return cause

    def _label(
        self, name: Node, place: Node, stack: list[_Layer], scope: Namespace
    ) -> tuple[str | None, Part | None]:
        labels = [
            x.node.fields(["label"], others=True).get("label") if x.own else None for x in stack
        ]
        at, label = max(((k, x) for k, x in enumerate(labels) if x), default=(0, None))
        if label is None or label.value is None:
            return None, None
        text = prose(label, scope)
        if text == label.text():
            with suppress(ConfigError):  # the manifold may have been incomplete at that point
                then, _, keys = self._manifold(name, place, stack[: at + 1], _Nesting())
                return text, then._replace(node=_resolved(then.node, Namespace(scope.keys | keys)))
        return text, None

    def _process(self, node: Node | None, place: Node, scope: Namespace) -> Part:
        node = place.holding({}) if node is None or node.value is None else node
        typed = [node.holding({"type": node.holding("BrownianMotion")}), node]
        made_by = self._constructor("process", node, typed, scope)
        taken, rest = _split(node, made_by)
        for key in () if made_by.open else set(rest) - {*made_by.keys, *_HEAD}:
            if any(fold(leaf.axis) == fold(f"process.{key}") for leaf in rest[key].leaves()):
                del rest[key]  # an axis applies to the processes that have its key
        return Part(made_by.name, made_by, node.holding(taken | rest))

    def _integrator(
        self, name: Node, changes: list[Node], scope: Namespace, seen: list[Node]
    ) -> Part:
        name, place, files = self._definition("integrator", name, changes)
        made_by = self._constructor("integrator", place, [*files, *changes], scope)
        layers = [_split(layer, made_by) for layer in (*files, *changes)]
        seen += files
        merged = (
            taken | {k: v for k, v in rest.items() if k not in _PROSE} for taken, rest in layers
        )
        node = place.holding(merge_fields(_untyped(list(merged)), exact=made_by.imported))
        within = {"integrators": node.holding({name.value: node})}
        scope = Namespace(scope.keys | node.value | within, scope.known, scope.manifold)
        resolved = scope.resolve(node, "integrators", name.value)
        return Part(name.value, made_by, resolved, _axes([node], scope))


def _split(
    layer: Node, made_by: Constructor, known: Sequence[str] = ()
) -> tuple[dict[str, Node], dict[str, Node]]:
    """The keys that a `_target_` takes for its own, whatever else they may mean; and the rest."""
    own = [*made_by.keys, *(_FOR_KWARGS if made_by.open else [])] if made_by.imported else []
    spelled = [*known, *_HEAD, *_PROSE, *(() if made_by.imported else made_by.keys)]
    rest = layer.without(own).fields(spelled, others=True)
    return {key: node for key, node in layer.mapping().items() if key in own}, rest


def _has_head(node: Node) -> bool:
    return any(find(key, node.mapping()) for key in _HEAD)


def _untyped(layers: list[dict[str, Node]]) -> list[dict[str, Node]]:
    """The layers without the `type` of a library class that a later `_target_` has replaced."""
    first = next((k for k, layer in enumerate(layers) if "_target_" in layer), 0)
    earlier = ({key: node for key, node in x.items() if key != "type"} for x in layers[:first])
    return [*earlier, *layers[first:]]


def _resolved(arguments: Node, scope: Namespace) -> Node:
    scope = Namespace(scope.keys | arguments.value, scope.known, scope.manifold)
    return arguments.holding({k: scope.resolve(node, k) for k, node in arguments.value.items()})


def _unresolved(run_layers: list[dict[str, Node]]) -> list[Node]:
    """The selections that are given by a reference."""
    nodes = (layer[key] for layer in run_layers for key in ("costs", "integrators") if key in layer)
    return [item for node in nodes for item in node.items() if not item.is_mapping]


def _axes(nodes: list[Node], scope: Namespace) -> frozenset[str]:
    nodes = [*nodes, *scope.reached(nodes).values()]
    return frozenset(leaf.axis for node in nodes for leaf in node.leaves() if leaf.axis)


def prose(node: Node, scope: Namespace) -> str:
    """Text for people, in which `${...}` may well be LaTeX and no reference."""
    with suppress(ConfigError):
        return scope.resolve(node).text()
    return node.text()


def selections(layers: Iterable[dict[str, Node]], key: str, scope: Namespace) -> list[Node]:
    """What each layer writes under `key`, with references among the names resolved."""
    found = []
    for node in (layer[key] for layer in layers if key in layer):
        items = [item if item.is_mapping else scope.resolve(item) for item in node.items()]
        found.append(node.holding([name for item in items for name in item.items() or [item]]))
    return found


def merge_run(layers: Iterable[dict[str, Node]]) -> dict[str, Node]:
    """Merge all but the selections. `n_div` and `step` displace each other."""
    run: dict[str, Node] = {}
    for layer in layers:
        given = [key for key in ("n_div", "step") if key in layer and layer[key].items()]
        if len(given) == 2:
            raise layer["step"].error("give either step or n_div, not both")
        if given:
            run.pop("step" if given == ["n_div"] else "n_div", None)
        for key, node in layer.items():
            if key == "process" and isinstance(node.value, str):
                run[key] = node.holding({"type": node})
            elif key == "process" and node.action == "set" and _has_head(node):
                run[key] = node  # without a type, its keys change the earlier process
            elif key not in ("manifolds", "integrators", "costs"):
                run[key] = merge(run.get(key), node)
    return run
