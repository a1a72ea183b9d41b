"""Frequencies that a sampling cannot tell apart."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from rvmd_dask.solver.detection.fourier import Fourier, spectral_window
from rvmd_dask.solver.detection.sidebands import Peak
from rvmd_dask.solver.detection.thresholds import (
    ALIAS_POWER,
    ALIAS_SIMILARITY,
    LINE_HALF_WIDTH,
    REPEAT_LEVEL,
    SIGNIFICANCE_LEVEL,
)
from rvmd_dask.solver.detection.tones import sinusoids
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling

_FEWEST_DISTINCT = 8  # snapshots, from which equal neighbours show how they were written
_MAX_SHIFTS = 4  # peaks of the spectral window that are tried as aliases


def aliases(sampling: Sampling, c: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return for each mode an alias (K,) below the Nyquist frequency, or NaN if it has none.

    ``c`` is (K, T), and ``frequency`` (K,) is in cycles per step. An alias is a frequency whose
    sinusoid, at the times of the snapshots, fits nearly all of the mode's own steady tone.
    """
    found = np.full(len(frequency), np.nan)
    shifts = alias_shifts(sampling)
    for index, centre in enumerate(frequency):
        others = np.abs(centre + np.outer(shifts, [-1, 1])).ravel()
        others = others[(others <= NYQUIST) & (np.abs(others - centre) > 1 / sampling.span)]
        if len(others):
            tone = _fitted_sinusoid(sampling, c[index], centre)
            similarity = [
                np.linalg.norm(_fitted_sinusoid(sampling, tone, other)) for other in others
            ]
            if max(similarity) > ALIAS_SIMILARITY * np.linalg.norm(tone):
                found[index] = others[np.argmax(np.round(similarity, 9))]
    return found


def _fitted_sinusoid(sampling: Sampling, row: np.ndarray, frequency: float) -> np.ndarray:
    """Return the least-squares sinusoid (T,) through ``row`` (T,), fitted to each run apart."""
    tones = np.sqrt(sampling.weights)[..., None] * sinusoids(sampling, frequency, False).T
    return (tones @ (np.linalg.pinv(tones) @ sampling.by_run(row)[..., None])).ravel()


def alias_shifts(sampling: Sampling) -> np.ndarray:
    """Return the frequencies (n,), in cycles per step, by which the sampling copies a tone.

    They are the highest peaks of the spectral window that have half the power of the one at zero.
    That window is taken with and without Hann's taper, which hides a densely sampled end.
    """
    if sampling.is_complete:
        return np.zeros(0)
    length = scipy.fft.next_fast_len(8 * sampling.basis.length)  # so that no peak is missed
    tapers = 1.0, Fourier(sampling, False).taper(1, sampling.positions)
    window = np.maximum(*(spectral_window(sampling, each, length)[:-1] for each in tapers))
    peaks, properties = scipy.signal.find_peaks(window, height=np.sqrt(ALIAS_POWER))
    order = np.argsort(-properties["peak_heights"].round(6), kind="stable")
    return peaks[order[:_MAX_SHIFTS]] / length


def slowest_alias(
    fourier: Fourier, spectrum: np.ndarray, peak: Peak, shifts: np.ndarray
) -> Peak | None:
    """Return the peak, moved to the slowest of its aliases that fits about as well.

    ``spectrum`` is the periodogram at every half bin, and ``shifts`` are from ``alias_shifts``.
    A difference in power, over the background, is a log-likelihood ratio.
    Returns the ``peak`` itself if it has no such alias, and None if that alias has no side band
    below it. The peak is then an image of red noise. Any tone is left as it was.
    """

    def power_at(centre: float) -> float:
        places = 2 * abs(centre + np.arange(peak.width) - (peak.width - 1) / 2)
        return float(np.interp(places, np.arange(len(spectrum)), spectrum).sum())

    signed = peak.centre - fourier.length * fourier.is_negative(peak.centre)
    least = power_at(peak.centre) + np.log(SIGNIFICANCE_LEVEL**2) * peak.background
    offsets = np.array([*peak.extent, peak.low, peak.high]) - peak.centre
    for other in sorted(signed - np.sign(signed) * fourier.length * shifts, key=abs):
        centre = other % fourier.length if fourier.is_complex else abs(other)
        is_apart = abs(other) < abs(signed) and not peak.low <= centre < peak.high
        if is_apart and power_at(centre) > least:
            if abs(other) < (LINE_HALF_WIDTH if peak.tone else abs(offsets).max()):
                return None
            moved = centre + (1 if fourier.is_complex else np.sign(other)) * offsets
            (first, last), (low, high) = np.sort(moved[:2]), np.sort(moved[2:]).round().clip(0)
            peak = replace(peak, centre=centre, start=round(centre - (peak.width - 1) / 2))
            return replace(peak, extent=(first, last), low=int(low), high=int(high))
    return peak


def highest_frequency(sampling: Sampling, rows: np.ndarray) -> float:
    """Return the Nyquist frequency of the distinct snapshots of ``rows`` (n_rows, T).

    If daily values are written every six hours, all that is faster than two days is their image.
    A signal that switches between two states repeats its snapshots too, but is taken as it is.
    """
    seen = sampling.weights[0] > 0
    values = sampling.by_run(rows)[:, 0]
    if not sampling.is_complete:
        values = values[:, seen] / np.sqrt(sampling.weights[0, seen])
    change = power(np.diff(values)).sum(axis=0)
    least = REPEAT_LEVEL * change.sum() / max(1, len(change))
    starts = np.flatnonzero(change > least) + 1
    if len(starts) < _FEWEST_DISTINCT or np.diff(starts).min() < 2:
        return NYQUIST
    returns = power(values[:, starts[2:]] - values[:, starts[:-2]]).sum(axis=0) <= least
    if returns.all():
        return NYQUIST
    return NYQUIST / float(np.diff(sampling.positions[seen][starts]).min())


@dataclass(frozen=True)
class Aliasing:
    """What a record cannot tell apart: its ``alias_shifts``, and its ``highest_frequency``."""

    shifts: np.ndarray
    highest: float

    @classmethod
    def of(cls, sampling: Sampling, rows: np.ndarray) -> Self:
        return cls(alias_shifts(sampling), highest_frequency(sampling, rows))

    @property
    def slowest_range(self) -> float:
        """Return the frequency, in cycles per step, below which nothing has a slower alias."""
        return float(np.min(self.shifts / 2, initial=self.highest))
