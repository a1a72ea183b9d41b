"""Reading gappy data again and again, each time with a better filling, until it stops gaining."""

import math
from dataclasses import replace

from rvmd_dask.engine.planning.design import Design
from rvmd_dask.engine.planning.plan import MAX_TRIALS
from rvmd_dask.engine.reading import Reading
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.solver import filling as fillings
from rvmd_dask.solver.filling import Filling
from rvmd_dask.solver.problem.record import Record

_FIRST_RANK, _GROWTH = 4, 3  # weak patterns come late, or they would take the shape of the gaps
_MIN_GAIN = 0.002  # of the held-out values' fluctuation energy, newly foretold
_ENERGY_TOLERANCE = 0.02  # of the filled data's energy: long gaps fill later than those held out
_ERROR_TOLERANCE = 0.05  # by so much the error of so small a sample may change without a cause


def is_final(reading: Reading) -> bool:
    if reading.filling is None:
        return not any("gaps" in each for each in reading.detection)
    return not reading.is_trial


def following(reading: Reading, record: Record, design: Design) -> Reading:
    """The read that is to follow this finished one."""
    length, observed_fraction = (
        int((~reading.lost).sum()),
        reading.observed_fraction(design.layouts),
    )
    # The usual point then has two values for each number in its fit.
    max_rank = max(1, min(design.filling_rank, math.floor(observed_fraction * length / 2) - 1))
    means, energy = Filling.by_means(len(reading.lost)), float(reading.snapshot_energy.sum())
    filling, previous = reading.filling or means, reading.trials
    trials, best = replace(previous, energy=energy), reading.best_filling or means
    try_again, is_worse = previous.count < MAX_TRIALS, False
    if previous.count > 1:  # the first trial's series have seen the sample
        error = reading.trial_error  # NaN if nothing could be held out
        is_worse = error > min(1, (1 + _ERROR_TOLERANCE) * previous.error)
        gain = previous.error**2 - error**2
        is_growing = _rank_in_trial(previous.count) < max_rank and not gain <= 0
        is_moving = abs(energy - previous.energy) > _ENERGY_TOLERANCE * energy
        is_better = error < (1 - _ERROR_TOLERANCE) * previous.error and gain > _MIN_GAIN
        try_again &= not is_worse and (is_growing or is_moving or is_better)
        if not is_worse:
            best, trials = filling, replace(trials, error=error)
    if is_worse:
        filling = best
    else:
        evidence = gaps.evidence_in(reading.total, energy)
        rank = min(max_rank, _rank_in_trial(previous.count + try_again))
        filling = fillings.improved(record, filling, evidence, rank, max_rank, observed_fraction)
    if not try_again:
        final = fillings.completed(record, filling, max_rank, observed_fraction)
        return reading.again(filling=final, trials=trials)
    trials = replace(trials, count=trials.count + 1)
    return reading.again(filling=filling, is_trial=True, trials=trials, best_filling=best)


def _rank_in_trial(trial: int) -> int:
    return int(_FIRST_RANK * _GROWTH ** (trial - 1))
