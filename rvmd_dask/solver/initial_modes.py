"""Step 3, fit, begins here: the modes and filters from which the recorded descent starts."""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.classification.matching import match
from rvmd_dask.solver.detection.components import detection_of
from rvmd_dask.solver.detection.deflation import InitialMode
from rvmd_dask.solver.detection.thresholds import MOST_MODES
from rvmd_dask.solver.initialisation import greedy, starts
from rvmd_dask.solver.optimisation.spaces import Space
from rvmd_dask.solver.problem.modes import Modes, unbounded
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.settings import Settings


def first_modes(space: Space, settings: Settings) -> Modes:
    record, count = space.record, settings.n_modes
    problem = settings.problem(record.sampling, settings.own_alpha)
    if (frequencies := settings.frequencies) is not None:
        empty = settings.like_the_start(Modes.empty(frequencies, 0, problem.sampling))
        modes = starts.from_frequencies(problem, space, empty, settings.accelerate)
        if settings.is_blind:
            return modes
        return _with_own_filters(space, settings, starts.on_their_peaks(problem, space, modes))
    modes = Modes.empty(np.zeros(0), 0, problem.sampling)
    if (c := settings.coefficients) is not None:
        empty = settings.like_the_start(Modes.empty(np.zeros(len(c)), 0, problem.sampling))
        modes = starts.from_coefficients(problem, space.model, c, empty)
    if count is None or (settings.adapts and len(modes) < count):
        modes = _with_seeds(space, settings, modes, chosen_seeds(record, settings, modes))
    if count is None or len(modes) == count:
        return modes
    return greedy.grow(replace(problem, sampling=record.grid_of(modes)), space, modes, count)


def chosen_seeds(
    record: Record, settings: Settings, given: Modes | None = None
) -> list[InitialMode]:
    """Return the strongest seeds beyond the ``given`` modes, as many as the settings allow.

    What stands out is the data's own affair, whatever filter, ties and ends are asked for.
    """
    detection = detection_of(record)
    components = detection.components
    if given:
        known = match(detection, given).component
        components = [each for index, each in enumerate(components) if index not in known]
    seeds = [seed for each in components for seed in each.seeds]
    room = (settings.n_modes or most_modes(record)) - len(given or [])
    chosen = []
    # Rounded, so that rounding error cannot break a tie.
    for seed in sorted(seeds, key=lambda seed: -round(np.log(seed.energy), 6)):
        # Half a pair is better than a spare mode, if the number is fixed.
        if seed.frequency <= settings.ceiling and room >= (1 if settings.n_modes else len(seed.c)):
            chosen.append(replace(seed, c=seed.c[:room]))
            room -= len(chosen[-1].c)
    return chosen


def most_modes(record: Record) -> int:
    """Return the most modes that ``"auto"`` takes."""
    return min(MOST_MODES, int(np.count_nonzero(record.sampling.weights)) // 2)


def _with_seeds(space: Space, settings: Settings, given: Modes, seeds: list[InitialMode]) -> Modes:
    """Add a mode for each row of the seeds, on a grid that suits any spare modes too."""
    group = np.repeat(np.arange(len(seeds)), [len(seed.c) for seed in seeds]).astype(int)
    frequency, alpha = np.reshape([(s.frequency, s.alpha) for s in seeds], (-1, 2))[group].T
    bounds = np.reshape([seed.bounds for seed in seeds], (-1, 2))[group]
    if not settings.adapts:
        alpha, bounds = np.full(len(group), settings.alpha), unbounded(len(group))
    spare = [settings.alpha] if len(given) + len(group) < (settings.n_modes or 0) else []
    problem = settings.problem(space.record.sampling, np.r_[given.alpha, alpha, spare])
    new = Modes.empty(frequency, alpha, problem.sampling, given.c.dtype)
    new = replace(new, group=group if settings.tie_pairs else new.group, bounds=bounds)
    given = space.refitted(problem, given, given.alpha) if len(given) else new[[]]
    if not seeds:
        return given
    return space.seeded(problem, given, new, [seed.c for seed in seeds])


def _with_own_filters(space: Space, settings: Settings, modes: Modes) -> Modes:
    """Give each mode the filter of the component that it has found. The others keep theirs."""
    detection, alpha = detection_of(space.record), modes.alpha.copy()
    for row, index in enumerate(match(detection, modes).component):
        if index >= 0:
            seeds = detection.components[index].seeds
            alpha[row] = min(seeds, key=lambda s: abs(s.frequency - modes.frequency[row])).alpha
    return space.refitted(settings.problem(space.record.sampling, alpha), modes, alpha)
