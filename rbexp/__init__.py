"""SDEs and Riemannian Brownian motion on embedded manifolds.

The names below load on first use, so that the command line starts without importing JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_NAMES = {
    "geometry.checks": ["check_manifold"],
    "geometry.geodesics": ["geodesic"],
    "geometry.grassmann": ["Grassmann"],
    "geometry.groups": ["Aff", "GL", "SE", "SL", "SO"],
    "geometry.hyperbolic": ["Hyperbolic"],
    "geometry.hypersurface": ["Hypersurface"],
    "geometry.level_set": ["LevelSet"],
    "geometry.manifold": ["Manifold"],
    "geometry.matrix_group": ["MatrixGroup"],
    "geometry.spd": ["SPD"],
    "geometry.sphere": ["Sphere"],
    "geometry.stiefel": ["Stiefel"],
    "sde.accuracy": ["estimate"],
    "sde.cost": ["Cost"],
    "sde.integrators.base": ["Integrator"],
    "sde.integrators.geodesic": ["Geodesic", "GeodesicWalk"],
    "sde.integrators.ito": ["Ito"],
    "sde.integrators.retractive": ["Retractive"],
    "sde.integrators.stratonovich": ["Stratonovich"],
    "sde.integrators.weak2": ["Weak2"],
    "sde.invariance": ["check_invariance"],
    "sde.processes": ["BrownianMotion", "ItoSDE", "Langevin", "Process", "StratonovichSDE"],
    "sde.results": ["LostPathsWarning"],
    "sde.sampling": ["sample_paths"],
    "sde.simulate": ["simulate"],
}
_MODULE_OF = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'rbexp' has no attribute {name!r}")
    return getattr(import_module(f"rbexp.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
