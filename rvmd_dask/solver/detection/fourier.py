"""Tapered Fourier transforms of snapshots at any times, and what the sampling does to them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.detection.flaws import Whitening
from rvmd_dask.solver.detection.thresholds import ENERGY_FLOOR, SLIDING_TRIALS, SLOWEST_OCTAVE
from rvmd_dask.solver.detection.tones import detrended
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import cumulative, power
from rvmd_dask.solver.problem.sampling import Sampling

_ACTIVITY_ROWS = 32  # of a sketch, which say as much of the energy over time as all rows
_FLATTENING_PLACES = 17  # over which a spectrum is smoothed before it is flattened
_LONG = 4096  # steps; from there on, the next fast length is within a few percent


@dataclass(frozen=True, eq=False)
class Fourier:
    """The transform of a record, with zeros in its gaps. Bin k has the frequency k / ``length``.

    Real data has the bins up to the Nyquist frequency. Complex data has all, so that its negative
    frequencies follow the positive ones. A taper is Tukey's, and is named by the ``fraction`` of
    each run that it covers: 0 is none, and 1 is Hann's.

    With a ``whitening``, the series are its innovations, and their spectra get the data's colour
    back. Otherwise the whitening could itself make a hump out of a slope.
    """

    sampling: Sampling
    is_complex: bool
    whitening: Whitening | None = None

    @cached_property
    def length(self) -> int:
        """Return the FFT's length: one run's steps, padded to a fast length if they are many."""
        steps = self.sampling.basis.length
        return steps if steps < _LONG else scipy.fft.next_fast_len(steps, real=True)

    @property
    def n_bins(self) -> int:
        return self.length if self.is_complex else self.length // 2 + 1

    def stored_bins(self, bins: np.ndarray) -> np.ndarray:
        """Map bins below ``length`` to indices of a transform: real data is folded at Nyquist."""
        return bins if self.is_complex else np.minimum(bins, self.length - bins)

    def is_negative(self, at_bin: float) -> bool:
        """Return whether a bin lies above the Nyquist bin, and so has a negative frequency."""
        return 2 * at_bin > self.length

    def frequency_at(self, bins: np.ndarray | float) -> np.ndarray:
        """Return the absolute frequency of some ``bins``, in cycles per step."""
        return np.asarray(np.minimum(bins, self.length - bins).clip(0) / self.length)

    def trials(self, start: np.ndarray, width: int = 1) -> np.ndarray:
        """Return the Bonferroni factors (n,) of windows of ``width`` bins from each ``start``.

        Every octave has the same share of the significance level, so a window's share falls with
        its frequency. A finer sampling then adds only a few tests, and hides no slow peak.
        """
        count, sides = self.length / 2 / width, 2 if self.is_complex else 1
        rank = np.minimum(start + width, self.length - start).clip(SLOWEST_OCTAVE) / width
        return np.asarray(SLIDING_TRIALS * sides * rank * max(1, math.log(count / 2)))

    def taper(self, fraction: float, positions: np.ndarray | None = None) -> np.ndarray:
        """Return Tukey's taper (n_runs, n) at n rising ``positions``, by default the grid's steps.

        Unlike SciPy's window, it takes any times, and follows each run's first and last snapshot.
        """
        positions = self._steps if positions is None else positions
        taper = np.zeros((self.sampling.runs, len(positions)), np.float32)
        for row, first, last in zip(taper, *self.sampling.ends, strict=True):
            length = max(fraction / 2 * (last - first + 1), EMPTY)
            edges = positions.searchsorted([first - 0.5, first + length, last - length, last + 0.5])
            row[edges[0] : edges[3]] = 1
            for end in slice(*edges[:2]), slice(*edges[2:]):
                inside = np.minimum(positions[end] - first, last - positions[end]) + 0.5
                row[end] = np.sin(np.pi / 2 * (inside / length).clip(0, 1)) ** 2
        return taper

    @cached_property
    def _steps(self) -> np.ndarray:
        return np.arange(float(self.sampling.basis.length))

    def series(self, rows: np.ndarray) -> np.ndarray:
        """Return ``rows`` (n_rows, T) on the grid, less each run's straight line.

        The result (n_rows, n_runs, n_steps) is in single precision, which halves the time of the
        transforms and errs far below the floor.
        """
        series = self.sampling.on_grid(detrended(self.sampling, rows))
        return series.astype(np.complex64 if self.is_complex else np.float32)

    def gain(self, fraction: float) -> float:
        """Return the factor on |FFT|² with which the bins of a steady signal sum to its energy.

        The mean square of Tukey's taper is 1 − 5 ``fraction`` / 8. Real data has one-sided spectra.
        """
        return (1 if self.is_complex else 2) / self.length / (1 - 5 / 8 * fraction)

    def transform(self, series: np.ndarray, fraction: float, finer: int = 1) -> np.ndarray:
        """Transform series (..., n_runs, n_steps) on the grid into (..., n_runs, n_bins).

        They are tapered, and scaled by √``gain``. Zero padding gives ``finer`` values to a bin.
        """
        tapered = series * (self.taper(fraction) * math.sqrt(self.gain(fraction)))
        spectra = (scipy.fft.fft if self.is_complex else scipy.fft.rfft)(
            tapered, finer * self.length
        )
        if self.whitening:
            spectra *= np.sqrt(self.colour(np.arange(spectra.shape[-1]) / finer))
        return spectra

    def colour(self, bins: np.ndarray | float) -> np.ndarray:
        """Return the power of the data over that of the series, at some ``bins``."""
        if self.whitening is None:
            return np.ones(np.shape(bins))
        distance = np.minimum(bins, self.length - bins).clip(1)  # the mean has no innovation
        return 1 / power(self.whitening.response(distance / self.length))

    def usable_bins(
        self, bins: np.ndarray, tones: list[float], fraction: float, trend: float = 0.5
    ) -> np.ndarray:
        """Return which ``bins`` (n,) keep their noise once a trend and some tones are subtracted.

        A subtraction empties the taper's main lobe around its frequency. ``tones`` and ``trend``
        are those frequencies, in bins.
        """
        centres = np.array([trend, *tones])
        mirrored = self.length - (centres[:1] if self.is_complex else centres)
        centres = np.sort(np.r_[-np.inf, centres, mirrored, np.inf])
        after = np.searchsorted(centres, bins)
        return np.minimum(centres[after] - bins, bins - centres[after - 1]) >= max(1, 2 * fraction)

    def activity(self, series: np.ndarray) -> np.ndarray:
        """Return the energy over time (n_runs, n_steps), with every frequency counted alike.

        ``series`` has the shape (n_rows, n_runs, n_steps). Its spectrum is flattened first, so
        that this describes the background and not the strongest oscillation.
        """
        if len(series) > _ACTIVITY_ROWS:
            flat, index = series.reshape(len(series), -1), np.arange(len(series))
            series = sketching.signed_sums(flat, index, _ACTIVITY_ROWS).reshape(
                -1, *series.shape[1:]
            )
        cosines = scipy.fft.dct(series, n=self.length)
        level = np.convolve(
            power(cosines).sum(axis=(0, 1)), np.ones(min(_FLATTENING_PLACES, self.length)), "same"
        )
        cosines /= np.sqrt(level + ENERGY_FLOOR * level.mean() + EMPTY)
        flattened = scipy.fft.idct(cosines, overwrite_x=True)[..., : series.shape[-1]]
        return power(flattened).sum(axis=0)

    def independent_bins(self, activity: np.ndarray, fraction: float) -> np.ndarray:
        """Return the effective number of independent bins in windows of 0, 1, 2, ... bins of noise.

        Bins k apart have the correlation ρ(k), the transform of taper² × ``activity`` (n_runs,
        n_steps). A window of w bins has w² / Σ_jk |ρ(j − k)|² independent ones (Satterthwaite's
        approximation). That covers gaps and intermittent noise alike.
        The median of |ρ|² over all k is taken off, since a window and its side bands have that much
        in common. So a spike, which raises all bins together, does not hide a peak.

        References
        ----------
        F. E. Satterthwaite, "An approximate distribution of estimates of variance components",
        Biometrics Bulletin 2, 110–114 (1946).
        """
        variance = self.taper(fraction) ** 2 * activity + EMPTY**2
        correlation = summed_power(scipy.fft.rfft(variance / variance.max(), self.length))
        reduced = correlation - np.median(correlation)
        widths = np.arange(1, len(reduced) + 1)
        pairs = np.cumsum(2 * np.cumsum(reduced / max(reduced[0], EMPTY)) - 1)
        return np.r_[0, widths**2 / pairs.clip(widths, widths**2)]

    def leakage(self, spectrum: np.ndarray, start: int, width: int, window_level: float) -> float:
        """Return the power per bin that stronger windows leak into one through the spectral window.

        ``spectrum`` (n_bins,) is the periodogram. The window has ``width`` bins from ``start``, and
        the mean power ``window_level``.
        """
        if self.sampling.is_complete:
            return 0.0
        colour = self.colour(np.arange(len(spectrum)))
        spectrum, own_colour = spectrum / colour, colour[min(start + width // 2, len(colour) - 1)]
        level = scipy.ndimage.uniform_filter1d(spectrum, width)
        sources = np.flatnonzero(level > window_level / own_colour)
        sources = sources[(sources < start - width) | (sources >= start + 2 * width)]
        if self.is_complex:
            first = start - self.length if self.is_negative(start) else start
            signed = np.where(2 * sources > self.length, sources - self.length, sources)
            shifts = (first - signed)[None]
        else:
            shifts = np.array([start - sources, start + sources])

        def window_sum(first: np.ndarray | int, count: int) -> np.ndarray:
            """Sum the squared spectral window over ``count`` shifts, from ``first`` bins on."""
            upto = self._cumulative_window.take
            zero = self.length
            return upto(zero + first + count, mode="clip") - upto(zero + first, mode="clip")

        shares = window_sum(shifts, width).sum(axis=0) / window_sum(-width, 2 * width + 1)
        return float(shares @ spectrum[sources] * own_colour) / width

    @cached_property
    def _cumulative_window(self) -> np.ndarray:
        """Return the cumulative sum of the squared spectral window, from −``length`` bins on."""
        window = spectral_window(self.sampling, self.taper(1, self.sampling.positions), self.length)
        return cumulative(np.r_[window[:0:-1], window] ** 2)


def summed_power(spectra: np.ndarray) -> np.ndarray:
    """Return Σ |x|² (n_bins,) over all axes of the complex ``spectra`` but the last, as doubles."""
    parts = np.ascontiguousarray(spectra).reshape(-1, spectra.shape[-1]).view(spectra.real.dtype)
    sums = np.einsum("rf,rf->f", parts, parts).astype(float)
    return sums[::2] + sums[1::2]


def spectral_window(sampling: Sampling, taper: np.ndarray | float, length: int) -> np.ndarray:
    """Return |Σ_t w_t exp(2πi f t)| / Σ_t w_t at f = 0, 1 / length, ..., 1 cycles per step.

    The w are the snapshots' weights times the ``taper``, and the moduli of the runs are added.
    The sampling copies a tone to a frequency f away from its own with that relative amplitude.
    """
    cells = 1 if sampling.is_on_steps else 8  # to a step, so that rounding a time costs little
    index, weights = np.round(sampling.positions * cells).astype(int), sampling.weights * taper
    transforms = (scipy.fft.fft(np.bincount(index, run), cells * length) for run in weights)
    return sum(abs(np.resize(each, length + 1)) for each in transforms) / weights.sum()
