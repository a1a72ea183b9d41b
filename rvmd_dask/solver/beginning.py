"""The modes, and their filters, from which the recorded descent begins."""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.descending.spaces import OneSeries, Space, space_of
from rvmd_dask.solver.finding import greedy, significance, starts
from rvmd_dask.solver.finding.fitting import Fitting
from rvmd_dask.solver.finding.survey import Survey
from rvmd_dask.solver.problem.filters import alpha_of, default_bandwidth
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.settings import Settings


def first_modes(space: Space, settings: Settings) -> Modes:
    record, count = space.record, settings.n_modes
    problem = settings.problem(record.sampling, settings.own_alpha)
    alpha = settings.alpha if settings.own_alpha is None else settings.own_alpha
    if (frequencies := settings.frequencies) is not None:
        modes = starts.from_frequencies(problem, space, frequencies, alpha, settings.accelerate)
        if settings.is_blind:
            return modes
        modes = starts.on_their_peaks(problem, space, modes)
        modes = significance.with_own_filters(Fitting(problem, space), modes)
        return _on_their_grid(space, settings, modes)
    modes = Modes.empty(np.zeros(0), 0, problem.sampling)
    if settings.coefficients is not None:
        modes = starts.from_coefficients(problem, record.operator, settings.coefficients, alpha)
    if count is None or (settings.adapts and len(modes) < count):
        found = _standing_out(space, settings, modes)
        modes = found if count is None else starts.strongest(found, count, len(modes))
        modes = _on_their_grid(space, settings, modes)
    if count is None or len(modes) == count:
        return modes
    return greedy.grow(replace(problem, sampling=record.grid_of(modes)), space, modes, count)


def standing_out(record: Record, settings: Settings | None = None) -> Modes:
    """A first estimate of the modes that ``"auto"`` finds."""
    nothing = Modes.empty(np.zeros(0), 0, record.sampling)
    return _standing_out(space_of(record), settings or Settings(None, 0), nothing)


def _standing_out(space: Space, settings: Settings, given: Modes) -> Modes:
    """That is the data's own affair, whatever filter, ties and ends are asked for."""
    sampling = space.record.sampling
    alpha = alpha_of(default_bandwidth(sampling.span, len(sampling.places)))
    # On a long series the ends matter too little to be worth twenty transforms for each fit.
    sampling = sampling if isinstance(space, OneSeries) else sampling.freed(alpha)
    problem = Problem(sampling, alpha, settings.ceiling, tie_pairs=True, is_pinned=True)
    fitting = Fitting(problem, space)
    given = space.refitted(problem, given, given.alpha) if len(given) else fitting.nothing
    return Survey(fitting, settings.n_modes).standing_out(given)


def _on_their_grid(space: Space, settings: Settings, modes: Modes) -> Modes:
    """As the settings want them, on a grid that suits any spare modes too."""
    alpha = modes.alpha if settings.adapts else np.full(len(modes), settings.alpha)
    spare = [settings.alpha] if len(modes) < (settings.n_modes or 0) else []
    problem = settings.problem(space.record.sampling, np.r_[alpha, spare])
    if not len(modes):
        return Modes.empty(np.zeros(0), 0, problem.sampling)
    modes = modes if settings.tie_pairs else replace(modes, group=np.arange(len(modes)))
    return space.refitted(problem, modes, alpha)
