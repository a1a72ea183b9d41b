"""Where a solve takes place: on G, on the sketch of a streamed G, or on one series."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.optimisation import one_series, spare_modes
from rvmd_dask.solver.optimisation.descent import Step, WarmUp
from rvmd_dask.solver.optimisation.sweep import initialise
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Dense, Factored, Streamed
from rvmd_dask.solver.problem.record import Record


class Backend:
    """``model`` is G, or the sketch of a G that is not at hand."""

    def __init__(self, record: Record, operator: Dense | Factored) -> None:
        self.record, self.model = record, operator

    def initialise(self, problem: Problem, given: Modes, new: Modes, c: list[np.ndarray]) -> Modes:
        """Fill the empty ``new`` modes by a sweep that takes their φ along the rows of ``c``."""
        return initialise(problem, self.model, given.joined(new), np.concatenate([given.c, *c]))

    def refitted(self, problem: Problem, modes: Modes, alpha: np.ndarray) -> Modes:
        return problem.refitted(modes, alpha)

    def descend(
        self, problem: Problem, modes: Modes, tol: float, warm_up: WarmUp, is_frozen: np.ndarray
    ) -> Iterator[Step]:
        return spare_modes.descend(problem, self.model, modes, tol, warm_up, is_frozen)

    def find_spare(self, problem: Problem, modes: Modes) -> np.ndarray:
        return spare_modes.find_spare(problem, self.record, self.model, modes)


class SeriesBackend(Backend):
    def __init__(self, record: Record, operator: Factored) -> None:
        super().__init__(record, operator)
        self.series = operator.factor.conj()

    def refitted(self, problem: Problem, modes: Modes, alpha: np.ndarray) -> Modes:
        return replace(self.modes_at(problem, modes.frequency, alpha), bounds=modes.bounds)

    def initialise(self, problem: Problem, given: Modes, new: Modes, c: list[np.ndarray]) -> Modes:
        both = given.joined(new) if len(given) else new
        return self.refitted(problem, both, both.alpha)

    def modes_at(self, problem: Problem, frequency: np.ndarray, alpha: np.ndarray) -> Modes:
        exact = one_series.ExactProblem(problem, self.series, alpha)
        return exact.modes(exact.fit(frequency))

    def descend(
        self, problem: Problem, modes: Modes, tol: float, warm_up: WarmUp, is_frozen: np.ndarray
    ) -> Iterator[Step]:
        return one_series.descend(problem, self.record, self.series, modes, tol)

    def find_spare(self, problem: Problem, modes: Modes) -> np.ndarray:
        """None: with no φ to find, even those settle quickly."""
        return np.zeros(len(modes), bool)


def backend_for(record: Record) -> Backend:
    operator = record.operator
    if isinstance(operator, Streamed):
        return Backend(record, Factored(operator.rows))
    if record.is_one_series and record.sampling.length >= one_series.LONG:
        return SeriesBackend(record, operator)  # type: ignore[arg-type]
    return Backend(record, operator)
