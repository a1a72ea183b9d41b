"""Which modes come back when the start and α change."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.detection.aliases import alias_shifts
from rvmd_dask.solver.optimisation.sketch_model import modelled
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, share_in_span
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.settings import Settings
from rvmd_dask.solver.solve import solve

_ALPHA_FACTOR = 4.0  # half to twice the bandwidth
_TOL = 1e-3  # the change of each mode at which a trial ends
_SAME_PATTERN = 0.97  # the share of φ that must come back, which a mode of noise seldom reaches


def trials(
    record: Record,
    b: np.ndarray,
    c: np.ndarray,
    frequency: np.ndarray,
    settings: Settings,
    count: int,
    seed: int,
) -> Iterator[np.ndarray]:
    """Yield, for each of ``count`` perturbed solves, where each mode came back (K,), or NaN.

    A trial moves each starting ``frequency`` (K,) by up to a bandwidth, scales α, and shuffles the
    modes. The modes are given by ``b`` = Qᴴ W φ (K, T), which is all that comparing two φ needs.
    A streamed G is multiplied once, with ``b`` and ``c`` (K, T), and all trials share that model.
    """
    record = modelled(record, np.concatenate([b, c]))
    rng = np.random.default_rng(seed)
    alpha = settings.start_alpha(len(frequency))
    width = bandwidth_of(alpha).clip(max=NYQUIST)
    # A start that is nearer to an alias would end there, which says nothing about the mode.
    reach = width.clip(max=np.min(alias_shifts(record.sampling) / 2, initial=NYQUIST))
    for _ in range(count):
        start = np.abs(frequency + rng.uniform(-1, 1, len(frequency)) * reach).clip(max=NYQUIST)
        nearby, order = alpha * _ALPHA_FACTOR ** rng.uniform(-1, 1), rng.permutation(len(start))
        trial = replace(
            settings,
            alpha=float(np.median(nearby)),
            own_alpha=None if settings.own_alpha is None else nearby[order],
            frequencies=start[order],
            tol=_TOL * len(start),
            is_trial=True,
            max_sweeps=300,
        )
        yield _match(b, frequency, solve(record, trial, with_classification=False).modes, width)


def _match(b: np.ndarray, frequency: np.ndarray, trial: Modes, width: np.ndarray) -> np.ndarray:
    """Return the frequency (K,) of the ``trial`` mode that matches each mode, or NaN."""
    # Any mixture of a pair's φ is as good as another, so look in the span of all neighbours.
    near = np.abs(frequency[:, None] - trial.frequency) < width[:, None] / 3
    cross = trial.a.conj() @ b.T
    returned = share_in_span(cross, trial.overlap, near) > _SAME_PATTERN
    closest = (np.abs(cross.T) * near).argmax(axis=1)
    return np.where(returned, trial.frequency[closest], np.nan)
