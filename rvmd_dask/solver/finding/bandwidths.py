"""Each group's own filter: the one with the least expected error. Frequencies are in bins."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.descending.background import CLEAR_LEAD
from rvmd_dask.solver.finding.peaks import FLOOR, Peak
from rvmd_dask.solver.finding.windows import Windows
from rvmd_dask.solver.problem.filters import alpha_of, bandwidth_of, memory_of, response
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY, WIDE, Problem
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import DECAY_TIMES

SAME_PATTERN = 0.5  # the share of one φ in the span of a group's
SLOW = 0.75  # cycles in the record: nearer to half a cycle, which is a trend, than to a whole one
NARROWEST = 1.5  # bins: below that a mode is a Fourier mode
_CORE = 3  # widths of the window that found a peak: a median that it fills half of hides it
_FALLING = 0.5  # per doubling of the distance; a resonance's flanks fall to a quarter


def core_of(peak: Peak) -> float:
    """How far to either side a peak surely reaches. It stops short of the next harmonic."""
    return max(NARROWEST, min(_CORE * peak.width, peak.centre / 2))


def choices(problem: Problem, length: int) -> np.ndarray:
    """The alphas to choose from, falling. Coarse steps keep rounding from changing the choice."""
    narrowest = max(alpha_of(NARROWEST / length), problem.alpha)
    steps = np.log2([narrowest / problem.alpha, min(WIDE / problem.alpha, 1)])
    return problem.alpha * 2.0 ** np.arange(int(steps[0] + 1e-9), int(steps[1]) - 1, -1)


def nearest(problem: Problem, length: int, bandwidth: float) -> float:
    """The choice for a bandwidth in bins."""
    alphas = choices(problem, length)
    return float(alphas[np.abs(np.log(bandwidth_of(alphas) * length / bandwidth)).argmin()])


@dataclass(frozen=True)
class Profile:
    """The periodogram along a group's φ of the data less all other groups."""

    members: np.ndarray
    centre: float
    spectrum: np.ndarray
    background: np.ndarray  # the spectrum itself, beyond the peak's feet
    reach: float  # of the peak
    room: float  # half the way to the next group with the same pattern


def periodograms(record: Record, windows: Windows, modes: Modes) -> list[np.ndarray]:
    """Along each group's φ, of the data less all other groups."""
    missed, found = record.missed_by(modes), []
    for members in modes.groups:
        series = filled(record, windows, modes, members, missed[members])
        if record.is_centred:  # its mean is then neither signal nor noise
            series -= np.tensordot(series, windows.taper)[:, None, None] / windows.taper.sum()
        found.append(windows.periodogram(series))
    return found


def filled(
    record: Record, windows: Windows, modes: Modes, members: np.ndarray, missed: np.ndarray
) -> np.ndarray:
    """A group's coefficients and what they have ``missed``, at every step of the record. Zeros in
    the gaps would scatter its peak."""
    if windows.sampling.is_complete:
        return windows.sampling.on_grid(modes.c[members] + missed)
    grid = record.grid_of(modes)
    start, own = round(grid.places[0]), grid.basis.inverse(grid.by_run(modes.amplitudes[members]))
    return (
        own[..., start : start + windows.sampling.basis.length]
        + windows.sampling.on_grid(missed) / windows.coverage
    )


def profiles(
    problem: Problem, windows: Windows, modes: Modes, cores: np.ndarray, spectra: list[np.ndarray]
) -> Iterator[Profile]:
    """Of each group that has a core, from the ``periodograms``."""
    groups = [members for members in modes.groups if cores[members].any()]
    centres, shares = modes.frequency * windows.length, power(modes.overlap)
    for members, spectrum in zip(modes.groups, spectra, strict=True):
        if not (core := cores[members].max()):
            continue
        centre = centres[members[0]]
        alike = [
            abs(centres[other[0]] - centre) / 2
            for other in groups
            if other[0] != members[0]
            and shares[np.ix_(members, other)].sum() > SAME_PATTERN * min(len(members), len(other))
        ]
        room = max(min(alike, default=np.inf), bandwidth_of(problem.alpha) * windows.length / 2)
        background, reach = beneath(spectrum, centre, core)
        yield Profile(members, centre, spectrum, background, reach, room)


def beneath(
    spectrum: np.ndarray, centre: float, core: float, may_walk: bool = True
) -> tuple[np.ndarray, float]:
    """Walk down both flanks in doubling steps until one stops falling, and join the feet."""

    def feet(distance: float) -> np.ndarray:
        spans = centre + distance * np.array([[-2, -1], [1, 2]])
        edges = np.ceil(spans).astype(int).clip(0, len(spectrum))
        return np.array([spectrum[a:b].mean() if b > a else np.nan for a, b in edges])

    distance = max(core, 1)
    levels = feet(distance)
    if np.isnan(levels).all():
        return np.zeros_like(spectrum), len(spectrum)
    while may_walk:
        further = feet(2 * distance)
        # Without its slow side, a peak cannot be told from the red noise that it stands on.
        is_lost = np.isnan(further).all() or np.isnan(further[0]) > np.isnan(levels[0])
        if is_lost or not np.nanmax(further) < _FALLING * np.nanmax(levels):
            break
        distance, levels = 2 * distance, further
    low, high = np.log(np.where(np.isnan(levels), levels[::-1], levels).clip(EMPTY**2))
    first, last = (
        np.ceil(centre + 1.5 * distance * np.array([-1, 1])).astype(int).clip(0, len(spectrum))
    )
    across = (np.arange(first, last) - centre) / (3 * distance) + 0.5
    background = spectrum.copy()
    background[first:last] = np.exp(low + (high - low) * across)
    return background, 1.5 * distance


def shells(distance: np.ndarray) -> np.ndarray:
    """A number for each range of distances over which a filter's gain hardly changes."""
    return (8 * np.log2(1 + distance)).astype(int)


def best_alpha(problem: Problem, windows: Windows, profile: Profile, rivals: np.ndarray) -> float:
    """The narrowest filter that comes within the floor of the least expected error.

    ``rivals`` are the spectra of other patterns in the residual.
    """
    if profile.centre < SLOW:  # a trend has no second foot, and so no known background
        return problem.alpha
    alphas, length = choices(problem, windows.length), windows.length
    seen = alphas / windows.coverage  # gaps weaken the fit against the penalty
    distance = np.abs(np.arange(windows.bins) - profile.centre)
    shell = shells(distance)
    background = np.bincount(shell, profile.background)
    signal = np.bincount(shell, profile.spectrum) - background
    # What the taper smears from a strong line would not get through any filter.
    line = profile.spectrum[distance < NARROWEST].sum()
    smeared = line * windows.sidelobes.take(distance.astype(int), mode="clip")
    background = (background - np.bincount(shell, smeared)).clip(0)
    middle = np.bincount(shell, distance) / np.bincount(shell).clip(1)
    gain, energy = response(middle / length, 0.0, seen), max(signal.sum(), EMPTY)
    at_the_ends = energy * memory_of(seen) / length / (1 + DECAY_TIMES) ** 2
    error = (1 - gain) ** 2 @ signal + gain**2 @ background + at_the_ends
    # Beyond the usual width, a band stops short of zero frequency and of its neighbours.
    is_too_wide = bandwidth_of(seen) * length / 2 > min(profile.room, profile.centre)
    error[is_too_wide & (alphas < problem.alpha)] = np.inf
    # The error along φ cannot see that φ would turn to a rival that gets through.
    passed = np.array([np.bincount(shell, each) for each in rivals]) @ gain.T
    each = energy * windows.coverage**2 / len(profile.members)
    error[1:][CLEAR_LEAD * passed.max(axis=0)[1:] > each] = np.inf
    return float(alphas[np.argmax(error <= error.min() + FLOOR * energy)])


def taken(windows: Windows, profile: Profile, alpha: float) -> np.ndarray:
    """The background that a group's filter takes along with its peak, from each bin."""
    frequencies, centre = np.arange(windows.bins) / windows.length, profile.centre / windows.length
    gain = response(frequencies, centre, alpha / windows.coverage)
    return profile.background * gain * (2 - gain) * windows.coverage**2
