"""What each mode is, and what the modes have left."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rvmd_dask.solver.finding import significance
from rvmd_dask.solver.finding.bandwidths import SLOW
from rvmd_dask.solver.finding.survey import Found, Survey
from rvmd_dask.solver.judging.lineshape import shape_of
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes

# Results and checkpoints store the index, so only ever add to the end.
KINDS = ("untested", "line", "band", "broad", "trend", "background")


@dataclass(frozen=True)
class Remainder:
    """The strongest thing in the residual."""

    frequency: float
    bandwidth: float
    share: float
    n_modes: int
    p_value: float  # NaN for a pattern that is no peak
    is_clear: bool


@dataclass
class Verdict:
    """Over the modes, with NaN for what does not apply."""

    kind: np.ndarray
    p_value: np.ndarray
    peak_frequency: np.ndarray
    frequency_error: np.ndarray
    linewidth: np.ndarray
    remainder: Remainder | None = None

    @classmethod
    def untested(cls, count: int) -> Self:
        return cls(np.zeros(count, "int8"), *np.full((4, count), np.nan))


def verdict_on(survey: Survey, modes: Modes) -> Verdict:
    windows, verdict = survey.windows, Verdict.untested(len(modes))
    tested = significance.tested(survey, modes)
    is_broad, series = tested.is_broad, modes.c + survey.record.missed_by(modes)
    verdict.p_value = np.where(is_broad, np.nan, tested.p_value)
    verdict.kind[:] = np.where(is_broad, KINDS.index("broad"), KINDS.index("background"))
    is_slow = (modes.frequency * windows.length < SLOW) & (tested.found.cores > 0)
    verdict.kind[is_slow | tested.is_trend] = KINDS.index("trend")
    for profile in survey.profiles(tested.found):
        if not (is_broad | is_slow | tested.is_trend)[members := profile.members].any():
            shape = shape_of(windows, profile, series[members])
            verdict.kind[members] = KINDS.index("line" if np.isnan(shape.width) else "band")
            verdict.peak_frequency[members] = shape.centre / windows.length
            verdict.frequency_error[members] = shape.error / windows.length
            verdict.linewidth[members] = shape.width / windows.length
    verdict.remainder = _remainder(survey, tested.found[modes.energy > 0])
    return verdict


def _remainder(survey: Survey, found: Found) -> Remainder:
    modes, length = found.modes, survey.windows.length
    look = survey.look(found)
    owners = replace(found, cores=np.maximum(found.cores, bandwidth_of(modes.alpha) * length / 2))
    for peak in survey.wanted(owners, look)[: len(modes) + 1]:  # each mode may have left a flank
        _, b = survey.pattern(modes, look, peak)
        if len(b) and survey.owner(owners, peak, b) is None:
            width, share = 2 * max(peak.width, 2) / length, peak.excess / survey.windows.coverage
            return Remainder(peak.centre / length, width, share, len(b), peak.p_value, True)
    first = survey.leading(modes)
    where = first.centre / length, first.width / length
    return Remainder(*where, first.energy, first.count, np.nan, survey.is_new(owners, first))
