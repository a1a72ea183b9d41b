"""Where a solve takes place: on G itself, on a model of a streamed G, or on one series."""

from collections.abc import Iterator

import numpy as np

from rvmd_dask.solver.descending import background, one_series
from rvmd_dask.solver.descending.descent import AFTER_INFORMED_START, Patience, Step
from rvmd_dask.solver.descending.subspace import Subspace
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Dense, Factored, Streamed
from rvmd_dask.solver.problem.record import Record


class Whole:
    """A G that is at hand, and so is its own model."""

    def __init__(self, record: Record, operator: Dense | Factored) -> None:
        self.record, self.model = record, operator

    def extend(self, rows: np.ndarray) -> None:
        """There is nothing to learn."""

    def explore(self, problem: Problem, centres: np.ndarray, *rows: np.ndarray) -> None:
        """There is nothing to learn."""

    def true(self, modes: Modes) -> Modes:
        return modes

    def settle(self, problem: Problem, modes: Modes, tol: float) -> Iterator[Step]:
        return self.descend(problem, modes, tol, AFTER_INFORMED_START, np.zeros(len(modes), bool))

    def refitted(self, problem: Problem, modes: Modes, alpha: np.ndarray) -> Modes:
        return problem.refitted(modes, alpha)

    def descend(
        self, problem: Problem, modes: Modes, tol: float, patience: Patience, is_held: np.ndarray
    ) -> Iterator[Step]:
        return background.descend(problem, self.model, modes, tol, patience, is_held)

    def in_background(self, problem: Problem, modes: Modes) -> np.ndarray:
        return background.among(problem, self.record, self.model, modes)

    def leading(self, count: int) -> tuple[np.ndarray, bool]:
        return self.model.leading(count), True


class OneSeries(Whole):
    def __init__(self, record: Record, operator: Factored) -> None:
        super().__init__(record, operator)
        self.series = operator.factor.conj()

    def refitted(self, problem: Problem, modes: Modes, alpha: np.ndarray) -> Modes:
        return self.modes_at(problem, modes.frequency, alpha)

    def unfitted(self, frequency: np.ndarray, alpha: np.ndarray) -> Modes:
        """Modes that take no memory, until they are ``refitted`` all at once."""
        same = np.broadcast_to(self.series, (len(frequency), self.series.size))
        return Modes(same, same, same, same[:, :0], frequency, np.arange(len(frequency)), alpha)

    def modes_at(self, problem: Problem, frequency: np.ndarray, alpha: np.ndarray) -> Modes:
        exact = one_series.Exact(problem, self.series, alpha)
        return exact.modes(exact.fit(frequency))

    def descend(
        self, problem: Problem, modes: Modes, tol: float, patience: Patience, is_held: np.ndarray
    ) -> Iterator[Step]:
        return one_series.descend(problem, self.record, self.series, modes, tol)

    def in_background(self, problem: Problem, modes: Modes) -> np.ndarray:
        """None: with no φ to find, even those settle quickly."""
        return np.zeros(len(modes), bool)


Space = Whole | Subspace


def space_of(record: Record) -> Space:
    operator = record.operator
    if isinstance(operator, Streamed):
        return Subspace(record, operator)
    if record.is_one_series and record.sampling.length >= one_series.LONG:
        return OneSeries(record, operator)  # type: ignore[arg-type]
    return Whole(record, operator)
