"""The two engines on seeded random programs, whose inputs hold every edge case."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rbexp.engine import choice
from rbexp.engine.native import stages
from rbexp.engine.program import trace

FLOATS = np.array(
    [0, 1, -1, 0.5, -2.5, 3, 7.25, -100, 2.0**40, -(2.0**70), np.inf, -np.inf, np.nan]
)
INTEGERS = np.array([0, 1, -1, 2, -3, 7, 31, 32, 33, 64, 2**31 - 1, -(2**31)], np.int32)

# Each rule has its result's kind, then its arguments'. All are exact on such numbers, or keep
# their rounding error small, so that no comparison or conversion can magnify one.
RULES = [
    *(("fff", f) for f in (lax.add, lax.sub, lax.max, lax.min, lax.rem, jnp.fmax)),
    *(("ff", f) for f in (lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round)),
    *(("ff", f) for f in (lambda x: 0 * x, lambda x: x / 4, lambda x: -2 * x, jnp.nan_to_num)),
    *(("ff", f) for f in (jnp.flip, lax.cummax, lambda x: x + x.min(), lambda x: jnp.roll(x, 1))),
    *(("iii", f) for f in (lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min)),
    *(("iii", f) for f in (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)),
    *(("iii", f) for f in (lax.bitwise_and, lax.bitwise_xor, jnp.floor_divide, jnp.mod)),
    *(("ii", f) for f in (lax.neg, lax.abs, lax.sign, lax.bitwise_not, lambda k: k**3, lax.cumsum)),
    *(("b" + 2 * k, f) for k in "fi" for f in (lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne)),
    *(("bbb", f) for f in (lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.gt)),
    *(("bf", f) for f in (jnp.isnan, jnp.isinf, jnp.isfinite, lambda x: x.astype(bool))),
    ("if", lambda x: x.astype(np.int32)),
    ("if", lambda x: x.astype(np.uint8).astype(np.int32) + x.argmax().astype(np.int32)),
    ("ib", lambda b: b.astype(np.int32)),
    ("iii", lambda a, b: (a.astype(np.uint32) // b.astype(np.uint32)).astype(np.int32)),
    ("fi", lambda k: k.astype(float)),
    ("ff", lambda x: x.astype(np.float32).astype(float)),
    ("fbff", jnp.where),
    ("ibii", jnp.where),
    ("ffff", lax.clamp),
    ("ffi", lambda x, k: x[k]),
    ("ffi", lambda x, k: jnp.take(x, k)),
    ("ffif", lambda x, k, y: x.at[k[0]].set(y[1])),
    ("fbff", lambda b, x, y: lax.cond(b[0], lambda: x - y, lambda: lax.max(x, y))),
    ("ff", lambda x: lax.while_loop(lambda y: (y[0] > 2) & (y[0] < 1e30), lambda y: y / 2, x)),
]
SMOOTH = [
    jnp.exp,
    jnp.log,
    jnp.sqrt,
    jnp.tanh,
    jnp.sin,
    jnp.arctan,
    lambda x: 1 / x,
    lambda x: x**1.5,
]


def random_program(seed):
    """All the rules, in a random order and on random earlier results."""

    def program(*args):
        random = np.random.default_rng(seed)
        values = {"f": list(args[:3]), "i": list(args[3:]), "b": [args[0] > args[1]]}
        for k in random.permutation(len(RULES)):
            (result, *kinds), function = RULES[k]
            picked = (values[kind][random.integers(len(values[kind]))] for kind in kinds)
            # Across operations XLA assumes that no index overflows, and then gives wrong entries.
            values[result].append(lax.optimization_barrier(function(*picked)))
        smooth = [f(values["f"][random.integers(len(values["f"]))]) for f in SMOOTH]
        return [jnp.stack(each) for each in (*values.values(), smooth)]

    return program


@pytest.mark.parametrize("seed", range(4))
def test_the_engines_agree(seed, double, monkeypatch):
    if seed % 2:  # Many short stages, between which values of every type wait in memory.
        monkeypatch.setattr(stages, "_LONGEST", 8)
        monkeypatch.setattr(stages, "_MOST_ALIVE", 10**6)
    random = np.random.default_rng(seed)
    pools = itertools.chain([FLOATS] * 3, [INTEGERS] * 3)
    args = [random.choice(pool, (300, 3)) for pool in pools]
    program = trace(random_program(seed), *(a[0] for a in args))
    expected = jax.jit(jax.vmap(random_program(seed)))(*args)
    for a, b in zip(choice.mapping(program, "native", 10**6)(*args), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-14, strict=True)
