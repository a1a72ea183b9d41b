"""Real orthonormal bases of time in which the mode filter is diagonal."""

from dataclasses import dataclass

import numpy as np
import scipy

NYQUIST = 0.5


@dataclass(frozen=True)
class Basis:
    """DCT-II for a mirrored record, Hartley for a periodic one.

    The filter depends on |f| only, so both stand in for the FFT and keep real data real.
    """

    length: int
    boundary: str = "mirror"

    @property
    def resolution(self) -> float:
        """The distance between neighbouring frequencies."""
        return (0.5 if self.boundary == "mirror" else 1.0) / self.length

    @property
    def bins(self) -> np.ndarray:
        """The frequency of each basis vector, as a multiple of the resolution."""
        index = np.arange(self.length)
        return index if self.boundary == "mirror" else np.minimum(index, self.length - index)

    @property
    def frequencies(self) -> np.ndarray:
        return self.bins * self.resolution

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.boundary == "mirror":
            return scipy.fft.dct(values, norm="ortho")
        return _hartley(values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if self.boundary == "mirror":
            return scipy.fft.idct(values, norm="ortho")
        return _hartley(values)

    def fold(self, energy: np.ndarray) -> np.ndarray:
        """Sum energy per basis vector into energy per frequency, rising from zero."""
        return np.bincount(self.bins, weights=energy)


def _hartley(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        return _hartley(values.real) + 1j * _hartley(values.imag)
    spectrum = scipy.fft.fft(values, norm="ortho")
    return spectrum.real - spectrum.imag
