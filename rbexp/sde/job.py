"""Which paths to run, on which grid, and what to keep of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbexp.engine import noise, sobol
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
    sampling: str = "random"

    @property
    def is_sobol(self) -> bool:
        return self.sampling == "sobol"

    @cached_property
    def clock(self) -> Clock:
        """The grid. Draws are numbered as if it began at time 0, so that legs make one run."""
        h, parts = (
            (self.t_final - self.t_start) / self.n_div,
            (self.noise_div or 0) // self.n_div or 1,
        )
        if self.is_sobol:
            return Clock(self.t_start, h, 0, parts, self.n_div * parts)
        # The margin keeps a start that lies on the grid, up to rounding, from skipping a draw.
        return Clock(self.t_start, h, math.ceil(self.t_start / h * parts - 1e-3), parts)

    def without_areas(self) -> "Job":
        """The same job for steps without a Levy area, which need no finer levels of a bridge."""
        parts = self.clock.parts
        return (
            replace(self, noise_div=self.n_div * parts // (parts & -parts))
            if self.is_sobol
            else self
        )

    @cached_property
    def noise_seed(self) -> int:
        """A bridge spans one leg, so on Sobol points each leg has a seed of its own."""
        if not self.is_sobol:
            return self.seed
        low, high = sobol.leg_seed(noise.words(self.seed), self.t_start)
        return int(high) << 32 | int(low)

    def keys(self, paths: np.ndarray) -> tuple[np.ndarray, ...]:
        """The numbers that decide the noise of these paths, which count from the job's first."""
        if self.is_sobol:
            return sobol.path_keys(noise.words(self.noise_seed), self.first_path + paths)
        return np.full(len(paths), self.seed, np.uint64), self.first_path + paths

    def scramblings(self, rows: slice) -> np.ndarray:
        """The scrambling of each of these paths."""
        paths = np.arange(self.first_path + rows.start, self.first_path + rows.stop)
        return paths & sobol.SCRAMBLINGS - 1
