"""One look at a residual: the windows that stand out, and how often chance would do as much.

Noise of one pattern scatters most. So each lead is tested as if its background had one pattern,
which errs on the safe side for any other.
"""

import functools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.finding import trends
from rvmd_dask.solver.finding.scales import Blocks, Scale
from rvmd_dask.solver.problem.objective import EMPTY

RISK = 0.05  # that a record of nothing but background gets a significant mode
FLOOR = 1e-4  # of the data's energy: what is fainter is not looked at
_TREND_SHARE = 0.25  # of the risk
_VIEWS = (6, 20)  # windows on either side: the near view follows a slope, the far one is surer
_WORTH = 1 / 3  # of an independent window, to a median of overlapping ones
_BY_CHANCE = 6.6  # times its mean: one phase of one pattern of noise exceeds that once in a hundred
_CROWD = 3  # patterns of equal strength in one window; fewer may be oscillations
ACCOUNTED = 0.2  # of something's energy, to pass for it: each of two copies of a mode has a quarter
MOST = 0.6  # of a window's excess: if narrower peaks hold that, it is only their sum
# Frequencies at which a background is kept, closer where it is steeper. Checkpoints depend on them.
NODES = 0.5 * np.linspace(0, 1, 401)[1:] ** 3


@dataclass(frozen=True)
class Peak:
    """``width`` bins from ``first`` on; the trend has no width."""

    first: int
    width: int
    p_value: float
    level: float  # the energy of the best pattern
    excess: float  # of its lead over the background's
    stray: float = np.inf  # the most that the background is likely to put into a second phase
    view: int = _VIEWS[0]  # the neighbours whose median was its background

    @property
    def centre(self) -> float:
        return self.first + (self.width - 1) / 2 if self.width else 0.5

    @property
    def bins(self) -> slice:
        return slice(self.first, self.first + self.width)


class Look:
    """At a residual, from which the modes' filters have ``taken`` so much background per bin."""

    def __init__(self, blocks: Blocks, taken: np.ndarray, credit: float) -> None:
        self.blocks, self.windows, self._scales = blocks, blocks.windows, blocks.scales
        self._taken, self._credit = np.r_[0, np.cumsum(taken)], credit

    @cached_property
    def trend(self) -> Peak:
        level, excess, chance = trends.tested(self.blocks.slow, self._credit)
        return Peak(0, 0, min(1.0, chance / _TREND_SHARE), level, excess)

    @cached_property
    def peaks(self) -> list[Peak]:
        """The significant ones, each at the narrowest scale that holds it, the strongest first."""
        floor, peaks = FLOOR * self.windows.coverage, list[Peak]()
        for scale in self._scales:
            is_summit = scale.lead >= scipy.ndimage.maximum_filter1d(scale.lead, 3)
            for peak in self._tested(scale, np.flatnonzero(is_summit & (scale.lead > floor)), RISK):
                within = [p for p in peaks if abs(p.centre - peak.centre) < peak.width / 2]
                if sum(p.excess for p in within) <= MOST * peak.excess:
                    peaks = [*(p for p in peaks if p not in within), peak]
        peaks += [self.trend] if self.trend.p_value < RISK else []
        # Rounded, so that rounding error cannot break a tie.
        strong = [peak for peak in peaks if peak.excess > floor]
        return sorted(strong, key=lambda peak: -round(np.log(peak.excess), 9))

    def around(self, centre: float) -> list[Peak]:
        """The windows that cover this frequency, or nearly do; the trend and narrowest first."""
        found = [self.trend]
        for scale in self._scales:
            nearest = round((centre - (scale.width - 1) / 2) / scale.hop)
            index = np.unique(np.clip(nearest + np.arange(-1, 2), 0, len(scale.lead) - 1))
            found += self._tested(scale, index, 1)
        return found

    def background(self, width: float, view: int = _VIEWS[0]) -> np.ndarray:
        """What windows of about that width are held against: a share of the energy per unit of
        frequency, at the ``NODES``. The trend has no width."""
        if not width:
            cosines = 2 * self.windows.sampling.basis.length
            return trends.background(self.blocks.slow, NODES * cosines) * cosines
        scale = min(self._scales, key=lambda each: abs(np.log(each.width / width)))
        shape, length = self.windows.independent(scale.width), self.windows.length
        places = (NODES * length - (scale.width - 1) / 2) / scale.hop
        index = np.unique(np.round(places).clip(0, len(scale.lead) - 1).astype(int))
        usual = self._usual(scale, index, view)[0] / _median_over_mean(shape)
        return np.exp(np.interp(places, index, np.log(usual))) * length / scale.width

    def _tested(self, scale: Scale, index: np.ndarray, risk: float) -> list[Peak]:
        """Those of these windows whose p-value is below ``risk``."""
        if scale.width > 2:
            index = index[index > 0]  # red noise fills that one from its first bin alone
        # A hump that many patterns share alike is part of the background.
        index = index[scale.crowd[index] < _CROWD * scale.lead[index]]
        width, lead = scale.width, scale.lead[index]
        trials = len(scale.lead) * len(self._scales) / (1 - _TREND_SHARE)
        shape = self.windows.independent(width)

        def p_value(lead: np.ndarray, usual: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
            freedom = 2 * shape * np.maximum(1, _WORTH * neighbours)
            ratio = (self._credit * lead / usual).clip(0)
            return trials * scipy.special.fdtrc(2 * shape, freedom, ratio)

        medians, counts = np.transpose(
            [self._usual(scale, index, view) for view in _VIEWS], (1, 0, 2)
        )
        usual = medians / _median_over_mean(shape)
        found = []
        for at in np.flatnonzero(p_value(lead, usual, counts).min(axis=0) < risk):
            backgrounds = usual[:, at] + self._leaked(scale, index[at])
            chances = p_value(lead[at], backgrounds, counts[:, at])
            if chances.min() < risk:
                background = backgrounds[chances.argmin()]
                peak = self._peak(scale, int(index[at]), chances.min(), background)
                found.append(replace(peak, view=_VIEWS[chances.argmin()]))
        return found

    def _peak(self, scale: Scale, window: int, p_value: float, background: float) -> Peak:
        lead, rest, runs = scale.lead[window], scale.rest[window], self.windows.sampling.runs
        # The background in one bin of one run: its strongest pattern, and all of them together,
        # for which half as much again allows for their scatter.
        strongest = background / scale.width / runs
        whole = strongest + rest / self.windows.blocks_in(scale.width) / runs
        level, stray = lead + rest, (1.5 * whole + _BY_CHANCE * strongest) / 2
        return Peak(window * scale.hop, scale.width, p_value, level, lead - background, stray)

    def _usual(self, scale: Scale, index: np.ndarray, view: int) -> tuple[np.ndarray, np.ndarray]:
        """The median lead around each of these windows, and of how many it is.

        A centred median follows any background that only falls or only rises. Near the ends of the
        spectrum some neighbours have no counterpart on the other side. Those are carried over on
        the steepest slope that noise is allowed, the square of the frequency.
        """
        own, last = index[:, None], len(scale.lead) - 1
        others = own + np.arange(-view, view + 1)
        exists = (others >= 0) & (others <= last)
        is_unmatched = np.abs(others - own) > np.minimum(own, last - own)
        ratio = (others.clip(0) + 1) / (own + 1)
        carried = np.where(is_unmatched, np.maximum(ratio, 1 / ratio) ** 2, 1)
        # The hole that a filter leaves is no valley of the background.
        start, end = (
            self._taken.take(others * scale.hop + at, mode="clip") for at in (0, scale.width)
        )
        leads = scale.lead.take(others, mode="clip").clip(EMPTY) + end - start
        values = np.sort(np.where(exists, leads * carried, np.inf))
        count = exists.sum(axis=1)
        middle = np.take_along_axis(values, np.transpose([(count - 1) // 2, count // 2]), axis=1)
        return middle.mean(axis=1), count

    def _leaked(self, scale: Scale, window: int) -> float:
        """At most what stronger windows put into this one. Regular gaps repeat a peak that way."""
        sources = np.flatnonzero(scale.lead > scale.lead[window])
        sources = sources[np.abs(sources - window) > 1]
        half = scale.width // 2
        own, centres = window * scale.hop + half, sources * scale.hop + half
        mirrored = np.minimum(centres + own, self.windows.length - centres - own)
        shifts = np.array([np.abs(centres - own), mirrored])
        upto = functools.partial(self.windows.leakage.take, mode="clip")
        shares = (upto(shifts + half) - upto(shifts - half)).sum(axis=0) / (2 * upto(half))
        return float(shares @ scale.lead[sources])

    def series(self, peak: Peak) -> np.ndarray:
        """Rows that sum the snapshots into the best pattern of a window, or of its best block."""
        if not peak.width:
            return trends.series(self.windows.sampling, self.blocks.slow, self.windows.is_complex)
        width = min(peak.width, self.windows.block)
        firsts = np.arange(peak.first, min(peak.first + peak.width, self.windows.bins), width)
        values, vectors = np.linalg.eigh(self.blocks.cut(width, firsts))
        best = np.round(values[..., -1] / peak.level, 9)
        block, part = np.unravel_index(best.argmax(), best.shape)
        weights = np.zeros((vectors.shape[1], width), complex)
        weights[part] = vectors[block, part, :, -1]
        return self.windows.waves(weights, int(firsts[block]))


def _median_over_mean(shape: float) -> float:
    """Of a gamma distribution."""
    return float(scipy.special.gammaincinv(shape, 0.5) / shape)
