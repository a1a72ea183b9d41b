"""A whole run: start, descend, record, stop, classify."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rvmd_dask.solver import beginning
from rvmd_dask.solver.descending import background, descent, separation
from rvmd_dask.solver.descending.spaces import Space, space_of
from rvmd_dask.solver.finding.components import findings_of
from rvmd_dask.solver.judging.classification import Classification, classify
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY, WIDE, Problem
from rvmd_dask.solver.problem.operators import Streamed
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.settings import Settings


@dataclass
class Run:
    """The newest modes and the way there, in the order in which the modes started."""

    modes: Modes
    frequency: list[np.ndarray] = field(default_factory=list)
    change: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    converged: bool = False
    held: list[int] = field(default_factory=list)
    classification: Classification | None = None

    def record(self, step: descent.Step, tol: float) -> None:
        self.modes, self.classification = step.modes, None
        self.frequency.append(step.modes.frequency)
        self.change.append(step.change)
        self.objective.append(step.objective)
        self.converged = step.is_plain and step.change < tol


def solve(
    record: Record,
    settings: Settings,
    watch: Callable[[Run], bool] = lambda run: False,
    resume: Run | None = None,
    judges: bool = True,
) -> Run:
    """Find the modes. ``watch`` sees the run after each sweep and returns True to stop it."""
    space = space_of(record)
    run = resume or Run(beginning.first_modes(space, settings))
    problem = replace(settings.problem(record.sampling), sampling=record.grid_of(run.modes))
    if run.held and not settings.may_hold:
        run.held, run.converged = [], False
    run.converged |= not len(run.modes)
    if not run.converged:
        steps = _descend(problem, space, settings, run)
        if resume is None and settings.is_blind:
            # Rising from zero is the first sweep, in which each mode changes by all of itself.
            first = descent.Step(run.modes, len(run.modes), problem.objective(run.modes), False)
            steps = itertools.chain([first], steps)
        for step in itertools.islice(steps, settings.max_sweeps - len(run.change)):
            run.record(step, settings.tol)
            if watch(run) or run.converged:
                break
    if run.classification is None:
        run.modes = separation.separated(problem.sampling, run.modes)
    # The paper's algorithm takes a pass per sweep, and none beside.
    is_dear = isinstance(record.operator, Streamed) and not settings.accelerate
    if judges and run.classification is None and not is_dear:
        run.classification = classify(record, findings_of(record), run.modes, settings.ceiling)
    return run


def as_reported(run: Run, settings: Settings) -> Run:
    """With upright pairs and, where the data chose the filters, the frequency of each peak in
    place of its filter's centre."""
    modes = groups.upright(run.modes)
    if settings.adapts and run.converged and run.classification:
        reach = bandwidth_of(modes.alpha) / 2
        peak = run.classification.peak_frequency
        peak = peak.clip(modes.frequency - reach, modes.frequency + reach)
        is_free = (peak < settings.ceiling) & (modes.frequency < settings.ceiling)
        modes = replace(modes, frequency=np.where(is_free, peak, modes.frequency))
    return replace(run, modes=modes)


def _descend(
    problem: Problem, space: Space, settings: Settings, run: Run
) -> Iterator[descent.Step]:
    """Descend with each set of modes that shares a band as one group."""
    start, sets = run.modes, separation.sharing_a_band(run.modes)
    for step in _steps(problem, space, settings, run, separation.pooled(start, sets)):
        yield replace(step, modes=separation.unpooled(step.modes, sets, start))


def _steps(
    problem: Problem, space: Space, settings: Settings, run: Run, modes: Modes
) -> Iterator[descent.Step]:
    if not settings.accelerate:
        yield from descent.descend(problem, space.record.operator, modes, settings.tol, None)
        return
    blind = settings.is_blind
    patience = descent.AFTER_BLIND_START if blind else descent.AFTER_INFORMED_START
    grace = background.grace(modes) + blind * patience.sweeps
    while True:
        is_held = np.isin(np.arange(len(modes)), run.held)
        for count, step in enumerate(
            space.descend(problem, modes, settings.tol, patience, is_held), 1
        ):
            yield step
            if settings.may_hold and count % grace == 0:
                found = is_held | background.faint_and_slow(modes, step.modes)
                if not step.modes.is_bounded.all():
                    found |= space.in_background(problem, step.modes) & ~step.modes.is_bounded
                if is_held.sum() < found.sum() < len(modes):
                    modes, run.held = step.modes, np.flatnonzero(found).tolist()
                    break
            modes = step.modes
        else:
            return


def pod(record: Record, count: int) -> Run:
    """The POD modes by falling energy; those beyond the rank of the data are empty."""
    vectors, converged = space_of(record).leading(count)
    vectors = np.pad(vectors, [(0, count - len(vectors)), (0, 0)])
    b, amplitudes = record.operator(vectors), record.sampling.spread(vectors)
    modes = Modes.empty(np.zeros(count), 0, record.sampling)
    modes = replace(modes, a=vectors, b=b, c=vectors, amplitudes=amplitudes)
    filled = modes.overlap.diagonal().real > EMPTY
    modes = replace(modes, a=vectors * filled[:, None]).normalised()
    # Zeros in the gaps would spread each spectrum, and so move its centre.
    problem = Problem(record.sampling, WIDE)
    amplitudes = problem.continued(modes.c, WIDE)
    modes = replace(modes, amplitudes=amplitudes, frequency=problem.centres(amplitudes))
    return Run(modes, converged=converged)
