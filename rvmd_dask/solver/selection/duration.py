"""What an oscillation's envelope says: whether it is steady, and when it lasts."""

import numpy as np

from rvmd_dask.solver.detection.thresholds import (
    BRIEF_SHARE,
    EVENT_DURATION,
    EVENT_ENERGY,
    OFF_LEVEL,
    OFF_SHARE,
    SHORTEST_EVENT,
)
from rvmd_dask.solver.problem import curves
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import cumulative, power
from rvmd_dask.solver.problem.sampling import Sampling


def squared_envelope(sampling: Sampling, c: np.ndarray, frequency: float) -> np.ndarray:
    """Return the squared envelope of an oscillation ``c`` (1 or 2, T) where there is data."""
    grid = curves.bridged(sampling, c, np.full(len(c), frequency))
    squared = power(curves.analytic_rows(grid, frequency)).sum(axis=0)
    return squared[:, sampling.nearest_steps][sampling.weights > 0]


def is_off_for_long(squared: np.ndarray, steady_level: float) -> bool:
    """Return whether a ``squared`` envelope (n,) is far below a ``steady_level`` for long."""
    return bool(np.mean(squared < OFF_LEVEL * steady_level) >= OFF_SHARE)


def is_plainly_steady(sampling: Sampling, c: np.ndarray) -> bool:
    """Return whether ``c`` (1 or 2, T) cannot be off for long, without making its envelope.

    The kurtosis of a tone is 1.5, or 1 if it is complex. Being off raises it by a known factor.
    """
    squares, weights = power(max(c, key=np.linalg.norm)), sampling.weights.ravel()
    kurtosis = weights.sum() * (squares @ (squares / weights.clip(EMPTY))) / squares.sum() ** 2
    least = 1 + OFF_SHARE / (1 - OFF_SHARE) * (1 - OFF_LEVEL) ** 2
    return bool(kurtosis < least * (1 if np.iscomplexobj(c) else 1.5))


def is_brief(energy: np.ndarray) -> bool:
    """Return whether half of the ``energy`` (n,) lies in a small share of the times."""
    return 2 * np.sort(energy)[-max(1, round(BRIEF_SHARE * len(energy))) :].sum() > energy.sum()


def own_time(sampling: Sampling, c: np.ndarray) -> slice | None:
    """Return the snapshots of each run that hold an event ``c`` (n, T), or None if it is no event.

    They are the shortest stretch with nearly all of its energy, and as much again on either side.
    """
    energy, positions = cumulative(power(sampling.by_run(c)).sum(axis=(0, 1))), sampling.positions
    stops = energy.searchsorted(energy[:-1] + EVENT_ENERGY * energy[-1])
    starts = np.flatnonzero(stops < len(energy))
    durations = positions[stops[starts] - 1] - positions[starts] + 1
    start, duration = starts[durations.argmin()], durations.min()
    if duration > EVENT_DURATION * sampling.span:
        return None
    margin = max(duration, (SHORTEST_EVENT - duration) / 2)
    first, last = positions.searchsorted(positions[start] + np.array([-margin, duration + margin]))
    return slice(first, last)
