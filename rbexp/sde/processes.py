"""Diffusions on a manifold, each as dX = ito_drift dt + noise dW in the ambient space."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from rbexp.geometry import arguments, functions
from rbexp.geometry.attributes import Derived, Guarded, Setting, is_built_in
from rbexp.geometry.fields import Count, Drift, Noise, Positive, ScalarField
from rbexp.geometry.manifold import Manifold, derivative, second_derivative, sum_over_basis
from rbexp.geometry.small import dot


def _checked_manifold(name: str, manifold: Any) -> Manifold:
    if not isinstance(manifold, Manifold):
        raise TypeError(f"{name} must be a Manifold, such as Sphere(2), not {manifold!r}")
    manifold.check_complete()
    return manifold


class Process(Guarded):
    """What an integrator needs of a diffusion. A subclass gives `noise` and either drift."""

    manifold = Setting(_checked_manifold)
    noise_dim: Any

    #: The time of a step, relative to Brownian motion on the same manifold.
    price_factor: float = 1

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    def _follow(self, name: str) -> None:
        # A subclass may be half built, so its functions are left to fail when they are called.
        if is_built_in(self):
            self._check_functions()

    def _check_functions(self) -> None:
        """Raise unless the user's functions fit the manifold."""

    def noise(self, x: Array, t: Any, dw: Array) -> Array:
        """The tangent vector sigma(x, t) dw."""
        raise NotImplementedError

    def ito_drift(self, x: Array, t: Any) -> Array:
        """The drift of the Ito form."""
        return self.stratonovich_drift(x, t) + self._ito_correction(x, t)

    def stratonovich_drift(self, x: Array, t: Any) -> Array:
        """The drift of the Stratonovich form."""
        return self.ito_drift(x, t) - self._ito_correction(x, t)

    def covariant_drift(self, x: Array, t: Any) -> Array:
        """The drift beyond geodesic motion: ito_drift + sum_j Gamma(sigma_j, sigma_j) / 2."""
        bend = self.sum_over_noise(x, t, lambda v: self.manifold.christoffel(x, v, v))
        return self.ito_drift(x, t) + bend / 2

    def sum_over_noise(self, x: Array, t: Any, term: Callable[[Array], Array]) -> Array:
        """The sum of `term(sigma_j)` over the columns of the noise."""
        return sum_over_basis(lambda e: term(self.noise(x, t, e)), self.noise_dim)

    def walk_length(self, x: Array, dw: Array) -> Array:
        """The squared length of the move that `dw` causes, over its mean for a standard `dw`."""
        return dot(dw, dw) / self.noise_dim

    def recenter(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """A point at which steps are cheap, and a symmetry of the process that takes it to `x`."""
        return x, lambda y: y

    def generator(self, function: Callable[[Array], Array], x: Array, t: Any = 0.0) -> Array:
        """The generator applied to a scalar function, f' mu + sum_j f''(sigma_j, sigma_j) / 2."""
        functions.returns("function", function, (), self.manifold.shape)
        x = jnp.asarray(x, float)
        spread = self.sum_over_noise(x, t, lambda v: second_derivative(function, x, v, v))
        return derivative(function, x, self.ito_drift(x, t)) + spread / 2

    def step_price(self) -> float:
        """Roughly the nanoseconds that one path takes for an Ito step."""
        return self.price_factor * self.manifold.step_price()

    def to_ito(self) -> "ItoSDE":
        """The same process as an `ItoSDE`."""
        return ItoSDE(self.manifold, self.ito_drift, self.noise, self.noise_dim)

    def to_stratonovich(self) -> "StratonovichSDE":
        """The same process as a `StratonovichSDE`."""
        return StratonovichSDE(self.manifold, self.stratonovich_drift, self.noise, self.noise_dim)

    def _ito_correction(self, x: Array, t: Any) -> Array:
        def term(e: Array) -> Array:
            return derivative(lambda y: self.noise(y, t, e), x, self.noise(x, t, e))

        return sum_over_basis(term, self.noise_dim) / 2


class _Isotropic(Process):
    """Riemannian Brownian motion with generator `diffusion` * Laplacian, plus `covariant_drift`."""

    diffusion = Setting(arguments.positive_number)

    def __init__(self, manifold: Manifold, diffusion: Positive = 0.5) -> None:
        super().__init__(manifold)
        self.diffusion = diffusion

    @Derived
    def noise_dim(self) -> int:
        """The number of scalar Brownian motions that `noise` takes."""
        return self.manifold.noise_dim

    def noise(self, x: Array, t: Any, dw: Array) -> Array:
        return self.manifold.noise(x, (2 * self.diffusion) ** 0.5 * dw)

    def ito_drift(self, x: Array, t: Any) -> Array:
        return 2 * self.diffusion * self.manifold.ito_drift(x) + self.covariant_drift(x, t)

    def stratonovich_drift(self, x: Array, t: Any) -> Array:
        return 2 * self.diffusion * self.manifold.stratonovich_drift(x) + self.covariant_drift(x, t)

    def covariant_drift(self, x: Array, t: Any) -> Array:
        return jnp.zeros(self.manifold.shape)

    def walk_length(self, x: Array, dw: Array) -> Array:
        dim = self.manifold.dim
        if self.noise_dim == dim:
            return super().walk_length(x, dw)
        v = self.noise(x, 0.0, dw)
        return self.manifold.inner_product(x, v, v) / (2 * self.diffusion * dim)


class BrownianMotion(_Isotropic):
    """Riemannian Brownian motion, with generator `diffusion` * Laplace-Beltrami."""

    def recenter(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        return self.manifold.recenter(x)


class Langevin(_Isotropic):
    """Brownian motion with the drift `diffusion` * grad log_density.

    Its stationary law has the density exp(log_density(x)), up to a factor, against the Riemannian
    volume.
    """

    log_density: Setting[Any] = Setting()

    def __init__(
        self, manifold: Manifold, log_density: ScalarField, diffusion: Positive = 0.5
    ) -> None:
        super().__init__(manifold, diffusion)
        self.log_density = log_density
        self._check_functions()
        self._is_built = True

    def _check_functions(self) -> None:
        functions.returns("log_density", self.log_density, (), self.manifold.shape)

    def covariant_drift(self, x: Array, t: Any) -> Array:
        return self.diffusion * self.manifold.gradient(self.log_density, x)


class SDE(Process):
    """An equation with the user's own coefficients."""

    noise_dim = Setting(arguments.whole_number)
    drift_function: Setting[Any] = Setting()
    noise_function: Setting[Any] = Setting()
    _kept_as = {"drift": "drift_function", "noise": "noise_function"}

    def __init__(
        self,
        manifold: Manifold,
        drift: Drift,
        noise: Noise,
        noise_dim: Count,
    ) -> None:
        super().__init__(manifold)
        self.drift_function, self.noise_function, self.noise_dim = drift, noise, noise_dim
        self._check_functions()
        self._is_built = True

    def _check_functions(self) -> None:
        shape = self.manifold.shape
        functions.returns("drift", self.drift_function, shape, shape, ())
        functions.returns("noise", self.noise_function, shape, shape, (), (self.noise_dim,))

    def noise(self, x: Array, t: Any, dw: Array) -> Array:
        return jnp.asarray(self.noise_function(jnp.asarray(x), t, dw), float)

    def drift(self, x: Array, t: Any) -> Array:
        """The drift as the user gave it."""
        return jnp.asarray(self.drift_function(jnp.asarray(x), t), float)


class ItoSDE(SDE):
    """dX = drift(X, t) dt + noise(X, t, dW) in Ito's sense; `noise` is linear in dW."""

    def ito_drift(self, x: Array, t: Any) -> Array:
        return self.drift(x, t)


class StratonovichSDE(SDE):
    """dX = drift(X, t) dt + noise(X, t, dW) in Stratonovich's sense; both are tangent."""

    def stratonovich_drift(self, x: Array, t: Any) -> Array:
        return self.drift(x, t)
