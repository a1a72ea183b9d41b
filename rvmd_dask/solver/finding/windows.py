"""G seen through windows of neighbouring Fourier bins, on a tapered record.

Frequencies are counted in bins here. A window's block is the cross-spectral matrix of its bins, so
that the block's largest eigenvalue is the energy of the best complex pattern in the window.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling

WIDEST_BLOCK = 32  # bins; the memory and the time of a survey grow with it
SLOW_COSINES = 22  # the mean, half a cycle, and twenty more to tell how red the background is
_LONG = 4096  # steps; from there on, the next fast length is within a few percent
_TAPERED = 0.15  # of a run, at each end: more would hide what happens there


def transform_length(steps: int) -> int:
    """An awkward one takes seven times as long, which tells on a long record."""
    return steps if steps < _LONG else scipy.fft.next_fast_len(steps, real=True)


@dataclass(frozen=True, eq=False)
class Windows:
    """Blocks of ``block`` bins, which overlap by half and so hold every narrower window.

    Each run is a part with blocks of its own, and so is each sign of frequency in complex data.
    """

    sampling: Sampling
    is_complex: bool
    block: int

    @property
    def length(self) -> int:
        """Of the transforms."""
        return transform_length(self.sampling.basis.length)

    @property
    def bins(self) -> int:
        return self.length // 2 + 1

    @cached_property
    def taper(self) -> np.ndarray:
        """Tukey's window over each run's own snapshots, scaled to keep a steady signal's energy."""
        (first, last), seen = self.sampling.ends[..., None], self.sampling.weights_on_grid
        rise = (0.5 - self.sampling.outside) / (_TAPERED * (last - first + 1))
        rows = np.sin(np.pi / 2 * rise.clip(0, 1)) ** 2 * seen.any(axis=1, keepdims=True)
        return rows * np.sqrt(seen.sum() / np.vdot(rows**2, seen))

    @cached_property
    def coverage(self) -> float:
        """The share of the steps that have a snapshot, between a run's first and its last."""
        return min(1.0, float(self.sampling.weights_on_grid.sum() / np.sum(self.taper**2)))

    @cached_property
    def leakage(self) -> np.ndarray:
        """The energy that the taper and the gaps move from a tone by at most so many bins."""
        window = self.taper * self.sampling.weights_on_grid
        moved = power(scipy.fft.rfft(window, self.length)).sum(axis=0)
        return np.cumsum(moved) - moved[0] / 2

    @cached_property
    def sidelobes(self) -> np.ndarray:
        """The largest share of a tone that the taper alone moves by so many bins, or by more."""
        moved = power(scipy.fft.rfft(self.taper, self.length)).sum(axis=0)
        return np.maximum.accumulate(moved[::-1])[::-1] / moved.sum()

    @cached_property
    def _kinship(self) -> np.ndarray:
        """The squared correlation of two bins of noise, by their distance; summed over the runs."""
        variance = self.taper**2 * self.sampling.on_grid(self.sampling.roots**3)
        return power(scipy.fft.rfft(variance, self.length) / variance.sum()).sum(axis=0)

    def blocks_in(self, width: int) -> int:
        return max(1, width // self.block)

    def independent(self, width: int) -> float:
        """How many independent bins of noise a window is worth."""
        kinship = self._kinship[:width]
        return width**2 / float(
            2 * kinship @ (width - np.arange(len(kinship))) - width * kinship[0]
        )

    def spectra(self, series: np.ndarray, taper: float | None = None) -> np.ndarray:
        """Of series on the grid, over row, part and bin. All bins together hold the energy."""
        gain = (self.taper if taper is None else taper) * np.sqrt(1 if self.is_complex else 2)
        tapered = np.multiply(series, gain.astype(series.real.dtype), order="C")
        if not self.is_complex:
            return scipy.fft.rfft(tapered, self.length, norm="ortho")
        both = scipy.fft.fft(
            np.concatenate([tapered, tapered.conj()], axis=-2), self.length, norm="ortho"
        )
        both[..., self.sampling.runs :, :] = both[..., self.sampling.runs :, :].conj()
        return both[..., : self.bins]

    def periodogram(self, series: np.ndarray) -> np.ndarray:
        return power(self.spectra(series)).sum(axis=(0, 1))

    def blocks(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The statistic of G that the windows see, over block and part."""
        hop = max(1, self.block // 2)

        def cut(rows: np.ndarray) -> np.ndarray:
            spectra = self.spectra(self.sampling.on_grid(rows)).T
            padded = np.zeros((self.bins + self.block - 1, *spectra.shape[1:]), spectra.dtype)
            padded[: self.bins] = spectra
            return np.lib.stride_tricks.sliding_window_view(padded, self.block, axis=0)[::hop]

        first = cut(left)
        return first.conj().swapaxes(2, 3) @ (first if right is left else cut(right))

    def slow_block(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The same for the slowest cosines, which a trend fills and a taper would hide."""

        sampling, steps = self.sampling, self.sampling.basis.length

        def cut(rows: np.ndarray) -> np.ndarray:
            if len(rows) < SLOW_COSINES:
                return sampling.by_run(sampling.spread(rows))[..., :SLOW_COSINES].swapaxes(0, 1)
            index = np.arange(min(SLOW_COSINES, steps))
            angles = np.pi / steps * np.outer(sampling.places + 0.5, index)
            cosines = np.cos(angles) * np.sqrt(np.where(index, 2, 1) / steps)
            weighted = np.sqrt(sampling.weights)[..., None] * cosines
            return sampling.by_run(rows).swapaxes(0, 1) @ weighted.astype(rows.real.dtype)

        first = cut(left)
        return first.conj().swapaxes(1, 2) @ (first if right is left else cut(right))

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Both as one statistic, since each costs a pass when G is streamed."""
        return np.r_[self.slow_block(left, right).ravel(), self.blocks(left, right).ravel()]

    def split(self, statistic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        runs, size = self.sampling.runs, min(SLOW_COSINES, self.length)
        slow, blocks = np.split(statistic, [runs * size**2])
        parts = runs * (1 + self.is_complex)
        return slow.reshape(runs, size, size), blocks.reshape(-1, parts, self.block, self.block)

    def waves(self, weights: np.ndarray, first: int) -> np.ndarray:
        """The rows that sum the snapshots as ``weights``, over part and bin, sum the bins from
        ``first`` on. For real data they are the real and the imaginary part of that."""
        spectrum = np.zeros((len(weights), self.length), complex)
        count = min(weights.shape[1], self.bins - first)
        spectrum[:, first : first + count] = weights[:, :count]
        runs, series = self.sampling.runs, scipy.fft.fft(spectrum, norm="ortho")
        if self.is_complex:
            series = series[:runs] + scipy.fft.ifft(spectrum[runs:], norm="ortho")
        rows = series[None] if self.is_complex else np.array([series.real, series.imag])
        return self.sampling.off_grid(rows[..., : self.sampling.basis.length] * self.taper)
