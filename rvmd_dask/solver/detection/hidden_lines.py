"""Lines that lie under noise with other patterns, such as the flank of a far stronger peak.

The summed periodogram hides them. Here each bin x is measured against the cross-spectral matrix S
of the bins around it, by xᴴ S⁻¹ x. That is Hotelling's T² test, in the strongest few patterns.

References
----------
H. Hotelling, "The generalization of Student's ratio", Annals of Mathematical Statistics 2, 360–378
(1931).
"""

from dataclasses import replace

import numpy as np
import scipy

from rvmd_dask.solver.detection.fourier import Fourier, summed_power
from rvmd_dask.solver.detection.sidebands import Peak
from rvmd_dask.solver.detection.thresholds import (
    ENERGY_FLOOR,
    HIDDEN_LINE_BINS,
    HIDDEN_LINE_PATTERNS,
    LINE_HALF_WIDTH,
    LINE_SHARE,
    LINE_TAPER,
    SIGNIFICANCE_LEVEL,
)
from rvmd_dask.solver.detection.tones import fit_tone
from rvmd_dask.solver.problem.analytic_pod import leading_subspace
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power

_BLOCK = HIDDEN_LINE_BINS // 3  # the bins that share one matrix while candidates are sought
_LONG = 2**14  # half bins; a longer record's spectrum is smoother, and gets larger blocks
_NEAREST = 4  # bins on each side
_GUARD = 2  # the nearest bin that a tone leaves alone


def hidden_lines(
    fourier: Fourier, rest: np.ndarray, known: list[Peak], power_correction: float
) -> list[Peak]:
    """Return the lines of ``rest`` (n_rows, T), which is the data less the ``known`` tones."""
    series = fourier.series(leading_subspace(rest, HIDDEN_LINE_PATTERNS).conj().T @ rest)
    fine = fourier.transform(series, LINE_TAPER, 2)
    spectra, bins = fine[..., ::2], np.arange(fourier.n_bins)
    is_kept = fourier.usable_bins(bins, [each.centre for each in known if each.tone], LINE_TAPER)
    lines: list[Peak] = []
    independent, periodogram = None, summed_power(spectra)
    for place in _candidates(fourier, fine, spectra * is_kept):
        top = round(place / 2)
        reach = min(HIDDEN_LINE_BINS, top - _GUARD, fourier.n_bins - top - _GUARD)
        offsets = np.arange(_GUARD, _GUARD + reach)
        sides = [spectra[..., each[is_kept[each]]] for each in (top - offsets, top + offsets)]
        if reach < len(series) or any(_covers(each, top) for each in known + lines):
            continue
        if independent is None:
            independent = fourier.independent_bins(fourier.activity(series), LINE_TAPER)
        n_bins = independent.take([each.shape[-1] for each in sides], mode="clip").sum()
        height = float(power(fine[..., place]).sum())
        background = max(float(summed_power(each).mean()) for each in sides if each.size)
        leakage = fourier.leakage(periodogram, top, 1, height)
        correction = power_correction * background / (background + leakage)
        p_value = _p_value(fine[..., place] * np.sqrt(correction), sides, n_bins)
        p_value *= fourier.trials(np.array(top)) / LINE_SHARE
        if p_value < SIGNIFICANCE_LEVEL:
            sampling = fourier.sampling
            taper = fourier.taper(LINE_TAPER, sampling.positions)
            frequency = _summit(fine[..., place - 1 : place + 2], sides, place) / 2 / fourier.length
            tone = fit_tone(sampling, rest, frequency, taper, is_fixed=True)
            centre, low, high = frequency * fourier.length, top - 2 * _GUARD, top + 2 * _GUARD + 1
            extent = centre - LINE_HALF_WIDTH, centre + LINE_HALF_WIDTH
            excess = tone.energy_at(sampling) * max(
                1 - background / height, _seen(fine[..., place], sides)
            )
            peak = Peak(centre, top, 1, extent, low, high, p_value, excess, background, tone)
            lines.append(replace(peak, is_hidden=True))
    return lines


def _covers(peak: Peak, at_bin: int) -> bool:
    """Return whether a bin belongs to a peak. The flanks of a wide one are noise like any other."""
    is_wide = peak.width >= _BLOCK
    low, high = (peak.start, peak.start + peak.width) if is_wide else (peak.low, peak.high)
    return low - _GUARD <= at_bin < high + _GUARD


def _cross_spectra(columns: np.ndarray) -> np.ndarray:
    """Return the mean (..., p, p) of x xᴴ over the ``columns`` (..., p, n)."""
    return np.asarray(columns @ columns.conj().swapaxes(-1, -2) / columns.shape[-1])


def _whitener(matrix: np.ndarray) -> np.ndarray:
    """Return L⁻¹ (..., p, p), where L Lᴴ is the cross-spectral ``matrix``."""
    floor = ENERGY_FLOOR * np.trace(matrix, 0, -2, -1).real[..., None, None] + EMPTY
    return np.linalg.inv(np.linalg.cholesky(matrix + floor * np.eye(matrix.shape[-1])))


def _joined(sides: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(sides, axis=-1, dtype=complex).reshape(len(sides[0]), -1)


def _candidates(fourier: Fourier, fine: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return the places, in half bins, that are worth the test. The most promising comes first.

    ``fine`` (p, n_runs, 2 n_bins) and ``spectra`` (p, n_runs, n_bins) have every half bin and every
    bin. Each block of bins is whitened by the second and third blocks on either side.
    """
    size = _BLOCK * (1 + fine.shape[2] // _LONG)
    rank, runs, count = len(spectra), spectra.shape[1], fine.shape[2] // (2 * size)
    if count < 4:
        return np.zeros(0, int)

    def blocks(values: np.ndarray, size: int) -> np.ndarray:
        return np.moveaxis(values[..., : count * size].reshape(rank, runs, count, size), 2, 0)

    around = np.arange(count)[:, None] + [-3, -2, 2, 3]
    around = np.where((around < 0) | (around >= count), around[:, ::-1], around).clip(0, count - 1)
    matrices = _cross_spectra(blocks(spectra, size).reshape(count, rank, -1))
    whiteners = _whitener(matrices[around].mean(axis=1)).astype(fine.dtype)
    white = whiteners @ blocks(fine, 2 * size).reshape(count, rank, -1)
    height = power(white).reshape(count, rank * runs, -1).mean(axis=1).ravel()
    least = scipy.special.gammainccinv(rank * runs, SIGNIFICANCE_LEVEL**3) / (rank * runs)
    is_top = height >= scipy.ndimage.maximum_filter1d(height, 4 * LINE_HALF_WIDTH + 1)
    is_strong = summed_power(fine)[: len(height)] > ENERGY_FLOOR * fourier.sampling.coverage / 2
    tops = np.flatnonzero(is_top & is_strong & (height > least))
    return tops[np.argsort(-np.log(height[tops]).round(6), kind="stable")]


def _p_value(at_bin: np.ndarray, sides: list[np.ndarray], n_bins: float) -> float:
    """Return the chance that noise like the ``sides`` (p, n_runs, n) gives ``at_bin`` (p, n_runs).

    The sides hold ``n_bins`` independent bins. The louder one sets the level, as for any peak.
    In a jet the pattern turns with the frequency, so that only the nearest bins resemble this one.
    If they are clearly louder along its pattern, they set the level. They come first in each side.
    """
    rank, runs = at_bin.shape
    freedom = n_bins - rank + 1
    if freedom < rank or not all(each.size for each in sides):
        return 1.0
    whitener = _whitener(_cross_spectra(_joined(sides)))
    level = max(power(whitener @ _joined([each])).mean() for each in sides)
    white = whitener @ at_bin
    nearest = whitener @ _joined([each[..., :_NEAREST] for each in sides])
    along = power(white.conj().T @ nearest).sum(axis=0) / power(white).sum()
    if scipy.special.gammaincc(len(along), along.sum()) < SIGNIFICANCE_LEVEL**2:
        level = max(level, along.mean())
    ratio = power(white).mean() / level * freedom / n_bins
    return float(scipy.special.fdtrc(2 * rank * runs, 2 * freedom, ratio))


def _seen(at_bin: np.ndarray, sides: list[np.ndarray]) -> float:
    """Return the share of ``at_bin`` (p, n_runs) along S⁻¹ x, which is where the noise is least."""
    whitener = _whitener(_cross_spectra(_joined(sides)))
    white = whitener @ at_bin
    return float(
        power(white).sum() ** 2 / power(whitener.conj().T @ white).sum() / power(at_bin).sum()
    )


def _summit(three: np.ndarray, sides: list[np.ndarray], place: int) -> float:
    """Return the vertex of the parabola through the whitened power of ``three`` (p, n_runs, 3)."""
    left, middle, right = power(
        np.tensordot(_whitener(_cross_spectra(_joined(sides))), three, 1)
    ).sum(axis=(0, 1))
    return float(place + np.clip((right - left) / (2 * (2 * middle - left - right)), -0.5, 0.5))
