"""Bad input is named, with its cause, before a kernel compiles."""

import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp import SO, SPD, BrownianMotion, Cost, ItoSDE, LevelSet, Retractive, Sphere
from rbexp.sde import runner

S2 = Sphere(2)


def simulate(process=None, **options):
    defaults = {"t_final": 1.0, "n_div": 10, "n_path": 4}
    return rbexp.simulate(process or BrownianMotion(S2), **(defaults | options))


def unit(x):
    return x @ x - 1


def tangent(x, t, dw):
    return S2.projection(x, dw)


class OnlyAProjection(rbexp.Manifold):
    origin = (1, 0, 0)

    def projection(self, x, w):
        return S2.projection(x, w)


CASES = [
    (lambda: simulate(x0=[1, 0.1, 0]), r"x0 is off the manifold Sphere.*error is 0.00499"),
    (lambda: simulate(x0=[[1, 0, 0]] * 3 + [[2, 0, 0]]), r"x0\[3\] is off"),
    (lambda: simulate(x0=[1, 0]), r"x0 must have shape \(3,\) or \(4, 3\), not \(2,\)"),
    (lambda: simulate(x0=[np.nan, 0, 0]), "x0 has entries that are not finite"),
    (lambda: simulate(BrownianMotion(SO(2)), x0=np.diag([1, -1])), r"x0 is outside SO\(2\)"),
    (lambda: simulate(BrownianMotion(SPD(2)), x0=-np.eye(2)), r"x0 is outside SPD\(2\)"),
    (lambda: simulate(BrownianMotion(rbexp.Hyperbolic(2)), x0=[0, 0]), "x0 is outside"),
    (
        lambda: simulate(BrownianMotion(rbexp.MatrixGroup(SO(3).basis)), x0=np.diag([2, 0.5, 1])),
        "x0 is off the manifold MatrixGroup",
    ),
    (lambda: simulate(t_final=0), "t_final must be positive"),
    (lambda: simulate(t_final=np.inf), "t_final must be positive and finite"),
    (lambda: simulate(n_div=2.5), "n_div must be a whole number"),
    (lambda: simulate(n_path=0), "n_path must be a whole number of at least 1"),
    (lambda: simulate(n_path="4"), "n_path must be a number"),
    (lambda: simulate(seed=-1), "seed must be a whole number of at least 0"),
    (lambda: simulate(noise_div=15), "noise_div must be a multiple of n_div"),
    (lambda: simulate(dtype="float16"), "dtype must be one of float64, float32"),
    (lambda: simulate(times=[0.26]), "multiples of the step 0.1; the nearest to 0.26 is 0.3"),
    (lambda: simulate(times=[2]), "times must lie between 0 and t_final"),
    (lambda: simulate(integrator="Itô"), "integrator must be one of.*Did you mean 'ito'"),
    (lambda: simulate(S2), "process must be one such as BrownianMotion"),
    (lambda: simulate(costs={"c": Cost(running=lambda x: 0)}), r"costs\['c'\].running fails"),
    (
        lambda: simulate(costs={"c": Cost(final=lambda x: np.sin(x[0]))}),
        "must be written in jax.numpy",
    ),
    (lambda: simulate(costs={"c": Cost(final=lambda x: x[3])}), r"costs\['c'\].final.*out of"),
    (lambda: simulate(costs={"c": lambda x: x[0]}), "must be a Cost"),
    (lambda: Cost(), "needs a final or a running"),
    (lambda: BrownianMotion(S2, diffusion=-1), "diffusion must be positive"),
    (lambda: BrownianMotion(Sphere), "manifold must be a Manifold"),
    (lambda: BrownianMotion(OnlyAProjection()), "must define `constraint` or `tubular_retraction`"),
    (lambda: rbexp.Langevin(S2, lambda x: x), "log_density must return a scalar"),
    (lambda: Sphere(0), "dim must be a whole number of at least 1"),
    (lambda: rbexp.Stiefel(2, 3), "p must be at most n"),
    (lambda: rbexp.Stiefel(3, 2, alpha=(1, 0)), "alpha must be positive"),
    (lambda: rbexp.Grassmann(3, 3), "p must be below n"),
    (lambda: rbexp.Hypersurface([1, -1], 2), "weights must be positive"),
    (lambda: SO(3, np.eye(4)), "metric must be a 3 x 3 matrix"),
    (lambda: SO(3, np.tri(3)), "metric is not symmetric"),
    (lambda: SO(3, [1, 1, -2]), "metric is not positive definite.*-2"),
    (lambda: rbexp.MatrixGroup(SO(3).basis[:2]), r"basis is not closed under brackets.*basis\[1\]"),
    (lambda: rbexp.MatrixGroup([np.eye(2), 2 * np.eye(2)]), "basis is not independent"),
    (lambda: LevelSet(unit, [2, 0, 0]), "origin is off the manifold.*error is 0.375"),
    (lambda: LevelSet(lambda x: unit(x) ** 2, [1, 0, 0]), "constraint has rank 0 at origin"),
    (lambda: LevelSet(lambda x: x.T @ x - jnp.eye(2), np.eye(3, 2)), "rank 3 at origin, but 4"),
    (
        lambda: simulate(BrownianMotion(LevelSet(lambda x: x[0] * x[1], [1, 0])), x0=[0, 0]),
        "constraint has rank 0 at x0",
    ),
    (lambda: LevelSet(unit, [1, 0], lambda x, v: x[1] * v), "metric at origin is not positive def"),
    (
        lambda: LevelSet(unit, [1, 0], lambda x, v: jnp.cumsum(v)),
        "metric at origin is not symmetric",
    ),
    (
        lambda: LevelSet(unit, [1, 0], lambda x, v: v @ v),
        r"metric must return an array of shape \(2,\)",
    ),
    (
        lambda: ItoSDE(S2, lambda x, t: 0.0, tangent, 3),
        r"drift must return an array of shape \(3,\)",
    ),
    (lambda: ItoSDE(S2, lambda x, t: -x, tangent, 2), "noise fails on arguments of shape"),
    (
        lambda: simulate(ItoSDE(S2, lambda x, t: 0 * x, tangent, 3)),
        r"drift is missing \[-1. +0. +0.\]",
    ),
    (
        lambda: simulate(ItoSDE(S2, lambda x, t: (t - 1) * x, tangent, 3)),
        "drift is missing.*t = 0.25",
    ),
    (lambda: simulate(ItoSDE(S2, lambda x, t: -x, lambda x, t, dw: dw, 3)), "noise is not tangent"),
    (
        lambda: simulate(ItoSDE(S2, lambda x, t: -x, lambda x, t, dw: dw.at[0].set(0), 3)),
        "noise is not tangent at t = 0.25",
    ),
    (
        lambda: simulate(ItoSDE(S2, lambda x, t: -x, lambda x, t, dw: tangent(x, t, dw**2), 3)),
        "must be linear in dw",
    ),
    (
        lambda: simulate(rbexp.StratonovichSDE(S2, lambda x, t: -x, tangent, 3)),
        "A Stratonovich drift must be tangent",
    ),
    (lambda: simulate(integrator=Retractive("cayley")), "'cayley' needs a matrix group"),
    (
        lambda: simulate(BrownianMotion(SO(3)), integrator=Retractive("geodesic")),
        "closed-form geodesics",
    ),
    (lambda: simulate(integrator=Retractive(lambda x, v: x + v)), "must stay on the manifold"),
    (lambda: simulate(integrator=Retractive(lambda x, v: S2.exp(x, 2 * v))), "derivative v"),
    (lambda: rbexp.Ito(truncation=0), "truncation must be positive"),
    (lambda: rbexp.geodesic(S2, [1, 0, 0], [1, 1, 0]), "v is not tangent"),
    (
        lambda: rbexp.estimate(BrownianMotion(S2), t_final=1, costs={}, tolerance=1),
        "at least one Cost",
    ),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_refused(call, message, monkeypatch):
    monkeypatch.setattr(runner.Runner, "__init__", lambda *_: pytest.fail("a kernel compiled"))
    with pytest.raises((TypeError, ValueError), match=message):
        call()
