"""Whether a pattern in the residual is a mode of its own, or only what another mode has left."""

import logging
from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.detection.thresholds import (
    DISTORTION_AT_ONCE,
    DISTORTION_SHARE,
    SAME_PATTERN,
    SIGNIFICANCE_LEVEL,
    VALLEY_LEVEL,
)
from rvmd_dask.solver.optimisation.spare_modes import MIN_ENERGY_RATIO
from rvmd_dask.solver.problem.analytic_pod import subspace_overlap
from rvmd_dask.solver.problem.filters import response
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import cumulative, power
from rvmd_dask.solver.selection.deflation import Deflation, InitialMode
from rvmd_dask.solver.selection.patterns import quartiles

logger = logging.getLogger(__name__)

_OWNER_SHARE = 0.01  # of what all filters cut off along a pattern, from which one is its source
_VALLEY_PLACES = 4  # at least


@dataclass(frozen=True)
class Candidate:
    """A pattern that stands out in a ``band`` of the residual's DCT coefficients."""

    band: slice
    phi: np.ndarray  # (n_rows, 1 or 2)
    psd: np.ndarray  # along φ, in the band

    def is_part_of(self, other: "Candidate") -> bool:
        is_inside = other.band.start <= self.band.start and self.band.stop <= other.band.stop
        return (
            is_inside and subspace_overlap(self.phi, other.phi) > SAME_PATTERN * self.phi.shape[1]
        )

    @property
    def core(self) -> np.ndarray:
        """Return the start, median and end (3,) of the shortest range with half the energy."""
        energy, edges = cumulative(self.psd + EMPTY**2), np.arange(len(self.psd) + 1) - 0.5
        levels = energy[energy <= energy[-1] / 2, None] + energy[-1] * np.array([0, 0.25, 0.5])
        stretches = np.interp(levels, energy, self.band.start + edges).clip(0)
        return np.asarray(stretches[np.argmin(np.ptp(stretches, axis=1).round(6))])


def is_new(
    found: Candidate,
    guesses: list[InitialMode],
    whole: Deflation,
    residual: Deflation,
    unit: float,
) -> bool:
    """Return whether a pattern is neither a distortion of a far stronger mode, nor any's flank.

    ``unit`` is the frequency of one place, in cycles per step.
    """
    energy, centre = found.psd.sum(), found.core[1:2] * unit
    gains = [response(centre, g.frequency, g.alpha).item() ** 2 for g in guesses]
    is_distortion = energy < DISTORTION_SHARE * np.dot([g.energy for g in guesses], gains)
    if is_distortion:
        # A mode that comes before a limit cycle is not under it, however long that lasts.
        own = power(residual.series(found.phi, found.band)).sum(axis=0)
        at_once = sum(power(g.c).sum(axis=0) * gain for g, gain in zip(guesses, gains, strict=True))
        is_distortion = own @ own < DISTORTION_AT_ONCE * (own @ at_once)
    cut_off = [g.penalty * subspace_overlap(found.phi, g.phi) / len(g.c) for g in guesses]
    reason = None
    if is_distortion:
        reason = "it lies under a far stronger mode"
    elif energy < MIN_ENERGY_RATIO * sum(cut_off):
        owners = [
            g
            for g, loss in zip(guesses, cut_off, strict=True)
            if loss > _OWNER_SHARE * sum(cut_off)
        ]
        psd = whole.psd(found.phi)
        for place in (round(g.frequency / unit) for g in guesses):  # a tone has left a hole
            hole = psd[max(0, place - 1) : place + 2]
            hole[:] = hole.clip(found.psd.mean())
        if not _has_valleys(found, psd, [g.frequency / unit for g in owners]):
            reason = "it is the flank of a mode with its pattern"
    outcome = "Refused" if reason else "Took"
    logger.debug(
        "%s a pattern at %.4g cycles per step, with %.2g of the energy: %s.",
        *(outcome, centre[0], energy, reason or "it is new"),
    )
    return reason is None


def _has_valleys(found: Candidate, psd: np.ndarray, positions: list[float]) -> bool:
    """Return whether a deep valley separates the band from each of the ``positions``, in places.

    ``psd`` (N,) is the data's own spectrum along the pattern.
    """
    low, centre, high = (found.band.start + quartiles(psd[found.band])).round().astype(int)
    width, sums = max(_VALLEY_PLACES, (high - low) // 2), cumulative(psd)
    depth = (sums[width:] - sums[:-width]) / width / psd[low : high + 1].mean()

    def is_valley(first: int, last: int) -> bool:
        """Noise has dips too, so the chance of one so deep in that stretch must be small."""
        deepest = depth[first : max(first, last - width + 1)].min(initial=1)
        chance = scipy.special.chdtr(width, width * deepest) * (last - first) / width
        return bool(deepest < VALLEY_LEVEL and chance < SIGNIFICANCE_LEVEL)

    return all(is_valley(*sorted([round(place), centre])) for place in positions)
