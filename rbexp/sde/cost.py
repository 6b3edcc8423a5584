"""What is measured on a path."""

from dataclasses import dataclass

from rbexp.geometry.fields import Rate, ScalarField


@dataclass(frozen=True)
class Cost:
    """The number final(X_T) + integral of running(X_t, t) over [0, T], by the trapezoid rule.

    Both functions take one point, are written in `jax.numpy` and return a scalar.
    """

    final: ScalarField | None = None
    running: Rate | None = None

    def __post_init__(self) -> None:
        if self.final is None and self.running is None:
            raise ValueError("a Cost needs a final or a running function")
