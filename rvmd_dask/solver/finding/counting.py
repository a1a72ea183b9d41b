"""Choosing the number of modes: those that stand out from the background.

Take the strongest window that stands out, project its φ out of G, and repeat. That hides other
tones with the same φ, as in a single series, so start again on the frequencies not yet claimed.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.descending import descent
from rvmd_dask.solver.descending.spaces import OneSeries, Space
from rvmd_dask.solver.descending.sweep import sweep
from rvmd_dask.solver.finding import greedy
from rvmd_dask.solver.finding.windows import Windows, windows_of
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, centroid
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.sampling import Sampling

FLOOR = 1e-4  # of the data's energy
MOST_MODES = 30
_FOOT = 0.03  # of a peak's height: where its claim ends
_ECHO = 0.03  # of the energy at a frequency: enough to put it down to the gaps
_KNOWN = 0.9  # of a window's level: what the model of a streamed G must hold of it
_PEAKS_AT_ONCE, _VECTORS_AT_ONCE = 16, 4  # learnt in one pass
_PARTNER_TRIES, _SETTLING_STEPS, _SETTLED = 3, 100, 1e-3
_PARTNER_SHARE = 0.01  # of the lone mode's energy
_PARTNER_CONTRAST, _PARTNER_BINS = 3.0, 40  # over the mean residual of the nearest bins


@dataclass(frozen=True)
class _Peak:
    windows: Windows
    window: int
    blocks: np.ndarray  # one per run
    level: float

    @cached_property
    def _strongest(self) -> tuple[int, float, np.ndarray]:
        """The run that shows the peak best, its level there, and its eigenvectors."""
        values, vectors = np.linalg.eigh(self.blocks)
        run = int(np.argmax(np.round(values[:, -1] / self.level, 9)))
        return run, values[run, -1], vectors[run].T[::-1]

    @property
    def energy(self) -> float:
        """Of the first of ``series``."""
        return self._strongest[1]

    def series(self, count: int = 1) -> np.ndarray:
        run, _, vectors = self._strongest
        return self.windows.series(self.window, run, vectors[:count])

    @property
    def frequency(self) -> np.ndarray:
        bins = self.windows.members[self.window]
        return centroid(self._strongest[2][:1], self.windows.sampling.frequencies[bins])


def standing_out(problem: Problem, space: Space) -> Modes:
    """A first estimate of each mode that stands out; none, if there is only background."""
    modes = Modes.empty(np.zeros(0), problem.sampling, np.dtype(float))
    if isinstance(space, OneSeries):
        tones = [peak.frequency.item() for peak in _survey_of_series(problem, space)]
        return space.modes_at(problem, np.array(tones)) if tones else modes
    peaks = list(_survey(problem, space))
    for peak in peaks:
        modes = greedy.with_best_of(problem, space.model, modes, peak.series(), peak.frequency)
    modes = space.true(modes)
    if np.iscomplexobj(modes.c) or not peaks:
        return modes
    tying = replace(problem, tie_pairs=True)
    modes = groups.regrouped(tying, modes)
    # A weak partner may leave for something stronger nearby, and then another is needed.
    for _ in range(_PARTNER_TRIES):
        more = _with_partners(tying, space, modes, len(peaks))
        if more is modes:
            break
        steps = space.descend(tying, more, _SETTLED, descent.AFTER_INFORMED_START)
        for step in itertools.islice(steps, _SETTLING_STEPS):
            modes = step.modes
            if step.is_plain and step.change < _SETTLED:
                break
    modes = modes[~_are_offsets(modes, problem.sampling)]
    return modes if problem.tie_pairs else replace(modes, group=np.arange(len(modes)))


def _are_offsets(modes: Modes, sampling: Sampling) -> np.ndarray:
    """The mean of a few cycles and a half holds some of the oscillation, so to remove it leaves
    that as a constant. It shows as a coefficient with a mean, where the data has none."""
    constant = sampling.roots / np.linalg.norm(sampling.roots)
    is_centred = power(modes.b @ constant) < 1e-6 * inner(modes.b, modes.b)
    return is_centred & (power(modes.c @ constant) > modes.energy / 2)


def _survey(problem: Problem, space: Space) -> Iterator[_Peak]:
    sampling = Sampling.of(space.record.sampling.places, weights=problem.sampling.weights)
    scales = windows_of(sampling)
    whole = _blocks(space, scales)
    is_open = sampling.basis.frequencies <= problem.ceiling
    room = min(MOST_MODES, int(np.count_nonzero(sampling.weights)) // 2)
    while True:
        blocks, claimed = whole, np.zeros_like(is_open)
        taken = np.zeros((0, sampling.length))  # the b of orthonormal φ
        while room and (peaks := _peaks(scales, blocks, is_open)):
            b = _pattern(space, peaks, taken)
            yield peaks[0]
            blocks = [
                each - scale.blocks(b.conj(), b.conj())
                for scale, each in zip(scales, blocks, strict=True)
            ]
            claimed |= _claim(problem, peaks[0], b)
            taken, room = np.r_[taken, b], room - 1
        if not len(taken):
            return
        is_open = is_open & ~claimed


def _survey_of_series(problem: Problem, space: OneSeries) -> Iterator[_Peak]:
    """Its blocks have rank one, so their traces say all, and take a 400th of the memory."""
    sampling = Sampling.of(space.record.sampling.places, weights=problem.sampling.weights)
    scales, series = windows_of(sampling), space.series.conj()
    cuts = {
        id(scale): scale.spectrum(series)[0].T[scale.members].swapaxes(1, 2) for scale in scales
    }
    traces = [power(cuts[id(scale)]).sum(axis=2)[..., None, None] for scale in scales]
    is_open, room = sampling.basis.frequencies <= problem.ceiling, MOST_MODES
    for peak in _peaks(scales, traces, is_open):
        if room and is_open[peak.windows.centres[peak.window]]:
            cut = cuts[id(peak.windows)][peak.window]
            yield replace(peak, blocks=cut.conj()[:, :, None] * cut[:, None])
            is_open, room = is_open & ~_claim(problem, peak, space.series), room - 1


def _blocks(space: Space, scales: list[Windows]) -> list[np.ndarray]:
    flat = space.record.operator.gather(_Together(scales))
    shapes = [(len(s.members), s.sampling.runs, s.width, s.width) for s in scales]
    parts = np.split(flat, np.cumsum(np.prod(shapes, axis=1))[:-1])
    return list(map(np.reshape, parts, shapes))


@dataclass(frozen=True)
class _Together:
    """One statistic for all scales, since each costs a pass when G is streamed."""

    scales: list[Windows]

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.concatenate([each.blocks(left, right).ravel() for each in self.scales])


def _peaks(scales: list[Windows], blocks: list[np.ndarray], is_open: np.ndarray) -> list[_Peak]:
    """The windows that stand out, the strongest first."""
    found = []
    for scale, each in zip(scales, blocks, strict=True):
        levels, stands_out = scale.judged(each)
        chosen = stands_out & (levels > FLOOR * scale.sampling.coverage) & is_open[scale.centres]
        found += [
            _Peak(scale, window, each[window].copy(), levels[window])
            for window in np.flatnonzero(chosen).tolist()
        ]
    # Rounded, so that rounding error cannot break a tie.
    return sorted(found, key=lambda peak: -round(np.log(peak.level), 9))


def _pattern(space: Space, peaks: list[_Peak], taken: np.ndarray) -> np.ndarray:
    """The b of the first peak's φ, made orthogonal to those ``taken``."""
    series = peaks[0].series()

    def left() -> tuple[np.ndarray, float]:
        b = space.model(series) - (series @ taken.conj().T) @ taken
        return b, inner(series, b).item()

    b, level = left()
    if level < _KNOWN * peaks[0].energy:
        space.extend(np.concatenate([p.series(_VECTORS_AT_ONCE) for p in peaks[:_PEAKS_AT_ONCE]]))
        b, level = left()
    return b / np.sqrt(level)


def _claim(problem: Problem, peak: _Peak, b: np.ndarray) -> np.ndarray:
    """The bins in which another mode with this φ would be the same mode."""
    windows, sampling = peak.windows, peak.windows.sampling

    def smoothed(spectrum: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter1d(power(spectrum).sum(axis=(0, 1)), windows.width)

    spectrum = windows.spectrum(b)
    energy, centre = smoothed(spectrum), int(windows.centres[peak.window])
    feet = np.r_[0, np.flatnonzero(energy < _FOOT * energy[centre]), len(energy)]
    half = min(bandwidth_of(problem.alpha) / 2 / windows.sampling.basis.resolution, len(energy))
    margin = max(int(half), windows.width // 2)
    low, high = feet[feet <= centre].max(), feet[feet > centre].min()
    bins = np.arange(len(energy))
    own = (bins >= min(low, centre - margin)) & (bins <= max(high, centre + margin))
    # Regular gaps, such as seasons, repeat the peak at other frequencies.
    echo = smoothed(
        sampling.by_run(sampling.spread(sampling.observe((spectrum * own).reshape(1, -1))))
    )
    return own | (echo * energy[centre] > _ECHO * energy * echo[centre])


def _with_partners(problem: Problem, space: Space, modes: Modes, count: int) -> Modes:
    """Add the other phase of each lone mode among the first ``count``, however faint."""
    lone = np.setdiff1d(np.flatnonzero(modes.energy[:count]), modes.pairs)
    partners = Modes.empty(modes.frequency[lone], problem.sampling, modes.c.dtype)
    partners.amplitudes = problem.sampling.quadrature(modes.amplitudes[lone])
    partners.c = problem.sampling.observe(partners.amplitudes)
    space.extend(partners.c)
    residual = space.record.left_by(modes)
    for index, mode in enumerate(lone):
        partner = partners[[index]]
        shares = partner.c @ modes.c.T
        left = inner(partner.c - shares @ modes.a, space.model(partner.c) - shares @ modes.b)
        distance = np.abs(space.record.sampling.frequencies - modes.frequency[mode])
        usual = residual[
            np.argsort(distance, kind="stable")[: _PARTNER_BINS * problem.sampling.runs]
        ].mean()
        least = max(
            _PARTNER_CONTRAST * usual / space.record.sampling.coverage,
            _PARTNER_SHARE * modes.energy[mode],
        )
        if left > least * partner.energy:
            more = modes.joined(partner)
            more.group[-1] = more.group[mode]
            more = groups.regrouped(problem, sweep(problem, more, (more.c, space.model(more.c))))
            if more.group[-1] == more.group[mode]:
                modes = space.true(more)
    return modes
