"""Which paths to run, on which grid, and what to keep of them."""

import math
from dataclasses import dataclass

import numpy as np

from rbexp.engine.paths import Clock


@dataclass(frozen=True)
class Job:
    """The plain numbers of a run, which no compiled code depends on."""

    t_final: float
    n_div: int
    n_path: int
    seed: int
    first_path: int = 0
    noise_div: int | None = None
    #: The steps after which the costs are read too, in increasing order.
    saved_steps: np.ndarray | None = None
    keep_paths: bool = False
    keep_final: bool = False
    dtype: str = "float64"
    cores: int | None = None
    t_start: float = 0.0
    engine: str = "auto"

    @property
    def clock(self) -> Clock:
        """The grid. Draws are numbered as if it began at time 0, so that legs make one run."""
        h, parts = (self.t_final - self.t_start) / self.n_div, (self.noise_div or 0) // self.n_div
        # The margin keeps a start that lies on the grid, up to rounding, from skipping a draw.
        return Clock(self.t_start, h, math.ceil(self.t_start / h * (parts or 1) - 1e-3), parts or 1)
