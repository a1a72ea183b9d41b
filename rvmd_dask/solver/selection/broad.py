"""Modes without a spectral peak: a trend, and broad modes, which are patterns that dominate a band.

Broad modes claim no significance, so they may be sought in a filtered residual. Bands are counted
in DCT coefficients, and ``cosines`` are those coefficients, of the shape (n_rows, n_runs, N).
"""

import itertools
import logging
from dataclasses import dataclass, replace

import numpy as np
import scipy

from rvmd_dask.solver.detection.thresholds import (
    DOMINANCE,
    ENERGY_FLOOR,
    FAINT_SHARE,
    MAJORITY,
    SAMPLE_SIZE,
    SIGNIFICANCE_LEVEL,
    TREND_CYCLES,
    TREND_SHARE,
    VALLEY_LEVEL,
    strongest_first,
)
from rvmd_dask.solver.optimisation.spare_modes import MIN_ENERGY_RATIO
from rvmd_dask.solver.problem.analytic_pod import subspace_overlap
from rvmd_dask.solver.problem.filters import bandwidth_of, response
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import cumulative, power
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection import bandwidths
from rvmd_dask.solver.selection.deflation import Deflation, InitialMode, psd_along
from rvmd_dask.solver.selection.patterns import BandPOD, quartiles

logger = logging.getLogger(__name__)

_SLOWEST = 2  # the mean and half a cycle


@dataclass(frozen=True)
class _DominantPattern:
    """A pattern that dominates a ``band`` of DCT coefficients: a candidate for a broad mode."""

    band: slice
    phi: np.ndarray  # (n_rows, 1 or 2)
    psd: np.ndarray  # along φ, in the band

    @property
    def core(self) -> np.ndarray:
        """Return the start, median and end (3,) of the shortest range with half the energy."""
        energy, edges = cumulative(self.psd + EMPTY**2), np.arange(len(self.psd) + 1) - 0.5
        levels = energy[energy <= energy[-1] / 2, None] + energy[-1] * np.array([0, 0.25, 0.5])
        stretches = np.interp(levels, energy, self.band.start + edges).clip(0)
        return np.asarray(stretches[np.argmin(np.ptp(stretches, axis=1).round(6))])


def broad_guesses(
    sampling: Sampling,
    residual: Deflation,
    whole: Deflation,
    known: list[InitialMode],
    p_trend: float,
) -> list[tuple[InitialMode, float]]:
    """Find the trend and the broad modes in the ``residual`` of the ``known`` guesses.

    Each is subtracted from it in place, and returned with its p-value, which is NaN for a broad
    mode. ``whole`` is the data before any guess was subtracted, and ``p_trend`` its
    ``trend_p_value``.
    """
    found = []
    unit, n_rows = sampling.basis.resolution, len(residual.cosines)
    default, alphas = bandwidths.default_alpha(sampling), bandwidths.alpha_grid(sampling)
    slow = residual.cosines[..., :_SLOWEST].reshape(n_rows, -1)
    p_value = p_trend / TREND_SHARE
    logger.debug("A trend has p=%.2g.", min(p_value, 1))
    if p_value < SIGNIFICANCE_LEVEL and power(slow).sum() > ENERGY_FLOOR:
        phi = residual.span @ np.linalg.svd(slow, full_matrices=False)[0][:, :1]
        found.append(
            (residual.subtract(phi, unit, default, (0, TREND_CYCLES / sampling.span)), p_value)
        )
    while True:
        guesses = known + [guess for guess, _ in found]
        least = DOMINANCE * FAINT_SHARE * residual.energy
        candidates = _dominant_patterns(residual.cosines, max(least, ENERGY_FLOOR))
        candidates = [replace(each, phi=residual.span @ each.phi) for each in candidates]
        if not (best := next((c for c in candidates if _is_new(c, guesses, whole, unit)), None)):
            return found
        low, centre, high = best.core * unit
        alpha = min(default, alphas[abs(bandwidth_of(alphas) - 2 * (high - low)).argmin()])
        # Most spectra fall, which draws a filter down, so it has less room on that side.
        bounds = (low + centre) / 2, 2 * high - low
        found.append((residual.subtract(best.phi, centre, alpha, bounds), np.nan))


def trend_p_value(cosines: np.ndarray, power_correction: float = 1) -> float:
    """Return the chance that red noise has as much energy in its slowest half cycle as the data.

    The noise is a power law, fitted to the next cosines and no steeper than a random walk's 1 / f².
    This is an F test against its extrapolation to the first cosine. The denominator's degrees of
    freedom are the effective number of patterns, over the leverage of that extrapolation.
    """
    faster = cosines[..., _SLOWEST : _SLOWEST + SAMPLE_SIZE].swapaxes(0, 1)
    runs, _, count = faster.shape
    if count < 4:  # too few for a slope and its error
        return 1.0
    x = np.log(_SLOWEST + np.arange(count))
    slope = np.polyfit(x, np.log(power(faster).sum(axis=(0, 1)) + EMPTY), 1)[0].clip(-2, 0)
    flattened = faster * np.exp(-slope / 2 * x)
    background = power(flattened).sum() / count + EMPTY
    # The more patterns the noise has, the less two cosines share, and the less each scatters.
    shared = power(flattened.conj().swapaxes(1, 2) @ flattened)[:, ~np.eye(count, dtype=bool)]
    patterns = np.clip(background**2 / (shared.mean(axis=1).sum() + EMPTY**2), 1, 2 * SAMPLE_SIZE)
    leverage = 1 / count + x.mean() ** 2 / np.sum((x - x.mean()) ** 2)
    background *= 2 - 1 / runs  # runs differ in their means, even when the data is centred
    ratio = power_correction * power(cosines[..., :_SLOWEST]).sum() / background
    return float(scipy.special.fdtrc(patterns, patterns / leverage, ratio))


def _dominant_patterns(cosines: np.ndarray, least: float) -> list[_DominantPattern]:
    """Return the patterns above the ``least`` energy that dominate one or two octaves.

    The strongest comes first.
    """
    length = cosines.shape[-1]
    half_octaves = 2 ** np.arange(1.5, np.log2(length) + 0.5, 0.5)
    edges = np.unique(np.r_[0, half_octaves.round().clip(max=length)].astype(int)).tolist()
    cells = (
        cosines[..., slice(*pair)].reshape(len(cosines), -1) for pair in itertools.pairwise(edges)
    )
    grams = np.array([cell @ cell.conj().T for cell in cells])
    found: list[_DominantPattern] = []
    for first, last in ((i, i + step) for step in (4, 2) for i in range(len(edges) - step)):
        # A complex pattern is two real ones, which rules most bands out at little cost.
        real = np.r_[np.linalg.eigvalsh(grams[first:last].sum(axis=0))[::-1], 0, 0]
        is_promising = real[:2].sum() > least and real[0] > (1 + DOMINANCE) / 2 * real[2]
        # In a few bins, some pattern always dominates.
        if is_promising and min(SAMPLE_SIZE, length) // 2 <= edges[last] - edges[first] < length:
            dominant = _dominant_in(cosines, slice(edges[first], edges[last]), least)
            if dominant is not None:
                found.append(dominant)
    found.sort(key=lambda each: strongest_first(each.psd.sum()))
    return [_widened(cosines, each, edges, grams) for each in found] if len(cosines) > 2 else found


def _dominant_in(cosines: np.ndarray, band: slice, least: float) -> _DominantPattern | None:
    """Return the band's first POD pattern, if it dominates the second and its own level elsewhere.

    For one series, only the latter can decide.
    """
    found = BandPOD(cosines[..., band])
    needed = DOMINANCE * np.exp(2 / np.sqrt(found.n_bins))  # with two standard errors
    if found.energy(0) < max(least, needed * found.energy(1)):
        return None
    phi = found.phi(found.waves(1)[0], level=SIGNIFICANCE_LEVEL**2)
    psd = psd_along(cosines, phi)
    elsewhere = (psd.sum() - psd[band].sum()) / (len(psd) - len(psd[band]))
    return _DominantPattern(band, phi, psd[band]) if psd[band].mean() > needed * elsewhere else None


def _widened(
    cosines: np.ndarray, found: _DominantPattern, edges: list[int], grams: np.ndarray
) -> _DominantPattern:
    """Extend the band by half octaves, for as long as the pattern is the strongest there too.

    ``grams`` (n_edges − 1, n_rows, n_rows) holds the rows' inner products in each half octave.
    """
    phi = found.phi

    def is_strongest(gram: np.ndarray) -> bool:
        energies, along_phi = np.linalg.eigvalsh(gram), np.trace(phi.conj().T @ gram @ phi).real
        others = energies[: -phi.shape[1]].mean()  # in white noise, any pattern is the strongest
        return bool(along_phi > max(MAJORITY * energies[-phi.shape[1] :].sum(), DOMINANCE * others))

    first, last = edges.index(found.band.start), edges.index(found.band.stop)
    while first and is_strongest(grams[first - 1]):
        first -= 1
    while last < len(grams) and is_strongest(grams[last]):
        last += 1
    band = slice(edges[first], edges[last])
    return _DominantPattern(band, phi, psd_along(cosines[..., band], phi))


def _is_new(
    found: _DominantPattern, guesses: list[InitialMode], whole: Deflation, unit: float
) -> bool:
    """Return whether a pattern is neither a distortion of a far stronger mode, nor any's flank.

    ``unit`` is the frequency of one place, in cycles per step.
    """
    energy, centre = found.psd.sum(), found.core[1:2] * unit
    above = sum(g.energy * response(centre, g.frequency, g.alpha).item() ** 2 for g in guesses)
    cut_off = [g.penalty * subspace_overlap(found.phi, g.phi) / len(g.c) for g in guesses]
    reason = None
    if energy < FAINT_SHARE * above:
        reason = "it lies under a far stronger mode"
    elif energy < MIN_ENERGY_RATIO * sum(cut_off):
        owners = [
            g for g, loss in zip(guesses, cut_off, strict=True) if loss > FAINT_SHARE * sum(cut_off)
        ]
        if not _has_valleys(found, whole.psd(found.phi), [g.frequency / unit for g in owners]):
            reason = "it is the flank of a mode with its pattern"
    outcome = "Refused" if reason else "Took"
    logger.debug(
        "%s a broad mode at %.4g cycles per step, with %.2g of the energy: %s.",
        *(outcome, centre[0], energy, reason or "it dominates its band"),
    )
    return reason is None


def _has_valleys(found: _DominantPattern, psd: np.ndarray, positions: list[float]) -> bool:
    """Return whether a deep valley separates the band from each of the ``positions``, in places.

    ``psd`` (N,) is the data's own spectrum along the pattern.
    """
    low, centre, high = (found.band.start + quartiles(psd[found.band])).round().astype(int)
    width = max(SAMPLE_SIZE // 4, (high - low) // 2)
    levels = np.diff(cumulative(psd)[::width]) / width
    is_valley = levels < VALLEY_LEVEL * psd[low : high + 1].mean()
    stretches = (sorted([round(place), centre]) for place in positions)
    return all(is_valley[-(-first // width) : last // width].any() for first, last in stretches)
