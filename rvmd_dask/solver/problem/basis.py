"""Real orthonormal bases of time in which the mode filter is diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

NYQUIST = 0.5


@dataclass(frozen=True)
class Basis:
    """The DCT-II basis of a mirrored record, or the Hartley basis of a periodic one.

    The filter depends on |f| only, so both stand in for the FFT and keep real data real.
    The code calls the coefficients in either basis "DCT coefficients".
    """

    length: int
    boundary: str = "mirror"

    @property
    def resolution(self) -> float:
        """Return the frequency spacing in cycles per step: 1 / 2N for the DCT, or else 1 / N."""
        return (0.5 if self.boundary == "mirror" else 1.0) / self.length

    @property
    def bins(self) -> np.ndarray:
        """Return the frequency of each basis vector, as a multiple of the resolution."""
        index = np.arange(self.length)
        return index if self.boundary == "mirror" else np.minimum(index, self.length - index)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Return the frequency (N,) of each basis vector, in cycles per step."""
        return self.bins * self.resolution

    @cached_property
    def half_turns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return sin πf and cos πf (N,) at those frequencies."""
        return np.sin(np.pi * self.frequencies), np.cos(np.pi * self.frequencies)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform series (..., N) on the grid into their coefficients (..., N)."""
        if self.boundary == "mirror":
            return scipy.fft.dct(values, norm="ortho")
        return _hartley(values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Transform coefficients (..., N) into series (..., N). This is also the transpose."""
        if self.boundary == "mirror":
            return scipy.fft.idct(values, norm="ortho")
        return _hartley(values)

    def fold(self, energy: np.ndarray) -> np.ndarray:
        """Sum the ``energy`` (N,) per basis vector into energy per frequency, rising from zero."""
        return np.bincount(self.bins, weights=energy)


def _hartley(values: np.ndarray) -> np.ndarray:
    """Return the orthonormal Hartley transform Re FFT − Im FFT, which is its own inverse."""
    if np.iscomplexobj(values):
        return _hartley(values.real) + 1j * _hartley(values.imag)
    spectrum = scipy.fft.fft(values, norm="ortho")
    return spectrum.real - spectrum.imag
