"""The modes and filters from which the descent starts, for each kind of start."""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.classification.matching import match
from rvmd_dask.solver.detection.thresholds import MAX_MODES, strongest_first
from rvmd_dask.solver.initialisation import greedy, starts
from rvmd_dask.solver.optimisation.backends import Backend
from rvmd_dask.solver.problem.modes import Modes, Roles
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.selection.deflation import InitialMode
from rvmd_dask.solver.selection.detected import detection_of
from rvmd_dask.solver.settings import Settings


def first_modes(backend: Backend, settings: Settings) -> Modes:
    """Return the modes that the settings ask to start from.

    Given frequencies are used as they are. Otherwise the start is any given coefficients, then the
    detected components, then greedy modes, until there are enough.
    """
    record, count = backend.record, settings.n_modes
    problem = settings.problem(record)
    if (frequencies := settings.frequencies) is not None:
        empty = settings.with_start_filters(Modes.empty(frequencies, 0, problem.sampling))
        if settings.is_uninformed:
            return starts.from_frequencies(problem, backend, empty, settings.accelerate)
        return _with_detected_filters(backend, settings, starts.settled(problem, backend, empty))
    modes = Modes.empty(np.zeros(0), 0, problem.sampling, complex if record.is_complex else float)
    if (c := settings.coefficients) is not None:
        empty = settings.with_start_filters(Modes.empty(np.zeros(len(c)), 0, problem.sampling))
        modes = starts.from_coefficients(problem, backend.model, c, empty)
    if count is None or (settings.adapts and len(modes) < count):
        modes = _with_guesses(backend, settings, modes, select_guesses(record, settings, modes))
    if count is None or len(modes) == count:
        return modes
    return greedy.grow(problem, backend, modes, count)


def select_guesses(
    record: Record, settings: Settings, given: Modes | None = None
) -> list[InitialMode]:
    """Return the strongest detected oscillations that the ``given`` modes do not describe.

    The settings limit only their number and their frequency. Detection depends on the data alone,
    whatever filter, ties and boundary are asked for.
    """
    guesses = detected_guesses(record, settings, given)
    remaining = (settings.n_modes or max_auto_modes(record)) - len(given or [])
    chosen = []
    for guess in sorted(guesses, key=lambda guess: strongest_first(guess.energy)):
        # Half a pair is better than a spare mode, if the number is fixed.
        needed = 1 if settings.n_modes else len(guess.c)
        if remaining >= needed:
            chosen.append(replace(guess, c=guess.c[:remaining]))
            remaining -= len(chosen[-1].c)
    return chosen


def detected_guesses(
    record: Record, settings: Settings, given: Modes | None = None
) -> list[InitialMode]:
    """Return all detected oscillations up to the ceiling that the ``given`` modes leave."""
    detection = detection_of(record)
    components = detection.components
    if given:
        known = match(detection, given).component
        components = [each for index, each in enumerate(components) if index not in known]
    guesses = (guess for each in components for guess in each.guesses)
    return [guess for guess in guesses if guess.frequency <= settings.ceiling]


def max_auto_modes(record: Record) -> int:
    """Return the most modes that ``"auto"`` takes."""
    return min(MAX_MODES, int(np.count_nonzero(record.sampling.weights)) // 2)


def _with_guesses(
    backend: Backend, settings: Settings, given: Modes, guesses: list[InitialMode]
) -> Modes:
    """Add a mode for each row of the guesses' c."""
    group = np.repeat(np.arange(len(guesses)), [len(guess.c) for guess in guesses]).astype(int)
    frequency, alpha = np.reshape([(g.frequency, g.alpha) for g in guesses], (-1, 2))[group].T
    bounds = np.reshape([guess.bounds for guess in guesses], (-1, 2))[group]
    origin = np.array([guess.origin for guess in guesses], "int8")[group]
    roles = Roles(bounds, origin, np.array([g.shares_filter for g in guesses], bool)[group])
    if not settings.adapts:
        alpha, roles = np.full(len(group), settings.alpha), Roles.none(len(group))
    problem = settings.problem(backend.record)
    new = Modes.empty(frequency, alpha, problem.sampling, given.c.dtype)
    new = replace(new, group=group if settings.tie_pairs else new.group).with_roles(roles)
    if not guesses:
        return given
    return backend.initialise(problem, given, new, [guess.c for guess in guesses])


def _with_detected_filters(backend: Backend, settings: Settings, modes: Modes) -> Modes:
    """Give each mode the filter of the component that it has found. The others keep theirs."""
    detection, alpha = detection_of(backend.record), modes.alpha.copy()
    for row, index in enumerate(match(detection, modes).component):
        if index >= 0:
            guesses = detection.components[index].guesses
            alpha[row] = min(guesses, key=lambda g: abs(g.frequency - modes.frequency[row])).alpha
    return backend.refitted(settings.problem(backend.record), modes, alpha)
