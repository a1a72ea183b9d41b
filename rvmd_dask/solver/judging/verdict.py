"""What each mode is, and what the modes have left."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rvmd_dask.solver.finding import bandwidths, patterns, significance
from rvmd_dask.solver.finding.bandwidths import SAME_PATTERN, SLOW
from rvmd_dask.solver.finding.fitting import Fitting, Found
from rvmd_dask.solver.finding.peaks import NODES
from rvmd_dask.solver.finding.survey import Survey
from rvmd_dask.solver.judging.lineshape import shape_of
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
    background: np.ndarray
    remainder: Remainder | None = None

    @classmethod
    def untested(cls, count: int) -> Self:
        p_value, peak, error, linewidth = np.full((4, count), np.nan)
        background = np.full((count, len(NODES)), np.nan)
        return cls(np.zeros(count, "int8"), p_value, peak, error, linewidth, background)


def verdict_on(fitting: Fitting, modes: Modes) -> Verdict:
    windows, verdict = fitting.windows, Verdict.untested(len(modes))
    tested = significance.tested(fitting, modes)
    is_something = tested.found.cores > 0
    is_trend = tested.is_trend | (is_something & (fitting.centres(modes) < SLOW))
    is_peak = is_something & ~is_trend & ~tested.is_broad
    verdict.p_value = np.where(tested.is_broad, np.nan, tested.p_value)
    verdict.background = tested.background
    verdict.kind[:] = np.select(
        [is_trend, tested.is_broad],
        [KINDS.index("trend"), KINDS.index("broad")],
        KINDS.index("background"),
    )
    # The other modes are the noise under a line, and their filters would hide some of that.
    signal, rows = modes[is_peak | is_trend], np.cumsum(is_peak | is_trend) - 1
    missed = fitting.record.missed_by(signal)
    for profile in fitting.profiles(tested.found):
        if is_peak[members := profile.members].all():
            own = rows[members]
            filled = bandwidths.filled(fitting.record, windows, signal, own, missed[own])
            shape = shape_of(windows, profile, signal.c[own] + missed[own], filled)
            verdict.kind[members] = KINDS.index("line" if np.isnan(shape.width) else "band")
            verdict.peak_frequency[members] = shape.centre / windows.length
            verdict.frequency_error[members] = shape.error / windows.length
            verdict.linewidth[members] = shape.width / windows.length
    verdict.remainder = _remainder(
        fitting, tested.found[modes.energy > 0], modes[is_something & ~is_peak]
    )
    return verdict


def _remainder(fitting: Fitting, found: Found, broad: Modes) -> Remainder:
    modes, length = found.modes, fitting.windows.length
    look, survey = fitting.look(found), Survey(fitting)
    owners = replace(found, cores=np.maximum(found.cores, fitting.half_widths(modes)))
    for peak in survey.wanted(owners, look)[: len(modes) + 1]:  # each mode may have left a flank
        _, b = patterns.of_peak(fitting, modes, look, peak)
        if len(b) and patterns.owner(fitting, owners, peak, b) is None:
            width, share = 2 * max(peak.width, 2) / length, peak.excess / fitting.windows.coverage
            return Remainder(peak.centre / length, width, share, len(b), peak.p_value, True)
    first = fitting.leading(modes)
    where = first.centre / length, first.width / length
    is_clear = survey.is_clear(owners, first) and first.shares(broad)[0].sum() < SAME_PATTERN
    return Remainder(*where, first.energy, first.count, np.nan, bool(is_clear))
