"""Run a program on arrays of nodes, which leaves its arithmetic in a graph."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from rbexp.engine.native import arithmetic, arrays, jacobi
from rbexp.engine.native.arrays import boxed, each
from rbexp.engine.native.graph import Graph, Node, Unsupported, eq, maximum, minimum, where
from rbexp.engine.program import Block, Code, Op

_DTYPES = {np.dtype(letter) for letter in "?bhilqBHILQfd"}
Arrays = list[np.ndarray]


def check_dtype(dtype: Any) -> None:
    """Raise unless nodes can have this type."""
    if dtype not in _DTYPES:
        raise Unsupported(f"it computes with the type {dtype}")


def constants(graph: Graph, array: np.ndarray) -> np.ndarray:
    """`array` as nodes."""
    check_dtype(array.dtype)
    return each(lambda value: graph.constant(value, array.dtype), array)


def flat(parts: Iterable[np.ndarray]) -> list[Node]:
    """The nodes of some arrays, in one list."""
    return [node for part in parts for node in part.flat]


def shaped(nodes: Sequence[Node], like: Iterable[Any]) -> Arrays:
    """`nodes` as arrays with the shapes of `like`."""
    given = iter(nodes)
    return [np.fromiter(given, object, math.prod(a.shape)).reshape(a.shape) for a in like]


def _unless_constant(variable: Node, value: Node) -> Node:
    return value if value.op == "constant" else variable


def _scaled(entry: Node, factor: Node) -> Node:
    """`entry` times `factor`. A constant that is too mild to overflow joins a shared factor."""
    is_mild = (
        factor.op == "constant" and factor.dtype.kind == "f" and 1e-3 < abs(factor.value) < 1e3
    )
    if is_mild and entry.op == "mul":
        for rest, shared in (entry.args, entry.args[::-1]):
            if rest.scope.depth and not shared.scope.depth:
                return rest * (shared * factor)
    return arithmetic.multiply(entry, factor)


class Evaluation:
    """One call of `code`, whose data are given as arrays of nodes.

    With `sparse`, a zero that is known to stand in an array makes its products zero, even those
    with NaN. Derivatives along a basis, and products with the identity, then cost next to nothing.
    """

    def __init__(self, graph: Graph, code: Code, data: Arrays, sparse: bool) -> None:
        self.graph, self.code, self.sparse = graph, code, sparse
        self.values = {v: constants(graph, a) for v, a in code.constants().items()}
        self.values |= code.variables(data)

    def __call__(self, *args: Any) -> Arrays:
        return self._run(self.code.main, map(boxed, args))

    def _run(self, block: Block, args: Iterable[np.ndarray]) -> Arrays:
        return block.run(self.values, args, self.apply)

    def apply(self, op: Op, args: Arrays) -> Arrays:
        """The results of one primitive."""
        name, options = op.primitive.name, op.options
        for shape, dtype in op.types:
            check_dtype(dtype)
            self.graph.reserve(math.prod(shape))
        if op.types and not op.has_effects and not any(math.prod(t.shape) for t in op.types):
            return [np.empty(t.shape, object) for t in op.types]
        if special := getattr(self, f"_{name}", None):
            result = special(op, *args)
        elif name in arrays.RULES:
            result = arrays.RULES[name](*self._with_neutral(op, args), **options)
        elif op.types and (rule := arithmetic.rule(name, options, op.types[0].dtype)):
            result = each(rule, *args)
        else:
            raise Unsupported(f"it uses the operation {name!r}")
        return [boxed(r) for r in (result if op.primitive.multiple_results else [result])]

    def _with_neutral(self, op: Op, args: Arrays) -> Arrays:
        """`args`, where a reduction over no entries gets one that changes nothing."""
        name = op.primitive.name
        if not name.startswith("reduce_") or args[0].size:
            return args
        if name in ("reduce_max", "reduce_min"):
            raise Unsupported("it takes the extreme of no entries")
        neutral = np.array(name in ("reduce_prod", "reduce_and"), op.types[0].dtype)
        shape = [1 if k in op.options["axes"] else n for k, n in enumerate(args[0].shape)]
        return [np.broadcast_to(constants(self.graph, neutral), shape)]

    def _iota(self, op: Op) -> np.ndarray:
        shape, dtype = op.types[0]
        return constants(self.graph, np.indices(shape, dtype)[op.options["dimension"]])

    def _bitcast_convert_type(self, op: Op, a: np.ndarray) -> np.ndarray:
        if a.shape != op.types[0].shape:
            raise Unsupported("it reads bits as words of another width")
        return each(lambda x: x.view(op.types[0].dtype), a)

    def _symmetric_eigen(self, op: Op, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if a.ndim > 2:
            values, vectors = zip(*(self._symmetric_eigen(op, each) for each in a), strict=True)
            return np.stack(values), np.stack(vectors)
        return self.graph.once(tuple(a.flat), lambda: jacobi.eigen(a))

    def _mul(self, op: Op, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        def product(x: Node, y: Node) -> Node:
            x, y = x.astype(op.types[0].dtype), y.astype(op.types[0].dtype)
            if self.sparse and ((a.ndim and x.equals(0)) or (b.ndim and y.equals(0))):
                return x.lift(0)
            if self.sparse and a.ndim != b.ndim:
                return _scaled(x, y) if a.ndim else _scaled(y, x)
            return arithmetic.multiply(x, y)

        return each(product, a, b)

    def _div(self, op: Op, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """As in XLA, a divisor that is constant or serves several entries is inverted once."""
        if op.types[0].dtype.kind != "f":
            return each(arithmetic.RULES["div"], a, b)
        repeats = len(set(b.flat)) < math.prod(op.types[0].shape)

        def quotient(x: Node, y: Node) -> Node:
            if self.sparse and a.ndim and x.equals(0):
                return x
            return x * (1 / y) if repeats or y.op == "constant" else x / y

        return each(quotient, a, b)

    def _dot_general(self, op: Op, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        (shape, dtype), (summed, batch) = op.types[0], op.options["dimension_numbers"]
        length = math.prod(a.shape[k] for k in summed[0])
        count = math.prod(a.shape[k] for k in batch[0])
        zero = self.graph.constant(0, dtype)
        if not length:
            return np.full(shape, zero)

        def arranged(x: np.ndarray, side: int) -> list:
            """For each batch, the rows; of each row, the entries that count, by their place."""
            free = [k for k in range(x.ndim) if k not in (*summed[side], *batch[side])]
            x = x.transpose(*batch[side], *free, *summed[side]).reshape(count, -1, length)
            return [[entries(row) for row in rows] for rows in x.tolist()]

        def entries(row: list[Node]) -> dict[int, Node]:
            return {k: x.astype(dtype) for k, x in enumerate(row) if not self._vanishes(x)}

        def inner(u: dict[int, Node], v: dict[int, Node]) -> Node:
            terms = [arithmetic.multiply(x, v[k]) for k, x in u.items() if k in v] or [zero]
            # Rows that differ in sign alone, as in a skew matrix, then share one sum.
            if terms[0].op == "neg":
                return -arrays.folded(arithmetic.add, [-term for term in terms])
            return arrays.folded(arithmetic.add, terms)

        pairs = zip(arranged(a, 0), arranged(b, 1), strict=True)
        return boxed([inner(u, v) for us, vs in pairs for u in us for v in vs]).reshape(shape)

    def _vanishes(self, x: Node) -> bool:
        return self.sparse and x.equals(0)

    def _repeat(self, busy: Node, start: Arrays, turn: Callable[[Arrays], Arrays]) -> Arrays:
        """`Graph.loop` for a state of arrays."""
        end = self.graph.loop(busy, flat(start), lambda s: flat(turn(shaped(s, start))))
        return shaped(end, start)

    def _while(self, op: Op, *start: np.ndarray) -> Arrays:
        test, body = op.blocks

        def turn(state: Arrays) -> Arrays:
            state = self._run(body, state)
            return [*self._run(test, state), *state]

        def any_of(flags: np.ndarray) -> Node:
            return arrays.folded(operator.or_, list(flags.flat))

        def masked_turn(state: Arrays) -> Arrays:
            """Under vmap each row has a test of its own, and keeps its state once that fails."""
            active, *old = state
            pairs = zip(self._run(body, old), old, strict=True)
            new = [each(where, active.T, a.T, b.T).T for a, b in pairs]
            (active,) = self._run(test, new)
            return [boxed(any_of(active)), active, *new]

        (busy,) = self._run(test, start)
        if busy.ndim:
            return self._repeat(any_of(busy), [busy, *start], masked_turn)[1:]
        return self._repeat(busy.item(), list(start), turn)

    def _cond(self, op: Op, index: np.ndarray, *args: np.ndarray) -> Arrays:
        """Each branch is a loop of at most one turn, so it runs only if some lane takes it."""
        chosen = minimum(maximum(index.item(), 0), len(op.blocks) - 1)
        if chosen.op == "constant":
            return self._run(op.blocks[chosen.value], args)
        results = [constants(self.graph, np.zeros(*t)) for t in op.types]
        done, count = constants(self.graph, np.array(False)), len(args)
        for number, block in enumerate(op.blocks):

            def turn(state: Arrays, block: Block = block) -> Arrays:
                # As variables of the loop the arguments keep the branch's work inside it.
                inner = [each(_unless_constant, *pair) for pair in zip(state, args, strict=False)]
                return [done, *state[:count], *self._run(block, inner)]

            if block.ops:
                results = self._repeat(eq(chosen, number), [*args, *results], turn)[count:]
            else:
                pairs = zip(self._run(block, args), results, strict=True)
                results = [each(where, eq(chosen, number), *pair) for pair in pairs]
        return results

    def _scan(self, op: Op, *args: np.ndarray) -> Arrays:
        (body,), options = op.blocks, op.options
        length, carried = options["length"], options["carried"]
        state, rows = list(args[:carried]), args[carried:]
        if not rows and len(op.types) == carried:

            def turn(state: Arrays) -> Arrays:
                left = state[0].item() - 1
                return [boxed(left > 0), boxed(left), *self._run(body, state[1:])]

            left = constants(self.graph, np.array(length, np.int64))
            return self._repeat(left.item() > 0, [left, *state], turn)[1:]
        stacks = [np.empty(t.shape, object) for t in op.types[carried:]]
        for k in range(length)[:: -1 if options["reverse"] else 1]:
            self.graph.spend(1)
            results = self._run(body, [*state, *(row[k, ...] for row in rows)])
            state = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[k, ...] = result
        return [*state, *stacks]
