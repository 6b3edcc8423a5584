"""What is known in closed form about Brownian motion on each kind of manifold, from one start."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rbexp import reference
from rbexp.reference import Moments, laws, mixing
from rbexp.reference.integrand import Integrand
from rbexp.reference.laws import Law
from rbexp.reference.moments import orthonormal_frame

PROBES = 4096


class Space:
    """Times here are `tau = diffusion * t`.

    `speed` is the squared distance covered per unit `tau`, in radii of curvature, over 2.
    `positive` lists the entries of the flattened point that are always positive. A space with a
    `distance_name` also has `distances` and `distance_density`.
    """

    x0: np.ndarray
    moments: Moments | None = None
    speed: float
    positive: frozenset[int] = frozenset()
    distance_name = ""

    def law(self, reads: frozenset[int]) -> Law | None:
        """A known law that covers the entries `reads`."""
        return None

    def under(self, log_density: Integrand) -> "Space | None":
        """What is known at finite times about Langevin dynamics for that density."""
        return None

    def is_well_defined(self, function: Integrand, t: float) -> bool:
        """On a quotient, whether the function is the same for every representative of a point."""
        return True

    def separations(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The ambient differences between two arrays of points."""
        return x - y


class CompactSpace(Space):
    """`gap` is at most the least positive eigenvalue of minus the Laplacian.

    With `one_peak`, a linear function has a single local maximum. With `linear_modes`, the
    entries of the point are the slowest eigenfunctions, orthogonal with mean square `1 / rows`.
    """

    moments: Moments
    gap: float
    one_peak = False
    linear_modes = False

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def chi_square(self, tau: float) -> float:
        """A bound on the distance to the uniform law, less the part of the `linear_modes`."""
        raise NotImplementedError


class Sphere(CompactSpace):
    distance_name = "angle"
    one_peak = True

    def __init__(self, x0: np.ndarray, radius: float) -> None:
        self.x0, self.dim, self.radius = x0, len(x0) - 1, radius
        self.moments = Moments.sphere(self.dim, radius)
        self.speed = self.gap = self.dim / radius**2

    def law(self, reads: frozenset[int]) -> Law | None:
        return laws.spherical(self.x0, list(range(self.dim + 1)), self.radius**-2, reads)

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return reference.uniform_sphere(self.dim, self.radius, size=size, seed=rng)

    def chi_square(self, tau: float) -> float:
        return mixing.sphere_chi_square(tau / self.radius**2, self.dim)

    def under(self, log_density: Integrand) -> Space | None:
        reads = log_density.term().reads
        return ZonalSphere(self, min(reads, default=0), log_density) if len(reads) <= 1 else None

    def distances(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """As angles."""
        return 2 * np.arctan2(*np.linalg.norm([x - y, x + y], axis=-1))

    def distance_density(self, angles: np.ndarray, tau: float) -> np.ndarray:
        return reference.sphere_angle_density(angles, tau, self.dim, self.radius, diffusion=1)


class ZonalSphere(Space):
    """A sphere under a log-density that reads the coordinate `axis` alone."""

    def __init__(self, sphere: Sphere, axis: int, log_density: Integrand) -> None:
        self.x0, self.radius, self.axis = sphere.x0, sphere.radius, axis
        self.speed, self.log_density = sphere.speed, log_density

    def law(self, reads: frozenset[int]) -> Law | None:
        return laws.zonal_langevin(self.x0, self.axis, self._profile, reads)

    def _profile(self, angles: np.ndarray) -> np.ndarray:
        return self.log_density.varying(self.x0, [self.axis], self.radius * np.cos(angles)[:, None])


class Frames(CompactSpace):
    """Orthonormal frames, which move at least as fast as under standard rotations at `rate`.

    When the motion is `isotropic` it is exactly that, and each column moves on the unit sphere.
    """

    rate: float
    isotropic: bool

    def _describe(self, x0: np.ndarray, rates: list[float]) -> None:
        n, p = x0.shape
        self.x0, self.rate = x0, min(rates)
        self.isotropic = max(rates) - min(rates) < 1e-12 * self.rate
        self.gap, self.one_peak = self.rate * (n - 1), True
        self.linear_modes = n > 2 and n - p != 1

    def law(self, reads: frozenset[int]) -> Law | None:
        n, p = self.x0.shape
        columns = {index % p for index in reads}
        if self.isotropic and len(columns) == 1:
            return laws.spherical(self.x0, list(range(min(columns), n * p, p)), self.rate, reads)
        return None

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        n, p = self.x0.shape
        if n == p:  # the component of the start
            return self.x0 @ reference.uniform_so(n, size=size, seed=rng)
        return reference.uniform_stiefel(n, p, size=size, seed=rng)

    def chi_square(self, tau: float) -> float:
        return mixing.rotation_chi_square(self.rate * tau, len(self.x0), 1 + self.linear_modes)


class Stiefel(Frames):
    def __init__(self, x0: np.ndarray, alpha: tuple[float, float]) -> None:
        n, p = x0.shape
        outward, within = 1 / alpha[0], 1 / (2 * alpha[1])
        self._describe(x0, [outward] * (p < n) + [within] * (p > 1))
        self.moments = Moments.stiefel(n, p, alpha)
        self.speed = p * ((n - p) * outward + (p - 1) * within)


class Grassmann(Frames):
    def __init__(self, x0: np.ndarray) -> None:
        n, p = x0.shape
        self.x0, self.rate, self.isotropic = x0, 1.0, p == 1
        self.moments = Moments.grassmann(n, p)
        self.speed, self.gap = p * (n - p), 2 * n

    def chi_square(self, tau: float) -> float:
        return mixing.grassmann_chi_square(tau, *self.x0.shape)

    def is_well_defined(self, function: Integrand, t: float) -> bool:
        values, others = (function(points, t) for points in self._two_bases)
        return np.allclose(values, others, rtol=1e-7, atol=1e-10 * np.abs(values).max())

    def separations(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The part of one basis that lies outside the other plane."""
        return x - y @ (y.mT @ x)

    @cached_property
    def _two_bases(self) -> tuple[np.ndarray, np.ndarray]:
        points, p = self.sample(PROBES, np.random.default_rng(0)), self.x0.shape[1]
        return points, points @ reference.uniform_stiefel(p, p, size=PROBES, seed=1)


class Group(Space):
    def __init__(self, x0: np.ndarray, basis: np.ndarray, gram: np.ndarray) -> None:
        self.x0, self.frame = x0, orthonormal_frame(basis, gram)
        self.moments = Moments.group(basis, gram)
        # Pairing each entry with its mirror image leaves out translations, whose unit is arbitrary.
        sizes = np.linalg.norm(self.frame, axis=0)
        self.speed = float((sizes * sizes.T).sum())

    def law(self, reads: frozenset[int]) -> Law | None:
        if len(reads) == 1 and self.turns_in_three_dimensions:
            (slot,) = reads
            if max(divmod(slot, len(self.x0))) < 3:
                return laws.rotation_entry(self.x0, slot, self.frame)
        return None

    @cached_property
    def turns_in_three_dimensions(self) -> bool:
        """Whether the leading 3 by 3 block is a rotation that moves by itself, as in SE(3)."""
        block, start = self.frame[:, :3, :3], self.x0[:3, :3]
        return (
            len(start) == 3
            and _vanishes(block + block.mT, block)
            and _vanishes(self.frame[:, 3:], block)
            and np.allclose(start @ start.T, np.eye(3), rtol=0, atol=1e-7)
        )


class Rotations(Group, Frames):
    """SO(n), in whatever basis."""

    def __init__(self, x0: np.ndarray, basis: np.ndarray, gram: np.ndarray) -> None:
        super().__init__(x0, basis, gram)
        flat = self.frame.reshape(len(basis), -1)
        self.rates = (np.linalg.eigvalsh(flat @ flat.T) / 2).tolist()
        self._describe(x0, self.rates)

    def chi_square(self, tau: float) -> float:
        if len(self.x0) == 3:
            return mixing.top_chi_square(tau, self.rates[0], self.rates[1], first_degree=2)
        return super().chi_square(tau)

    def law(self, reads: frozenset[int]) -> Law | None:
        is_round = self.isotropic and len(self.x0) == 3
        whole = laws.rotation(self.x0, self.rate) if is_round else None
        return Frames.law(self, reads) or Group.law(self, reads) or whole


def group(x0: np.ndarray, basis: np.ndarray, gram: np.ndarray) -> Group:
    n = len(x0)
    rotations = (
        len(basis) == n * (n - 1) // 2
        and _vanishes(basis + basis.mT, basis)
        and np.allclose(x0 @ x0.T, np.eye(n), rtol=0, atol=1e-7)
    )
    return (Rotations if rotations else Group)(x0, basis, gram)


class SPD(Space):
    def __init__(self, x0: np.ndarray) -> None:
        n = len(x0)
        self.x0, self.moments, self.speed = x0, Moments.spd(n), n * (n + 1) / 2
        self.positive = frozenset(range(0, n * n, n + 1))

    def law(self, reads: frozenset[int]) -> Law | None:
        if len(reads) == 1 and reads <= self.positive:
            return laws.log_normal(self.x0, min(reads), drift=(len(self.x0) - 1) / 2)
        return None


class Hyperbolic(Space):
    def __init__(self, x0: np.ndarray) -> None:
        dim = len(x0)
        self.x0, self.moments, self.speed = x0, Moments.hyperbolic(dim), dim
        self.positive = frozenset([dim - 1])
        self.distance_name = "distance" if dim == 3 else ""

    def law(self, reads: frozenset[int]) -> Law | None:
        dim = len(self.x0)
        if reads == self.positive:
            return laws.log_normal(self.x0, dim - 1, drift=1 - dim)
        return laws.hyperbolic(self.x0) if dim in (2, 3) else None

    def distances(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chords = np.linalg.norm(x - y, axis=-1)
        return 2 * np.arcsinh(chords / (2 * np.sqrt(x[..., -1] * y[..., -1])))

    def distance_density(self, distances: np.ndarray, tau: float) -> np.ndarray:
        return reference.hyperbolic_distance_density(distances, tau, diffusion=1)


class Euclidean(Space):
    speed = 0.0

    def __init__(self, x0: np.ndarray) -> None:
        self.x0, self.moments = x0, Moments.euclidean(len(x0))

    def law(self, reads: frozenset[int]) -> Law | None:
        return laws.normal(self.x0, min(reads)) if len(reads) == 1 else None


class Product(Space):
    """Independent motions, whose flattened points stand in a row in `x0`.

    Polynomials of all factors are known, and other functions of one factor alone.
    """

    def __init__(self, x0: np.ndarray, factors: Sequence[Space]) -> None:
        self.x0, self.factors = x0, factors
        self.starts = np.cumsum([0, *(factor.x0.size for factor in factors)]).tolist()
        moments = [factor.moments for factor in factors if factor.moments]
        self.moments = Moments.product(moments, x0.shape) if len(moments) == len(factors) else None
        # Each factor takes its own step, so the fastest decides whether a step is short.
        self.speed = max(factor.speed for factor in factors)
        pairs = zip(self.starts, factors, strict=False)
        self.positive = frozenset(start + i for start, factor in pairs for i in factor.positive)

    def law(self, reads: frozenset[int]) -> Law | None:
        k = bisect(self.starts, min(reads, default=0)) - 1
        start, end = self.starts[k : k + 2]
        own = frozenset(i - start for i in reads)
        law = self.factors[k].law(own) if max(reads, default=0) < end else None
        return law and replace(law, slots=[start + slot for slot in law.slots])


def _vanishes(array: np.ndarray, scale: np.ndarray) -> bool:
    return bool(np.all(np.abs(array) <= 1e-12 * np.abs(scale).max()))
