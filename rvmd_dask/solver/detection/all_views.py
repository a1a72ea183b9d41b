"""The peaks of a record, as it is and in views that take out what could hide one.

A view is a linear map of the rows that makes no peak out of noise. A peak counts if it is
significant in any of them. The record itself always stays one, since what is a flaw beside a tone
is the signal in a train of pulses.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.detection.aliases import Aliasing, slowest_alias
from rvmd_dask.solver.detection.flaws import Whitening
from rvmd_dask.solver.detection.fourier import Fourier, summed_power
from rvmd_dask.solver.detection.hidden_lines import hidden_lines
from rvmd_dask.solver.detection.peaks import detect
from rvmd_dask.solver.detection.sidebands import Peak
from rvmd_dask.solver.detection.thresholds import (
    ENERGY_FLOOR,
    LEAST_SUPPORT,
    LINE_HALF_WIDTH,
    LINE_TAPER,
    SIGNIFICANCE_LEVEL,
    VIEW_SHARE,
    strongest_first,
)
from rvmd_dask.solver.detection.tones import fit_tone
from rvmd_dask.solver.problem.record import NO_LINES, ExactLines

logger = logging.getLogger(__name__)


def find_peaks(
    fourier: Fourier,
    rows: np.ndarray,
    aliasing: Aliasing,
    power_correction: float = 1,
    exact: ExactLines = NO_LINES,
) -> tuple[list[Peak], np.ndarray]:
    """Find the peaks of ``rows`` (n_rows, T) in all views, each at its slowest alias.

    The other arguments and the results are those of ``detect``.
    """
    found = _Findings(fourier, *detect(fourier, rows, power_correction, exact))
    if whitening := Whitening.of(fourier.sampling, found.rest):
        peaks = _without_flaws(fourier, whitening, rows, power_correction, exact, found.tone_bins)
        found.add_view(peaks, "without the flaws")
    if len(rows) > 1:
        peaks = hidden_lines(fourier, found.rest, found.peaks, power_correction)
        peaks = [each for each in peaks if not found.is_image(each, aliasing.shifts)]
        found.add_view(peaks, "under other patterns")
    found.exchange(
        [p for p in found.peaks if fourier.frequency_at(p.centre) > aliasing.highest], []
    )
    if len(aliasing.shifts) and found.peaks:
        found.move_to_slowest_aliases(rows, aliasing.shifts)
    found.peaks.sort(key=lambda peak: (strongest_first(peak.excess), peak.centre))
    return found.peaks, found.rest


@dataclass
class _Findings:
    """The ``peaks`` so far, and the ``rest`` (n_rows, T) that their steady tones leave."""

    fourier: Fourier
    peaks: list[Peak]
    rest: np.ndarray

    @property
    def tone_bins(self) -> list[float]:
        return [each.centre for each in self.peaks if each.tone]

    def exchange(self, old: list[Peak], new: list[Peak]) -> None:
        for sign, changed in (1, old), (-1, new):
            for line in (each for each in changed if each.tone):
                self.rest += sign * line.tone_rows(self.fourier.sampling)
        self.peaks = [each for each in self.peaks if not any(each is gone for gone in old)] + new

    def add_view(self, peaks: list[Peak], where: str) -> None:
        """Take those ``peaks`` that are new, or clearer than what is known in their place."""
        new = []
        for peak in filter(_counts, (replace(p, p_value=p.p_value / VIEW_SHARE) for p in peaks)):
            if all(_is_clearer(peak, each) for each in self.peaks if _conflicts(peak, each)):
                logger.debug("Took a peak at %s, %s.", peak, where)
                new.append(peak)
        self.exchange([each for each in self.peaks if any(_conflicts(p, each) for p in new)], new)

    def is_image(self, peak: Peak, shifts: np.ndarray) -> bool:
        """Return whether a peak lies at an alias of a tone, whose subtraction left noise there."""
        length = self.fourier.length
        images = self.fourier.stored_bins(np.add.outer(self.tone_bins, length * shifts) % length)
        return bool((abs(images - peak.centre) < LINE_HALF_WIDTH).any())

    def move_to_slowest_aliases(self, rows: np.ndarray, shifts: np.ndarray) -> None:
        """Move each peak to its slowest alias, or drop it if that alias is a peak already."""
        fourier = self.fourier
        spectrum = summed_power(fourier.transform(fourier.series(rows), LINE_TAPER, 2))
        for peak in list(self.peaks):
            if (slow := slowest_alias(fourier, spectrum, peak, shifts)) is peak:
                continue
            is_known = slow and any(each.contains(slow) for each in self.peaks if each is not peak)
            if is_known and peak.tone:  # it has stood out after the other was subtracted
                continue
            logger.debug("The peak at %s is taken for an alias.", peak)
            self.exchange([peak], [])
            if slow and not is_known:
                frequency = slow.centre / fourier.length
                tone = peak.tone and fit_tone(fourier.sampling, self.rest, frequency)
                self.exchange([], [replace(slow, tone=tone)])


def _counts(peak: Peak) -> bool:
    return peak.p_value < SIGNIFICANCE_LEVEL and peak.excess > ENERGY_FLOOR


def _conflicts(peak: Peak, other: Peak) -> bool:
    """Return whether both may describe one thing. A line can stand on the top of a band."""
    return peak.contains(other) or (not peak.tone and other.contains(peak))


def _is_clearer(peak: Peak, other: Peak) -> bool:
    """Return whether a view shows the ``other`` peak itself, and more surely."""
    return other.contains(peak) and peak.p_value < other.p_value


def _without_flaws(
    fourier: Fourier,
    whitening: Whitening,
    rows: np.ndarray,
    power_correction: float,
    exact: ExactLines,
    known: list[float],
) -> list[Peak]:
    """Return the peaks of the innovations, with the sizes that they have in the ``rows``."""
    view = Fourier(whitening.sampling, fourier.is_complex, whitening)
    share = whitening.sampling.weights.sum() / fourier.sampling.weights.sum()
    spectrum = summed_power(fourier.transform(fourier.series(rows), 0))
    peaks = []
    for peak in detect(view, whitening(rows), power_correction, exact, known)[0]:
        # Leaving out a train of pulses would give it harmonics that the data does not have.
        held = spectrum[max(0, round(peak.extent[0])) : round(peak.extent[1]) + 1].sum()
        if held < LEAST_SUPPORT * peak.excess * whitening.sampling.coverage:
            continue
        tone = peak.tone
        if tone:
            tone = tone.times(1 / whitening.response(tone.frequency - round(tone.frequency)).item())
        sizes = peak.excess / share, peak.background / share
        peaks.append(replace(peak, excess=sizes[0], background=sizes[1], tone=tone, view=whitening))
    return peaks
