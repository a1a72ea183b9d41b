"""How far the best pattern leads the others, in windows of 2, 4, 8, ... bins.

A window's *lead* is the energy of its best pattern less the mean of the others. Noise that is
spread over many patterns has little lead, so a peak can stand out from much more energy.
"""

import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvmd_dask.solver.finding.windows import WIDEST_BLOCK, Windows, transform_length
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.operators import batches
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling

_GATHERED: "weakref.WeakKeyDictionary[Record, Blocks]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Scale:
    """All windows of one width, which overlap by half."""

    width: int
    lead: np.ndarray
    rest: np.ndarray  # the mean energy of the other patterns
    crowd: np.ndarray  # the number of patterns that are about as strong as the best, times its lead

    @property
    def hop(self) -> int:
        return max(1, self.width // 2)


@dataclass(frozen=True, eq=False)
class Blocks:
    """What the windows see of the data, or of a residual."""

    windows: Windows
    statistic: np.ndarray

    @staticmethod
    def of(record: Record) -> "Blocks":
        """Gathered once for all solves, since that costs a pass when G is streamed."""
        if record not in _GATHERED:
            sampling = Sampling.of(record.sampling.places, weights=record.sampling.weights)
            block = min(WIDEST_BLOCK, _widths(transform_length(sampling.basis.length))[-1])
            windows = Windows(sampling, record.is_complex, 1 if record.is_one_series else block)
            _GATHERED[record] = Blocks(windows, record.operator.gather(windows))
        return _GATHERED[record]

    def less(self, modes: Modes) -> "Blocks":
        windows = self.windows
        if not len(modes):
            return self
        if windows.block == 1:  # one series, whose residual is at hand
            left = (modes.b[:1] - modes.overlap[:1].conj() @ modes.c).conj()
            return Blocks(windows, windows(left, left))
        half, statistic = (modes.b + modes.missed) / 2, self.statistic.copy()
        for rows in batches(*half.shape):
            cross = windows.split(windows(half[rows].conj(), modes.c[rows].conj()))
            for whole, part in zip(windows.split(statistic), cross, strict=True):
                whole -= part
                whole -= part.conj().swapaxes(-1, -2)
        return Blocks(windows, statistic)

    @property
    def slow(self) -> np.ndarray:
        return self.windows.split(self.statistic)[0]

    def cut(self, width: int, firsts: np.ndarray) -> np.ndarray:
        """Of the windows that begin at those bins, over window and part."""
        block, offset = np.divmod(firsts, max(1, self.windows.block // 2))
        blocks = self.windows.split(self.statistic)[1]
        corners = np.lib.stride_tricks.sliding_window_view(blocks, (width, width), axis=(2, 3))
        return corners[block, :, offset, offset]

    @cached_property
    def scales(self) -> list[Scale]:
        """Beyond a block's width, a window is the sum of its halves, with a pattern for each."""
        scales = []
        if self.windows.block == 1:
            energy = self.windows.split(self.statistic)[1].real.sum(axis=(1, 2, 3))
            scales.append(Scale(1, energy, np.zeros_like(energy), energy))
        for width in _widths(self.windows.length):
            count = max(1, -(-self.windows.bins // (width // 2)) - 1)  # the last is mostly inside
            if width <= self.windows.block:
                firsts = width // 2 * np.arange(count)
                parts = [
                    _leads(self.cut(width, firsts[some])) for some in batches(count, 64 * width**2)
                ]
                scales.append(Scale(width, *np.concatenate(parts, axis=1)))
            else:
                last = scales[-1]
                halves = [
                    np.r_[each[:: last.width // last.hop], 0, 0]
                    for each in (last.lead, last.rest, last.crowd)
                ]
                scales.append(
                    Scale(width, *(each[:count] + each[1 : count + 1] for each in halves))
                )
        return [scale for scale in scales if scale.width > 1]


def _widths(length: int) -> list[int]:
    """Up to a quarter of the spectrum, beyond which a window has too few neighbours."""
    return [2**power for power in range(1, max(2, length // 8).bit_length())]


def _leads(blocks: np.ndarray) -> np.ndarray:
    """The arrays of a ``Scale``, from the fourth and eighth powers of each block's eigenvalues
    about their mean. That is exact if the other patterns are equal, and takes two products where
    the eigenvalues themselves take ten."""
    width, diagonal = blocks.shape[-1], np.einsum("...ii->...i", blocks)
    mean = diagonal.real.mean(axis=-1)
    diagonal -= mean[..., None]

    def squares(matrices: np.ndarray) -> np.ndarray:
        flat = matrices.view(float).reshape(*mean.shape, -1)
        return np.einsum("...i,...i->...", flat, flat)

    if width == 2:  # whose eigenvalues are opposite
        lead, crowd = np.sqrt(2 * squares(blocks)), np.ones_like(mean)
    else:
        squared = blocks @ blocks
        fourth, eighth = squares(squared), squares(squared @ squared).clip(1e-300)
        lead = width * (eighth / ((width - 1.0) ** 8 + width - 1)) ** (1 / 8)
        crowd = fourth**2 / eighth
    return np.sum([lead, (mean - lead / width).clip(0), crowd * lead], axis=-1)
