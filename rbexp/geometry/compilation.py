"""Run a JAX function a few times only, as a check does. `jax.jit` takes far longer to compile."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rbexp.engine import choice
from rbexp.engine.precision import is_double
from rbexp.engine.program import Program, trace
from rbexp.geometry.arguments import is_traced


def _compiled(function: Callable[..., Any], each: bool) -> Callable[..., Any]:
    known: dict[Any, tuple[Program, Callable[..., list[Any]] | None]] = {}

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.leaves(args), jax.tree.structure(args)
        types = [jax.typeof(leaf) for leaf in leaves]
        if (key := (structure, is_double(), *types)) not in known:
            shapes = [jax.ShapeDtypeStruct(t.shape[each:], t.dtype) for t in types]
            program = trace(function, *jax.tree.unflatten(structure, shapes))
            if program.is_traced:
                known[key] = program, None
            elif each:
                known[key] = program, choice.mapping(program, "auto", len(leaves[0])).apply
            else:
                known[key] = program, choice.once(program)
        program, apply = known[key]
        if apply is None or is_traced(leaves):
            return (jax.vmap(function) if each else function)(*args)
        arrays = [np.asarray(leaf, t.dtype) for leaf, t in zip(leaves, types, strict=True)]
        return program.structure.unflatten(apply(*arrays))

    return call


def run_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.jit`, but it compiles sooner, runs slower, and returns NumPy arrays."""
    return _compiled(function, each=False)


def run_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """`run_once` over the first axis of every argument."""
    return _compiled(function, each=True)
