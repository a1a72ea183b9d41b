"""The choice of algorithm for a record: the general one, or that for one long series."""

from collections.abc import Iterator

import numpy as np

from rvmd_dask.solver.optimisation import one_series, spare_modes
from rvmd_dask.solver.optimisation.descent import Step, WarmUp
from rvmd_dask.solver.optimisation.sweep import initialise
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Dense, Factored, Streamed
from rvmd_dask.solver.problem.record import Record


class Backend:
    """The general algorithm. ``model`` is G, or its sketch if G is streamed."""

    def __init__(self, record: Record, operator: Dense | Factored) -> None:
        self.record, self.model = record, operator

    def initialise(self, problem: Problem, given: Modes, new: Modes, c: list[np.ndarray]) -> Modes:
        """Append the empty ``new`` modes to the ``given`` ones, and fill them by one sweep.

        The arrays in ``c`` together hold a first guess (T,) for each new mode.
        """
        return initialise(problem, self.model, given.joined(new), np.concatenate([given.c, *c]))

    def refitted(self, problem: Problem, modes: Modes, alpha: np.ndarray) -> Modes:
        return problem.refitted(modes, alpha)

    def descend(
        self, problem: Problem, modes: Modes, tol: float, warm_up: WarmUp, is_frozen: np.ndarray
    ) -> Iterator[Step]:
        return spare_modes.descend(problem, self.model, modes, tol, warm_up, is_frozen)

    def find_spare(self, problem: Problem, modes: Modes) -> np.ndarray:
        """Return which modes (K,) only fit the background."""
        return spare_modes.find_spare(problem, self.record, self.model, modes)


class SeriesBackend(Backend):
    """The algorithm of ``one_series.py``, which needs only the modes' frequencies and α."""

    def __init__(self, record: Record, operator: Factored) -> None:
        super().__init__(record, operator)
        self.series = operator.factor.conj()

    def refitted(self, problem: Problem, modes: Modes, alpha: np.ndarray) -> Modes:
        return self.modes_at(problem, modes.frequency, alpha).with_roles(modes.roles)

    def initialise(self, problem: Problem, given: Modes, new: Modes, c: list[np.ndarray]) -> Modes:
        both = given.joined(new) if len(given) else new
        return self.refitted(problem, both, both.alpha)

    def modes_at(self, problem: Problem, frequency: np.ndarray, alpha: np.ndarray) -> Modes:
        """Return the best modes for ``frequency`` (K,) and ``alpha`` (K,)."""
        return one_series.modes_at(problem, self.series, frequency, alpha)

    def descend(
        self, problem: Problem, modes: Modes, tol: float, warm_up: WarmUp, is_frozen: np.ndarray
    ) -> Iterator[Step]:
        """Yield the steps of the search for the frequencies, which needs no warm-up or freezing."""
        return one_series.descend(problem, self.record, self.series, modes, tol)

    def find_spare(self, problem: Problem, modes: Modes) -> np.ndarray:
        """Mark no mode as spare: with no φ to find, even those converge quickly."""
        return np.zeros(len(modes), bool)


def backend_for(record: Record) -> Backend:
    operator = record.operator
    if isinstance(operator, Streamed):
        return Backend(record, Factored(operator.folded))
    if record.is_one_series and record.sampling.length >= one_series.LONG:
        return SeriesBackend(record, operator)  # type: ignore[arg-type]
    return Backend(record, operator)
