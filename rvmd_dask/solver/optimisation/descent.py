"""The descent, as an endless generator of steps. The caller decides when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.optimisation import groups, quasi_newton
from rvmd_dask.solver.optimisation.sweep import sweep
from rvmd_dask.solver.problem.modes import DUPLICATE_COSINE, Modes, share_in_span
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Product, inner

_STEPS_BETWEEN_TIES = 10  # a review costs about as much as a step
_MOST_REGROUPINGS = 30  # ends a tie that comes and goes
_LARGE_MAGNIFICATION = 1e10  # the inner products of such a φ have only five digits left


@dataclass(frozen=True)
class WarmUp:
    """The plain sweeps before quasi-Newton steps begin.

    They end when the mean change per mode is below ``change``, or after ``sweeps`` of them.
    Long steps taken while the modes are still finding their peaks can end in a worse minimum.
    """

    change: float
    sweeps: int


AFTER_INFORMED_START = WarmUp(0.05, 30)
AFTER_UNINFORMED_START = WarmUp(0.001, 300)


@dataclass(frozen=True)
class Step:
    """The modes after one iteration, their ``Modes.change_since`` the last, and the objective."""

    modes: Modes
    change: float
    objective: float
    is_plain: bool  # only the change of a plain sweep on the true G shows convergence

    def has_converged(self, tol: float) -> bool:
        return self.is_plain and self.change < tol


def descend(
    problem: Problem, operator: Product, modes: Modes, tol: float, warm_up: WarmUp | None
) -> Iterator[Step]:
    """Yield steps without end, and review the ties every few steps and at convergence.

    With ``warm_up=None`` all steps are plain sweeps. The objective can rise only where a tie is
    made or undone, after which the iteration starts afresh.
    """
    for _ in range(_MOST_REGROUPINGS):
        for count, step in enumerate(_steps(problem, operator, modes, tol, warm_up), 1):
            if count % _STEPS_BETWEEN_TIES == 0 or step.has_converged(tol):
                modes = groups.review_ties(problem, step.modes)
                if modes is not step.modes:
                    yield Step(modes, step.change, problem.objective(modes), False)
                    break
            yield step
    yield from _steps(problem, operator, modes, tol, warm_up)


def plain(problem: Problem, operator: Product, modes: Modes) -> Iterator[Step]:
    """Yield the sweeps of the paper's block coordinate descent, at one product with G each."""
    while True:
        before, modes = modes, sweep(problem, modes, (modes.c, operator(modes.c)))
        yield Step(modes, modes.change_since(before), problem.objective(modes), True)


def _steps(
    problem: Problem, operator: Product, modes: Modes, tol: float, warm_up: WarmUp | None
) -> Iterator[Step]:
    """Alternate between plain sweeps, for the ``warm_up``, and a run of quasi-Newton steps."""
    while True:
        for count, step in enumerate(plain(problem, operator, modes), 1):
            yield step
            if warm_up and (step.change < warm_up.change * len(modes) or count == warm_up.sweeps):
                break
        modes = step.modes
        for better, objective, is_plain in quasi_newton.improve(problem, operator, modes, tol):
            if (is_lost := _lost_in_rounding(better)).any():
                kept = np.diag(~is_lost)
                modes = better.mixed(kept, kept)
                break
            yield Step(better, better.change_since(modes), objective, is_plain)
            modes = better


def _lost_in_rounding(modes: Modes) -> np.ndarray:
    """Return which of the normalised modes (K,) the data cannot fill, and are to be emptied.

    ‖a‖² magnifies the rounding error of G in φ = Q a. If other modes fit the data exactly, it grows
    without bound, and the descent would go on to fit that error. A mode is lost once that error
    exceeds its energy. A weak mode has a large ‖a‖ too, but also a pattern of its own.
    """
    magnification = inner(modes.a, modes.a)
    is_lost = magnification > np.maximum(_LARGE_MAGNIFICATION, modes.energy / np.finfo(float).eps)
    if is_lost.any():
        shares = share_in_span(modes.overlap, modes.overlap, ~np.eye(len(modes), dtype=bool))
        is_lost &= (shares > DUPLICATE_COSINE) | (magnification > 1 / EMPTY)
    return is_lost
