"""The test for steady lines, each of which is subtracted before the next is sought.

A least-squares tone costs two numbers and leaves no hole in the noise, so the bins right beside it
can serve as side bands. That is Thomson's harmonic F test with one mild taper. It finds lines in
short records, resolves close ones, and removes what gaps leak from them.

References
----------
D. J. Thomson, "Spectrum estimation and harmonic analysis", Proceedings of the IEEE 70, 1055–1096
(1982).
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from rvmd_dask.solver.detection.fourier import Fourier, summed_power
from rvmd_dask.solver.detection.sidebands import REACH, Peak, Periodogram
from rvmd_dask.solver.detection.thresholds import (
    ENERGY_FLOOR,
    LEAST_LINE_EXCESS,
    LINE_HALF_WIDTH,
    LINE_SHARE,
    LINE_TAPER,
    LINE_TAPER_LAG,
    MIN_BANDWIDTH,
    SIGNIFICANCE_LEVEL,
    STEADY_SHARE,
)
from rvmd_dask.solver.detection.tones import Tone, fit_tone
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.record import ExactLines

logger = logging.getLogger(__name__)


class LineSearch:
    """The search for lines in ``rows`` (n_rows, T), which have unit energy.

    After ``run``, ``lines`` are the steady tones, and ``rest`` (n_rows, T) is the rows without
    them. ``series`` (n_rows, n_runs, n_steps) is that rest on the grid, detrended. Peaks that pass
    the test but are not steady are in ``unsteady``.
    """

    def __init__(
        self, fourier: Fourier, rows: np.ndarray, power_correction: float, exact: ExactLines
    ) -> None:
        self._exact = exact
        self._fourier, self._sampling = fourier, fourier.sampling
        self._power_correction = power_correction
        self._taper = fourier.taper(LINE_TAPER, self._sampling.positions)
        self.rest = rows.copy()
        self.lines: list[Peak] = []
        self.unsteady: list[Peak] = []

    def run(self, known: Sequence[float]) -> None:
        """Test the periodogram's maxima in passes, until a pass finds no new line.

        The bins of lines that are ``known`` from the whole record are tested first. In a view with
        fewer snapshots, an alias of theirs may be the taller.
        """
        fourier, count = self._fourier, -1
        first = [(place, 0.0) for place in known]  # these need not have kept any height
        while count < len(self.lines):
            self.series = series = fourier.series(self.rest)
            self._independent = fourier.independent_bins(fourier.activity(series), LINE_TAPER)
            fine = fourier.transform(series, LINE_TAPER, 2)
            self._spectra = fine[..., ::2].copy()
            fine = summed_power(fine)
            count = len(self.lines)
            self.unsteady = []
            for place, height in [*first, *zip(*self._candidates(fine), strict=True)]:
                if self._is_still_candidate(place, height):
                    self._test_candidate(place)
            if len(self.lines) > max(count, 1):
                self._refit()

    def restore(self, line: Peak) -> None:
        """Put a line's tone back into the rest."""
        self.lines = [each for each in self.lines if each is not line]
        self.rest += line.tone_rows(self._sampling)
        self.series = self._fourier.series(self.rest)

    def _at(self, spectra: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Index the last axis of ``spectra`` by ``bins``, which may exceed the Nyquist bin."""
        stored = self._fourier.stored_bins(bins)
        values = spectra[..., stored]
        return np.conjugate(values, out=values, where=stored != bins)

    def _periodogram(self, spectra: np.ndarray, bins: np.ndarray, *more: float) -> Periodogram:
        """Return the periodogram of ``spectra`` (n_rows, n_runs, n), which hold those ``bins``.

        The bins around the lines so far, and around ``more`` centres, do not count.
        """
        centres = [*(line.centre for line in self.lines), *more]
        # The trend takes a third of the first bin's noise, which hardly helps a tone to pass.
        is_kept = self._fourier.usable_bins(bins, centres, LINE_TAPER, trend=0)
        return Periodogram(
            spectra.reshape(-1, len(bins)),
            is_kept,
            self._independent,
            self._power_correction,
            LINE_TAPER_LAG,
        )

    def _candidates(self, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places, in bins, and the heights of the maxima that are worth a fit.

        ``fine`` is the periodogram at every half bin. The tallest comes first, since the others
        may be its aliases.
        """
        fourier = self._fourier
        fine = np.r_[fine, fine[0 if fourier.is_complex else -2]]
        is_top = fine >= scipy.ndimage.maximum_filter1d(fine, 4 * LINE_HALF_WIDTH + 1)
        tops = np.flatnonzero((is_top & (fine > ENERGY_FLOOR * fourier.sampling.coverage / 2))[:-1])
        tops = tops[tops >= 2 * MIN_BANDWIDTH]
        left, middle, right = fine[tops + np.arange(-1, 2)[:, None]]
        shift = (right - left) / (2 * (2 * middle - left - right) + EMPTY)  # of a parabola's vertex
        positions, heights = (tops + shift) / 2, middle + (right - left) * shift / 4
        order = np.argsort(-np.log(heights).round(6), kind="stable")
        positions, heights = positions[order], heights[order]
        bins = np.arange(min(fourier.n_bins + REACH, fourier.length))
        periodogram = self._periodogram(self._at(self._spectra, bins), bins)
        starts = positions.round().astype(int)
        windows = heights, starts, 1, fourier.trials(starts) / LINE_SHARE
        discount = self._exact.discount(positions / fourier.length, fourier.length)
        is_promising = periodogram.test(*windows, discount=discount).p_value < 1
        is_promising[:1] = True  # its own side lobes may be all that there is beside it
        return positions[is_promising], heights[is_promising]

    def _is_still_candidate(self, place: float, height: float) -> bool:
        """Return whether a maximum has survived the subtractions, and is no part of a line."""
        bins = np.arange(int(place), min(int(place) + 2, self._fourier.length))
        is_there = power(self._at(self._spectra, bins)).sum() > height / 2
        return is_there and all(abs(place - line.centre) >= LINE_HALF_WIDTH for line in self.lines)

    def _test_candidate(self, start: float) -> None:
        """Fit a tone near that bin, test it, and subtract it if it is significant and steady.

        The tone's power at its exact frequency is tested against the periodogram without it.
        """
        fourier, sampling = self._fourier, self._sampling
        tone = fit_tone(sampling, self.rest, start / fourier.length, self._taper)
        spectra = self._transformed(tone)
        centre = tone.frequency * fourier.length
        top = round(centre)
        weights = (sampling.weights * self._taper).sum(axis=1)
        sides = 1 if fourier.is_complex else 2  # a real tone has half of its energy at −f
        explained = tone.energy * fourier.colour(centre)
        height = explained @ weights * fourier.gain(LINE_TAPER) / sides

        bins = np.arange(max(0, top - REACH), min(fourier.length, top + REACH))
        residual = self._at(self._spectra, bins) - _tone_spectra(tone, self._at(spectra, bins))
        periodogram = self._periodogram(residual, bins, centre)
        window = np.array([top - bins[0]])
        leakage = 0.0
        if not sampling.is_complete:
            leakage = fourier.leakage(summed_power(self._spectra), top, 1, height)
        discount = self._exact.discount(np.array([tone.frequency]), fourier.length)
        trials = fourier.trials(np.array([top])) / LINE_SHARE
        test = periodogram.test(np.array([height]), window, 1, trials, leakage, True, discount)

        energy = explained.sum() * sampling.weights.sum() / weights.sum()  # without the taper
        excess = float(energy * (1 - test.background[0] / height))
        interval = bins[0] + test.low[0], bins[0] + test.high[0]
        extent = centre - LINE_HALF_WIDTH, centre + LINE_HALF_WIDTH
        peak = Peak(centre, top, 1, extent, *interval, test.p_value[0], excess, test.background[0])
        allowed_beside = excess * fourier.sampling.coverage * (1 / STEADY_SHARE - 1)
        is_faint = excess < ENERGY_FLOOR or height < (1 + LEAST_LINE_EXCESS) * peak.background
        if peak.p_value >= SIGNIFICANCE_LEVEL or is_faint:
            logger.debug("Refused a line at %s: it is not significant, or too faint.", peak)
        elif self._excess_beside(periodogram, window) > allowed_beside:
            logger.debug("Refused a line at %s: it is not steady.", peak)
            self.unsteady.append(peak)
        else:
            logger.debug("Took a line at %s.", peak)
            line = replace(peak, tone=tone, contrast=height / peak.background)
            self.lines.append(replace(line, coherence=test.coherence[0]))
            self.rest -= tone.rows(sampling)
            self._spectra -= _tone_spectra(tone, spectra)

    def _transformed(self, tone: Tone) -> np.ndarray:
        """Return the spectra (n_waves, n_runs, n_bins) of a tone's sinusoids at unit amplitude."""
        sampling, (runs, _, count) = self._sampling, tone.amplitudes.shape
        unit = np.tile(np.eye(count, dtype=tone.amplitudes.dtype), (runs, 1, 1))
        rows = replace(tone, amplitudes=unit).rows(sampling)
        return self._fourier.transform(self._fourier.series(rows), LINE_TAPER)

    def _excess_beside(self, periodogram: Periodogram, top: np.ndarray) -> float:
        """Return the energy by which the bins next to a tone exceed those further out."""
        count = round(LINE_HALF_WIDTH / self._fourier.sampling.coverage)  # gaps widen every peak
        starts, stops = np.array([[-count, 1], [0, count + 1]])
        near = periodogram.level(top + starts, top + stops)
        further = LINE_HALF_WIDTH * count
        far = periodogram.level(top + starts + [-further, count], top + stops + [-count, further])
        return float(np.sum((near - far)[far > 0]) * count)

    def _refit(self) -> None:
        """Fit each tone again, now that the others no longer leak into it."""
        for index, line in enumerate(self.lines):
            self.rest += line.tone_rows(self._sampling)
            tone = fit_tone(
                self._sampling, self.rest, line.centre / self._fourier.length, self._taper
            )
            self.rest -= tone.rows(self._sampling)
            centre = tone.frequency * self._fourier.length
            self.lines[index] = replace(line, centre=centre, tone=tone)


def _tone_spectra(tone: Tone, spectra: np.ndarray) -> np.ndarray:
    """Return a tone's spectra (n_rows, n_runs, n) from its sinusoids', (n_waves, n_runs, n)."""
    return (tone.amplitudes.astype(spectra.dtype) @ spectra.swapaxes(0, 1)).swapaxes(0, 1)
