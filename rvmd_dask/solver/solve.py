"""A whole run: start, descend, record, stop, judge."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rvmd_dask.solver.descending import background, descent
from rvmd_dask.solver.descending.spaces import OneSeries, Space, space_of
from rvmd_dask.solver.finding import greedy, significance, starts
from rvmd_dask.solver.finding.survey import Survey
from rvmd_dask.solver.judging.verdict import Verdict, verdict_on
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import alpha_of, default_bandwidth
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY, WIDE, Problem
from rvmd_dask.solver.problem.operators import Streamed
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling


@dataclass(frozen=True)
class Settings:
    """What to solve for. With no ``frequencies`` the start is greedy, on top of any
    ``coefficients``; with no ``n_modes`` it is the modes that stand out.

    The modes of the start keep their ``own_alpha``. Others have ``alpha``, or if it ``adapts`` the
    one that the data asks for.
    """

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
    adapts: bool = False
    own_alpha: np.ndarray | None = None

    def problem(self, sampling: Sampling, alpha: np.ndarray | None = None) -> Problem:
        """On a grid for the narrowest of those filters."""
        narrowest = self.alpha if alpha is None or not len(alpha) else alpha.max()
        sampling = sampling.freed(narrowest) if self.free_ends else sampling
        is_pinned = self.free_ends and (self.adapts or self.own_alpha is not None)
        return Problem(sampling, self.alpha, self.ceiling, self.tie_pairs, is_pinned)


@dataclass
class Run:
    """The newest modes and the way there, in the order in which the modes started."""

    modes: Modes
    frequency: list[np.ndarray] = field(default_factory=list)
    change: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    converged: bool = False
    held: list[int] = field(default_factory=list)
    verdict: Verdict | None = None

    def record(self, step: descent.Step, tol: float) -> None:
        self.modes, self.verdict = step.modes, None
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
    run = resume or Run(_start(space, settings))
    problem = replace(settings.problem(record.sampling), sampling=record.grid_of(run.modes))
    if run.held and not settings.may_hold:
        run.held, run.converged = [], False
    run.converged |= not len(run.modes)
    if not run.converged:
        steps = _descend(problem, space, settings, run)
        if resume is None and settings.frequencies is not None and not _finds_filters(settings):
            # Rising from zero is the first sweep, in which each mode changes by all of itself.
            first = descent.Step(run.modes, len(run.modes), problem.objective(run.modes), False)
            steps = itertools.chain([first], steps)
        for step in itertools.islice(steps, settings.max_sweeps - len(run.change)):
            run.record(step, settings.tol)
            if watch(run) or run.converged:
                break
    run.modes = groups.parted(problem.sampling, run.modes)
    # The paper's algorithm takes a pass per sweep, and none beside.
    is_dear = isinstance(record.operator, Streamed) and not settings.accelerate
    if judges and run.verdict is None and not is_dear:
        run.verdict = verdict_on(Survey(problem, space), run.modes)
    return run


def as_reported(run: Run, settings: Settings) -> Run:
    """With upright pairs and, where the data chose the filters, the frequency of each peak in
    place of its filter's centre."""
    modes = groups.upright(run.modes)
    if settings.adapts and run.converged and run.verdict:
        peak = run.verdict.peak_frequency
        is_free = (peak < settings.ceiling) & (modes.frequency < settings.ceiling)
        modes = replace(modes, frequency=np.where(is_free, peak, modes.frequency))
    return replace(run, modes=modes)


def count(record: Record, settings: Settings) -> int:
    """How many modes stand out."""
    survey = _survey(space_of(record), settings)
    return len(survey.standing_out(survey.nothing))


def _survey(space: Space, settings: Settings) -> Survey:
    """What stands out is the data's own affair, whatever filter and ends are asked for."""
    sampling = space.record.sampling
    alpha = alpha_of(default_bandwidth(sampling.span, len(sampling.places)))
    # On a long series the ends matter too little to be worth twenty transforms for each fit.
    sampling = sampling if isinstance(space, OneSeries) else sampling.freed(alpha)
    return Survey(Problem(sampling, alpha, settings.ceiling, tie_pairs=True, is_pinned=True), space)


def _finds_filters(settings: Settings) -> bool:
    return settings.adapts and settings.own_alpha is None


def _start(space: Space, settings: Settings) -> Modes:
    sampling, count = space.record.sampling, settings.n_modes
    problem = settings.problem(sampling, settings.own_alpha)
    alpha = settings.alpha if settings.own_alpha is None else settings.own_alpha
    if settings.frequencies is not None:
        modes = starts.from_frequencies(
            problem, space, settings.frequencies, alpha, settings.accelerate
        )
        if not _finds_filters(settings):
            return modes
        modes = starts.on_their_peaks(problem, space, modes)
        return _on_its_grid(
            space, settings, significance.with_own_filters(Survey(problem, space), modes)
        )
    modes = Modes.empty(
        np.zeros(0), alpha if settings.coefficients is None else 0, problem.sampling
    )
    if settings.coefficients is not None:
        modes = starts.from_coefficients(
            problem, space.record.operator, settings.coefficients, alpha
        )
    if count is None or (settings.adapts and len(modes) < count):
        survey, given = _survey(space, settings), len(modes)
        modes = survey.standing_out(
            space.refitted(survey.problem, modes, modes.alpha) if given else survey.nothing
        )
        modes = modes if count is None else starts.strongest(modes, count, given)
        modes = _on_its_grid(space, settings, modes)
    if count is None or len(modes) == count:
        return modes
    return greedy.grow(replace(problem, sampling=space.record.grid_of(modes)), space, modes, count)


def _on_its_grid(space: Space, settings: Settings, modes: Modes) -> Modes:
    has_spares = len(modes) < (settings.n_modes or 0)
    alpha = modes.alpha if settings.adapts else np.full(len(modes), settings.alpha)
    problem = settings.problem(space.record.sampling, np.r_[alpha, [settings.alpha] * has_spares])
    if not len(modes):
        return Modes.empty(np.zeros(0), 0, problem.sampling)
    modes = modes if settings.tie_pairs else replace(modes, group=np.arange(len(modes)))
    return space.refitted(problem, modes, alpha)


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
    modes = Modes(
        vectors, b, vectors, amplitudes, np.zeros(count), np.arange(count), np.zeros(count)
    )
    filled = modes.overlap.diagonal().real > EMPTY
    modes = replace(modes, a=vectors * filled[:, None]).normalised()
    # Zeros in the gaps would spread each spectrum, and so move its centre.
    problem = Problem(record.sampling, WIDE)
    amplitudes = problem.continued(modes.c, WIDE)
    modes = replace(modes, amplitudes=amplitudes, frequency=problem.centres(amplitudes))
    return Run(modes, converged=converged)
