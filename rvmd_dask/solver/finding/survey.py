"""Find what stands out from the residual, fit it, subtract it, and look again."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.descending.spaces import OneSeries, Space
from rvmd_dask.solver.finding import bandwidths, dominance
from rvmd_dask.solver.finding.bandwidths import SAME_PATTERN, SLOW, Profile
from rvmd_dask.solver.finding.dominance import Leading
from rvmd_dask.solver.finding.peaks import Look, Peak
from rvmd_dask.solver.finding.scales import Blocks
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, cosines, likeness, same_group
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.residual import Residual

MOST_MODES = 30
_FAINT = 0.01  # of something's energy: what its own imperfections can amount to
_EXPLAINED = 0.2  # of a pattern's energy: with so much in one peak, it is that peak's
_KNOWN = 0.9  # of a window's level: what the model of a streamed G must hold of it
_SETTLING_STEPS, _SETTLED = 20, 1e-2  # per look; the final descent does the rest
_CANCELLING = -0.5  # the likeness of two modes


@dataclass(frozen=True)
class Found:
    """Modes, how far each one's peak surely reaches in bins, and whether its filter is open to
    review."""

    modes: Modes
    cores: np.ndarray
    is_open: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Found":
        return Found(self.modes[index], self.cores[index], self.is_open[index])


def _due(peaks: list[Peak], dominant: Leading | None) -> list[Peak]:
    """The peaks to fit now. A mode is drawn away to anything far stronger that has none yet, so
    that comes first. But a broad mode would swallow the peaks that have its pattern."""
    if dominant is not None:
        spectrum = dominant.spectra[: dominant.count].sum(axis=0)
        own = [p for p in peaks if not p.width or spectrum[p.bins].sum() > SAME_PATTERN * p.level]
        if not any(peak.excess > _EXPLAINED * dominant.energy for peak in peaks):
            peaks = own
    return [peak for peak in peaks if peak.excess >= _FAINT * peaks[0].excess]


class Survey:
    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, self.space, self.record = problem, space, space.record
        self._blocks = Blocks.of(space.record)
        self.windows = self._blocks.windows
        self.nothing = Modes.empty(np.zeros(0), 0, problem.sampling)
        self._highest = problem.ceiling * self.windows.length
        self._passed: set[tuple[int, int]] = set()
        self._broad: list[int] = []
        self._latest = self.nothing, list[np.ndarray]()

    def standing_out(self, given: Modes) -> Modes:
        """``given``, which keep their filters, and a first estimate of each mode beyond them."""
        found = Found(
            given, bandwidth_of(given.alpha) * self.windows.length / 2, np.zeros(len(given), bool)
        )
        may_be_broad = True
        while self._room(found) > 0:
            look, first = self.look(found), self.leading(found.modes)
            peaks = self.wanted(found, look)[:MOST_MODES]
            is_broad = may_be_broad and self._is_a_mode(found, first)
            if strong := _due(peaks, first if is_broad else None):
                self._learn(look, peaks, found.modes)
                found = self._with_peaks(found, look, strong)
            elif is_broad:
                count, found = len(found.modes), self._with_broad(found, first)
                may_be_broad = len(found.modes) > count
            else:
                break
        return found.modes

    def _room(self, found: Found) -> int:
        most = min(MOST_MODES, int(np.count_nonzero(self.record.sampling.weights)) // 2)
        return most - len(found.modes)

    def _residual(self, modes: Modes) -> Residual:
        return Residual(self.space.model, self.record.centred(modes))

    def leading(self, modes: Modes) -> Leading:
        return dominance.leading(self.windows, self._residual(modes), self.record.is_one_series)

    def periodograms(self, modes: Modes) -> list[np.ndarray]:
        if modes is not self._latest[0]:
            self._latest = modes, bandwidths.periodograms(self.record, self.windows, modes)
        return self._latest[1]

    def profiles(self, found: Found) -> Iterator[Profile]:
        spectra = self.periodograms(found.modes)
        return bandwidths.profiles(self.problem, self.windows, found.modes, found.cores, spectra)

    def look(self, found: Found) -> Look:
        taken = np.zeros(self.windows.bins)
        for each in self.profiles(found):
            taken += bandwidths.taken(self.windows, each, found.modes.alpha[each.members[0]])
        return Look(self._blocks.less(self.record.centred(found.modes)), taken)

    def reviewed(self, found: Found) -> Found:
        """With the best filter for each group that has a core."""
        whole = Residual(self.space.model, found.modes)  # what centring leaves is a rival too
        alpha, first = (
            found.modes.alpha.copy(),
            dominance.leading(self.windows, whole, self.record.is_one_series),
        )
        shares = first.shares(found.modes)
        for each in self.profiles(found):
            if found.is_open[each.members].any():
                rivals = first.spectra * (1 - shares[:, each.members].sum(axis=1))[:, None]
                alpha[each.members] = bandwidths.best_alpha(
                    self.problem, self.windows, each, rivals
                )
        if np.array_equal(alpha, found.modes.alpha):
            return found
        modes = self.space.refitted(self.problem, found.modes, alpha)
        return replace(found, modes=modes)

    def settled(self, found: Found) -> Found:
        modes = groups.regrouped(self.problem, found.modes)
        steps = self.space.settle(self.problem, modes, _SETTLED)
        for step in itertools.islice(steps, _SETTLING_STEPS):
            modes = step.modes
            if step.change < _SETTLED:
                break
        return replace(found, modes=modes)

    def _is_overshadowed(self, found: Found, centre: float, energy: float) -> bool:
        """A mode there would only split a far stronger one, whose change of shape it is."""
        covers = np.abs(found.modes.frequency * self.windows.length - centre) < found.cores
        return energy < _FAINT * found.modes.energy[covers].sum()

    def wanted(self, found: Found, look: Look) -> list[Peak]:
        return [
            peak
            for peak in look.peaks
            if peak.centre <= self._highest
            and (peak.first, peak.width) not in self._passed
            and not self._is_overshadowed(found, peak.centre, peak.excess)
        ]

    def is_new(self, found: Found, first: Leading) -> bool:
        return (
            first.centre <= self._highest
            and not self._is_overshadowed(found, first.centre, first.energy)
            and dominance.is_clear(self.problem, found.modes, first)
        )

    def _is_a_mode(self, found: Found, first: Leading) -> bool:
        """A background has many patterns, each stronger than the next. So a further broad mode
        needs a pattern of its own, and a band of its own unless the other is a trend."""
        earlier = found[np.array(self._broad, int)]
        centres = earlier.modes.frequency * self.windows.length
        return (
            first.count <= min(1 + first.travels, self._room(found))
            and self.is_new(found, first)
            and first.energy > _FAINT * earlier.modes.energy.sum()
            and first.shares(earlier.modes)[0].sum() < SAME_PATTERN
            and not ((centres > SLOW) & (np.abs(centres - first.centre) < earlier.cores)).any()
        )

    def broad_alpha(self, width: float) -> float:
        """It is its own background, so no error can be weighed: the usual filter, or its span."""
        return min(self.problem.alpha, bandwidths.nearest(self.problem, self.windows.length, width))

    def _with_broad(self, found: Found, first: Leading) -> Found:
        a, b, old = first.a[: first.count], first.b[: first.count], len(found.modes)
        self._broad += range(old, old + first.count)
        more, is_kept = self._fitted(
            self._joined(
                found, a, b, first.centre, self.broad_alpha(first.width), first.width, False
            ),
            old,
        )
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
            if self._room(more) > 0 and not is_stale:
                count, more = len(more.modes), self._with(more, look, peak)
                origins += [peak] * (len(more.modes) - count)
        if more is found:
            return found
        found, is_kept = self._fitted(more, len(found.modes))
        self._passed |= {(p.first, p.width) for p in itertools.compress(origins, ~is_kept)}
        return found

    def _learn(self, look: Look, peaks: list[Peak], modes: Modes) -> None:
        """Spend a pass on the peaks, if G is streamed and its model lacks one of them."""
        if self.space.model is self.record.operator:
            return
        residual, series = self._residual(modes), [look.series(peak) for peak in peaks]
        known = [len(rows) * inner(rows, residual(rows)).sum() for rows in series]
        blocks = [self.windows.blocks_in(peak.width) for peak in peaks]
        if (np.multiply(known, blocks) < _KNOWN * np.array([p.level for p in peaks])).any():
            self.space.extend(np.concatenate(series))

    def _fitted(self, found: Found, old: int) -> tuple[Found, np.ndarray]:
        """Settled, without those of the new modes that would cancel or leave their peak; and which
        are kept."""
        is_kept = np.ones(len(found.modes), bool)
        while is_kept.any():
            start = found[is_kept]
            modes = self.space.refitted(self.problem, start.modes, start.modes.alpha)
            start = self.reviewed(replace(start, modes=modes))
            if self._is_a_mode(start, self.leading(start.modes)):
                return start, is_kept[old:]  # which would draw the others away while they settle
            fitted = self.settled(start)
            if (again := self.reviewed(fitted)) is not fitted:
                fitted = self.settled(again)
            modes = fitted.modes
            moved = np.abs(modes.frequency - start.modes.frequency) * self.windows.length
            opposed = likeness(cosines(modes.c), modes.overlap).min(axis=1) < _CANCELLING
            is_unfit = (opposed | (moved > np.maximum(start.cores, 2)) | (modes.energy == 0))[old:]
            if not is_unfit.any():
                return fitted, is_kept[old:]
            weakest = np.flatnonzero(is_kept)[old + np.flatnonzero(is_unfit)[-1]]
            is_kept &= ~same_group(found.modes.group)[weakest]
        return replace(found[is_kept], modes=self.nothing), is_kept

    def pattern(self, modes: Modes, look: Look, peak: Peak) -> tuple[np.ndarray, np.ndarray]:
        """The a and b of a peak's orthonormal φ: two if it travels, and none if it is gone."""
        if isinstance(self.space, OneSeries):
            return self.space.series, self.space.series
        windows, residual = self.windows, self._residual(modes)
        a, b = residual.patterns(look.series(peak))
        # Power iteration brings in the window's other blocks and runs.
        for _ in range(2 if peak.width and not self.record.is_one_series else 0):
            spectra = windows.spectra(windows.sampling.on_grid(residual.along(a, b).conj()))
            along = spectra[0] if windows.is_complex else spectra[0] - 1j * spectra[1]
            weights = along[:, peak.bins].conj()
            size = max(float(np.linalg.norm(weights)), EMPTY**2)
            a, b = residual.patterns(windows.waves(weights / size, peak.first))
        energies, axes = np.linalg.eigh(a.conj() @ b.T)
        energies, axes = energies[::-1], axes.T[::-1]
        least = max(peak.stray / peak.level * energies.sum(), _FAINT * energies[0], EMPTY)
        count = int(energies[0] > EMPTY) + int(np.sum(energies[1:] > least))
        turn = axes[:count] / np.sqrt(energies[:count, None])
        return turn @ a, turn @ b

    def owner(self, found: Found, peak: Peak, b: np.ndarray) -> np.ndarray | None:
        """The group whose flank this peak is: it has the same φ, and no valley parts the two."""
        modes, windows, width = found.modes, self.windows, max(peak.width, 1)
        shares, centres = power(modes.a @ b[0].conj()), modes.frequency * windows.length
        alike = [members for members in modes.groups if shares[members].sum() > SAME_PATTERN]
        if not alike:
            return None
        members = min(alike, key=lambda members: abs(centres[members[0]] - peak.centre))
        centre = centres[members[0]]
        if abs(centre - peak.centre) < max(found.cores[members].max(), width):
            return members
        upto = np.r_[0, np.cumsum(windows.periodogram(windows.sampling.on_grid(b)))]
        level = upto[width:] - upto[:-width]
        ends = np.clip([peak.first, round(centre - (width - 1) / 2)], 0, len(level) - 1)
        valley = level[ends.min() : ends.max() + 1].min()
        return members if level[ends].min() - valley < peak.excess / 2 else None

    def _with(self, found: Found, look: Look, peak: Peak) -> Found:
        a, b = self.pattern(found.modes, look, peak)
        members = self.owner(found, peak, b) if len(a) else np.zeros(0, int)
        if members is None:
            alpha = bandwidths.nearest(self.problem, self.windows.length, 2 * max(peak.width, 2))
            return self._joined(found, a, b, peak.centre, alpha, bandwidths.core_of(peak), True)
        self._passed.add((peak.first, peak.width))
        distance = np.abs(found.modes.frequency[members] * self.windows.length - peak.centre)
        cores = found.cores.copy()
        cores[members] = np.maximum(cores[members], distance + peak.width / 2)
        return found if np.array_equal(cores, found.cores) else replace(found, cores=cores)

    def _joined(
        self,
        found: Found,
        a: np.ndarray,
        b: np.ndarray,
        centre: float,
        own_alpha: float,
        core: float,
        is_open: bool,
    ) -> Found:
        """With a group of those φ."""
        problem, length, count = self.problem, self.windows.length, len(a)
        frequency = np.full(count, min(centre / length, problem.ceiling))
        alpha = np.full(count, own_alpha)
        if isinstance(self.space, OneSeries):
            old = found.modes
            modes = self.space.unfitted(np.r_[old.frequency, frequency], np.r_[old.alpha, alpha])
        else:
            series = Residual(self.space.model, found.modes).along(a, b)
            amplitudes = problem.filtered(series, problem.penalty(frequency, alpha), alpha, None, 3)
            c, group = problem.sampling.observe(amplitudes), np.zeros(count, int)
            new = Modes(a, b, c, amplitudes, problem.centres(amplitudes, group), group, alpha)
            modes = found.modes.joined(self.space.true(new))
        return Found(
            modes, np.r_[found.cores, [core] * count], np.r_[found.is_open, [is_open] * count]
        )
