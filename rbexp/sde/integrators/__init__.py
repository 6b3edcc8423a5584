"""One-step methods, each written once against the process and manifold interfaces."""

from rbexp.geometry import arguments
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.integrators.geodesic import Geodesic, GeodesicWalk
from rbexp.sde.integrators.ito import Ito
from rbexp.sde.integrators.retractive import Retractive
from rbexp.sde.integrators.stratonovich import Stratonovich
from rbexp.sde.integrators.weak2 import Weak2

INTEGRATORS: dict[str, type[Integrator]] = {
    "ito": Ito,
    "stratonovich": Stratonovich,
    "geodesic": Geodesic,
    "geodesic_walk": GeodesicWalk,
    "retractive": Retractive,
    "weak2": Weak2,
}


def resolve(integrator: str | Integrator) -> Integrator:
    """The integrator of that name, or the object itself."""
    if isinstance(integrator, Integrator):
        return integrator
    return INTEGRATORS[arguments.one_of("integrator", integrator, INTEGRATORS)]()
