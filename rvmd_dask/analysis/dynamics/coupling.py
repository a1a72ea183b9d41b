"""Harmonics and triads: oscillations whose frequencies add up, and whether their phases do too."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.choosing import Peaks
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.resampling import even_runs
from rvmd_dask.results.result import Result
from rvmd_dask.solver.detection.thresholds import SIGNIFICANCE_LEVEL
from rvmd_dask.solver.problem.filters import decay_time
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power

_HIGHEST_MULTIPLE = 12  # beyond it, most frequencies are near some multiple
# A phase wanders if it strays from a steady tone's by so many radians, and so many of its errors.
_LEAST_WANDER, _STANDARD_ERRORS = 0.02, 2
_DECAY_TIMES = 3  # of the slowest filter, over which a change of phase is taken
_FEWEST_CHANGES = 8  # that a run must have room for
LEAST_LOCKING = 1 / 3  # phases that wander alike may still slip past each other
LOCKED, NOT_SHOWN, TOO_STEADY = "locked", "not shown", "too steady to tell"


class Relation(NamedTuple):
    """The oscillation ``total`` is at ``multiple`` times ``first``, plus any ``second``.

    These are positions among the oscillations.
    """

    total: int
    first: int
    multiple: int
    second: int | None = None

    @property
    def terms(self) -> list[int]:
        return [self.first] * self.multiple + ([] if self.second is None else [self.second])

    @property
    def name(self) -> str:
        if self.second is None:
            return f"{self.multiple} × oscillation {self.first + 1}"
        return f"oscillation {self.first + 1} + oscillation {self.second + 1}"


def coupling(result: Result) -> xr.Dataset:
    """Return the relations among the oscillations' frequencies, with the tests of their phases."""
    relations = sorted(_relations(result), key=lambda each: each[:3])
    phases = _Phases(result)
    locking, p_value = np.reshape([phases.test(each) for each in relations], (-1, 2)).T
    is_locked = (p_value < SIGNIFICANCE_LEVEL) & (locking > LEAST_LOCKING)
    verdict = np.where(np.isnan(p_value), TOO_STEADY, np.where(is_locked, LOCKED, NOT_SHOWN))
    labels = [(r.total, r.first, -1 if r.second is None else r.second) for r in relations]
    total, first, second = np.reshape(np.array(labels, int), (-1, 3)).T + 1
    columns = {
        "oscillation": (total, "the oscillation at the sum"),
        "first": (first, "the first term"),
        "second": (second, "the second term; 0 for a harmonic"),
        "multiple": (np.array([each.multiple for each in relations], int), "factor on the first"),
        "name": (np.array([each.name for each in relations], object), "the sum in words"),
        "locking": (locking, "phase-locking value"),
        "p_value": (p_value, "chance that independent phases wander so alike"),
        "verdict": (verdict.astype(object), "what the phases show"),
    }
    table = {name: ("relation", each, {"long_name": n}) for name, (each, n) in columns.items()}
    return xr.Dataset(table, {"relation": np.arange(1, len(relations) + 1)})


def _relations(result: Result) -> Iterator[Relation]:
    """Yield the harmonics, and the triads that do not follow from those.

    A harmonic of a harmonic is given as a multiple of the fundamental.
    """
    peaks = Peaks.of(result)
    sense = np.array([np.sign(oscillations.direction(result, r)) or 1 for r in groups(result)])
    signed, order = peaks.frequency * sense, np.argsort(peaks.frequency, kind="stable")
    order = order[peaks.is_peak[order]].tolist()
    families: list[set[int]] = []
    for first in order:
        if any(first in each for each in families):
            continue
        multiples = (
            peaks.multiples(peaks.frequency[first]) * (sense == sense[first]) * peaks.is_peak
        )
        found = np.flatnonzero((multiples > 1) & (multiples <= _HIGHEST_MULTIPLE)).tolist()
        families.append({first, *found})
        yield from (Relation(total, first, int(multiples[total])) for total in found)
    for first, second in itertools.combinations(order, 2):
        frequency = signed[first] + signed[second]
        is_there = peaks.at(abs(frequency), peaks.reach[first] + peaks.reach[second])
        for total in np.flatnonzero(is_there & peaks.is_peak & (signed * frequency > 0)).tolist():
            three = {first, second, total}
            if len(three) == 3 and not any(three <= each for each in families):
                yield Relation(total, first, 1, second)


class _Phases:
    """The analytic signals of a result's oscillations, and the tests on them."""

    def __init__(self, result: Result) -> None:
        self._result, members = result, groups(result)
        self._signals = oscillations.normalised_signals(result)
        noise, energy = (
            np.array([power(series[rows]).sum(axis=0) for rows in members])
            for series in (result.coefficient_error, result.coefficient)
        )
        # The variance of each phase, at the oscillation's mean amplitude.
        self._noise = noise.mean(axis=1) / (2 * energy.mean(axis=1) + EMPTY**2)
        rows = [each[0] for each in members]
        self._memory = decay_time(result.alpha_at(result.step))[rows]
        self._period = 1 / (result.frequency * result.step).clip(EMPTY)[rows]

    def test(self, relation: Relation) -> tuple[float, float]:
        """Return the phase-locking value, and the p-value or NaN if the phases are steady.

        Each time counts by the least of the amplitudes, since a silent oscillation has no phase.
        The p-value is that of the correlation between the changes of the two phases.
        """
        involved = [*relation.terms, relation.total]
        weights = abs(self._signals[involved]).min(axis=0) ** 2
        weights = weights * self._result.sampling.weights.ravel()
        angles = np.angle(self._signals[involved])
        phasors = np.exp(1j * np.array([angles[:-1].sum(axis=0), angles[-1]]))
        locking = abs(phasors[0] * phasors[1].conj() @ weights) / (weights.sum() or 1)
        lag = max(_DECAY_TIMES * self._memory[involved].max(), self._period[involved].max())
        lag = min(lag, self._result.time.span / _FEWEST_CHANGES)
        changes, shares = self._changes(phasors, weights, max(1, round(lag)))
        counts = np.bincount(relation.terms, minlength=len(self._noise))
        # A change holds the errors of two times.
        noise = 2 * np.array([counts**2 @ self._noise, self._noise[relation.total]])
        wander = changes**2 @ shares / (shares.sum() or 1)
        if (wander < np.maximum(_STANDARD_ERRORS**2 * noise, _LEAST_WANDER**2)).all():
            return float(locking), np.nan
        return float(locking), _p_value(changes * np.sqrt(shares))

    def _changes(
        self, phasors: np.ndarray, weights: np.ndarray, lag: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sines (2, n) of the phases' changes over ``lag`` steps, less their means.

        Also return their weights (n,). Each snapshot is paired with the first that is so late.
        """
        earlier, later, lags = [], [], []
        for run in even_runs(self._result):
            after = run.positions.searchsorted(run.positions + lag)
            has_one = np.flatnonzero(after < len(after))
            earlier.append(run.snapshots[has_one])
            later.append(run.snapshots[after[has_one]])
            lags.append(run.positions[after[has_one]] - run.positions[has_one])
        first, last, steps = map(np.concatenate, (earlier, later, lags))
        shares = np.minimum(weights[first], weights[last]) * (steps < 2 * lag)
        turns = phasors[:, last] * phasors[:, first].conj()
        return np.sin(np.angle(turns * (turns @ shares).conj()[:, None])), shares


def _p_value(series: np.ndarray) -> float:
    """Return the one-sided p-value of the correlation of two ``series`` (2, n).

    Their autocorrelations give the number of independent values, and so do the times that carry
    most of their energy.

    References
    ----------
    M. S. Bartlett, "Some aspects of the time-correlation problem in regard to tests of
    significance", Journal of the Royal Statistical Society 98, 536–543 (1935).
    """
    unit = series / (np.linalg.norm(series, axis=1, keepdims=True) + EMPTY**2)
    spectra = power(scipy.fft.fft(unit, 2 * series.shape[1]))
    variance = np.mean(spectra[0] * spectra[1]) / series.shape[1]
    energy = (unit**2).sum(axis=0) / 2
    variance *= max(1, series.shape[1] * (energy @ energy) / 2)
    freedom, correlation = 1 / (variance + EMPTY) - 2, float(unit[0] @ unit[1])
    if freedom <= 0:
        return 1.0
    ratio = correlation * np.sqrt(freedom / max(1 - correlation**2, EMPTY))
    return float(scipy.special.stdtr(freedom, -ratio))
