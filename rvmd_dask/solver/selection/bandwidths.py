"""The choice of each oscillation's filter: the one with the least expected squared error."""

from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.thresholds import (
    CAPTURED_ENERGY,
    CAPTURED_PATTERN,
    ENERGY_FLOOR,
    MIN_BANDWIDTH,
    STEEP_FLANK,
)
from rvmd_dask.solver.optimisation.spare_modes import MIN_ENERGY_RATIO
from rvmd_dask.solver.problem import filters
from rvmd_dask.solver.problem.analytic_pod import subspace_overlap
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import Origin
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection.deflation import InitialMode

_WIDE_ALPHA = 13.0  # the α of a filter over half the spectrum
_FAR_SHARPER = 16  # a ratio of two α, which is a quarter of the bandwidth


@dataclass(frozen=True)
class Limits:
    """The limits of a bandwidth, in DCT coefficients. Each overrules those after it."""

    extent: float  # a filter is at least as wide as its peak
    to_peak: float  # it stops short of the next peak with its pattern
    to_broad: float  # beyond the default width, it stops short of zero and of the broad modes


def default_alpha(sampling: Sampling) -> float:
    """Return the α of ``filters.default_bandwidth`` for this sampling."""
    return filters.alpha_of(filters.default_bandwidth(sampling.span, len(sampling.positions)))


def alpha_grid(sampling: Sampling) -> np.ndarray:
    """Return the α to choose from, falling by factors of 2 from the narrowest filter.

    Such coarse steps keep rounding error from changing the choice.
    """
    default = default_alpha(sampling)
    narrowest = max(filters.alpha_of(MIN_BANDWIDTH / sampling.basis.length), default)
    steps = np.log2([narrowest / default, min(_WIDE_ALPHA / default, 1)])
    return default * 2.0 ** np.arange(int(steps[0] + 1e-9), int(steps[1]) - 1, -1)


def baseline_under_peak(
    psd: np.ndarray, centre: float, half_width: float, fall: float = 1
) -> tuple[slice, np.ndarray]:
    """Estimate the background under a peak, by interpolating log power between two side bands.

    ``psd`` has the shape (n_bins,), and ``centre`` and ``half_width`` are in its bins. The side
    bands begin that far from the centre. They move out in doubling steps, as long as that takes
    them below ``fall`` times their level. A step that does not halve the level is the last.
    Returns the slice of the bins between their middles, and the baseline there.
    """

    def side_levels(distance: float) -> np.ndarray:
        edges = np.ceil(centre + distance * np.array([[-2, -1], [1, 2]])).clip(0, len(psd))
        # The mean's bin alone is no side band: centring empties it, whatever the background.
        return np.array(
            [psd[a:b].mean() if b > max(a, 1) else np.nan for a, b in edges.astype(int)]
        )

    distance = max(half_width, 1)
    if np.isnan(levels := side_levels(distance)).all():
        return slice(0, len(psd)), np.full(len(psd), EMPTY**2)
    is_steep = True
    while is_steep:
        further = side_levels(2 * distance)
        # Without its slow side, a peak cannot be told from the red noise that it stands on.
        is_lost = np.isnan(further).all() or np.isnan(further[0]) > np.isnan(levels[0])
        if is_lost or not np.nanmax(further) < fall * np.nanmax(levels):
            break
        is_steep = np.nanmax(further) < STEEP_FLANK * np.nanmax(levels)
        distance, levels = 2 * distance, further
    low, high = np.log(np.where(np.isnan(levels), levels[::-1], levels).clip(EMPTY**2))
    first, last = np.ceil(centre + 1.5 * distance * np.array([-1, 1])).clip(0, len(psd)).astype(int)
    across = (np.arange(first, last) - centre) / (3 * distance) + 0.5
    return slice(first, last), np.exp(low + (high - low) * across)


def log_ranges(n_bins: int, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """Split the bins into ranges that widen geometrically, 8 to an octave, away from ``centre``.

    A smooth curve around the centre hardly changes within one. Returns the first bin of each range,
    for ``np.add.reduceat``, and the distance of its middle from the centre.
    """
    distances = 2 ** np.arange(0, np.log2(n_bins + abs(centre)) + 1, 1 / 8) - 1
    edges = np.unique(np.ceil(centre + np.r_[-distances, distances]).clip(0, n_bins).astype(int))
    return edges[:-1], abs((edges[:-1] + edges[1:] - 1) / 2 - centre)


def best_alpha(
    fourier: Fourier,
    psd: np.ndarray,
    competitors: np.ndarray,
    centre: float,
    half_width: float,
    limits: Limits,
) -> float:
    """Return the α of the narrowest filter with an error within ``ENERGY_FLOOR`` of the least.

    With the signal's spectrum S, the background's N and the filter's gain H, the expected error is
    Σ S (1 − H)² + N H², as for a Wiener filter.
    ``psd`` (n,) is the energy along the oscillation's φ in each DCT coefficient, and
    ``competitors`` (n_competitors, n) is that of other patterns.
    The peak's ``centre`` and ``half_width`` are counted in those coefficients.
    """
    sampling, length = fourier.sampling, len(psd)
    alphas = alpha_grid(sampling)
    effective = alphas / fourier.sampling.coverage  # gaps weaken the fit against the penalty
    peak, baseline = baseline_under_peak(psd, centre, half_width)
    under = psd.copy()
    under[peak] = baseline
    firsts, distance = log_ranges(length, centre)
    background = np.add.reduceat(under, firsts)
    signal = np.add.reduceat(psd, firsts) - background
    gain = filters.response(distance / (2 * length), 0.0, effective)
    energy = max(signal.sum(), EMPTY)
    error = (1 - gain) ** 2 @ signal + gain**2 @ background
    widths = filters.bandwidth_of(effective) * 2 * length
    least = min(widths[widths >= limits.extent], default=widths[-1])
    is_clear = (widths <= limits.to_broad) | (alphas >= default_alpha(sampling))
    is_allowed = (is_clear & (widths <= limits.to_peak)) | (widths <= least)
    # The error along φ cannot see that φ would turn to a competitor that gets through.
    passed = (np.add.reduceat(competitors, firsts, axis=1) @ gain.T).max(axis=0, initial=0)
    is_allowed[1:] &= MIN_ENERGY_RATIO * passed[1:] <= energy
    is_allowed &= widths >= min(least, widths[is_allowed].max())
    error[~is_allowed] = np.inf
    return float(alphas[np.argmax(error <= error.min() + ENERGY_FLOOR * energy)])


def avoid_narrow_peaks(peaks: list[InitialMode], guess: InitialMode) -> InitialMode:
    """Keep the narrower ``peaks`` outside the half-power points of a guess's filter.

    A tone costs less inside a wide filter than in its own, so that filter would take it. The centre
    may not move towards such a peak. If that has the guess's pattern and lies inside already, the
    filter is narrowed by up to a half, and then moved away.
    """
    # A peak anchors its own mode, unless the other is far sharper. Nothing anchors a broad mode.
    sharper = guess.alpha * (1 if guess.origin == Origin.BROAD else _FAR_SHARPER)
    narrow = [p for p in peaks if p.alpha > sharper and p.energy > CAPTURED_ENERGY * guess.energy]
    related = [
        p for p in narrow if subspace_overlap(p.phi, guess.phi) > CAPTURED_PATTERN * len(p.c)
    ]
    max_width = 2 * min((abs(each.frequency - guess.frequency) for each in related), default=np.inf)
    factor = next((k for k in (1, 2) if filters.bandwidth_of(k * guess.alpha) <= max_width), 4)
    alpha = guess.alpha * factor
    frequency = np.clip(guess.frequency, *_free_range(related, guess.frequency, alpha))
    if guess.shares_filter:
        bounds = frequency, frequency
    else:
        low, high = _free_range(narrow, frequency, alpha)
        low, high = max(low, guess.bounds[0]), min(high, guess.bounds[1])
        bounds = min(frequency, low), max(frequency, high)
    return replace(guess, frequency=frequency, alpha=alpha, bounds=bounds)


def _free_range(others: list[InitialMode], frequency: float, alpha: float) -> np.ndarray:
    """Return the lowest and highest centre near ``frequency`` whose filter encloses no other."""
    positions = np.array([each.frequency for each in others])
    below = positions[positions < frequency].max(initial=-np.inf)
    above = positions[positions >= frequency].min(initial=np.inf)
    margin = min(filters.bandwidth_of(alpha), above - below) / 2
    return np.clip([below + margin, above - margin], 0, NYQUIST)
