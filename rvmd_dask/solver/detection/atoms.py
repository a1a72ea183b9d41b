"""The search for a brief oscillation among the atoms of a short-time Fourier transform."""

from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.detection.sidebands import exceedance
from rvmd_dask.solver.detection.thresholds import (
    ENERGY_FLOOR,
    LINE_HALF_WIDTH,
    SHORTEST_EVENT,
    SIGNIFICANCE_LEVEL,
    VIEW_SHARE,
)
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.sampling import Sampling

_WINDOW_FACTOR = 4  # from one window to the next, and from the last to the record
_MOST_FRAMES = 256  # that go into a median over time


@dataclass(frozen=True)
class Atom:
    """A ``window`` of steps around a ``time``, at a ``frequency`` in cycles per step."""

    time: float
    frequency: float
    window: int
    p_value: float


def loudest_atom(sampling: Sampling, rows: np.ndarray, highest: float) -> Atom | None:
    """Return the most significant atom of ``rows`` (n_rows, T) up to the frequency ``highest``."""
    windows, window = [], 2 * SHORTEST_EVENT
    while window * _WINDOW_FACTOR <= sampling.basis.length:
        windows.append(window)
        window *= _WINDOW_FACTOR
    if not windows:
        return None
    series = sampling.on_grid(rows).astype(np.complex64 if np.iscomplexobj(rows) else np.float32)
    seen = sampling.on_grid(sampling.sqrt_weights).clip(0, 1).sum(axis=0)
    atoms = filter(None, (_loudest_of(series, seen, w, highest, len(windows)) for w in windows))
    return min(atoms, key=lambda atom: atom.p_value, default=None)


def _loudest_of(
    series: np.ndarray, seen: np.ndarray, window: int, highest: float, n_windows: int
) -> Atom | None:
    """Return the loudest atom of one ``window`` in ``series`` (n_rows, n_runs, N), if significant.

    ``seen`` (N,) counts the runs that have data at each step. Frames in gaps are left out.
    An atom counts over the median at its frequency, and over the median at its time. So neither
    coloured noise nor a storm has such an atom. The scatter over time at each frequency shows how
    many patterns the noise has there.
    """
    frames, coverage = (
        np.lib.stride_tricks.sliding_window_view(each, window, -1)[..., :: window // 2, :]
        for each in (series, seen)
    )
    taper = scipy.signal.windows.hann(window + 2)[1:-1].astype(np.float32)
    coverage = coverage @ taper**2
    kept = np.flatnonzero(coverage > coverage.max() / 2)
    last = min(round(highest * window), window // 2 - 1)
    bins = np.arange(LINE_HALF_WIDTH, last)
    if len(bins) < LINE_HALF_WIDTH or len(kept) < _WINDOW_FACTOR:
        return None
    transform = scipy.fft.fft if np.iscomplexobj(series) else scipy.fft.rfft
    total = np.zeros(())
    for run in frames.reshape(-1, *frames.shape[2:]):
        total = total + abs(transform(run * taper, overwrite_x=True)) ** 2
    if np.iscomplexobj(series):
        total += np.roll(total[:, ::-1], 1, axis=1)
    total = total[kept, LINE_HALF_WIDTH:last] * (coverage.max() / coverage[kept, None])
    some = np.s_[:: -(-len(total) // _MOST_FRAMES)]
    usual = np.median(total[some], axis=0) + EMPTY
    ratio = total / scipy.ndimage.uniform_filter1d(usual, 2 * LINE_HALF_WIDTH + 1).clip(usual)
    ratio /= np.median(ratio, axis=1, keepdims=True).clip(1)
    lower, upper = np.quantile(ratio[some], [0.25, 0.75], axis=0).clip(EMPTY)
    # The logarithm's variance is about the coherence, and its quartiles lie 1.35 deviations apart.
    spread = scipy.ndimage.uniform_filter1d(np.log(upper / lower), 2 * LINE_HALF_WIDTH + 1) / 1.35
    spread = spread.clip(np.median(spread)).clip(EMPTY, 1)
    ratio[total < ENERGY_FLOOR * window / 8] = 0
    frame, place = np.unravel_index(((ratio - 1) / spread).argmax(), ratio.shape)
    coherence = spread[place] ** 2
    over_mean = ratio[frame, place] * (1 - coherence / 3)  # the median lies that far below it
    p_value = exceedance(over_mean, 1, len(kept) * LINE_HALF_WIDTH, coherence)
    p_value *= ratio.size * n_windows / VIEW_SHARE
    atom = Atom(
        float(kept[frame] + 1) * window / 2, float(bins[place] / window), window, float(p_value)
    )
    # The pattern that is tested next comes from this atom, so this test must be the strict one.
    return atom if p_value < SIGNIFICANCE_LEVEL**2 else None
