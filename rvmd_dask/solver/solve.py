"""A whole solve: start, descend, separate shared filters, classify, and make the coefficients."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rvmd_dask.solver import initial_modes, orientation, refinement
from rvmd_dask.solver.classification.kinds import Classification, classify
from rvmd_dask.solver.coefficients.filter_bank import FilterBank
from rvmd_dask.solver.coefficients.uncertainty import standard_errors
from rvmd_dask.solver.optimisation import descent, separation, spare_modes
from rvmd_dask.solver.optimisation.backends import Backend, backend_for
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, same_group
from rvmd_dask.solver.problem.objective import EMPTY, Problem, bridged_spectra
from rvmd_dask.solver.problem.operators import Streamed, inner, power
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.refinement import Refinement
from rvmd_dask.solver.selection.detected import detection_of
from rvmd_dask.solver.settings import FIELD_TOL, Settings

# Unless tol is given, a last sweep may change each mode by that share of the patterns' statistical
# error. The limit keeps the modes of a short record the same to a percent, whatever the start.
_SHARE_OF_THE_ERROR, _LARGEST_CHANGE = 0.1, 2.5e-4


@dataclass
class Run:
    """The latest modes and the history of a solve, with the modes in their starting order.

    ``frequency``, ``change`` and ``objective`` have an entry for each step. ``held`` lists the
    frozen modes, and ``tol`` is the change at which the run stops.
    A streamed solve has the estimated relative ``errors`` (K,) of the modes' fields.
    Its ``shortfall`` is the largest of those that were still too large when the reads ran out.
    ``as_reported`` adds the ``offset`` (K,) and the ``coefficient_error`` (K, T) of the last stage.
    If that widens a filter, ``pattern_alpha`` (K,) keeps the solver's.
    """

    modes: Modes
    frequency: list[np.ndarray] = field(default_factory=list)
    change: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    converged: bool = False
    held: list[int] = field(default_factory=list)
    classification: Classification | None = None
    errors: np.ndarray | None = None
    shortfall: float = 0.0
    tol: float = 0.0
    offset: np.ndarray | None = None
    coefficient_error: np.ndarray | None = None
    pattern_alpha: np.ndarray | None = None

    def record(self, step: descent.Step, tol: float) -> None:
        self.modes, self.classification, self.errors = step.modes, None, None
        self.frequency.append(step.modes.frequency)
        self.change.append(step.change)
        self.objective.append(step.objective)
        self.converged = step.has_converged(tol)


def solve(
    record: Record,
    settings: Settings,
    watch: Callable[[Run], bool] = lambda run: False,
    resume: Run | None = None,
    with_classification: bool = True,
) -> Run:
    """Minimise the objective, and classify the modes.

    ``watch`` sees the run after each step, and returns True to stop it. ``resume`` is an earlier
    run with the same settings to go on from, which may be changed in place.
    """
    if resume and resume.held and not settings.may_hold:
        resume.held, resume.converged = [], False
    backend, run = _begin(record, settings, resume)
    record = backend.record
    problem = settings.problem(record)
    if not (resume and settings.may_hold):
        run.tol = _tolerance(record, settings, run.modes)
    settings = replace(settings, tol=run.tol)
    if not len(run.modes):
        run.converged = True
    if not run.converged:
        steps = _descend(problem, backend, settings, run)
        if resume is None and settings.is_uninformed and isinstance(backend, Backend):
            # Rising from zero is the first sweep, in which each mode changes by all of itself.
            first = descent.Step(run.modes, len(run.modes), problem.objective(run.modes), False)
            steps = itertools.chain([first], steps)
        for step in itertools.islice(steps, settings.max_sweeps - len(run.change)):
            run.record(step, settings.tol)
            if isinstance(backend, Refinement) and backend.errors is not None:
                run.errors, run.shortfall = backend.errors.copy(), backend.shortfall
                for rows in separation.shared_filter_sets(run.modes):  # these were one group
                    run.errors[rows] = run.errors[rows].max()
            if watch(run) or run.converged:
                break
    if run.classification is None:
        run.modes = separation.separated(problem.sampling, _within_the_range(record, run.modes))
    if with_classification and run.classification is None:
        run.classification = classify(record, detection_of(record), run.modes, settings)
    return run


def _within_the_range(record: Record, modes: Modes) -> Modes:
    """Take from each a what G maps to zero, if there are more modes than the data's rank.

    That part leaves φ = Q a as it is. But it may be huge, and then spoils the inner products of the
    φ, from which the final coefficients are made.
    """
    operator = record.operator
    if isinstance(operator, Streamed) or (inner(modes.a, modes.a) < EMPTY**-0.5).all():
        return modes
    vectors = operator.leading(len(modes))
    if (is_filled := inner(vectors, operator(vectors)) > EMPTY).sum() == len(modes):
        return modes
    a = modes.a @ vectors[is_filled].conj().T @ vectors[is_filled]
    return replace(modes, a=a, b=operator(a)).normalised()


def _tolerance(record: Record, settings: Settings, modes: Modes) -> float:
    """Return ``tol``, by default raised to a share of the least statistical error of a pattern.

    A pattern is the data's regression on its coefficient. So for the residual's spectrum R, its
    squared relative error is Σ R |ĉ|² / ‖c‖⁴. Only modes that are near their minimum show that.
    """
    if not (settings.may_hold and settings.accelerate and settings.free_ends):
        return settings.tol
    if settings.is_uninformed or not modes.energy.any():
        return settings.tol
    spectrum = record.residual_spectrum(modes) / record.sampling.coverage
    filled = modes[modes.energy > 0]
    error = np.min(np.sqrt([power(row) @ spectrum for row in filled.c_hat]) / filled.energy)
    # A power of two, so that rounding error does not change where the solve stops.
    tol = 2 ** np.floor(
        np.log2(len(modes) * np.clip(_SHARE_OF_THE_ERROR * error, EMPTY, _LARGEST_CHANGE))
    )
    return max(settings.tol, float(tol))


def _begin(
    record: Record, settings: Settings, resume: Run | None
) -> tuple[Backend | Refinement, Run]:
    """Return what carries out the descent, and the run with its starting modes."""
    operator = record.operator
    is_over = resume is not None and (resume.converged or len(resume.change) >= settings.max_sweeps)
    if isinstance(operator, Streamed) and settings.accelerate and not is_over:
        refined = Refinement(record, operator, settings, resume.modes if resume else None)
        return refined, replace(resume, modes=refined.start) if resume else Run(refined.start)
    backend = backend_for(record)
    if resume:
        return backend, resume
    modes = initial_modes.first_modes(backend, settings)
    if isinstance(operator, Streamed) and not settings.is_uninformed and len(modes):
        modes = replace(modes, b=operator(modes.a)).normalised()  # so far they were the sketch's
    return backend, Run(modes)


def as_reported(record: Record, run: Run, settings: Settings) -> Run:
    """Return the run with its final coefficients, their errors, and the frequencies to report.

    With one filter for all modes and without free ends, the coefficients stay the solver's own.
    Each pair gets its conventional rotation.
    Where detection chose the filters and the run has converged, a mode gets the frequency of its
    peak, clipped to its filter's half-power points. Otherwise it keeps its filter's centre.
    """
    modes, sampling = replace(run.modes, alpha=_coefficient_alpha(run, settings)), record.sampling
    offset, let_in = np.zeros(len(modes)), None
    if settings.free_ends or settings.has_own_filters:
        bank = FilterBank.of(sampling, modes, modes.overlap, settings)
        is_found = record.is_centred and settings.free_ends
        found = bank.fit(sampling, modes.b, modes.overlap, None if is_found else offset)
        modes = replace(modes, c=sampling.observe(found.c_hat), c_hat=found.c_hat)
        offset, let_in = found.offset, found.let_in
    turn = orientation.rotations(modes, sampling)
    if len(modes.pairs):
        modes, offset = modes.mixed(turn, turn), turn @ offset
    fit = modes.b, modes.c, modes.overlap, modes.frequency, modes.alpha
    errors = standard_errors(sampling, *fit, settings.free_ends, let_in)
    if settings.adapts and run.converged and run.classification:
        reach = bandwidth_of(modes.alpha) / 2
        peak = run.classification.peak_frequency
        peak = peak.clip(modes.frequency - reach, modes.frequency + reach)
        is_free = (peak <= settings.ceiling) & (modes.frequency < settings.ceiling)
        modes = replace(modes, frequency=np.where(is_free, peak, modes.frequency))
    return replace(
        run, modes=modes, offset=offset, coefficient_error=errors, pattern_alpha=run.modes.alpha
    )


def _coefficient_alpha(run: Run, settings: Settings) -> np.ndarray:
    """Return the α (K,) of the last stage: a warm start's, or any wider one, or the solver's."""
    wider = run.classification.coefficient_alpha if run.classification else np.nan
    alpha = np.fmin(run.modes.alpha, wider)
    if (kept := settings.own_coefficient_alpha) is not None:
        alpha[: len(kept)] = kept
    # Modes that have been tied since take the wider filter.
    return np.where(same_group(run.modes.group), alpha, np.inf).min(axis=1, initial=np.inf)


def _descend(
    problem: Problem, backend: Backend | Refinement, settings: Settings, run: Run
) -> Iterator[descent.Step]:
    """Yield the steps of the descent, in which each set that shares a filter is one group."""
    group, sets = run.modes.group, separation.shared_filter_sets(run.modes)
    modes = separation.pooled(run.modes, sets)
    if settings.accelerate:
        steps = _accelerated(problem, backend, settings, run, modes)
    else:
        steps = descent.descend(problem, backend.record.operator, modes, settings.tol, None)
    del modes  # as large as the data of a long series
    for step in steps:
        yield replace(step, modes=separation.unpooled(step.modes, sets, group))


def _accelerated(
    problem: Problem, backend: Backend | Refinement, settings: Settings, run: Run, modes: Modes
) -> Iterator[descent.Step]:
    """Yield accelerated steps, and restart whenever more modes are frozen in ``run.held``.

    Some mode always stays free.
    """
    warm_up = settings.warm_up
    interval = spare_modes.review_interval(modes)
    if settings.is_uninformed:
        interval += warm_up.sweeps
    while True:
        is_frozen = np.isin(np.arange(len(modes)), run.held)
        for count, step in enumerate(
            backend.descend(problem, modes, settings.tol, warm_up, is_frozen), 1
        ):
            yield step
            if settings.may_hold and count % interval == 0:
                found = is_frozen | spare_modes.faint_and_slow(modes, step.modes)
                if not step.modes.is_selected.all():
                    found |= backend.find_spare(problem, step.modes) & ~step.modes.is_selected
                if is_frozen.sum() < found.sum() < len(modes):
                    modes, run.held = step.modes, np.flatnonzero(found).tolist()
                    break
            modes = step.modes
        else:
            return


def pod(record: Record, count: int) -> Run:
    """Return ``count`` POD modes by falling energy, each with its centroid as its frequency.

    With G v = λ v, they are φ = Q v / √λ and c = √λ v (the method of snapshots). Modes beyond the
    rank of the data are empty.
    """
    operator, errors = record.operator, None
    if isinstance(operator, Streamed):
        found, errors = refinement.pod(record, operator, count)
        rows, errors = [found.a, found.b, found.c], np.pad(errors, (0, count - len(errors)))
    else:
        vectors = operator.leading(count)
        rows = [vectors, operator(vectors), vectors]
    a, b, c = (np.pad(each, [(0, count - len(each)), (0, 0)]) for each in rows)
    modes = Modes.empty(np.zeros(count), 0, record.sampling)
    modes = replace(modes, a=a, b=b, c=c, c_hat=record.sampling.adjoint(c))
    filled = modes.overlap.diagonal().real > EMPTY
    modes = replace(modes, a=a * filled[:, None]).normalised()
    # Zeros in the gaps would spread each spectrum, and so move its centre.
    c_hat, frequency = bridged_spectra(record.sampling, modes.c)
    modes = replace(modes, c_hat=c_hat, frequency=frequency)
    return Run(modes, converged=errors is None or bool(errors.max() < FIELD_TOL), errors=errors)
