"""The data less some modes."""

from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Product, inner

_REFINEMENTS, _FILTER_STEPS = 3, 6  # enough to tell a good candidate from a poor one


@dataclass(frozen=True)
class Residual:
    """The residual R = Q − Σ φ_k c_kᴴ of some ``modes``, as an operator like the data's G.

    ``product`` multiplies with G. Calling the residual multiplies rows (n, T) with Rᴴ W R.
    """

    product: Product
    modes: Modes

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.along(*self.patterns(rows))

    def patterns(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the a and b (n, T) of the pattern R x, for each of the ``rows`` x (n, T)."""
        shares = rows @ self.modes.c.conj().T
        return rows - shares @ self.modes.a, self.product(rows) - shares @ self.modes.b

    def along(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return Rᴴ W φ (n, T) for the patterns φ that ``a`` and ``b`` (n, T) describe."""
        return b - (a @ self.modes.b.conj().T) @ self.modes.c

    def as_modes_of_data(self, others: Modes) -> Modes:
        """Convert modes of the residual, with φ = R a, into the same modes with φ = Q a."""
        a = others.a - (others.a @ self.modes.c.conj().T) @ self.modes.a
        return replace(others, a=a, b=others.b + (a @ self.modes.b.conj().T) @ self.modes.c)

    def candidates(
        self, problem: Problem, c: np.ndarray, frequency: np.ndarray, alpha: np.ndarray | float
    ) -> tuple[Modes, np.ndarray]:
        """Return a rough mode of the residual from each row of ``c`` (n, T), and its gain (n,).

        Each takes a few updates of Liao et al. (2023), eqs. 30 to 32, from its ``frequency`` (n,),
        as if the others were not there. The gain is by how much it would lower the objective.
        """
        problem = replace(problem, free_ends=False)  # the ends hardly change which is best
        found = Modes.empty(frequency, alpha, problem.sampling)
        for _ in range(_REFINEMENTS):
            a, b = self.patterns(c)
            norm = inner(a, b)
            alive = norm > EMPTY * (inner(c, c) + inner(a, a))
            scale = (alive / np.sqrt(np.where(alive, norm, 1)))[:, None]
            a, b = a * scale, b * scale
            series, penalty = self.along(a, b), problem.penalty(found.frequency, found.alpha)
            c_hat = alive[:, None] * problem.filtered(series, penalty, found.c_hat, _FILTER_STEPS)
            c = problem.sampling.observe(c_hat)
            frequency = problem.centres(c_hat, found)
            found = replace(found, a=a, b=b, c=c, c_hat=c_hat, frequency=frequency)
        return found, inner(c, series)
