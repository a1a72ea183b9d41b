"""Peak detection: the significant local maxima of the data's own spectrum.

Steady lines are found and subtracted first. Wider peaks, called bands, are sought in the rest.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.lines import LineSearch
from rvmd_dask.solver.detection.sidebands import Peak, Periodogram
from rvmd_dask.solver.detection.thresholds import (
    BAND_SHARE,
    COMBINATION_TOLERANCE,
    ENERGY_FLOOR,
    HUMP_SHARE,
    NARROWER_PEAK,
    SIGNIFICANCE_LEVEL,
    SLIDING_TRIALS,
    strongest_first,
)
from rvmd_dask.solver.problem.record import NO_LINES, ExactLines

logger = logging.getLogger(__name__)


def detect(
    fourier: Fourier,
    rows: np.ndarray,
    power_correction: float = 1,
    exact: ExactLines = NO_LINES,
    known: Sequence[float] = (),
) -> tuple[list[Peak], np.ndarray]:
    """Find the peaks of ``rows`` (n_rows, T), which have unit energy.

    A window's power is multiplied by ``power_correction``. Lines are first sought at the ``known``
    bins. Returns the peaks, the strongest first, and the rows less the steady tones among them.
    """
    search = LineSearch(fourier, rows, power_correction, exact)
    search.run(known)
    while True:
        bands = _BandSearch(fourier, search.series, search.lines, power_correction)
        doubtful = [line for line in search.lines if bands.is_spike_of_band(line)]
        if not (spikes := _without_harmonics(doubtful, search.lines)):
            break
        for line in spikes:
            logger.debug("Refused the line at %s after all: it is a spike of a band.", line)
            search.restore(line)
    peaks = search.lines + bands.peaks()
    for peak in search.unsteady:
        if not any(peak.overlaps(other) for other in peaks):
            logger.debug("Took a peak at %s, by the test for lines.", peak)
            peaks.append(peak)
    return sorted(peaks, key=lambda peak: (strongest_first(peak.excess), peak.centre)), search.rest


def _without_harmonics(doubtful: list[Peak], lines: list[Peak]) -> list[Peak]:
    """Return the ``doubtful`` lines but those at the sum of two sure lines' frequencies.

    A tall bin of noise would hardly fall just there. The harmonics of a vowel do, under a formant.
    """
    while doubtful:
        sure = [line.centre for line in lines if not any(line is each for each in doubtful)]
        sums = np.add.outer(sure, sure)
        others = [e for e in doubtful if not (abs(sums - e.centre) < COMBINATION_TOLERANCE).any()]
        if len(others) == len(doubtful):
            break
        doubtful = others
    return doubtful


def _is_nested(narrow: Peak, wide: Peak) -> bool:
    """Return whether the interval of ``narrow`` is short enough to fit on the top of ``wide``."""
    return narrow.high - narrow.low <= NARROWER_PEAK * wide.width


class _BandSearch:
    """The search for bands, in windows of 1, 2, 4, ... bins, up to an eighth of the FFT's length.

    ``series`` (n_rows, n_runs, n_steps) is the data without the ``lines``. The taper suits the
    width: Hann's up to 4 bins, and then ever less. So wide windows see the ends of the record,
    where a ring-down lies.
    """

    def __init__(
        self, fourier: Fourier, series: np.ndarray, lines: list[Peak], power_correction: float
    ):
        self._fourier, self._lines = fourier, lines
        activity, bins = fourier.activity(series), np.arange(fourier.n_bins)
        self._periodograms: dict[int, Periodogram] = {}
        for width in (2**k for k in range((fourier.length // 8).bit_length())):
            # A new taper at the widths 1, 8, 32, 128, ...; those between share its transform.
            if width == 1 or (width > 4 and width.bit_length() % 2 == 0):
                fraction = min(1, 2 / width)
                spectra = fourier.transform(series, fraction).reshape(-1, fourier.n_bins)
                is_kept = fourier.usable_bins(bins, [line.centre for line in lines], fraction)
                independent = fourier.independent_bins(activity, fraction)
                periodogram = Periodogram(spectra, is_kept, independent, power_correction)
            self._periodograms[width] = periodogram
        self._significant = self._candidates(0, fourier.n_bins, is_local=False)

    def is_spike_of_band(self, line: Peak) -> bool:
        """Return whether a line is only a tall bin of a band, which its side bands overreached."""
        return any(
            line.low < band.start + band.width
            and band.start < line.high
            and band.excess > line.excess
            and not _is_nested(line, band)
            for band in self._significant
        )

    def peaks(self) -> list[Peak]:
        """Return the distinct peaks.

        Each one's neighbourhood is searched again, with a Bonferroni factor for that range alone.
        That resolves close resonances, whose valley is too narrow for the search of all bins.
        """
        whole = self._distinct(self._significant)
        found: list[Peak] = []
        for peak in whole:
            others = [each for each in whole + found if each is not peak]
            margin = peak.high - peak.low
            nearby = self._candidates(peak.low - margin, peak.high + margin, is_local=True)
            parts = [
                replace(part, p_value=max(part.p_value, peak.p_value))
                for part in self._distinct(nearby)
                if not any(part.overlaps(other) for other in others)
            ]
            found += parts if len(parts) > 1 else [peak]
        for peak in found:
            logger.debug("Took a peak at %s.", peak)
        return found

    def _candidates(self, low: int, high: int, is_local: bool) -> list[Peak]:
        """Return the significant windows between two bins.

        If the search ``is_local``, only the windows between those bins share the level.
        """
        widths = [width for width in self._periodograms if 4 * width <= high - low]

        def trials(start: np.ndarray, width: int) -> np.ndarray:
            if is_local:
                return np.full(len(start), SLIDING_TRIALS * len(widths) * (high - low) / width)
            return len(widths) * self._fourier.trials(start, width) / BAND_SHARE

        return [peak for width in widths for peak in self._of_width(width, low, high, trials)]

    def _of_width(
        self, width: int, low: int, high: int, trials: Callable[[np.ndarray, int], np.ndarray]
    ) -> list[Peak]:
        """Return the significant windows of one ``width`` between the bins ``low`` and ``high``.

        Where the sampling is incomplete, those that pass are tested again with their leakage.
        """
        periodogram, fourier = self._periodograms[width], self._fourier
        tops, level = periodogram.maxima(width, ENERGY_FLOOR * fourier.sampling.coverage / width)
        is_inside = (tops >= low) & (tops + width <= high)
        tops, level = tops[is_inside], level[is_inside]
        if not len(tops):
            return []
        found = periodogram.test(level, tops, width, trials(tops, width))
        is_significant = found.p_value < SIGNIFICANCE_LEVEL
        if not fourier.sampling.is_complete:
            tops, level = tops[is_significant], level[is_significant]
            leakage = np.array(
                [
                    fourier.leakage(periodogram.power, top, width, window_level)
                    for top, window_level in zip(tops, level, strict=True)
                ]
            )
            found = periodogram.test(level, tops, width, trials(tops, width), leakage)
            is_significant = np.ones(len(tops), bool)
        peaks = []
        for at in np.flatnonzero(is_significant):
            top, background = tops[at], found.background[at]
            interval = found.low[at], found.high[at]
            near = np.arange(max(0, top - 1), min(fourier.n_bins, top + width + 1))
            centre = float(np.average(near, weights=periodogram.power[near] ** 2))
            extent = periodogram.extent(top, width, *interval, background)
            excess = (level[at] - background) * width / fourier.sampling.coverage
            peak = Peak(
                centre, top, width, extent, *interval, found.p_value[at], excess, background
            )
            if peak.p_value < SIGNIFICANCE_LEVEL and excess > ENERGY_FLOOR:
                peaks.append(peak)
            else:
                logger.debug("Refused a peak at %s: it is an alias, or too faint.", peak)
        return peaks

    def _distinct(self, candidates: list[Peak]) -> list[Peak]:
        """Reduce the windows that describe one peak to the one with the shortest interval.

        A window whose interval contains another peak is kept only if it is a hump under that.
        """
        found: list[Peak] = []
        for peak in sorted(
            candidates, key=lambda each: (each.high - each.low, strongest_first(each.excess))
        ):
            inner = [each for each in found if peak.contains(each)]
            inner += [
                each
                for each in self._lines
                if peak.contains(each) and not self._has_valley(peak, each)
            ]
            if not inner or self._is_hump_under(peak, inner):
                found.append(peak)
            else:
                logger.debug("Refused a peak at %s: it is the one at %s.", peak, inner[0])
        return found

    def _is_hump_under(self, peak: Peak, inner: list[Peak]) -> bool:
        """Return whether the ``inner`` peaks are far narrower, and most excess lies beside them."""
        bins = np.arange(peak.start, peak.start + peak.width)
        for each in inner:
            bins = bins if each.tone else bins[(bins < each.low) | (bins >= each.high)]
        beside = (self._periodograms[peak.width].power[bins] - peak.background).sum()
        whole = peak.excess + sum(each.excess for each in inner if each.tone)
        is_most = beside > HUMP_SHARE * whole * self._fourier.sampling.coverage
        return is_most and all(_is_nested(each, peak) for each in inner)

    def _has_valley(self, peak: Peak, line: Peak) -> bool:
        """Return whether a valley separates the two. If not, the peak is the line's modulation."""
        periodogram, gap = self._periodograms[peak.width], max(1, peak.width // 2)
        first, last, top = np.array([[peak.start], [peak.start + peak.width], [line.start]])
        valley = (top, first - gap) if line.centre < peak.centre else (last + gap, top)
        p_value = periodogram.p_value(periodogram.level(first, last), peak.width, *valley)
        return bool(p_value[0] < SIGNIFICANCE_LEVEL**2)
