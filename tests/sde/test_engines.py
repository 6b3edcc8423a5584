"""The two engines give the same paths, which are the release's; the native one, the same bits."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import rbexp
from rbexp.engine import choice
from rbexp.engine.native import assembly, routine, scalars
from tests.sde import released
from tests.zoo import SIZES, bumpy_metric, torus

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
COSTS = {"c": rbexp.Cost(lambda x: jnp.exp(jnp.sum(x)), lambda x, t: t * jnp.sin(jnp.sum(x)))}


def run(process, **options):
    sizes = {"t_final": 0.5, "n_div": 20, "n_path": 70, "costs": COSTS, "times": [0, 0.1, 0.5]}
    return rbexp.simulate(process, **sizes | options)


@pytest.mark.parametrize("name", released.CASES)
def test_both_engines_give_the_releases_paths(name):
    native, xla = (released.run(name, engine=engine) for engine in ("native", "xla"))
    assert (native.attrs["engine"], xla.attrs["engine"]) == ("native", "xla")
    xr.testing.assert_allclose(native, xla, rtol=1e-6, atol=1e-7)
    for result in (native, xla):
        np.testing.assert_allclose(result["value"][0], RELEASED[name], rtol=1e-6)


BITWISE = {
    "SO(3)": (lambda: rbexp.BrownianMotion(SIZES["so"][0]), {"integrator": "weak2"}),
    "SPD(4)": (lambda: rbexp.BrownianMotion(rbexp.SPD(4)), {"integrator": "stratonovich"}),
    "torus": (lambda: rbexp.BrownianMotion(torus(bumpy_metric)), {"noise_div": 60}),
    "small blocks": (lambda: rbexp.BrownianMotion(rbexp.Sphere(24)), {}),
    "float32": (lambda: rbexp.BrownianMotion(rbexp.SL(2)), {"dtype": "float32"}),
}


@pytest.mark.parametrize("name", BITWISE)
def test_the_bits_depend_on_neither_the_block_nor_the_processor(name, monkeypatch):
    build, options = BITWISE[name]
    monkeypatch.setattr(choice, "_MANY_DRAWS", np.inf)  # the routines of a process's first calls
    whole, host = run(build(), **options), routine.host()
    kept = ["value", "x", "x_final", "constraint_error"]

    def check(paths):
        part = run(build(), first_path=paths.start, n_path=len(paths), **options)
        xr.testing.assert_equal(part[kept], whole[kept].sel(path=paths))

    check(range(66, 67))
    monkeypatch.setattr(choice, "_MANY_DRAWS", 0)
    check(range(70))
    monkeypatch.setattr(choice, "_MANY_STEPS", 0)  # one path on scalars
    monkeypatch.setattr(choice, "_MANY_POINTS", 0)  # the costs in vectors
    check(range(3, 4))
    if "+avx2" in host.features:
        monkeypatch.setattr(routine, "host", lambda: routine.Processor("haswell", ""))
        check(range(70))
    # As wide as on AVX-512, whether or not this processor has it.
    monkeypatch.setattr(routine, "host", lambda: host)
    monkeypatch.setattr(routine.Processor, "vector_bytes", 64)
    check(range(5, 25))


@pytest.mark.parametrize("noise_div", [None, 60])
def test_large_points_draw_the_same_increments_and_areas_on_both_engines(noise_div, monkeypatch):
    """Their blocks are small, and draw several pairs at once. Here the last draw has fewer."""
    monkeypatch.setattr(choice, "_MANY_DRAWS", 0)

    class Summing(rbexp.Integrator):
        def needs_area(self, process):
            return True

        def step(self, process, x, increment):
            return x + increment.dw + 3 * increment.area

    process = rbexp.BrownianMotion(rbexp.Euclidean(25))
    options = {"integrator": Summing(), "noise_div": noise_div, "costs": None, "times": None}
    native, xla = (run(process, engine=e, **options)["x_final"] for e in ("native", "xla"))
    np.testing.assert_allclose(native, xla, atol=1e-5)


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_shortened_paths_keep_their_times_and_integrals(engine):
    line = rbexp.BrownianMotion(rbexp.Hyperbolic(1), 2)
    costs = {"c": rbexp.Cost(running=lambda x, t: x[0])}
    with pytest.warns(RuntimeWarning, match="shortened"):
        result = run(line, t_final=2, n_div=4, times=np.arange(5) / 2, costs=costs, engine=engine)
    assert 0 < (result["guarded"] > 0).sum() < 70 and (result["x"] > 0).all()
    np.testing.assert_allclose(result["value"][0], np.trapezoid(result["x"][..., 0], dx=0.5))


@pytest.mark.parametrize(
    ("process", "reason"),
    [
        (lambda: rbexp.BrownianMotion(rbexp.Sphere(20_000)), "scalar operations"),
        (lambda: rbexp.Langevin(rbexp.Sphere(2), lambda x: jnp.sort(x)[0]), "'sort'"),
    ],
)
def test_xla_takes_over_and_the_run_says_why(process, reason):
    result = run(process(), n_path=2, costs=None, times=None, n_div=2, t_final=1e-6)
    assert result.attrs["engine"] == "xla" and reason in result.attrs["engine_reason"]
    np.testing.assert_allclose((result["x_final"] ** 2).sum("row"), 1)


@pytest.mark.parametrize(
    "part", [(scalars.Evaluation, "_dot_general"), (assembly.Assembly, "text")]
)
def test_a_fault_of_the_native_engine_does_not_stop_a_run(part, monkeypatch):
    process = rbexp.BrownianMotion(rbexp.Sphere(1), 0.123)
    expected = run(process)
    monkeypatch.setattr(choice, "_graphs", choice.Cache(8))
    monkeypatch.setattr(*part, lambda *_: 1 / 0)
    result = run(process)
    assert "ZeroDivisionError" in result.attrs["engine_reason"]
    np.testing.assert_allclose(result["x_final"], expected["x_final"], atol=1e-7)


def test_the_native_engine_refuses_what_it_cannot_run():
    with pytest.raises(ValueError, match="native.*cannot run.*'sort'"):
        run(rbexp.Langevin(rbexp.Sphere(2), lambda x: jnp.sort(x)[0]), engine="native")
