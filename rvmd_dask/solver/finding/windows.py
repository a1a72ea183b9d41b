"""G seen through windows of neighbouring frequencies, and which of those stand out.

A window's level is the largest eigenvalue of its block of G: the energy of the best single
pattern at those frequencies, summed over the runs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.sampling import Sampling

_FINE, _WIDE = 4, 20  # bins
_NEIGHBOURS = (6, 20, 60)  # windows on either side; the wider views are for broad peaks
_FALSE_ALARMS = 0.02  # per record of noise
_LEAST_CONTRAST = 3.5
_SLOW_WINDOWS = 6
_SLOWEST_CONTRAST = 10.0  # the level of the first window hangs on a single bin


@dataclass(frozen=True)
class Windows:
    """Half-overlapping windows of ``width`` cosine bins, over the lowest ``bins``."""

    sampling: Sampling
    width: int
    bins: int
    taper: np.ndarray | float = 1.0

    @cached_property
    def members(self) -> np.ndarray:
        """The bins of each window."""
        last = self.bins - self.width
        starts = np.unique(np.r_[np.arange(0, last, max(1, self.width // 2)), last])
        return starts[:, None] + np.arange(self.width)

    @property
    def centres(self) -> np.ndarray:
        return self.members[:, self.width // 2]

    def spectrum(self, rows: np.ndarray) -> np.ndarray:
        """Over row, run and bin."""
        return self.sampling.by_run(self.sampling.spread(rows * self.taper))

    def blocks(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The statistic of G that the windows see: a block for each window and run."""

        def cut(rows: np.ndarray) -> np.ndarray:
            return self.spectrum(rows).T[self.members].transpose(0, 2, 1, 3)

        first = cut(left)
        return first.conj() @ (first if right is left else cut(right)).swapaxes(2, 3)

    def series(self, window: int, run: int, vectors: np.ndarray) -> np.ndarray:
        """Rows over the bins of a window, as rows over the snapshots."""
        amplitudes = np.zeros((len(vectors), len(self.sampling.frequencies)), vectors.dtype)
        self.sampling.by_run(amplitudes)[:, run, self.members[window]] = vectors
        return self.sampling.observe(amplitudes) * self.taper

    def judged(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each window's level, and whether it is a peak that stands out from its background."""
        values = np.linalg.eigvalsh(blocks).sum(axis=1).clip(EMPTY)
        levels = values[:, -1]
        # A spectrum is symmetric about Nyquist, but what uneven steps scatter goes on rising.
        beyond = "mirror" if self.sampling.is_on_steps else "nearest"
        background = np.min([_running_median(levels, half, beyond) for half in _NEIGHBOURS], axis=0)
        contrast = self._contrast(values)
        if self.width <= _FINE:
            for window in range(min(_SLOW_WINDOWS, len(levels) - 3)):
                expected = self._from_above(levels, window)
                background[window] = min(expected, background[window]) if window else expected
            contrast[0] = _SLOWEST_CONTRAST
        is_summit = levels >= scipy.ndimage.maximum_filter1d(levels, 3)
        return levels, is_summit & (levels > contrast * background)

    def _contrast(self, values: np.ndarray) -> np.ndarray:
        """What chance can reach. The fewer patterns noise has, the more its level scatters."""
        width = self.width
        # The rank of a Wishart matrix whose eigenvalues are as even as these.
        even = _running_median(values.sum(axis=1) ** 2 / (values**2).sum(axis=1), _NEIGHBOURS[0])
        patterns = ((even * (width + 1) - 2) / (width - even).clip(0.01)).clip(1)
        freedom = width + 2 * (patterns - 1)
        # The slowest windows often hold most of the energy, so they get half of the risk.
        rivals = np.where(np.arange(len(values)) < _SLOW_WINDOWS, _SLOW_WINDOWS, len(values))
        cases, inverse = np.unique([rivals, freedom.round()], axis=1, return_inverse=True)
        # The median of a dozen overlapping windows is as sure as the mean of four apart.
        chance = scipy.stats.f.isf(_FALSE_ALARMS / 2 / cases[0], cases[1], 4 * cases[1])
        return chance[inverse.ravel()].clip(_LEAST_CONTRAST)

    def _from_above(self, levels: np.ndarray, window: int) -> float:
        """The slowest windows have no neighbours below, so continue the trend of those above.

        Red noise rises towards zero frequency as 1/f² at most; a trend or a step rises faster.
        """
        place = np.log(self.members[:, 0] + 1)
        x, y = (each[window + 3 : window + 23] for each in (place, np.log(levels.clip(1e-300))))
        slope = np.clip(scipy.stats.theilslopes(y, x)[0], -2, 0) if len(x) > 2 else -2
        return float(np.exp(np.median(y + slope * (place[window] - x))))


def windows_of(sampling: Sampling) -> list[Windows]:
    """Fine ones for slow modes and short records, and tapered wide ones for the rest."""
    size = sampling.basis.length
    fine = Windows(sampling, min(_FINE, size), min(size, 6 * _WIDE))
    if size < 3 * _WIDE:
        return [fine]
    span = round(sampling.span)
    # Tukey's window; to import it from scipy.signal would take as long as most solves.
    rise = (1 - np.abs(np.linspace(-1, 1, span))) / 0.3
    taper = np.interp(sampling.places, np.arange(span), np.sin(np.pi / 2 * rise.clip(max=1)) ** 2)
    return [fine, Windows(sampling, _WIDE, size, np.tile(taper, sampling.runs))]


def _running_median(levels: np.ndarray, half: int, beyond: str = "mirror") -> np.ndarray:
    """Centred even near zero frequency, where a one-sided median would make red noise a peak."""
    medians = scipy.ndimage.median_filter(levels, 2 * min(half, len(levels) - 1) + 1, mode=beyond)
    for window in range(min(half, len(levels))):
        medians[window] = np.median(levels[: 2 * window + 1])
    return medians
