"""Modes without a spectral peak: a trend, and broad modes, which are patterns that dominate a band.

Broad modes claim no significance, so they may be sought in a filtered residual. Bands are counted
in DCT coefficients, and ``cosines`` are those coefficients, of the shape (n_rows, n_runs, N).
"""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.detection.aliases import Aliasing
from rvmd_dask.solver.detection.thresholds import (
    BROAD_SHARE,
    DOMINANCE,
    ENERGY_FLOOR,
    FEWEST_BROAD_PLACES,
    SIGNIFICANCE_LEVEL,
    STRONGEST_SHARE,
    TREND_COSINES,
    TREND_CYCLES,
    TREND_SHARE,
    strongest_first,
)
from rvmd_dask.solver.problem.analytic_pod import subspace_overlap
from rvmd_dask.solver.problem.filters import bandwidth_of, response
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection import bandwidths
from rvmd_dask.solver.selection.deflation import Deflation, InitialMode, psd_along
from rvmd_dask.solver.selection.novelty import Candidate, is_new
from rvmd_dask.solver.selection.patterns import BandPOD

logger = logging.getLogger(__name__)

_SLOWEST = 2  # the mean and half a cycle


def broad_guesses(
    sampling: Sampling,
    residual: Deflation,
    whole: Deflation,
    known: list[InitialMode],
    p_trend: float,
    aliasing: Aliasing,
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
        least = BROAD_SHARE * residual.energy
        search = _Search(residual, guesses, unit, max(least, ENERGY_FLOOR))
        # Slow candidates come first, since the others may be their aliases.
        limits = sorted({aliasing.slowest_range, aliasing.highest})
        candidates = (each for limit in limits for each in search.candidates(limit))
        best, refused = None, list[Candidate]()
        for each in candidates:
            # A part of what was refused would get another chance to pass by luck.
            if not any(map(each.is_part_of, refused)):
                if is_new(each, guesses, whole, residual, unit):
                    best = each
                    break
                refused.append(each)
        if best is None:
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
    faster = cosines[..., _SLOWEST : _SLOWEST + TREND_COSINES].swapaxes(0, 1)
    runs, _, count = faster.shape
    if count < 4:  # too few for a slope and its error
        return 1.0
    x = np.log(_SLOWEST + np.arange(count))
    slope = np.polyfit(x, np.log(power(faster).sum(axis=(0, 1)) + EMPTY), 1)[0].clip(-2, 0)
    flattened = faster * np.exp(-slope / 2 * x)
    background = power(flattened).sum() / count + EMPTY
    # The more patterns the noise has, the less two cosines share, and the less each scatters.
    shared = power(flattened.conj().swapaxes(1, 2) @ flattened)[:, ~np.eye(count, dtype=bool)]
    patterns = np.clip(background**2 / (shared.mean(axis=1).sum() + EMPTY**2), 1, 2 * TREND_COSINES)
    leverage = 1 / count + x.mean() ** 2 / np.sum((x - x.mean()) ** 2)
    background *= 2 - 1 / runs  # runs differ in their means, even when the data is centred
    ratio = power_correction * power(cosines[..., :_SLOWEST]).sum() / background
    return float(scipy.special.fdtrc(patterns, patterns / leverage, ratio))


class _Search:
    """The search for patterns that dominate a band of the ``residual`` of some ``guesses``.

    ``unit`` is the frequency of one place, and ``least`` the least energy of a pattern.
    """

    def __init__(
        self, residual: Deflation, guesses: list[InitialMode], unit: float, least: float
    ) -> None:
        self._cosines, self._span = residual.cosines, residual.span
        self._guesses, self._unit, self._least = guesses, unit, least

    def candidates(self, highest: float) -> Iterator[Candidate]:
        """Yield the patterns that dominate half an octave to two octaves, the strongest first.

        Their bands lie below the frequency ``highest``, in cycles per step.
        """
        cosines = self._cosines
        length = min(cosines.shape[-1], round(highest / self._unit))
        half_octaves = 2 ** np.arange(1.5, np.log2(max(length, 1)) + 0.5, 0.5)
        edges = np.unique(np.r_[0, half_octaves.round().clip(max=length)].astype(int)).tolist()
        cells = (cosines[..., a:b].reshape(len(cosines), -1) for a, b in itertools.pairwise(edges))
        grams = np.array([cell @ cell.conj().T for cell in cells])
        fewest = min(FEWEST_BROAD_PLACES, cosines.shape[-1] // 2)
        found: list[Candidate] = []
        for first, last in ((i, i + step) for step in (4, 2, 1) for i in range(len(edges) - step)):
            if not fewest <= edges[last] - edges[first] < cosines.shape[-1]:
                continue
            if any(c.band.start <= edges[first] and edges[last] <= c.band.stop for c in found):
                continue
            # A complex pattern is two real ones, which rules most bands out at little cost.
            real = np.r_[np.linalg.eigvalsh(grams[first:last].sum(axis=0))[::-1], 0, 0]
            if real[:2].sum() > self._least and real[0] > (1 + DOMINANCE) / 2 * real[2]:
                found += filter(None, [self._dominant_in(slice(edges[first], edges[last]))])
        for each in sorted(found, key=lambda each: strongest_first(each.psd.sum())):
            wide = _widened(cosines, each, edges, grams) if len(cosines) > 2 else each
            yield replace(wide, phi=self._span @ wide.phi)

    def _dominant_in(self, band: slice) -> Candidate | None:
        """Return the band's first POD pattern, if it dominates the second and its level elsewhere.

        For one series, only the latter can decide.
        """
        found = BandPOD(self._cosines[..., band])
        needed = DOMINANCE * np.exp(2 / np.sqrt(found.n_bins))  # with two standard errors
        if found.energy(0) < max(self._least, needed * found.energy(1)):
            return None
        phi = found.phi(found.waves(1)[0], level=SIGNIFICANCE_LEVEL**2)
        psd = psd_along(self._cosines, phi)
        # The other modes' filters have taken noise, which would make the rest of it look strong.
        left = np.ones(len(psd))
        for guess, gain in zip(self._guesses, self._gains, strict=True):
            left *= 1 - subspace_overlap(self._span @ phi, guess.phi) / phi.shape[1] * gain
        elsewhere = (psd.sum() - psd[band].sum()) / max(left.sum() - left[band].sum(), 1)
        is_dominant = psd[band].mean() > needed * elsewhere
        return Candidate(band, phi, psd[band]) if is_dominant else None

    @cached_property
    def _gains(self) -> list[np.ndarray]:
        """Return the share 1 − (1 − H)² of the noise that each guess has taken at each place."""
        frequencies = self._unit * np.arange(self._cosines.shape[-1])
        gains = (response(frequencies, g.frequency, g.alpha).ravel() for g in self._guesses)
        return [1 - (1 - gain) ** 2 for gain in gains]


def _widened(
    cosines: np.ndarray, found: Candidate, edges: list[int], grams: np.ndarray
) -> Candidate:
    """Extend the band by half octaves, for as long as the pattern is the strongest there too.

    ``grams`` (n_edges − 1, n_rows, n_rows) holds the rows' inner products in each half octave.
    """
    phi = found.phi

    def is_strongest(gram: np.ndarray) -> bool:
        energies, along_phi = np.linalg.eigvalsh(gram), np.trace(phi.conj().T @ gram @ phi).real
        others = energies[: -phi.shape[1]].mean()  # in white noise, any pattern is the strongest
        return bool(
            along_phi > max(STRONGEST_SHARE * energies[-phi.shape[1] :].sum(), DOMINANCE * others)
        )

    first, last = edges.index(found.band.start), edges.index(found.band.stop)
    while first and is_strongest(grams[first - 1]):
        first -= 1
    while last < len(grams) and is_strongest(grams[last]):
        last += 1
    band = slice(edges[first], edges[last])
    return Candidate(band, phi, psd_along(cosines[..., band], phi))
