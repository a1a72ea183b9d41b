"""Which modes come back when the start and α change."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.judging.aliases import blind_shifts
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, share_in_span
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.solve import Settings, solve

_ALPHA_FACTOR = 4.0  # half to twice the bandwidth
_SAME_PATTERN = 0.97


def trials(
    record: Record,
    b: np.ndarray,
    frequency: np.ndarray,
    settings: Settings,
    count: int,
    seed: int,
) -> Iterator[np.ndarray]:
    """Yield, per trial, the frequency at which each mode came back, or NaN.

    The modes are given by b = Qᴴ W φ, which is all that comparing two φ needs.
    """
    rng = np.random.default_rng(seed)
    width = min(bandwidth_of(settings.alpha), NYQUIST)
    # A start that is nearer to an alias would end there, which says nothing about the mode.
    reach = np.min(blind_shifts(record.sampling) / 2, initial=width)
    for _ in range(count):
        start = np.abs(frequency + rng.uniform(-1, 1, len(frequency)) * reach).clip(max=NYQUIST)
        nearby = settings.alpha * _ALPHA_FACTOR ** rng.uniform(-1, 1)
        trial = replace(
            settings, alpha=nearby, frequencies=rng.permutation(start), tol=1e-3, max_sweeps=300
        )
        yield _match(b, frequency, solve(record, trial).modes, width)


def _match(b: np.ndarray, frequency: np.ndarray, trial: Modes, width: float) -> np.ndarray:
    # Any mixture of a pair's φ is as good as another, so look in the span of all neighbours.
    near = np.abs(frequency[:, None] - trial.frequency) < width / 3
    cross = trial.a.conj() @ b.T
    returned = share_in_span(cross, trial.overlap, near) > _SAME_PATTERN
    closest = (np.abs(cross.T) * near).argmax(axis=1)
    return np.where(returned, trial.frequency[closest], np.nan)
