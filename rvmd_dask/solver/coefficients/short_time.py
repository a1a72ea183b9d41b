"""The short-time Fourier transform, whose values are called atoms.

``scipy.signal.ShortTimeFFT`` would do, but it loops over its frames.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

_HOPS = 4  # to a window; the squares of Hann's tapers then add up to a constant
_SUM_OF_SQUARES = 3 / 8 * _HOPS


@dataclass(frozen=True, eq=False)
class ShortTime:
    """The transform with Hann's taper over ``window`` steps, and with zeros beyond the ends.

    ``seen`` (n_runs, N) is 1 where the grid has data, and 0 in its gaps. Atoms have the shape
    (n_frequencies, n, n_runs, n_frames), by rising frequency.
    """

    window: int
    seen: np.ndarray
    is_complex: bool

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Return the absolute frequency of each atom, in cycles per step."""
        if self.is_complex:
            return abs(np.fft.fftshift(np.fft.fftfreq(self.window)))
        return np.fft.rfftfreq(self.window)

    @cached_property
    def coverage(self) -> np.ndarray:
        """Return the share (n_runs, n_frames) of each frame that has data."""
        hops = self._padded(self.seen).reshape(len(self.seen), -1, self._hop)
        parts = hops @ self._taper.reshape(_HOPS, -1).T ** 2 / (self._taper @ self._taper)
        count = parts.shape[1] - _HOPS + 1
        return sum(parts[:, j : count + j, j] for j in range(_HOPS))  # type: ignore[return-value]

    def forward(self, series: np.ndarray) -> np.ndarray:
        """Return the atoms of ``series`` (n, n_runs, N), in the same precision."""
        frames = np.lib.stride_tricks.sliding_window_view(self._padded(series), self.window, -1)
        tapered = frames[..., :: self._hop, :] * self._taper.astype(series.real.dtype)
        if self.is_complex:
            atoms = np.fft.fftshift(scipy.fft.fft(tapered, overwrite_x=True), -1)
        else:
            atoms = scipy.fft.rfft(tapered)
        return np.ascontiguousarray(np.moveaxis(atoms, -1, 0))

    def inverse(self, atoms: np.ndarray) -> np.ndarray:
        """Return the series (n, n_runs, N) whose atoms are nearest to these."""
        atoms = np.moveaxis(atoms, 0, -1)
        if self.is_complex:
            frames = scipy.fft.ifft(np.fft.ifftshift(atoms, -1))
        else:
            frames = scipy.fft.irfft(atoms)
        frames *= self._taper / _SUM_OF_SQUARES
        count, hops = frames.shape[-2], frames.reshape(*frames.shape[:-1], _HOPS, self._hop)
        total = np.sum([hops[..., _HOPS - 1 - j : count - j, j, :] for j in range(_HOPS)], axis=0)
        return total.reshape(*total.shape[:-2], -1)[..., : self.seen.shape[-1]]

    def variance(self, summed_power: np.ndarray) -> np.ndarray:
        """Return the variance (n_runs, N) of noise from the power (n_runs, n_frames) of its atoms.

        That power is summed over the frequencies.
        """
        middles = self._hop * np.arange(1, summed_power.shape[1] + 1) - self.window / 2
        scale = (1 if self.is_complex else 2) / self.window / (self._taper @ self._taper)
        steps = np.arange(self.seen.shape[-1])
        return np.array([np.interp(steps, middles, scale * run) for run in summed_power])

    @property
    def _hop(self) -> int:
        return self.window // _HOPS

    @cached_property
    def _taper(self) -> np.ndarray:
        return np.asarray(scipy.signal.windows.cosine(self.window) ** 2)  # Hann's, at mid-steps

    def _padded(self, series: np.ndarray) -> np.ndarray:
        """Add zeros at both ends, so that every step lies in as many frames."""
        margin = self.window - self._hop
        ends = margin, margin + -series.shape[-1] % self._hop
        return np.pad(series, [(0, 0)] * (series.ndim - 1) + [ends])
