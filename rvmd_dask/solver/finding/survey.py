"""Find what stands out from the residual, fit it, subtract it, and look again."""

import itertools
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.finding import bandwidths, dominance, patterns
from rvmd_dask.solver.finding.bandwidths import NARROWEST, SAME_PATTERN, SLOW
from rvmd_dask.solver.finding.dominance import Leading
from rvmd_dask.solver.finding.fitting import Fitting, Found, Seed
from rvmd_dask.solver.finding.patterns import FAINT
from rvmd_dask.solver.finding.peaks import ACCOUNTED, Look, Peak
from rvmd_dask.solver.problem.modes import Modes, cosines, likeness, same_group

MOST_MODES = 30  # bounds the time and the planned memory
_CANCELLING = -0.5  # the likeness at which two equal modes have no more energy than one


class Survey:
    """If only the strongest ``count`` modes will be kept, it spares itself the faint ones."""

    def __init__(self, fitting: Fitting, count: int | None = None) -> None:
        self._fitting, self._count = fitting, count
        self._highest = fitting.problem.ceiling * fitting.windows.length
        self._most = min(MOST_MODES, int(np.count_nonzero(fitting.record.sampling.weights)) // 2)
        self._passed: set[tuple[int, int]] = set()  # windows that gave no mode
        self._broad: list[int] = []

    def standing_out(self, given: Modes) -> Modes:
        """``given``, which keep their filters, and a first estimate of each mode beyond them."""
        fitting, may_be_broad = self._fitting, True
        found = Found(given, fitting.half_widths(given), np.zeros(len(given), bool))
        while (count := len(found.modes)) < self._most:
            look, first = fitting.look(found), fitting.leading(found.modes)
            peaks = self.wanted(found, look)[:MOST_MODES]
            is_broad = may_be_broad and self._is_a_mode(found, first)
            if due := _due(peaks, first if is_broad else None):
                patterns.learn(fitting, found.modes, look, peaks)
                found = self._with_peaks(found, look, due)
            elif is_broad:
                found = self._with_broad(found, first)
                may_be_broad = len(found.modes) > count
            else:
                break
        return found.modes

    def wanted(self, found: Found, look: Look) -> list[Peak]:
        return [
            peak
            for peak in look.peaks
            if self._may_lie_at(found, peak.centre, peak.excess)
            and (peak.first, peak.width) not in self._passed
        ]

    def is_clear(self, found: Found, first: Leading) -> bool:
        return self._may_lie_at(found, first.centre, first.energy) and dominance.is_clear(
            self._fitting.problem, found.modes, first
        )

    def _may_lie_at(self, found: Found, centre: float, energy: float) -> bool:
        """Under a far stronger mode it is that one's change of shape, and would split it."""
        covers = np.abs(self._fitting.centres(found.modes) - centre) < found.cores
        modes = found.modes
        least = FAINT * modes.energy[covers].sum()
        if self._count and len(modes) >= self._count:
            least = max(least, ACCOUNTED * np.sort(modes.energy)[-self._count])
        return centre <= self._highest and energy >= least

    def _is_a_mode(self, found: Found, first: Leading) -> bool:
        """A background has many patterns, each stronger than the next. So a further broad mode
        needs a pattern of its own, and a band of its own unless the other is a trend."""
        earlier = found[np.isin(np.arange(len(found.modes)), self._broad)]
        centres = self._fitting.centres(earlier.modes)
        return (
            first.count <= min(1 + first.travels, self._most - len(found.modes))
            and self.is_clear(found, first)
            and first.energy > FAINT * earlier.modes.energy.sum()
            and first.shares(earlier.modes)[0].sum() < SAME_PATTERN
            and not ((centres > SLOW) & (np.abs(centres - first.centre) < earlier.cores / 2)).any()
        )

    def _with_broad(self, found: Found, first: Leading) -> Found:
        old, own = len(found.modes), slice(first.count)
        alpha = self._fitting.broad_alpha(first.width)
        seed = Seed(first.a[own], first.b[own], first.centre, first.width, alpha, is_open=False)
        self._broad += range(old, old + first.count)
        more, is_kept = self._fitted(self._fitting.joined(found, seed), old)
        self._broad = [row for row in self._broad if row < len(more.modes)]
        return more if is_kept.any() else found

    def _with_peaks(self, found: Found, look: Look, peaks: list[Peak]) -> Found:
        more, origins = found, list[Peak]()
        for peak in peaks:
            # What is near a new mode has changed since the look.
            is_stale = any(
                abs(peak.centre - other.centre) < bandwidths.core_of(other) + peak.width / 2
                for other in origins
            )
            if (count := len(more.modes)) < self._most and not is_stale:
                more = self._with_peak(more, look, peak)
                origins += [peak] * (len(more.modes) - count)
        if more is found:
            return found
        found, is_kept = self._fitted(more, len(found.modes))
        self._passed |= {(p.first, p.width) for p in itertools.compress(origins, ~is_kept)}
        return found

    def _with_peak(self, found: Found, look: Look, peak: Peak) -> Found:
        """With a new group, or with the core of the one whose flank it is drawn out to it."""
        fitting = self._fitting
        a, b = patterns.of_peak(fitting, found.modes, look, peak)
        members = patterns.owner(fitting, found, peak, b) if len(a) else np.zeros(0, int)
        if members is None:
            core, alpha = bandwidths.core_of(peak), fitting.alpha_near(2 * max(peak.width, 2))
            return fitting.joined(found, Seed(a, b, peak.centre, core, alpha, is_open=True))
        self._passed.add((peak.first, peak.width))
        cores, distance = found.cores.copy(), np.abs(fitting.centres(found.modes) - peak.centre)
        cores[members] = np.maximum(cores, distance + peak.width / 2)[members]
        return found if np.array_equal(cores, found.cores) else replace(found, cores=cores)

    def _fitted(self, found: Found, old: int) -> tuple[Found, np.ndarray]:
        """Settled, without the new modes that cancel or leave their peak; and which are kept."""
        fitting, is_kept = self._fitting, np.ones(len(found.modes), bool)
        while is_kept.any():
            start = fitting.reviewed(fitting.refitted(found[is_kept], found.modes.alpha[is_kept]))
            if self._is_a_mode(start, fitting.leading(start.modes)):
                return start, is_kept[old:]  # that would draw the others away while they settle
            fitted = fitting.settled(start)
            if (again := fitting.reviewed(fitted)) is not fitted:
                fitted = fitting.settled(again)
            modes = fitted.modes
            moved = np.abs(fitting.centres(modes) - fitting.centres(start.modes))
            is_unfit = (moved > start.cores.clip(NARROWEST)) | (modes.energy == 0)
            is_unfit |= likeness(cosines(modes.c), modes.overlap).min(axis=1) < _CANCELLING
            if not is_unfit[old:].any():
                return fitted, is_kept[old:]
            is_kept &= ~same_group(found.modes.group)[np.flatnonzero(is_kept)[is_unfit][-1]]
        return replace(found[is_kept], modes=fitting.nothing), is_kept


def _due(peaks: list[Peak], dominant: Leading | None) -> list[Peak]:
    """The peaks to fit now. A mode is drawn away to anything far stronger that has none yet, so
    that comes first. But a broad mode would swallow the peaks that have its pattern."""
    if dominant and not any(peak.excess > ACCOUNTED * dominant.energy for peak in peaks):
        spectrum = dominant.spectra[: dominant.count].sum(axis=0)
        peaks = [p for p in peaks if not p.width or spectrum[p.bins].sum() > SAME_PATTERN * p.level]
    return [peak for peak in peaks if peak.excess >= FAINT * peaks[0].excess]
