"""The data less some modes."""

from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.problem.modes import Modes, unbounded
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Product, inner

_REFINEMENTS, _FILTER_STEPS = 3, 6  # enough to tell a good candidate from a poor one


@dataclass(frozen=True)
class Residual:
    """Its G, from the ``product`` with the data's."""

    product: Product
    modes: Modes

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.along(*self.patterns(rows))

    def patterns(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The a and b of the residual's snapshots, summed with the weights in each row."""
        shares = rows @ self.modes.c.conj().T
        return rows - shares @ self.modes.a, self.product(rows) - shares @ self.modes.b

    def along(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Its inner product with each pattern, as a series."""
        return b - (a @ self.modes.b.conj().T) @ self.modes.c

    def as_modes_of_data(self, others: Modes) -> Modes:
        """Modes of what is left, as modes of the data."""
        a = others.a - (others.a @ self.modes.c.conj().T) @ self.modes.a
        return replace(others, a=a, b=others.b + (a @ self.modes.b.conj().T) @ self.modes.c)

    def candidates(
        self, problem: Problem, c: np.ndarray, frequency: np.ndarray, alpha: np.ndarray | float
    ) -> tuple[Modes, np.ndarray]:
        """A rough mode from each row of c, and the energy that it alone would remove."""
        c_hat, filters = None, np.full(len(c), alpha, float)
        for _ in range(_REFINEMENTS):
            a, b = self.patterns(c)
            norm = inner(a, b)
            alive = norm > EMPTY * (inner(c, c) + inner(a, a))
            scale = (alive / np.sqrt(np.where(alive, norm, 1)))[:, None]
            a, b = a * scale, b * scale
            series, cost = self.along(a, b), problem.penalty(frequency, alpha)
            c_hat = alive[:, None] * problem.filtered(series, cost, filters, c_hat, _FILTER_STEPS)
            c = problem.sampling.observe(c_hat)
            frequency = np.where(alive, problem.centres(c_hat), frequency)
        assert c_hat is not None
        alone = np.arange(len(c)), filters, unbounded(len(c))
        return Modes(a, b, c, c_hat, frequency, *alone), inner(c, series)
