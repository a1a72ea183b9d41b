"""Where a significant peak is, how surely, and how wide.

The filter's centre is no good measure of that: the ends of the record draw it, and so does
whatever else the filter passes.
"""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.detection.bandwidths import baseline_under_peak, log_ranges
from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.mode_selection import Component
from rvmd_dask.solver.detection.thresholds import LINE_TAPER, MAJORITY, SAMPLE_SIZE
from rvmd_dask.solver.detection.tones import detrended, fit_tone
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling

_STEPS = 20  # of the fixed-point iterations, which settle well within these


@dataclass(frozen=True)
class LineShape:
    """In cycles per step."""

    centre: float
    error: float  # one standard error of the centre
    width: float  # between the half-power points; NaN for a line


def measure_peak(
    fourier: Fourier,
    component: Component,
    grid: Sampling,
    group: Modes,
    residual: np.ndarray,
    noise: np.ndarray,
) -> LineShape:
    """Measure a peak in the data along a ``group``'s φ, less all other modes.

    That data is the group's c plus what the modes have ``projected_residual`` along its φ, both (1 or 2, T).
    The ``noise`` is what the significant ones alone have missed. A width is measured with that,
    since a broad mode may hold a part of the peak's flanks.
    ``grid`` is the sampling of its amplitudes. The result lies within the component's interval.
    """
    assert component.peak is not None
    sampling, length, series = fourier.sampling, fourier.length, group.c + residual
    low, high = np.multiply(component.interval, length)
    if component.is_line and component.peak.tone:
        return _measure_line(
            fourier, series, noise - residual, component.peak.tone.frequency, component.interval
        )
    # Zeros in the gaps would scatter the peak, so the mode bridges them.
    filled = sampling.on_grid(group.c + noise)
    if not sampling.is_complete:
        start, own = round(grid.positions[0]), grid.basis.inverse(grid.by_run(group.c_hat))
        filled = own[..., start : start + sampling.basis.length]
        filled = filled + sampling.on_grid(noise) / fourier.coverage
    counted = min(2 * SAMPLE_SIZE, length // 2)
    independence = (
        fourier.independent_bins(sampling.on_grid(sampling.sqrt_weights**3), 0)[counted] / counted
    )
    resolution, centre, half = 1 / independence, group.frequency[0] * length, 0.0
    independence *= np.count_nonzero(sampling.weights.any(axis=1))
    for _ in range(1 if sampling.is_complete else 2):
        # A bridge is as steady as a line, so it must fade as the oscillation forgets its phase.
        fading = (
            np.exp(-2 * np.pi * half / length * (sampling.distance_to_snapshot - 1).clip(0))
            if half
            else 1
        )
        spectra = power(fourier.transform(filled * fading, 0)).sum(axis=(0, 1))
        sense = -1 if fourier.is_negative(component.peak.centre) else 1
        psd = np.roll(spectra[::-1], 1) if sense < 0 else spectra
        profile = _Profile(psd[: length // 2 + 1], centre, component.half_width * length, low, high)
        centre, half = profile.fit(resolution)
    if half <= resolution / 2:
        return _measure_line(
            fourier,
            series,
            noise - residual,
            sense * profile.tallest(centre) / length,
            component.interval,
        )
    width = min(2 * half - resolution / np.pi, high - low)  # less the record's own width
    return LineShape(
        centre / length, profile.error(centre, half, independence) / length, width / length
    )


def _lorentzian(offsets: np.ndarray | float, half: np.ndarray | float) -> np.ndarray:
    return np.asarray(1 / (1 + (offsets / half) ** 2))


class _Profile:
    """A peak of ``psd`` (n_bins,) above its baseline. Its centre is from ``low`` to ``high``."""

    def __init__(self, psd: np.ndarray, centre: float, half_width: float, low: float, high: float):
        span, self._background = baseline_under_peak(psd, centre, half_width, fall=MAJORITY)
        self._bins, self._signal = np.arange(span.start, span.stop), psd[span] - self._background
        self._start, self._low, self._high = float(np.clip(centre, low, high)), low, high
        self._reach = max(centre - span.start, span.stop - centre)
        self._is_inside = (low <= self._bins) & (self._bins <= high)

    def tallest(self, centre: float) -> float:
        """Return the centre, or of two tones that are too close to part, the stronger one's bin."""
        tallest = self._bins[np.argmax(self._signal * self._is_inside)]
        return centre if abs(centre - tallest) < 0.5 else float(tallest)

    def fit(self, resolution: float) -> tuple[float, float]:
        """Return the centre and the half width of the Lorentzian that fits the peak.

        The centre balances the peak under the curve's square, so lopsided flanks have little say.
        The record tells ``resolution`` bins apart.
        """
        centre, half = self._start, self._reach / 3
        for _ in range(2):
            for _ in range(_STEPS):
                weights = (
                    self._signal * _lorentzian(self._bins - centre, max(half, resolution)) ** 2
                )
                if weights.sum() > 0:
                    centre = min(max(weights @ self._bins / weights.sum(), self._low), self._high)
            half = self._half_width(centre, resolution)
        return centre, half

    def _half_width(self, centre: float, resolution: float) -> float:
        """Maximise Whittle's likelihood, which no single tall bin can sway."""
        firsts, distance = log_ranges(len(self._bins), centre - self._bins[0])
        count = np.diff(np.r_[firsts, len(self._bins)])
        excess, background = (
            np.add.reduceat(x, firsts) / count for x in (self._signal, self._background)
        )
        octaves = np.arange(-3, np.log2(max(1, self._reach / resolution)), 1 / 32)
        halves = resolution * 2 ** octaves[:, None]
        whole = _lorentzian(distance, halves)
        # The side bands, from which the baseline was taken, stand on the curve's own tails.
        curves = (whole - _lorentzian(self._reach + 1, halves)).clip(EMPTY)
        model = curves * (max(excess @ count, EMPTY) / (curves @ count))[:, None] + background
        for _ in range(_STEPS):
            weights = count * curves / model**2
            heights = (weights @ excess) / (weights * curves).sum(axis=1)
            model = curves * heights.clip(0)[:, None] + background
        likeliest = halves[np.argmin((np.log(model) + (excess + background) / model) @ count), 0]
        # That rests on the flanks, which a chirp or a burst lacks. Their width is that of the curve
        # L with the same top: for the right one, Σ excess L² is three quarters of Σ excess L.
        is_narrower = whole**2 @ (count * excess) < 0.75 * whole @ (count * excess)
        by_the_top = halves[is_narrower, 0].max(initial=0)
        return float(by_the_top if by_the_top > max(2 * likeliest, resolution) else likeliest)

    def error(self, centre: float, half: float, independence: float) -> float:
        """Return the standard error of the centre, if each bin scatters by its own mean."""
        offsets = self._bins - centre
        curve = _lorentzian(offsets, half)
        height = self._signal @ curve / (curve @ curve)
        scatter = np.linalg.norm(offsets * curve**2 * (height * curve + self._background))
        error = scatter / np.sqrt(independence) / (np.pi / 8 * abs(height) * half)
        # The peak of an oscillator's displacement lies so far below its frequency, and that of its
        # acceleration so far above. Which one was measured is unknown.
        return float(np.hypot(error, np.sqrt(2 / 3) * half**2 / max(centre, half)))


def _measure_line(
    fourier: Fourier,
    series: np.ndarray,
    broad: np.ndarray,
    frequency: float,
    interval: tuple[float, float],
) -> LineShape:
    """Fit the steady tone of least squares, and take its error from the residual beside it.

    The ``broad`` modes, which the ``series`` lacks, count as noise.
    """
    sampling = fourier.sampling
    tone = fit_tone(sampling, series, frequency)
    on_grid = sampling.on_grid(detrended(sampling, series + broad - tone.rows(sampling)))
    spectrum = power(fourier.transform(on_grid, LINE_TAPER)).sum(axis=1).mean(
        axis=0
    ) / fourier.gain(0)
    bins = (
        round(tone.frequency * fourier.length) + np.arange(-SAMPLE_SIZE // 2, SAMPLE_SIZE // 2 + 1)
    ) % fourier.length
    bins = fourier.stored_bins(bins)
    noise = (
        spectrum[bins].sum() / (len(bins) - 1.5) / sampling.weights.sum()
    )  # 3 numbers were fitted
    variance = noise * tone.information / tone.curvature**2 / (1 + fourier.is_complex)
    centre = abs(tone.frequency - round(tone.frequency))
    return LineShape(float(np.clip(centre, *interval)), float(np.sqrt(variance)), np.nan)
