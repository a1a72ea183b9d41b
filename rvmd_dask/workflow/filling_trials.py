"""Choosing by cross-validation how often to read the data to fill its gaps.

The series that fill gaps are estimated from the filled data, so the two are iterated. Each trial is
one read, which holds some real values out and measures how well they are predicted. When that stops
improving, a last read uses all values.
"""

import math
from dataclasses import replace

from rvmd_dask.engine.planning.design import Design
from rvmd_dask.engine.reading import Reading
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.solver import filling as fillings
from rvmd_dask.solver.filling import Filling
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.workflow.plan import MAX_TRIALS

# The trials use 4, 12, 36, ... series. Weak patterns that came early would take the shape of the
# gaps. These numbers and the tolerances are arbitrary.
_FIRST_RANK, _GROWTH = 4, 3
_MIN_GAIN = 0.002  # the least gain worth a read, over the held-out values' variance
_ENERGY_TOLERANCE = 0.02  # relative; long gaps converge later than the held-out values
_ERROR_TOLERANCE = 0.05  # relative; the error of so small a sample varies by chance


def is_final(reading: Reading) -> bool:
    """Return whether the finished ``reading`` needs no further read to fill its gaps."""
    if reading.filling is None:
        return not any("gaps" in each for each in reading.counts)
    return not reading.is_trial


def next_reading(reading: Reading, record: Record, design: Design) -> Reading:
    """Return the state with which the next read starts: another trial, or the last read.

    There is another trial, up to ``MAX_TRIALS``, if any of these holds:

    1. The number of series is still growing, and the error has fallen or is unknown.
    2. The energy of the filled data has not settled.
    3. The error on the held-out values has fallen by enough to be worth a read.

    If the error has risen, the last read goes back to the best filling.
    """
    length = int((~reading.lost).sum())
    observed = reading.observed_fraction(design.fields)
    # An average point then has two values for each coefficient of its fit.
    max_rank = max(1, min(design.filling_rank, math.floor(observed * length / 2) - 1))
    energy = float(reading.snapshot_energy.sum())
    means = Filling.by_means(len(reading.lost))
    filling, best = reading.filling or means, reading.best_filling or means
    previous = reading.trials
    trials = replace(previous, energy=energy)
    try_again = previous.count < MAX_TRIALS
    is_worse = False
    # The first trial's error is biased: its series were computed with the held-out values.
    if previous.count > 1:
        error = reading.trial_error  # NaN if nothing could be held out
        is_worse = error > min(1, (1 + _ERROR_TOLERANCE) * previous.error)
        gain = previous.error**2 - error**2
        is_growing = _rank_in_trial(previous.count) < max_rank and not gain <= 0
        is_moving = abs(energy - previous.energy) > _ENERGY_TOLERANCE * energy
        is_better = error < (1 - _ERROR_TOLERANCE) * previous.error and gain > _MIN_GAIN
        try_again = try_again and not is_worse and (is_growing or is_moving or is_better)
        if not is_worse:
            best = filling
            trials = replace(trials, error=error)
    if try_again:
        trials = replace(trials, count=trials.count + 1)
    if is_worse:
        filling = best
    else:
        evidence = gaps.evidence_in(reading.total, energy)
        rank = min(max_rank, _rank_in_trial(trials.count))
        filling = fillings.next_filling(record, filling, evidence, rank, max_rank, observed)
    if try_again:
        return reading.restarted(filling=filling, is_trial=True, trials=trials, best_filling=best)
    final = fillings.with_weak_modes(record, filling, max_rank, observed)
    return reading.restarted(filling=final, trials=trials)


def _rank_in_trial(trial: int) -> int:
    return int(_FIRST_RANK * _GROWTH ** (trial - 1))
