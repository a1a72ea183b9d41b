"""The frequency, its standard error, and the linewidth of a significant peak.

The filter's centre is no good measure of the frequency: the ends of the record bias it, and so does
whatever else the filter passes.

References
----------
P. Whittle, "Estimation and information in stationary time series", Arkiv för Matematik 2, 423–434
(1953).
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.sidebands import exceedance
from rvmd_dask.solver.detection.thresholds import LINE_TAPER, SIGNIFICANCE_LEVEL, STEEP_FLANK
from rvmd_dask.solver.detection.tones import detrended, fit_tone
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection.bandwidths import baseline_under_peak, log_ranges
from rvmd_dask.solver.selection.component import Component
from rvmd_dask.solver.selection.duration import is_off_for_long, is_plainly_steady, squared_envelope

_NOISE_BINS = 16  # around a peak, which give the level of its noise
_STEPS = 20  # of the fixed-point iterations, which settle well within these


@dataclass(frozen=True)
class LineShape:
    """The measurements of one peak, in cycles per step."""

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

    That data is the group's c plus the ``residual`` of all modes along its φ, both (1 or 2, T).
    ``noise`` is the residual of the significant modes alone. A width is measured with that, since
    a broad mode may hold a part of the peak's flanks. ``grid`` is the sampling of the group's ĉ.

    A steady tone, or a Lorentzian that the record cannot resolve, is measured as a line, unless
    it fades.
    The result lies within the component's interval.
    """
    assert component.peak is not None
    sampling, length, view = fourier.sampling, fourier.length, component.peak.view

    def as_line(frequency: float) -> LineShape:
        series, broad, seen = group.c + residual, noise - residual, fourier
        if view:  # the flaws that hid the line would also shift it
            series, broad, seen = (
                view(series),
                view(broad),
                replace(fourier, sampling=view.sampling),
            )
        return _measure_line(seen, series, broad, frequency, component.interval)

    if view:
        flaws = group.c + noise - view.without_flaws(group.c + noise)
        noise, residual = noise - flaws, residual - flaws
    # A flaw disturbs the envelope, but the test for lines has seen the tone without it.
    is_disturbed = bool(view and len(view.flaws) and component.is_line)
    fades = functools.cache(lambda: not is_disturbed and _fades(sampling, group, noise))
    if component.is_line and component.peak.tone and not fades():
        return as_line(component.peak.tone.frequency)
    if sampling.is_complete:
        filled = sampling.on_grid(group.c + noise)
    else:  # zeros in the gaps would scatter the peak, so the mode bridges them
        filled = grid.to_grid(group.c_hat)
        filled = filled + sampling.on_grid(noise) / fourier.sampling.coverage

    # The independent bins per bin of the periodogram, which gaps and weights reduce.
    counted = min(2 * _NOISE_BINS, length // 2)
    squared_weights = sampling.on_grid(sampling.sqrt_weights**3)
    independence = fourier.independent_bins(squared_weights, 0)[counted] / counted
    resolution = 1 / independence
    independence *= np.count_nonzero(sampling.weights.any(axis=1))

    # From here on, frequencies and the half width are in bins.
    low, high = np.multiply(component.interval, length)
    centre, half = group.frequency[0] * length, 0.0
    sense = -1 if fourier.is_negative(component.peak.centre) else 1
    for _ in range(1 if sampling.is_complete else 2):
        # A bridge is as steady as a line, so it must fade as the oscillation forgets its phase.
        fading = 1
        if half:
            into_gap = (sampling.distance_to_snapshot - 1).clip(0)
            fading = np.exp(-2 * np.pi * half / length * into_gap)
        spectra = power(fourier.transform(filled * fading, 0)).sum(axis=(0, 1))
        psd = np.roll(spectra[::-1], 1) if sense < 0 else spectra
        profile = _Profile(psd[: length // 2 + 1], centre, component.half_width * length, low, high)
        centre, half = profile.fit(resolution)
    if half <= resolution / 2 and not fades():
        return as_line(sense * profile.tallest(centre) / length)
    # The record's own width adds to that of a driven peak, but not to that of a ring-down.
    width = min(
        2 * half - (0 if half < 2 * resolution and fades() else resolution / np.pi), high - low
    )
    error = profile.error(centre, half, independence)
    return LineShape(centre / length, error / length, width / length)


def _fades(sampling: Sampling, group: Modes, noise: np.ndarray) -> bool:
    """Return whether a group is off for a long time, and not by the noise that passes its filter.

    ``noise`` (1 or 2, T) is the residual along its φ.
    """
    frequency, width = group.frequency[0], min(bandwidth_of(group.alpha[0]), NYQUIST)
    if is_plainly_steady(sampling, group.c):
        return False
    amplitude = np.sqrt(squared_envelope(sampling, group.c, frequency))
    if not is_off_for_long(amplitude**2, amplitude.mean() ** 2):
        return False
    unsteady = group.energy.sum() * amplitude.var() / np.mean(amplitude**2)
    unit, psd = (
        sampling.basis.resolution,
        sampling.fold(power(sampling.adjoint(group.c + noise)).sum(axis=0)),
    )
    is_near = abs(unit * np.arange(len(psd)) - frequency) < max(width, _NOISE_BINS * unit)
    ratio = unsteady * sampling.coverage / (np.median(psd[is_near]) * width / unit)
    n_bins = width * sampling.span
    return bool(exceedance(ratio, n_bins, n_bins, 1) < SIGNIFICANCE_LEVEL**2)


def _lorentzian(offsets: np.ndarray | float, half: np.ndarray | float) -> np.ndarray:
    """Return L = 1 / (1 + (δ / γ)²) at the ``offsets`` δ, for the half width at half height γ."""
    return np.asarray(1 / (1 + (offsets / half) ** 2))


class _Profile:
    """A peak of ``psd`` (n_bins,) above its baseline, with a centre from ``low`` to ``high``.

    All positions and widths are in bins.
    """

    def __init__(self, psd: np.ndarray, centre: float, half_width: float, low: float, high: float):
        span, self._background = baseline_under_peak(psd, centre, half_width, fall=STEEP_FLANK)
        self._bins, self._signal = np.arange(span.start, span.stop), psd[span] - self._background
        self._detected_half = half_width
        self._start, self._low, self._high = float(np.clip(centre, low, high)), low, high
        self._reach = max(centre - span.start, span.stop - centre)
        self._is_inside = (low <= self._bins) & (self._bins <= high)

    def tallest(self, centre: float) -> float:
        """Return the centre, or of two tones that are not resolved, the stronger one's bin."""
        tallest = self._bins[np.argmax(self._signal * self._is_inside)]
        return centre if abs(centre - tallest) < 0.5 else float(tallest)

    def fit(self, resolution: float) -> tuple[float, float]:
        """Return the centre and the half width of the Lorentzian L that fits the peak.

        The centre is the peak's centroid with the weights L², so lopsided flanks count little.
        ``resolution`` is the record's, in bins.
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
        """Return the half width that maximises Whittle's likelihood, which no tall bin can sway.

        For the periodogram I and the model S = height × L + baseline, that minimises
        Σ log S + I / S. The half widths are tried on a grid, and the height of each is found by
        iteratively reweighted least squares.
        """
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
        if heights.max() <= 0:  # a neighbour has lifted the baseline, and all widths fit alike
            return self._detected_half
        likeliest = halves[np.argmin((np.log(model) + (excess + background) / model) @ count), 0]
        # That rests on the flanks, which a chirp or a burst lacks. Their width is that of the curve
        # L with the same top: for the right one, Σ excess L² is three quarters of Σ excess L.
        is_narrower = whole**2 @ (count * excess) < 0.75 * whole @ (count * excess)
        by_the_top = halves[is_narrower, 0].max(initial=0)
        return float(by_the_top if by_the_top > max(2 * likeliest, resolution) else likeliest)

    def error(self, centre: float, half: float, independence: float) -> float:
        """Return the standard error of the centre, if each bin's standard deviation is its mean.

        It is the scatter of the condition Σ δ L² I = 0 for the centre, over its slope
        π / 8 × height × ``half``. ``independence`` is the number of independent values per bin.
        """
        offsets = self._bins - centre
        curve = _lorentzian(offsets, half)
        height = self._signal @ curve / (curve @ curve)
        scatter = np.linalg.norm(offsets * curve**2 * (height * curve + self._background))
        error = scatter / np.sqrt(independence) / (np.pi / 8 * abs(height) * half)
        # An oscillator's displacement peaks γ² / f below its natural frequency, its acceleration as
        # far above, and its velocity on it. Which one was measured is unknown: add their spread.
        return float(np.hypot(error, np.sqrt(2 / 3) * half**2 / max(centre, half)))


def _measure_line(
    fourier: Fourier,
    series: np.ndarray,
    broad: np.ndarray,
    frequency: float,
    interval: tuple[float, float],
) -> LineShape:
    """Fit a steady tone to ``series`` (1 or 2, T), and take its error from the residual beside it.

    The ``broad`` modes, of the same shape, are not in the series but count as noise. The variance
    is the sandwich estimate, noise × information / curvature². For a steady tone in white noise
    that is the Cramér-Rao bound. ``frequency`` and ``interval`` are in cycles per step.
    """
    sampling = fourier.sampling
    tone = fit_tone(sampling, series, frequency)
    on_grid = sampling.on_grid(detrended(sampling, series + broad - tone.rows(sampling)))
    spectrum = power(fourier.transform(on_grid, LINE_TAPER)).sum(axis=1).mean(axis=0)
    spectrum = spectrum / fourier.gain(0)
    offsets = np.arange(-_NOISE_BINS // 2, _NOISE_BINS // 2 + 1)
    bins = fourier.stored_bins((round(tone.frequency * fourier.length) + offsets) % fourier.length)
    # Three numbers were fitted, and a bin has two degrees of freedom.
    noise = spectrum[bins].sum() / (len(bins) - 1.5) / sampling.weights.sum()
    variance = noise * tone.information / tone.curvature**2 / (2 if fourier.is_complex else 1)
    centre = abs(tone.frequency - round(tone.frequency))
    # At the Nyquist frequency the curvature vanishes, but the tone is known to lie in its bin.
    error = min(np.sqrt(variance), 1 / np.sqrt(12) / sampling.span)
    return LineShape(float(np.clip(centre, *interval)), float(error), np.nan)
