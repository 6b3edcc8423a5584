# The public names. Type checkers read this file, and so does __init__.py, which loads them.

from rbexp.geometry.checks import check_manifold as check_manifold
from rbexp.geometry.euclidean import Euclidean as Euclidean
from rbexp.geometry.geodesics import geodesic as geodesic
from rbexp.geometry.grassmann import Grassmann as Grassmann
from rbexp.geometry.groups import GL as GL
from rbexp.geometry.groups import SE as SE
from rbexp.geometry.groups import SL as SL
from rbexp.geometry.groups import SO as SO
from rbexp.geometry.groups import Aff as Aff
from rbexp.geometry.heat import log_heat_kernel as log_heat_kernel
from rbexp.geometry.hyperbolic import Hyperbolic as Hyperbolic
from rbexp.geometry.hypersurface import Hypersurface as Hypersurface
from rbexp.geometry.level_set import LevelSet as LevelSet
from rbexp.geometry.manifold import Manifold as Manifold
from rbexp.geometry.matrix_group import MatrixGroup as MatrixGroup
from rbexp.geometry.products import Power as Power
from rbexp.geometry.products import Product as Product
from rbexp.geometry.spd import SPD as SPD
from rbexp.geometry.sphere import Sphere as Sphere
from rbexp.geometry.stiefel import Stiefel as Stiefel
from rbexp.sde.accuracy import estimate as estimate
from rbexp.sde.bridges.sampling import sample_bridges as sample_bridges
from rbexp.sde.bridges.simulate import simulate_bridge as simulate_bridge
from rbexp.sde.cost import Cost as Cost
from rbexp.sde.diffusion_means import diffusion_mean as diffusion_mean
from rbexp.sde.integrators.base import Integrator as Integrator
from rbexp.sde.integrators.geodesic import Geodesic as Geodesic
from rbexp.sde.integrators.geodesic import GeodesicWalk as GeodesicWalk
from rbexp.sde.integrators.ito import Ito as Ito
from rbexp.sde.integrators.retractive import Retractive as Retractive
from rbexp.sde.integrators.stratonovich import Stratonovich as Stratonovich
from rbexp.sde.integrators.weak2 import Weak2 as Weak2
from rbexp.sde.invariance import check_invariance as check_invariance
from rbexp.sde.processes import BrownianMotion as BrownianMotion
from rbexp.sde.processes import ItoSDE as ItoSDE
from rbexp.sde.processes import Langevin as Langevin
from rbexp.sde.processes import Process as Process
from rbexp.sde.processes import StratonovichSDE as StratonovichSDE
from rbexp.sde.results import LostPathsWarning as LostPathsWarning
from rbexp.sde.sampling import sample_paths as sample_paths
from rbexp.sde.simulate import simulate as simulate

__version__: str
