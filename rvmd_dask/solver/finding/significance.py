"""The survey's test for modes that are there already, however they were started."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.finding import bandwidths, trends
from rvmd_dask.solver.finding.peaks import MOST, RISK, Look, Peak
from rvmd_dask.solver.finding.survey import Found, Survey
from rvmd_dask.solver.problem.modes import Modes

_ACCOUNTED = 0.2  # of a window's level; each of two copies of a mode has a quarter
_STILL_DOMINANT = 1.5  # less than the survey asks, so that its choice survives the descent


@dataclass(frozen=True)
class Tested:
    """``found`` has cores for the significant modes. The arrays are over the modes."""

    found: Found
    p_value: np.ndarray
    is_broad: np.ndarray
    is_trend: np.ndarray


def tested(survey: Survey, modes: Modes) -> Tested:
    """A group gets the least p-value of the windows that it accounts for. Those that are
    significant are subtracted, and the others tried again, since they may lie underneath."""
    windows, groups = survey.windows, modes.groups
    along = survey.periodograms(modes)
    sums = [np.cumsum(each * windows.coverage**2) for each in along]
    own = modes.c + survey.record.missed_by(modes)
    cores, p_value, is_trend = np.zeros(len(modes)), np.ones(len(modes)), np.zeros(len(modes), bool)

    @functools.cache
    def held(group: int, peak: Peak) -> float:
        if not peak.width:
            return trends.energy_in(windows.sampling, own[groups[group]])
        upto = sums[group].take(peak.first + peak.width - 1, mode="clip")
        return float(upto - (sums[group][peak.first - 1] if peak.first else 0))

    def accounted(look: Look, group: int, rivals: list[int]) -> list[Peak]:
        return [
            peak
            for peak in look.around(modes.frequency[groups[group][0]] * windows.length)
            if peak.p_value < 1
            and held(group, peak) >= max(_ACCOUNTED * peak.level, *(held(k, peak) for k in rivals))
        ]

    pending = [index for index, members in enumerate(groups) if modes.energy[members].any()]
    while pending:
        look = survey.look(Found(modes, cores, cores > 0)[cores > 0])
        for group in pending:
            peaks, members = accounted(look, group, pending), groups[group]
            p_value[members] = min((peak.p_value for peak in peaks), default=1)
            if peaks := [peak for peak in peaks if peak.p_value < RISK]:
                most = MOST * max(peak.excess for peak in peaks)
                home = next(peak for peak in peaks if peak.excess >= most)
                cores[members], is_trend[members] = bandwidths.core_of(home), not home.width
        pending, before = [group for group in pending if not cores[groups[group][0]]], pending
        if pending == before:
            break
    is_significant = cores > 0
    while len(members := _next_broad(survey, modes, cores)):
        pass
    return Tested(
        Found(modes, cores, is_significant), p_value, ~is_significant & (cores > 0), is_trend
    )


def _next_broad(survey: Survey, modes: Modes, cores: np.ndarray) -> np.ndarray:
    """Give cores to the modes without one that are the leading pattern of the rest, if it dominates."""
    is_open = (cores == 0) & (modes.energy > 0)
    if not is_open.any():
        return np.zeros(0, int)
    first = survey.leading(modes[cores > 0])
    alike = first.shares(modes)[: first.count].sum(axis=0) > bandwidths.SAME_PATTERN
    if first.lead < _STILL_DOMINANT or not first.is_coloured or not (alike & is_open).any():
        return np.zeros(0, int)
    best = np.argmax(modes.energy * (alike & is_open))
    members = np.flatnonzero(modes.group == modes.group[best])
    cores[members] = first.width
    return members


def with_own_filters(survey: Survey, modes: Modes) -> Modes:
    """Modes of the background keep the filter they have: nothing in the data speaks for another."""
    outcome, alpha = tested(survey, modes), modes.alpha.copy()
    alpha[outcome.is_broad] = list(map(survey.broad_alpha, outcome.found.cores[outcome.is_broad]))
    found = replace(outcome.found, modes=survey.space.refitted(survey.problem, modes, alpha))
    return survey.reviewed(survey.settled(survey.reviewed(found))).modes
