"""Joining the components that are parts of one oscillation.

Peaks are found one by one, and broad modes band by band. So an irregular oscillation can come out
as several tiles, and a tone that starts or stops as a steady line with a band around it.
Such parts have one pattern, and filters that overlap.
"""

import itertools
import logging
from dataclasses import replace

import numpy as np
import scipy

from rvmd_dask.solver.detection.thresholds import (
    LINE_SHARE,
    NEAREST_PLACES,
    RIVAL_PATTERN,
    SAME_PATTERN,
    SIGNIFICANCE_LEVEL,
    SKIRT_SHARE,
    SLIDING_TRIALS,
    TREND_CYCLES,
    VALLEY_LEVEL,
)
from rvmd_dask.solver.problem.analytic_pod import subspace_overlap
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection.component import Component
from rvmd_dask.solver.selection.deflation import Deflation, InitialMode
from rvmd_dask.solver.selection.duration import is_brief, is_off_for_long, squared_envelope

logger = logging.getLogger(__name__)

_VALLEY_PLACES = 16  # at least, so that a dip of the noise does not keep two parts apart


def merged(
    sampling: Sampling, components: list[Component], rest: Deflation, residual: Deflation
) -> list[Component]:
    """Return the components, with the parts of each oscillation joined.

    ``rest`` is the data without the steady tones, and ``residual`` is that without the components.
    """
    components = [
        replace(each, is_steady=False) if _is_tall_bin(sampling, each, rest) else each
        for each in components
    ]
    while True:
        for wide, narrow in itertools.permutations(components, 2):
            if _overlap(sampling, wide, narrow, residual) and (
                both := _joined(sampling, wide, narrow, rest)
            ):
                logger.debug("Joined the modes at %.4g and %.4g.", wide.frequency, narrow.frequency)
                components = [both if c is narrow else c for c in components if c is not wide]
                break
        else:
            return components


def _has_other_patterns(guess: InitialMode) -> bool:
    """Return whether the data has room for another pattern. If not, sharing one says nothing."""
    return len(guess.phi) > len(guess.c)


def _is_tall_bin(sampling: Sampling, line: Component, rest: Deflation) -> bool:
    """Return whether a line is only a tall bin of a hump that has its pattern.

    The search for lines may take its side bands from beyond such a hump. This is the same F test,
    but along the line's pattern and against the louder of the two nearest side bands.
    """
    if (
        not (line.is_line and line.peak and _has_other_patterns(line.guesses[0]))
        or line.peak.is_hidden
    ):
        return False
    psd, place = rest.psd(line.guesses[0].phi), round(line.frequency / sampling.basis.resolution)
    sides = psd[max(0, place - NEAREST_PLACES) : place], psd[place : place + NEAREST_PLACES]
    level = 2 * max(side.mean() for side in sides if len(side))  # a bin has two DCT coefficients
    ratio = line.peak.excess * sampling.coverage / level
    trials = SLIDING_TRIALS * len(psd) / 2 / LINE_SHARE
    runs = sampling.runs
    return trials * scipy.special.fdtrc(2 * runs, NEAREST_PLACES * runs, ratio) > SIGNIFICANCE_LEVEL


def _overlap(sampling: Sampling, wide: Component, narrow: Component, residual: Deflation) -> bool:
    """Return whether two oscillations have one pattern, and the ``wide`` one reaches the other."""
    if len(wide.guesses) != 1 or len(narrow.guesses) != 1 or wide.is_line:
        return False
    (first,), (second,) = wide.guesses, narrow.guesses
    if min(first.frequency, second.frequency) * sampling.span < TREND_CYCLES:
        return False
    distance, reach = abs(first.frequency - second.frequency), bandwidth_of(first.alpha)
    if narrow.is_line:
        is_near = distance < reach
    else:
        # A tall bin has a narrow filter, but its interval holds the whole hump.
        is_in_hump = (
            not narrow.is_steady and narrow.interval[0] < first.frequency < narrow.interval[1]
        )
        is_near = is_in_hump or distance < reach + bandwidth_of(second.alpha)
        is_near &= first.alpha <= second.alpha
    if not is_near:
        return False
    shared = subspace_overlap(first.phi, second.phi) / min(len(first.c), len(second.c))
    purity = _purity(sampling, first, residual) * _purity(sampling, second, residual)
    return shared > max(SAME_PATTERN * purity, RIVAL_PATTERN)


def _purity(sampling: Sampling, guess: InitialMode, residual: Deflation) -> float:
    """Return the share of a guess's pattern that is signal.

    A pattern is a regression on the coefficient, so each of its rows holds the noise of one place.
    """
    place = round(guess.frequency / sampling.basis.resolution)
    near = residual.cosines[..., max(0, place - NEAREST_PLACES) : place + NEAREST_PLACES]
    noise = len(guess.c) * power(near).sum(axis=0).mean() / sampling.coverage
    return float(guess.energy / (guess.energy + noise))


def _joined(
    sampling: Sampling, wide: Component, narrow: Component, rest: Deflation
) -> Component | None:
    """Return two components that overlap as one, or None if they are two things."""
    (first,), (second,) = wide.guesses, narrow.guesses
    phi = max(second.phi, first.phi, key=lambda each: each.shape[1])
    around, own = (phi.conj().T @ each.phi @ each.c for each in (first, second))
    joint = replace(second, phi=phi, c=around + own)
    if narrow.is_line:
        tone, both = (squared_envelope(sampling, c, second.frequency) for c in (own, joint.c))
        if not is_off_for_long(both, tone.mean()):
            if wide.peak and wide.peak.view:  # it is brief only by the flaw that it holds
                return None
            # The last stage gives a line its events back, so it keeps its narrow filter.
            if is_brief(squared_envelope(sampling, around, second.frequency)):
                return replace(narrow, guesses=[joint])
            is_skirt = not wide.peak and wide.interval[0] < second.frequency < wide.interval[1]
            if (
                is_skirt
                and _has_other_patterns(joint)
                and first.energy < SKIRT_SHARE * second.energy
            ):
                return replace(
                    narrow, guesses=[replace(joint, alpha=min(first.alpha, second.alpha))]
                )
            return None
    else:
        # In a single series, a broad mode is the noise under a peak.
        if (wide.peak or narrow.peak) and not _has_other_patterns(joint):
            return None
        if wide.peak and narrow.peak and wide.is_steady and narrow.is_steady:
            # Bursts interfere, and so put narrow fringes on the top of their own peak.
            low, high = wide.peak.extent
            if not low < narrow.peak.centre < high:
                return None
        if _has_valley(sampling, rest.psd(phi), first.frequency, second.frequency):
            return None
    centres, energies = (first.frequency, second.frequency), (first.energy, second.energy)
    joint = replace(
        joint,
        frequency=float(np.average(centres, weights=energies)),
        alpha=min(first.alpha, second.alpha),
        bounds=_union(first.bounds, second.bounds),
    )
    host = max(wide, narrow, key=lambda each: (each.peak is not None, each.energy))
    return replace(
        host,
        guesses=[replace(joint, origin=host.guesses[0].origin)],
        interval=_union(wide.interval, narrow.interval),
        energy=joint.energy,
        half_width=np.fmax(host.half_width, min(bandwidth_of(joint.alpha), host.frequency) / 2),
        is_steady=False,
    )


def _union(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    return min(first[0], second[0]), max(first[1], second[1])


def _has_valley(sampling: Sampling, psd: np.ndarray, *frequencies: float) -> bool:
    """Return whether ``psd`` (N,) falls far below its levels at two frequencies between them."""
    first, last = np.sort(np.divide(frequencies, sampling.basis.resolution).astype(int))
    width = max(_VALLEY_PLACES, (last - first) // 4)
    level = scipy.ndimage.uniform_filter1d(psd, width)[first : last + 1]
    return bool(level.min() < VALLEY_LEVEL * min(level[0], level[-1]))
