"""JAX's primitives that move or combine entries, on NumPy arrays of nodes.

Slices, transposes and indices that are known beforehand are NumPy's own, and cost nothing to run.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rbexp.engine.native.arithmetic import add, choose, multiply
from rbexp.engine.native.graph import Node, eq, maximum, minimum, ne, where

Combine = Callable[[Node, Node], Node]


def boxed(value: Any) -> np.ndarray:
    """A node, or an array of them, as an array."""
    return np.asarray(value, object)


def each(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    """`function` of each entry, with broadcasting."""
    with np.errstate(all="ignore"):  # NumPy would report what the folding of constants met.
        return boxed(np.frompyfunc(function, len(arrays), 1)(*map(boxed, arrays)))


def _broadcast(a: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(a: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    window: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[window]


def _pad(a: np.ndarray, filler: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (low, high, inner) in enumerate(padding_config):
        a = np.moveaxis(a, axis, 0)
        places = low + (inner + 1) * np.arange(len(a))
        padded = np.empty((low + high + max((inner + 1) * len(a) - inner, 0), *a.shape[1:]), object)
        padded[...] = filler
        kept = (places >= 0) & (places < len(padded))
        padded[places[kept]] = a[kept]
        a = np.moveaxis(padded, 0, axis)
    return a


def _window(a: np.ndarray, starts: Sequence[Node | int], sizes: Sequence[int]) -> np.ndarray:
    """The part of `a` with these sizes at `starts`, moved inside if it sticks out."""
    known = [s if isinstance(s, int) else int(s.value) if s.op == "constant" else s for s in starts]
    # The known starts go first, so that there is less to choose from.
    for axis in sorted(range(a.ndim), key=lambda axis: isinstance(known[axis], Node)):
        start, size, before = known[axis], sizes[axis], (slice(None),) * axis
        if isinstance(start, Node):
            cases = [a[(*before, slice(k, k + size))] for k in range(a.shape[axis] - size + 1)]
            a = _rows(np.stack(cases), [0], functools.partial(choose, start))
        else:
            start = min(max(start, 0), a.shape[axis] - size)
            a = a[(*before, slice(start, start + size))]
    return a


def _fits(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """Whether a window lies inside an array: a node, or True."""
    limits = zip(starts, shape, sizes, strict=True)
    tests = [(s >= 0) & (s <= n - size) for s, n, size in limits if isinstance(s, Node)]
    return functools.reduce(operator.and_, tests) if tests else True


def _write(
    a: np.ndarray, update: np.ndarray, starts: Sequence[Any], combine: Combine, clamp: bool
) -> None:
    """Combine `update` into the window of `a` at `starts`. One outside is moved, or lost."""
    places: list[list[tuple[int, Node | None]]] = []
    for start, n, size in zip(starts, a.shape, update.shape, strict=True):
        if isinstance(start, int):
            places.append([(start, None)])
            continue
        start = minimum(maximum(start, 0), n - size) if clamp else start
        tried = [int(start.value)] if start.op == "constant" else range(n - size + 1)
        places.append([(k, eq(start, k)) for k in tried if 0 <= k <= n - size])
    for place in itertools.product(*places):
        spans = (slice(k, k + n) for (k, _), n in zip(place, update.shape, strict=True))
        window: Any = (*spans, ...)
        new = each(combine, a[window], update)
        for flag in (flag for _, flag in place if flag is not None):
            new = each(where, flag, new, a[window])
        a[window] = new


def _update_slice(a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    a = a.copy()
    _write(a, update, [s.item() for s in starts], lambda _, new: new, clamp=True)
    return a


def _starts(ndim: int, indices: np.ndarray, at: tuple, axes: Any, batch: Any) -> list[Any]:
    """Where the window for `indices[at]` starts. `batch` pairs axes of the array and of `at`."""
    starts: list[Any] = [0] * ndim
    for axis, start in zip(axes, indices[at], strict=True):
        starts[axis] = start
    for axis, source in zip(*batch, strict=True):
        starts[axis] = at[source]
    return starts


def _gather(
    a: np.ndarray, indices: np.ndarray, dimension_numbers: Any, slice_sizes: Any, **options: Any
) -> np.ndarray:
    numbers, count = dimension_numbers, indices.shape[:-1]
    batch = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    dropped = (*numbers.collapsed_slice_dims, *batch[0])
    shape = [size for axis, size in enumerate(slice_sizes) if axis not in dropped]
    result = np.empty((*count, *shape), object)
    for at in np.ndindex(count):
        starts = _starts(a.ndim, indices, at, numbers.start_index_map, batch)
        window = _window(a, starts, slice_sizes).reshape(shape)
        fits = options["mode"].name != "FILL_OR_DROP" or _fits(a.shape, starts, slice_sizes)
        if fits is not True:
            window = each(where, fits, window, options["fill_value"])
        result[(*at, ...)] = window
    return np.moveaxis(result, range(len(count), result.ndim), numbers.offset_dims)


def _scatter(
    combine: Combine, a: np.ndarray, indices: np.ndarray, updates: np.ndarray, **options: Any
) -> np.ndarray:
    numbers, count, a = options["dimension_numbers"], indices.shape[:-1], a.copy()
    batch = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    updates = np.moveaxis(updates, numbers.update_window_dims, range(len(count), updates.ndim))
    for at in np.ndindex(count):
        update = np.expand_dims(updates[(*at, ...)], (*numbers.inserted_window_dims, *batch[0]))
        starts = _starts(a.ndim, indices, at, numbers.scatter_dims_to_operand_dims, batch)
        _write(a, update, starts, combine, clamp=options["mode"].name == "CLIP")
    return a


def _rows(a: np.ndarray, axes: Sequence[int], function: Callable[[list], Any]) -> np.ndarray:
    """`function` of the list of entries along `axes`, for each place along the other axes."""
    others = [axis for axis in range(a.ndim) if axis not in axes]
    a = a.transpose([*others, *axes])
    result = np.empty(a.shape[: len(others)], object)
    for at in np.ndindex(result.shape):
        result[at] = function(a[(*at, ...)].ravel().tolist())
    return result


def folded(combine: Combine, terms: Sequence[Node]) -> Node:
    """The terms combined. A long sum runs as up to four chains, side by side."""
    count = min(max(len(terms) // 4, 1), 4)
    chains = [functools.reduce(combine, terms[k::count]) for k in range(count)]
    return functools.reduce(combine, chains)


def _reduce(combine: Combine, a: np.ndarray, axes: Any, **_: Any) -> np.ndarray:
    return _rows(a, axes, functools.partial(folded, combine))


def _accumulate(combine: Combine, a: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
    return np.frompyfunc(combine, 2, 1).accumulate(a[order], axis)[order]


def _best(beats: Combine, a: np.ndarray, axes: Any, index_dtype: Any) -> np.ndarray:
    """The place of the first NaN, or else of the first entry that no other beats."""

    def search(row: list[Node]) -> Node:
        best, place = row[0], row[0].graph.constant(0, np.dtype(index_dtype))
        for k, entry in enumerate(row[1:], 1):
            better = beats(entry, best) | (ne(entry, entry) & eq(best, best))
            best, place = where(better, entry, best), where(better, k, place)
        return place

    return _rows(a, axes, search)


_COMBINE: dict[str, Combine] = {"sum": add, "prod": multiply, "max": maximum, "min": minimum}
_SCATTERS: dict[str, Combine] = {
    "scatter": lambda _, new: new,
    "scatter-add": add,
    "scatter-sub": operator.sub,
    "scatter-mul": multiply,
    "scatter-min": minimum,
    "scatter-max": maximum,
}

RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{k}": functools.partial(_reduce, f) for k, f in _COMBINE.items()},
    **{f"cum{k}": functools.partial(_accumulate, f) for k, f in _COMBINE.items()},
    **{name: functools.partial(_scatter, f) for name, f in _SCATTERS.items()},
    **dict.fromkeys(["copy", "stop_gradient", "stage"], lambda a, **_: a),
    **dict.fromkeys(["optimization_barrier", "device_put"], lambda *arrays, **_: arrays),
    "reduce_and": functools.partial(_reduce, operator.and_),
    "reduce_or": functools.partial(_reduce, operator.or_),
    "argmax": functools.partial(_best, operator.gt),
    "argmin": functools.partial(_best, operator.lt),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "tile": lambda a, reps: np.tile(a, reps),
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "dynamic_slice": lambda a, *at, slice_sizes: _window(a, [s.item() for s in at], slice_sizes),
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
}
