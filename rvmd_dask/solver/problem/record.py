"""All that the solver is given of the data."""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.problem.modes import Modes, residual_energy
from rvmd_dask.solver.problem.operators import Operator, inner
from rvmd_dask.solver.problem.sampling import Sampling


@dataclass(frozen=True)
class Record:
    """``sampling`` has no overhang, and ``spectrum`` is G's diagonal in its basis."""

    operator: Operator
    sampling: Sampling
    spectrum: np.ndarray

    def left_by(self, modes: Modes) -> np.ndarray:
        """The spectrum of the residual."""
        b, c = self.sampling.spread(modes.b), self.sampling.spread(modes.c)
        return residual_energy(self.spectrum, b, c, modes.overlap)


def spectrum_of(sampling: Sampling, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The statistic that gives ``Record.spectrum``."""
    transformed = sampling.spread(left)
    return inner(transformed.T, (transformed if right is left else sampling.spread(right)).T)
