"""A whole run: start, descend, record, stop."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rvmd_dask.solver.descending import background, descent
from rvmd_dask.solver.descending.spaces import Space, space_of
from rvmd_dask.solver.finding import counting, starts
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY, WIDE, Problem
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling


@dataclass(frozen=True)
class Settings:
    """What to solve for. With no ``frequencies`` the start is greedy, on top of any
    ``coefficients``; with no ``n_modes`` it is the modes that stand out."""

    n_modes: int | None
    alpha: float
    frequencies: np.ndarray | None = None
    coefficients: np.ndarray | None = None
    ceiling: float = NYQUIST
    tol: float = 1e-5
    max_sweeps: int = 10_000
    accelerate: bool = True
    tie_pairs: bool = False
    free_ends: bool = False
    may_hold: bool = False  # modes that only fit the background, if they are slow to settle

    def problem(self, sampling: Sampling) -> Problem:
        sampling = sampling.freed(self.alpha) if self.free_ends else sampling
        return Problem(sampling, self.alpha, self.ceiling, self.tie_pairs)


@dataclass
class Run:
    """The newest modes and the way there, in the order in which the modes started."""

    modes: Modes
    frequency: list[np.ndarray] = field(default_factory=list)
    change: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    converged: bool = False
    held: list[int] = field(default_factory=list)

    def record(self, step: descent.Step, tol: float) -> None:
        self.modes = step.modes
        self.frequency.append(step.modes.frequency)
        self.change.append(step.change)
        self.objective.append(step.objective)
        self.converged = step.is_plain and step.change < tol


def solve(
    record: Record,
    settings: Settings,
    watch: Callable[[Run], bool] = lambda run: False,
    resume: Run | None = None,
) -> Run:
    """Find the modes. ``watch`` sees the run after each sweep and returns True to stop it."""
    problem, space = settings.problem(record.sampling), space_of(record)
    run = resume or Run(_start(problem, space, settings))
    if run.held and not settings.may_hold:
        run.held, run.converged = [], False
    if run.converged or not len(run.modes):
        return replace(run, converged=True)
    steps = _descend(problem, space, settings, run)
    if resume is None and settings.frequencies is not None:
        # Rising from zero is the first sweep, in which each mode changes by the whole of itself.
        first = descent.Step(run.modes, len(run.modes), problem.objective(run.modes), False)
        steps = itertools.chain([first], steps)
    for step in itertools.islice(steps, settings.max_sweeps - len(run.change)):
        run.record(step, settings.tol)
        if watch(run) or run.converged:
            break
    return run


def count(record: Record, settings: Settings) -> int:
    """How many modes stand out."""
    return len(counting.standing_out(settings.problem(record.sampling), space_of(record)))


def _start(problem: Problem, space: Space, settings: Settings) -> Modes:
    operator = space.record.operator
    if settings.n_modes is None:
        return counting.standing_out(problem, space)
    if settings.frequencies is not None:
        if not settings.accelerate:
            return starts.first_sweep(problem, operator, settings.frequencies)
        probes = starts.first_probes(problem.sampling.length, settings.n_modes)
        space.explore(problem, settings.frequencies, probes)
        return space.true(starts.first_sweep(problem, space.model, settings.frequencies))
    if settings.coefficients is None:
        modes = Modes.empty(np.zeros(0), problem.sampling, np.dtype(float))
    else:
        modes = starts.from_coefficients(problem, operator, settings.coefficients)
    if len(modes) == settings.n_modes:
        return modes
    return space.grow(problem, modes, settings.n_modes)


def _descend(
    problem: Problem, space: Space, settings: Settings, run: Run
) -> Iterator[descent.Step]:
    modes = run.modes
    if not settings.accelerate:
        yield from descent.descend(problem, space.record.operator, modes, settings.tol, None)
        return
    blind = settings.frequencies is not None
    patience = descent.AFTER_BLIND_START if blind else descent.AFTER_INFORMED_START
    grace = background.grace(modes) + blind * patience.sweeps
    while True:
        is_held = np.isin(np.arange(len(modes)), run.held)
        for count, step in enumerate(
            space.descend(problem, modes, settings.tol, patience, is_held), 1
        ):
            yield step
            if settings.may_hold and count % grace == 0:
                found = is_held | space.in_background(problem, step.modes)
                if is_held.sum() < found.sum() < len(modes):
                    modes, run.held = step.modes, np.flatnonzero(found).tolist()
                    break
        else:
            return


def pod(record: Record, count: int) -> Run:
    """The POD modes by falling energy; those beyond the rank of the data are empty."""
    vectors, converged = space_of(record).leading(count)
    vectors = np.pad(vectors, [(0, count - len(vectors)), (0, 0)])
    b, amplitudes = record.operator(vectors), record.sampling.spread(vectors)
    modes = Modes(vectors, b, vectors, amplitudes, np.zeros(count), np.arange(count))
    filled = modes.overlap.diagonal().real > EMPTY
    modes.a = vectors * filled[:, None]
    modes = modes.normalised()
    # Zeros in the gaps would spread each spectrum, and so move its centre.
    problem = Problem(record.sampling, WIDE)
    modes.amplitudes = problem.continued(modes.c)
    modes.frequency = problem.centres(modes.amplitudes)
    return Run(modes, converged=converged)
