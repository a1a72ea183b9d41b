"""One look at a residual: the windows that stand out, and how often chance would do as much.

A window's *lead* is its block's largest eigenvalue less the mean of the others. Noise that is spread
over many patterns has little lead, and noise of one pattern scatters most. So each lead is tested
as if its background had one pattern, which errs on the safe side for any other.
"""

import functools
import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.finding import trends
from rvmd_dask.solver.finding.windows import WIDEST_BLOCK, Windows
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import batches
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling

RISK = 0.05  # that a record of nothing but background gets a significant mode
FLOOR = 1e-4  # of the data's energy: what is fainter is not looked at
_TREND_SHARE = 0.25  # of the risk
_VIEWS = (6, 20)  # windows on either side: the near view follows a slope, the far one is surer
_WORTH = 1 / 3  # of an independent window, to a median of overlapping ones
_BY_CHANCE = 6.6  # times its mean: one phase of one pattern of noise exceeds that once in a hundred
_CROWD = 4  # patterns; up to three in one window may be oscillations
MOST = 0.6  # of a window's excess: if narrower peaks hold that, it is only their sum

_GATHERED: weakref.WeakKeyDictionary[Record, tuple[Windows, np.ndarray]] = (
    weakref.WeakKeyDictionary()
)


@dataclass(frozen=True)
class Peak:
    """``width`` bins from ``first`` on; the trend has no width."""

    first: int
    width: int
    p_value: float
    level: float  # the energy of the best pattern
    excess: float  # of its lead over the background's
    stray: float = np.inf  # the most that the background is likely to put into a second phase

    @property
    def centre(self) -> float:
        return self.first + (self.width - 1) / 2 if self.width else 0.5

    @property
    def bins(self) -> slice:
        return slice(self.first, self.first + self.width)


@dataclass(frozen=True)
class _Scale:
    """All windows of one width. ``usual`` is their lead with what filters took given back."""

    width: int
    level: np.ndarray
    lead: np.ndarray
    usual: np.ndarray
    crowd: np.ndarray  # the lead of a later pattern

    @property
    def hop(self) -> int:
        return max(1, self.width // 2)

    def pooled(self, count: int) -> "_Scale":
        """Twice as wide, as the sum of two halves with a pattern each."""
        step = self.width // self.hop

        def summed(values: np.ndarray) -> np.ndarray:
            halves = np.r_[values[::step], 0, 0]
            return halves[:count] + halves[1 : count + 1]

        return _Scale(2 * self.width, *map(summed, (self.level, self.lead, self.usual, self.crowd)))


def windows_of(record: Record) -> tuple[Windows, np.ndarray]:
    """With their statistic of G, which is gathered once for all solves."""
    if record not in _GATHERED:
        sampling = Sampling.of(record.sampling.places, weights=record.sampling.weights)
        block = min(WIDEST_BLOCK, _widths(sampling.basis.length)[-1])
        windows = Windows(sampling, record.is_complex, 1 if record.is_one_series else block)
        _GATHERED[record] = windows, record.operator.gather(windows)
    return _GATHERED[record]


def _widths(length: int) -> list[int]:
    """Up to a quarter of the spectrum, beyond which a window has too few neighbours."""
    return [2**power for power in range(1, max(2, length // 8).bit_length())]


class Look:
    """At the data less ``modes``, whose filters have ``taken`` so much background from each bin."""

    def __init__(self, record: Record, modes: Modes, taken: np.ndarray | None = None) -> None:
        self.windows, whole = windows_of(record)
        self._slow, self._blocks = self.windows.split(whole)
        if len(modes):
            self._subtract(record, record.centred(modes))
        self._taken = np.r_[0, np.cumsum(np.zeros(self.windows.bins) if taken is None else taken)]
        self._scales = self._at_all_scales()

    def _subtract(self, record: Record, modes: Modes) -> None:
        windows = self.windows
        if record.is_one_series:
            left = (modes.b[:1] - modes.overlap[:1].conj() @ modes.c).conj()
            self._slow, self._blocks = windows.split(windows(left, left))
            return
        half = (modes.b + modes.missed) / 2
        cross = sum(
            windows(half[rows].conj(), modes.c[rows].conj()) for rows in batches(*half.shape)
        )
        self._slow, self._blocks = (
            whole - part - part.conj().swapaxes(-1, -2)
            for whole, part in zip(
                (self._slow, self._blocks), windows.split(np.asarray(cross)), strict=True
            )
        )

    def _count(self, width: int) -> int:
        """The last window is mostly below the Nyquist frequency."""
        return max(1, -(-self.windows.bins // max(1, width // 2)) - 1)

    def _at_all_scales(self) -> list[_Scale]:
        block = self.windows.block
        scales = [self._exact(1)] if block == 1 else []
        for width in _widths(self.windows.length):
            is_exact = width <= block
            scales.append(self._exact(width) if is_exact else scales[-1].pooled(self._count(width)))
        return [scale for scale in scales if scale.width > 1]

    def _cut(self, width: int, firsts: np.ndarray) -> np.ndarray:
        """The blocks of the windows that begin there."""
        block, offset = np.divmod(firsts, max(1, self.windows.block // 2))
        shape = (width, width)
        corners = np.lib.stride_tricks.sliding_window_view(self._blocks, shape, axis=(2, 3))
        return corners[block, :, offset, offset]

    def _exact(self, width: int) -> _Scale:
        firsts = np.arange(0, self.windows.bins, max(1, width // 2))
        if width == 1:
            level = lead = self._blocks.real.sum(axis=(1, 2, 3))
            crowd = np.zeros_like(lead)
        else:
            firsts = firsts[: self._count(width)]
            values = np.linalg.eigvalsh(self._cut(width, firsts)).sum(axis=1)
            leads = values - values[:, :-1].mean(axis=1, keepdims=True)
            level, lead, crowd = values[:, -1], leads[:, -1], leads[:, max(0, width - _CROWD)]
        taken = self._taken.take(firsts + width, mode="clip") - self._taken[firsts]
        return _Scale(width, level, lead, lead.clip(EMPTY) + taken, crowd)

    @cached_property
    def trend(self) -> Peak:
        level, excess, chance = trends.tested(self._slow)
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
        """The windows at each scale that cover this frequency, or nearly do; the narrowest first."""
        found = [self.trend]
        for scale in self._scales:
            nearest = round((centre - (scale.width - 1) / 2) / scale.hop)
            index = np.unique(np.clip(nearest + np.arange(-1, 2), 0, len(scale.lead) - 1))
            found += self._tested(scale, index, 1)
        return found

    def _tested(self, scale: _Scale, index: np.ndarray, risk: float) -> list[Peak]:
        """Those of these windows whose p-value is below ``risk``."""
        if scale.width > 2:
            index = index[index > 0]  # red noise fills that one from its first bin alone
        # A hump that many patterns share alike is part of the background.
        index = index[scale.crowd[index] < scale.lead[index] / 2]
        width, lead = scale.width, scale.lead[index]
        trials = len(scale.lead) * len(self._scales) / (1 - _TREND_SHARE)
        shape = self.windows.independent(width)
        bias = scipy.special.gammaincinv(shape, 0.5) / shape  # of a median

        def p_value(lead: np.ndarray, usual: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
            freedom = 2 * shape * np.maximum(1, _WORTH * neighbours)
            return trials * scipy.special.fdtrc(2 * shape, freedom, (lead / usual).clip(0))

        medians, counts = np.transpose([_around(scale, index, view) for view in _VIEWS], (1, 0, 2))
        usual = medians / bias
        found = []
        for at in np.flatnonzero(p_value(lead, usual, counts).min(axis=0) < risk):
            backgrounds = usual[:, at] + self._leaked(scale, index[at])
            chances = p_value(lead[at], backgrounds, counts[:, at])
            if chances.min() < risk:
                background = backgrounds[chances.argmin()]
                found.append(self._peak(scale, int(index[at]), chances.min(), background))
        return found

    def _peak(self, scale: _Scale, window: int, p_value: float, background: float) -> Peak:
        level, lead = scale.level[window], scale.lead[window]
        # Of the background in one bin of one run: all its patterns, and the strongest.
        strongest = background / scale.width / self.windows.sampling.runs
        whole = (
            strongest
            + (level - lead) / self.windows.blocks_in(scale.width) / self.windows.sampling.runs
        )
        stray = (1.5 * whole + _BY_CHANCE * strongest) / 2
        return Peak(window * scale.hop, scale.width, p_value, level, lead - background, stray)

    def _leaked(self, scale: _Scale, window: int) -> float:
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
            return trends.series(self.windows.sampling, self._slow, self.windows.is_complex)
        width = min(peak.width, self.windows.block)
        firsts = np.arange(peak.first, min(peak.first + peak.width, self.windows.bins), width)
        values, vectors = np.linalg.eigh(self._cut(width, firsts))
        best = np.round(values[..., -1] / peak.level, 9)
        block, part = np.unravel_index(best.argmax(), best.shape)
        weights = np.zeros((self._blocks.shape[1], width), complex)
        weights[part] = vectors[block, part, :, -1]
        return self.windows.waves(weights, int(firsts[block]))


def _around(scale: _Scale, index: np.ndarray, view: int) -> tuple[np.ndarray, np.ndarray]:
    """The median lead around each of these windows, and of how many it is.

    A centred median follows any background that only falls or only rises. Near the ends of the
    spectrum some neighbours have no counterpart on the other side. Those are carried over on the
    steepest slope that noise is allowed, the square of the frequency.
    """
    own, last = index[:, None], len(scale.usual) - 1
    others = own + np.arange(-view, view + 1)
    exists = (others >= 0) & (others <= last)
    is_unmatched = np.abs(others - own) > np.minimum(own, last - own)
    ratio = (others.clip(0) + 1) / (own + 1)
    carried = np.where(is_unmatched, np.maximum(ratio, 1 / ratio) ** 2, 1)
    values = np.sort(np.where(exists, scale.usual.take(others, mode="clip") * carried, np.inf))
    count = exists.sum(axis=1)
    middle = np.take_along_axis(values, np.transpose([(count - 1) // 2, count // 2]), axis=1)
    return middle.mean(axis=1), count
