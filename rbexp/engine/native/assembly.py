"""Write a graph as a function in LLVM's assembly language.

The function computes what all paths share once, on scalars, and then each stage of the rest for one
vector of paths after another.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from rbexp.engine.native.graph import Graph, Node, Scope
from rbexp.engine.native.instructions import Frame, Place, Writer
from rbexp.engine.native.stages import stages

_ATTRIBUTES = 'nounwind alignstack(64) "min-legal-vector-width"="512"'


def counted(name: str, start: object, stop: object, body: str, stride: object = 1) -> str:
    """The code of `for name in range(start, stop, stride): body`."""
    return f"""br label %{name}.start
        {name}.start: br label %{name}.test
        {name}.test:
        %{name} = phi i64 [{start}, %{name}.start], [%{name}.next, %{name}.step]
        %{name}.more = icmp slt i64 %{name}, {stop}
        br i1 %{name}.more, label %{name}.body, label %{name}.end
        {name}.body:
        {body}
        br label %{name}.step
        {name}.step: %{name}.next = add i64 %{name}, {stride}
        br label %{name}.test
        {name}.end:"""


class Assembly:
    """The function `routine(pointers..., count)`, which writes the nodes of `stores`."""

    def __init__(self, graph: Graph, stores: Sequence[tuple[Place, Node]]) -> None:
        self._graph, self._stores = graph, stores
        live, pending = set(), [node for _, node in stores]
        pending += [place.offset for place, _ in stores if isinstance(place.offset, Node)]
        while pending:
            node = pending.pop()
            if node not in live:
                live.add(node)
                pending += node.args
                if node.op == "variable":
                    pending += node.scope.first[node.value], node.scope.then[node.value]
                elif node.op in ("loop", "result"):
                    pending.append(node.value.state[0] if node.op == "loop" else node.value)
        self._nodes: dict[Scope, list[Node]] = defaultdict(list)
        for node in sorted(live, key=lambda node: node.number):
            self._nodes[node.scope].append(node)

    def _inputs(self, node: Node) -> Iterator[Node]:
        """The values of a path that `node` reads. A minus sign is no value, as it costs nothing."""
        args = node.args
        if node.op == "loop":
            args = tuple(a for each in self._nodes[node.value] for a in self._inputs(each))
        elif node.op == "variable":
            args = node.scope.first[node.value], node.scope.then[node.value]
        return (a.unsigned()[0] for a in args if a.scope is self._graph.per_path)

    def _loops(self, frame: Frame, lanes: int, block: int) -> Iterator[str]:
        """The loop over the paths for each stage."""
        nodes = [n for n in self._nodes[self._graph.per_path] if n.op not in ("load", "neg")]
        inputs = {node: list(self._inputs(node)) for node in nodes}
        results = [node.unsigned()[0] for _, node in self._stores]
        parts = list(stages(nodes, inputs.__getitem__, results)) if block else [nodes]
        last = {a: k for k, part in enumerate(parts) for node in part for a in inputs[node]}
        last |= dict.fromkeys(results, len(parts) - 1)
        # The rows in which values wait for a later stage, by the last stage that reads them.
        taken: dict[int, list[Place]] = defaultdict(list)
        free: list[Place] = []
        for k, part in enumerate(parts):
            each = Writer(frame, lanes, f"s{k}")
            for node in part:
                each.fetch(inputs[node])
                each.write(node)
                if last[node] > k:
                    frame.homes[node] = place = free.pop() if free else frame.new_row(block)
                    each.store(place, node)
                    taken[last[node]].append(place)
            free += taken[k]
            if k + 1 == len(parts):
                each.fetch(results)  # all of them first, since a store may overwrite an input
                for place, node in self._stores:
                    each.store(place, node)
            yield counted(f"s{k}.lane", 0, "%count", "\n".join(each.lines), lanes)

    def text(self, n_pointers: int, lanes: int, block: int = 0) -> str:
        """The module, with vectors of `lanes` paths. It rounds `count` up to a multiple.

        If `count` is at most `block`, the work is cut into stages.
        """
        frame = Frame(self._nodes)
        frame.once.scope(self._graph.shared)
        loops = list(self._loops(frame, lanes, block))
        pointers = "".join(f"ptr %p{k}, " for k in range(n_pointers))
        words = ", ".join(f"i64 {word}" for word in frame.table)
        table = f"[{len(frame.table)} x i64]"
        # Behind a pointer, the table takes one register, and LLVM cannot move its loads.
        return "\n".join([
            *sorted(frame.declarations),
            f"@words = private global {table} [{words}]",
            "@table = private global ptr @words",
            f"define void @routine({pointers}i64 %count) {_ATTRIBUTES} {{",
            "%ptable = load ptr, ptr @table",
            f"%pshared = alloca [{frame.n_shared} x i64]",
            f"%prows = alloca [{frame.row_bytes} x i8], align 64",
            *frame.once.lines,
            *loops,
            "ret void }",
        ])  # fmt: skip
