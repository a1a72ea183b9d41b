"""Endless sequences of ever better modes. The caller decides when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass

from rvmd_dask.solver import quasi_newton
from rvmd_dask.solver.modes import Modes
from rvmd_dask.solver.operators import Operator
from rvmd_dask.solver.sweep import Problem


@dataclass(frozen=True)
class Patience:
    """How long to sweep plainly: until the change per mode is below ``change``, or ``sweeps``.

    Long steps taken while the modes are still finding their peaks can end in a worse minimum.
    """

    change: float
    sweeps: int


AFTER_INFORMED_START = Patience(0.05, 30)
AFTER_BLIND_START = Patience(0.001, 300)


@dataclass(frozen=True)
class Step:
    modes: Modes
    change: float
    objective: float
    is_plain: bool  # only the change of a plain sweep on the true G shows convergence


def plain(problem: Problem, operator: Operator, modes: Modes) -> Iterator[Step]:
    """The paper's iteration."""
    while True:
        before, modes = modes, problem.sweep(modes, (modes.c, operator(modes.c)))
        yield Step(modes, modes.change_since(before), problem.objective(modes), True)


def accelerated(
    problem: Problem, operator: Operator, modes: Modes, tol: float, patience: Patience
) -> Iterator[Step]:
    """Plain sweeps until the modes are calm, then quasi-Newton steps, in turn."""
    while True:
        for count, step in enumerate(plain(problem, operator, modes), 1):
            yield step
            if step.change < patience.change * len(modes) or count == patience.sweeps:
                break
        modes = step.modes
        for better, objective in quasi_newton.improve(problem, operator, modes, tol):
            better.frequency[modes.energy == 0] = modes.frequency[modes.energy == 0]
            yield Step(better, better.change_since(modes), objective, False)
            modes = better
