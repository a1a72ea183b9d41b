"""The survey's test for modes that are there already, however they were started."""

import functools
from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.finding import bandwidths, trends
from rvmd_dask.solver.finding.fitting import Fitting, Found
from rvmd_dask.solver.finding.peaks import ACCOUNTED, MOST, NODES, RISK, Look, Peak
from rvmd_dask.solver.problem.modes import Modes

_STILL_DOMINANT = 1.5  # less than the survey asks, so that its choice survives the descent


@dataclass(frozen=True)
class Tested:
    """``found`` has cores for the significant and the broad modes. Arrays are over the modes."""

    found: Found
    p_value: np.ndarray
    is_broad: np.ndarray
    is_trend: np.ndarray
    background: np.ndarray  # of each mode's test, over the ``NODES``; an empty mode has none


def tested(fitting: Fitting, modes: Modes) -> Tested:
    """A group gets the least p-value of the windows that it accounts for. Those that are
    significant are subtracted, and the others tried again, since they may lie underneath."""
    cores, p_value, is_trend = np.zeros(len(modes)), np.ones(len(modes)), np.zeros(len(modes), bool)
    accounts, groups = _Accounts(fitting, modes), modes.groups
    pending = [index for index, members in enumerate(groups) if modes.energy[members].any()]
    background, widths = np.zeros((len(modes), len(NODES))), 2 * fitting.half_widths(modes)
    while pending:
        look = fitting.look(Found(modes, cores, cores > 0)[cores > 0])
        for group in pending:
            peaks, members = accounts.of(group, look, pending), groups[group]
            p_value[members] = min((peak.p_value for peak in peaks), default=1)
            if best := min(peaks, key=lambda peak: peak.p_value, default=None):
                background[members] = look.background(best.width, best.view)
            else:
                background[members] = look.background(min(widths[members[0]], fitting.windows.bins))
            if peaks := [peak for peak in peaks if peak.p_value < RISK]:
                most = MOST * max(peak.excess for peak in peaks)
                home = next(peak for peak in peaks if peak.excess >= most)
                passed = fitting.half_widths(modes)[members].clip(max=home.centre / 2)
                cores[members] = passed.clip(bandwidths.core_of(home))
                is_trend[members] = not home.width
        pending, before = [group for group in pending if not cores[groups[group][0]]], pending
        if pending == before:
            break
    is_significant = cores > 0
    while broad := _next_broad(fitting, modes, cores > 0):
        cores[broad[0]] = broad[1]
    is_broad = (cores > 0) & ~is_significant
    return Tested(Found(modes, cores, is_significant), p_value, is_broad, is_trend, background)


class _Accounts:
    """Which windows are a group's: most of all by the data along its φ, less the other groups."""

    def __init__(self, fitting: Fitting, modes: Modes) -> None:
        windows, firsts = fitting.windows, [members[0] for members in modes.groups]
        spectra = fitting.periodograms(modes)
        self._sums = [np.r_[0, np.cumsum(each)] * windows.coverage**2 for each in spectra]
        self._centres = fitting.centres(modes)[firsts]
        self._halves = fitting.half_widths(modes)[firsts].clip(bandwidths.NARROWEST, windows.bins)
        self._fitting, self._modes = fitting, modes

    def of(self, group: int, look: Look, rivals: list[int]) -> list[Peak]:
        return [
            peak
            for peak in look.around(self._centres[group])
            if peak.p_value < 1
            and self._held(group, peak)
            >= max(ACCOUNTED * peak.level, *(self._held(other, peak) for other in rivals))
        ]

    @functools.cached_property
    def _slow(self) -> np.ndarray:
        own = self._modes.c + self._fitting.record.missed_by(self._modes)
        return trends.energies(self._fitting.windows.sampling, own)

    def _held(self, group: int, peak: Peak) -> float:
        centre, half = self._centres[group], self._halves[group]
        if not peak.width:
            return float(self._slow[self._modes.groups[group]].sum()) if centre < half else 0.0
        edges = [
            peak.first,
            peak.first + peak.width,
            round(centre - half),
            round(centre + half) + 1,
        ]
        start, end, low, high = self._sums[group].take(edges, mode="clip")
        # A wide window may owe its level to a peak that lies outside the group's own band.
        return float(min(end - start, (high - low) * max(1, peak.width / (2 * half))))


def _next_broad(
    fitting: Fitting, modes: Modes, is_known: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Of the other groups the one that is the residual's dominant pattern, and its span."""
    is_open = ~is_known & (modes.energy > 0)
    if not is_open.any():
        return None
    first = fitting.leading(modes[is_known])
    is_open &= first.shares(modes)[: first.count].sum(axis=0) > bandwidths.SAME_PATTERN
    if first.lead < _STILL_DOMINANT or not first.is_coloured or not is_open.any():
        return None
    return modes.group == modes.group[np.argmax(modes.energy * is_open)], first.width


def with_own_filters(fitting: Fitting, modes: Modes) -> Modes:
    """Modes of the background keep the filter they have: nothing in the data speaks for another."""
    outcome, alpha = tested(fitting, modes), modes.alpha.copy()
    alpha[outcome.is_broad] = list(map(fitting.broad_alpha, outcome.found.cores[outcome.is_broad]))
    found = fitting.reviewed(fitting.refitted(outcome.found, alpha))
    return fitting.reviewed(fitting.settled(found)).modes
