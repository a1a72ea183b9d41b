"""How many oscillations share a band, and whether each of them travels."""

from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.detection.sidebands import Peak, exceedance
from rvmd_dask.solver.detection.thresholds import (
    DOMINANCE,
    EIGENVALUE_GAP,
    MAX_OSCILLATIONS,
    MIN_BANDWIDTH,
    SECOND_PHASE_SHARE,
    SIGNIFICANCE_LEVEL,
    SPECTRAL_SEPARATION,
)
from rvmd_dask.solver.optimisation.independence import independent_waves
from rvmd_dask.solver.problem.analytic_pod import (
    LEADING_PATTERNS,
    analytic_spectrum,
    leading_subspace,
    pod,
    split_phases,
)
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import cumulative, power
from rvmd_dask.solver.selection.deflation import psd_along


@dataclass(frozen=True)
class Wave:
    """One oscillation of a band: its complex unit ``pattern`` (n_rows,) and its ``energy``.

    ``place`` is its median frequency, in DCT coefficients from the band's first.
    """

    pattern: np.ndarray
    energy: float
    place: float


def quartiles(psd: np.ndarray) -> np.ndarray:
    """Return the three fractional indices below which ``psd`` (n,) has ¼, ½ and ¾ of its energy."""
    energy = cumulative(psd + EMPTY**2)
    return np.interp(energy[-1] * np.arange(1, 4) / 4, energy, np.arange(len(energy)) - 0.5).clip(0)


class BandPOD:
    """The complex POD of the DCT coefficients ``band`` (n_rows, n_runs, n) of one band.

    Its ``energies`` are the falling eigenvalues of the band's cross-spectral matrix, as in SPOD.
    ``n_bins`` is the number of Fourier bins that went into that. ``tone`` (n_rows, n_runs) holds
    the complex amplitudes of a tone that was subtracted from the band's middle. Complex data is
    taken at the frequencies with the sign of ``sense``, or for 0 at both.
    """

    def __init__(self, band: np.ndarray, tone: np.ndarray | None = None, sense: int = 0) -> None:
        n_rows, n_runs, size = band.shape
        self._is_complex = np.iscomplexobj(band)
        self._size, self.n_bins = size, n_runs * size / 2
        amplitudes = np.zeros((n_rows, 0), band.dtype) if tone is None else tone
        parts = [amplitudes] if self._is_complex else [amplitudes.real, amplitudes.imag]
        columns = np.hstack([band.reshape(n_rows, -1), *parts])
        self._total_energy = float(power(columns).sum())
        # All that follows is within the span of the strongest patterns, which keeps it small.
        self._span = leading_subspace(columns, LEADING_PATTERNS)
        self._sense = 0 if n_rows == 1 else sense if self._is_complex else 1
        self._spectra = self._spectra_of(band)
        if tone is not None:
            self._spectra = np.insert(self._spectra + 0j, size // 2, self._span.conj().T @ tone, 2)
        self.energies, self._patterns = pod(self._spectra.reshape(len(self._spectra), -1))

    def _spectra_of(self, cosines: np.ndarray) -> np.ndarray:
        """Return the spectra of ``cosines`` (n_rows, n_runs, n) in the span, and in one sense."""
        spectra = np.tensordot(self._span.conj().T, cosines, 1)
        return analytic_spectrum(spectra, self._sense) if self._sense else spectra

    def p_value(self, wave: Wave, left: np.ndarray, right: np.ndarray) -> float:
        """Return the chance that a pattern without a peak exceeds both sides as the wave does.

        ``left`` and ``right`` (n_rows, n_runs, ≤ n) are the DCT coefficients beside the band, which
        the spectrum's ends may cut short. This is an F test. As in the search for peaks, each side
        has a choice of side bands: all of it, or its nearer half, which stops short of a neighbour.
        """
        pattern, half = self._span.conj().T @ wave.pattern[:, None], max(1, self._size // 2)

        def level(side: np.ndarray) -> float:
            # In one sense, as in the band: the cosines alone would count the opposite wave too.
            return float(psd_along(self._spectra_of(side), pattern).sum()) / side.shape[-1]

        choices = (left, left[..., -half:]), (right, right[..., :half])
        background = max((min(map(level, each)) for each in choices if each[0].size), default=0)
        ratio = wave.energy / (self._size * background + EMPTY)
        return float(exceedance(ratio, self.n_bins, self.n_bins, 1))

    def energy(self, index: int) -> float:
        """Return an eigenvalue, or zero beyond the last."""
        return float(self.energies[index]) if index < len(self.energies) else 0.0

    def count(self) -> int:
        """Return the number of eigenvalues before the first clear gap.

        Without a gap the pattern changes smoothly with the frequency, and that is one oscillation.
        It is none if the first eigenvalues are all alike, as for noise of many patterns.
        """
        for count in range(1, MAX_OSCILLATIONS + 1):
            if self.energy(count - 1) > EIGENVALUE_GAP * self.energy(count):
                return count
        return int(self.energy(0) > DOMINANCE * self.energy(MAX_OSCILLATIONS + 1))

    def waves(self, count: int) -> list[Wave]:
        """Return the first POD patterns, all placed at the median of their summed spectra."""
        along = np.tensordot(self._patterns[:, :count].conj().T, self._spectra, 1)
        place = quartiles(power(along).sum(axis=(0, 1)))[1]
        return [
            Wave(self._span @ self._patterns[:, j], self.energy(j), place) for j in range(count)
        ]

    def independent(self, count: int) -> list[Wave]:
        """Return the ``count`` waves of ``independent_waves``, placed as in ``waves``."""
        size = self._spectra.shape[-1]
        signal = scipy.fft.ifft(self._spectra, 2 * size, norm="ortho")[..., :size]
        energies, patterns, _ = independent_waves(signal.reshape(len(signal), -1), count)
        energies *= self.energies[:count].sum() / energies.sum()
        place = self.waves(count)[0].place
        return [Wave(self._span @ patterns[:, j], energies[j], place) for j in range(count)]

    def unmixed(self, count: int) -> list[Wave] | None:
        """Return those ``count`` mixtures of the first patterns that differ most in frequency.

        They are the eigenvectors of the mean frequency in the whitened span, as in blind source
        separation. Returns None if their spectra mostly overlap, or the record cannot resolve them.
        """
        sizes = np.sqrt(self.energies[:count])
        white = np.tensordot((self._patterns[:, :count] / sizes).conj().T, self._spectra, 1)
        moments = np.einsum("irf,krf,f->ik", white, white.conj(), np.arange(white.shape[-1]))
        mixtures = np.linalg.eigh(moments)[1]
        spectra = power(np.tensordot(mixtures.conj().T, white, 1)).sum(axis=1)
        positions = np.array([quartiles(each)[1] for each in spectra])
        # Each mixture's cumulative spectrum less the next one's. Its maximum is the
        # Kolmogorov-Smirnov distance, which is 1 for spectra that do not overlap.
        cdf_gap = -np.diff(np.cumsum(spectra, axis=1), axis=0)
        if (cdf_gap.max(axis=1) < SPECTRAL_SEPARATION).any() or (
            np.diff(positions) < 2 * MIN_BANDWIDTH
        ).any():
            return None
        patterns = (self._span @ (self._patterns[:, :count] * sizes) @ mixtures).T
        energies = power(patterns).sum(axis=1)
        waves = map(Wave, patterns / np.sqrt(energies)[:, None], energies, positions)
        return sorted(waves, key=lambda wave: -wave.energy)

    def phi(
        self,
        wave: Wave,
        count: int = 1,
        level: float = SIGNIFICANCE_LEVEL,
        peak: Peak | None = None,
    ) -> np.ndarray:
        """Return the orthonormal φ (n_rows, 1 or 2) of a wave, which is one of ``count``.

        A real wave gets its second phase if that has more energy than the band's other patterns
        could put there, at the significance ``level``. A line gets it too if it stands out from the
        side bands of its ``peak``, which were measured over more bins and without any flaws.
        """
        if self._is_complex:
            return wave.pattern[:, None]
        both, share = split_phases(wave.pattern)
        rest = max(self._total_energy - self.energies[:count].sum(), EMPTY)
        n_bins = max(self.n_bins - count, 1)
        # Even equal patterns give a sum of squares of 1 / n_bins in so few bins.
        coherence = np.sum((self.energies[count:] / rest) ** 2) - 1 / (n_bins + 1)
        coherence = max(coherence, 1 / len(both))
        p_value = exceedance(2 * share * wave.energy * n_bins / rest, 0.5, n_bins, coherence)
        if peak:
            beside = exceedance(2 * share * peak.contrast, 0.5, 2 * n_bins, peak.coherence)
            p_value = np.minimum(p_value, beside / SIGNIFICANCE_LEVEL)
        return both if share > SECOND_PHASE_SHARE and p_value < level else both[:, :1]
