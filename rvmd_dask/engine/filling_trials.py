"""Reading gappy data again and again, each time with a better filling, until it stops gaining."""

import math
from dataclasses import replace

from rvmd_dask.engine.planning.design import Design
from rvmd_dask.engine.planning.plan import MOST_TRIALS
from rvmd_dask.engine.reading import Reading
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.solver import filling as fillings
from rvmd_dask.solver.filling import Filling
from rvmd_dask.solver.problem.record import Record

_FIRST_RANK, _GROWTH = 4, 3  # weak patterns come late, or they would take the shape of the gaps
_WORTH_A_READ = 0.002  # of the held-out values' fluctuation energy, newly foretold
_SETTLED = 0.02  # of the filled data's energy: long gaps fill later than those held out
_CHANCE = 0.05  # by so much the error of so small a sample may change without a cause


def is_final(reading: Reading) -> bool:
    if reading.filling is None:
        return not any("gaps" in each for each in reading.detection)
    return not reading.is_trial


def following(reading: Reading, record: Record, design: Design) -> Reading:
    """The read that is to follow this finished one."""
    length, seen_share = int((~reading.lost).sum()), reading.seen_share(design.layouts)
    # The usual point then has two values for each number in its fit.
    most = max(1, min(design.filling_rank, math.floor(seen_share * length / 2) - 1))
    means, energy = Filling.by_means(len(reading.lost)), float(reading.snapshot_energy.sum())
    filling, before = reading.filling or means, reading.trials
    now, best = replace(before, energy=energy), reading.best_filling or means
    goes_on, is_worse = before.count < MOST_TRIALS, False
    if before.count > 1:  # the first trial's series have seen the sample
        error = reading.trial_error  # NaN if nothing could be held out
        is_worse = error > min(1, (1 + _CHANCE) * before.error)
        gain = before.error**2 - error**2
        is_growing = _rank(before.count) < most and not gain <= 0
        is_moving = abs(energy - before.energy) > _SETTLED * energy
        is_better = error < (1 - _CHANCE) * before.error and gain > _WORTH_A_READ
        goes_on &= not is_worse and (is_growing or is_moving or is_better)
        if not is_worse:
            best, now = filling, replace(now, error=error)
    if is_worse:
        filling = best
    else:
        evidence = gaps.evidence_in(reading.total, energy)
        rank = min(most, _rank(before.count + goes_on))
        filling = fillings.improved(record, filling, evidence, rank, most, seen_share)
    if not goes_on:
        final = fillings.completed(record, filling, most, seen_share)
        return reading.again(filling=final, trials=now)
    now = replace(now, count=now.count + 1)
    return reading.again(filling=filling, is_trial=True, trials=now, best_filling=best)


def _rank(trial: int) -> int:
    return int(_FIRST_RANK * _GROWTH ** (trial - 1))
