"""A whole run: start, descend, record, stop."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rvmd_dask.solver import descent, greedy, starts
from rvmd_dask.solver.basis import NYQUIST, Basis
from rvmd_dask.solver.modes import Modes, centroid
from rvmd_dask.solver.operators import Operator, Streamed
from rvmd_dask.solver.subspace import Subspace
from rvmd_dask.solver.sweep import EMPTY, Problem


@dataclass(frozen=True)
class Settings:
    """What to solve for. With no ``frequencies`` the start is greedy, on top of any
    ``coefficients``."""

    n_modes: int
    alpha: float
    frequencies: np.ndarray | None = None
    coefficients: np.ndarray | None = None
    ceiling: float = NYQUIST
    tol: float = 1e-5
    max_sweeps: int = 10_000
    accelerate: bool = True


@dataclass
class Run:
    """The newest modes and the way there, in the order in which the modes started."""

    modes: Modes
    frequency: list[np.ndarray] = field(default_factory=list)
    change: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    converged: bool = False

    def record(self, step: descent.Step, tol: float) -> None:
        self.modes = step.modes
        self.frequency.append(step.modes.frequency)
        self.change.append(step.change)
        self.objective.append(step.objective)
        self.converged = step.is_plain and step.change < tol


def solve(
    basis: Basis,
    operator: Operator,
    settings: Settings,
    watch: Callable[[Run], bool] = lambda run: False,
    resume: Run | None = None,
) -> Run:
    """Find the modes. ``watch`` sees the run after each sweep and returns True to stop it."""
    problem = Problem(basis, settings.alpha, settings.ceiling)
    space = Subspace(operator) if isinstance(operator, Streamed) else None
    run = resume or Run(_start(problem, operator, space, settings))
    if run.converged:
        return run
    steps = _descend(problem, operator, space, settings, run.modes)
    if resume is None and settings.frequencies is not None:
        # Rising from zero is the first sweep, in which each mode changes by the whole of itself.
        first = descent.Step(run.modes, len(run.modes), problem.objective(run.modes), False)
        steps = itertools.chain([first], steps)
    for step in itertools.islice(steps, settings.max_sweeps - len(run.change)):
        run.record(step, settings.tol)
        if watch(run) or run.converged:
            break
    return run


def _start(
    problem: Problem, operator: Operator, space: Subspace | None, settings: Settings
) -> Modes:
    if settings.frequencies is not None:
        if space is None or not settings.accelerate:
            return starts.first_sweep(problem, operator, settings.frequencies)
        probes = starts.first_probes(problem.basis, settings.n_modes)
        space.explore(problem, settings.frequencies, probes)
        return space.true(starts.first_sweep(problem, space.model, settings.frequencies))
    if settings.coefficients is None:
        modes = Modes.empty(np.zeros(0), problem.basis.length, np.dtype(float))
    else:
        modes = starts.from_coefficients(problem, operator, settings.coefficients)
    if len(modes) == settings.n_modes:
        return modes
    if space is not None:
        return space.grow(problem, modes, settings.n_modes)
    return greedy.grow(problem, operator, operator.diagonal, modes, settings.n_modes)


def _descend(
    problem: Problem, operator: Operator, space: Subspace | None, settings: Settings, modes: Modes
) -> Iterator[descent.Step]:
    if not settings.accelerate:
        return descent.plain(problem, operator, modes)
    blind = settings.frequencies is not None
    patience = descent.AFTER_BLIND_START if blind else descent.AFTER_INFORMED_START
    if space is not None:
        return space.descend(problem, modes, settings.tol, patience)
    return descent.accelerated(problem, operator, modes, settings.tol, patience)


def pod(basis: Basis, operator: Operator, count: int) -> Run:
    """The POD modes by falling energy; those beyond the rank of the data are empty."""
    if isinstance(operator, Streamed):
        vectors, converged = Subspace(operator).leading(count)
    else:
        vectors, converged = operator.leading(count), True
    vectors = np.pad(vectors, [(0, count - len(vectors)), (0, 0)])
    modes = Modes(vectors, operator(vectors), vectors, np.zeros(count))
    filled = modes.overlap.diagonal().real > EMPTY
    modes.a = vectors * filled[:, None]
    modes = modes.normalised()
    modes.frequency = centroid(modes.c, basis.frequencies)
    return Run(modes, converged=converged)
