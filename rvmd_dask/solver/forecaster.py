"""Forecasts of the coefficients, with errors and skill from hindcasts within the record.

Lines and trends go on as they end. A vector autoregression continues the rest of the projections,
and the other modes take their part of that through their own filters.
Series are on the grid, with the shape (K, n_runs, N), and leads are in steps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from rvmd_dask.solver.coefficients.continuation import (
    DECAY_TIMES,
    MARGIN,
    Continuation,
    Origins,
    even_sampling,
    seen_steps,
)
from rvmd_dask.solver.coefficients.filter_bank import FilterBank
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import decay_time
from rvmd_dask.solver.problem.modes import same_group
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling

_HINDCAST_SHARE = 1 / 3  # of the record: the longest lead of a hindcast, and its longest past
_FEWEST_HINDCASTS, _MOST_HINDCASTS = 16, 256
_HINDCAST_VALUES = 2**20  # in all hindcasts together, which bounds their time
_SLOPE_LEAD = 1 / 20  # of the record: the lead by which the stretch for a trend's slope is chosen
# The last shares of the record on which a model is tried, the part of the shortest that is their
# hindcasts' lead, and the share of the squared error below which a shorter one is taken.
_RECENT_SHARES, _RECENT_LEADS, _FAR_BETTER = (1, 1 / 2, 1 / 4), 4, 1 / 4
_CUT_OFF = 0.01  # of singular values, so that nearly equal columns get no large parts that cancel


@dataclass(frozen=True)
class Forecast:
    """The coefficients ``c`` and their standard ``error``, both (K, n_runs, steps).

    ``skill`` (K, steps) is 1 − the squared error over the coefficient's variance, and at least 0.
    """

    c: np.ndarray
    error: np.ndarray
    skill: np.ndarray


@dataclass(frozen=True)
class Forecaster:
    """The modes of a record, in the conventions of ``Modes`` but at every step.

    ``c`` are the coefficients, and ``residual`` is what they leave of the projections.
    ``revision`` (K,) is the variance by which the last coefficient may yet change. The other fields
    of the shape (K,) are as in ``Modes``. ``takes_rest`` says whether these are all the modes.
    """

    sampling: Sampling
    bank: FilterBank
    overlap: np.ndarray
    c: np.ndarray
    residual: np.ndarray
    offset: np.ndarray
    revision: np.ndarray
    frequency: np.ndarray
    alpha: np.ndarray
    group: np.ndarray
    is_line: np.ndarray
    is_trend: np.ndarray
    takes_rest: bool

    def forecast(self, steps: int) -> Forecast:
        """Return the forecast of the ``steps`` that follow the last time of the record.

        Beyond the longest hindcast, the error grows in proportion to the lead. An oscillation then
        fades to its mean as its skill is used up.
        """
        ends = Origins.at_the_ends(self._seen)
        leads = (self.sampling.nearest_steps[-1] - ends.step)[:, None] + np.arange(steps)
        count = int(leads.max()) + 1
        reach = max(1, self._longest - math.ceil(_HINDCAST_SHARE * self._present[0]))
        squares = self._squared_errors(min(count, reach))
        known, variance = squares.shape[1], self._variance[:, None]
        grown = squares[:, -1:] * (np.arange(known + 1, count + 1) / known) ** 2
        largest = np.where(self.is_trend[:, None], np.inf, np.maximum(variance, squares[:, -1:]))
        squares = np.hstack([squares, grown.clip(max=largest)])
        skill = (1 - self._pooled(squares) / self._pooled(variance).clip(EMPTY**2)).clip(0)
        fade = np.ones_like(skill)
        fade[:, known:] = skill[:, known:] / skill[:, known - 1, None].clip(EMPTY)
        fade[self.is_trend] = 1
        c = self._from(ends, count)[:, ends.run[:, None], leads] * fade[:, leads]
        return Forecast(c, np.sqrt(squares[:, leads]), skill[:, leads[leads[:, 0].argmin()]])

    @cached_property
    def _seen(self) -> np.ndarray:
        return seen_steps(self.sampling)

    @property
    def _longest(self) -> int:
        return max(1, math.floor(_HINDCAST_SHARE * self.sampling.span))

    @cached_property
    def _variance(self) -> np.ndarray:
        return np.asarray(power(self.c[:, self._seen]).mean(axis=1))

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        """Sum ``values`` (K, ...) over the modes of each pair."""
        return np.asarray(same_group(self.group) @ values)

    @property
    def _is_irregular(self) -> np.ndarray:
        return ~(self.is_line | self.is_trend)

    @cached_property
    def _past(self) -> int:
        """Return the steps that the irregular modes' filters remember."""
        memory = decay_time(self.alpha[self._is_irregular]).max(initial=0)
        return min(math.ceil(DECAY_TIMES * memory) + MARGIN, self._longest + 1)

    @cached_property
    def _present(self) -> tuple[int, Continuation]:
        """Return the step from which the dynamics have been as they are now, and their model.

        That is the whole record, unless a model of its last part is far better there. After an
        onset, one of the whole would bring the onset back.
        """
        rest = self.residual + self._projected(self.c * self._is_irregular[:, None, None])
        length = self._seen.shape[1]
        starts = [round(length * (1 - share)) for share in _RECENT_SHARES]
        lead = (length - starts[-1]) // _RECENT_LEADS
        origins = Origins.spread(self._seen, starts[-1], length - lead, _FEWEST_HINDCASTS)
        best, least = None, np.inf
        for start in starts if len(origins.run) == _FEWEST_HINDCASTS and lead > 3 else [0]:
            found = Continuation.fit(rest, self._seen & (np.arange(length) >= start), self.overlap)
            found = replace(found, model=found.model.bounded())
            misses = found.windows(origins, 0, lead) - origins.around(rest, 1, lead)
            miss = (power(misses) * origins.around(self._seen, 1, lead)).sum()
            if best is None or miss * found.model.optimism < _FAR_BETTER * least:
                best, least = (start, found), miss * found.model.optimism
        assert best is not None
        return best

    @property
    def _continuation(self) -> Continuation:
        return self._present[1]

    def _projected(self, c: np.ndarray) -> np.ndarray:
        return np.tensordot(self.overlap.conj(), c, 1)

    def _squared_errors(self, steps: int) -> np.ndarray:
        """Return the mean squared error (K, n) of hindcasts, at each lead up to ``steps``.

        The hindcasts know the modes and the model from the whole record. So the model's optimism is
        put back, and so is the revision of the lines and trends from which they start.
        """
        model, length = self._continuation.model, self._seen.shape[1]
        count = _HINDCAST_VALUES // (len(self.c) * (2 * self._past + steps))
        count = int(np.clip(count, _FEWEST_HINDCASTS, _MOST_HINDCASTS))
        first = max(
            self._past - 1, model.order - 1, self._present[0], *self._cycles[self.is_line].tolist()
        )
        origins = Origins.spread(self._seen, first, length - steps, count)
        is_seen = origins.around(self._seen, 1, steps)
        if not is_seen.any():
            return self._variance[:, None]
        misses = power(self._from(origins, steps) - origins.around(self.c, 1, steps))
        tested = np.flatnonzero(is_seen.any(axis=0))
        means = (misses * is_seen).sum(axis=1)[:, tested] / is_seen.sum(axis=0)[tested]
        squares = np.array([np.interp(np.arange(steps), tested, each) for each in means])
        # An oscillation that ends larger than it ever was will also miss by more.
        before, now = (
            self._pooled(power(each.around(self.c, -self._past, 0)).mean(axis=2)) + EMPTY**2
            for each in (origins, Origins.at_the_ends(self._seen))
        )
        is_larger = self._is_irregular & (now.max(axis=1) > before.max(axis=1))
        squares[is_larger] *= (now.max(axis=1) / before.mean(axis=1))[is_larger, None]
        return np.asarray(
            np.where(
                self._is_irregular[:, None],
                model.optimism * squares,
                squares + self.revision[:, None],
            )
        )

    def _from(self, origins: Origins, steps: int) -> np.ndarray:
        """Return the coefficients (K, m, steps) that are forecast from m ``origins``."""
        past = self._past
        future = scipy.fft.next_fast_len(2 * past + steps, real=True) - past
        windows = self._continuation.windows(origins, past, future)
        filters = [each for each in self.bank.filters if self._is_irregular[each.members[0]]]
        bank, sampling = (
            FilterBank(filters, True, False, self.sampling.span),
            even_sampling(windows),
        )
        rows = windows.reshape(len(windows), -1)
        found = bank.fit(sampling, rows, self.overlap, self.offset * self._is_irregular)
        c, ahead = (
            each[..., past : past + steps] for each in (sampling.to_grid(found.c_hat), windows)
        )
        if self.takes_rest:
            c = c + np.tensordot(self._sharing, ahead - self._projected(c), 1)
        for row in np.flatnonzero(self.is_line).tolist():
            c[row] = self._line_from(origins, steps, row)
        for row in np.flatnonzero(self.is_trend).tolist():
            c[row] += self._trend_from(origins, steps, row, self._slope_stretches[row])
        return c

    @cached_property
    def _sharing(self) -> np.ndarray:
        """Return the map (K, K) that shares out what the filters leave of the forecast.

        A forecast holds no noise, so that rest is signal too. The shares are those of the filters'
        far tails, and lines get none.
        """
        roots, span = ~self.is_line / np.sqrt(1 + self.alpha), self._continuation.span
        shares = np.linalg.pinv(span.conj().T * roots, _CUT_OFF)
        return np.asarray(roots[:, None] * shares @ self._continuation.inverse)

    @property
    def _cycles(self) -> np.ndarray:
        """Return the steps (K,) of each cycle or, near the Nyquist frequency, of its beat."""
        frequency = np.minimum(self.frequency, NYQUIST - self.frequency)
        return np.ceil(1 / frequency.clip(1 / self._longest)).astype(int)

    def _line_from(self, origins: Origins, steps: int, row: int) -> np.ndarray:
        """Return (m, steps): the sinusoid through the last cycle of a line before each origin."""
        frequency, cycle = self.frequency[row], int(self._cycles[row])
        angles = 2 * np.pi * frequency * np.arange(-cycle, steps + 1)
        basis = np.array([np.cos(angles), np.sin(angles)])
        last = origins.around(self.c[row], -cycle, 0) + self.offset[row]
        amplitudes = last @ np.linalg.pinv(basis[:, : cycle + 1], _CUT_OFF)
        return np.asarray(amplitudes @ basis[:, cycle + 1 :] - self.offset[row])

    def _trend_from(self, origins: Origins, steps: int, row: int, stretch: float) -> np.ndarray:
        """Return (m, steps): a trend that goes on with its mean slope over the last ``stretch``.

        It levels off after about the length of the record. An infinite stretch has no slope.
        """
        c, span = self.c[row], self.sampling.span
        now = c[origins.run, origins.step]
        if math.isinf(stretch):
            return np.repeat(now[:, None], steps, axis=1)
        back = origins.step.clip(max=int(stretch))
        slope = (now - c[origins.run, origins.step - back]) / back.clip(1)
        ahead = span * np.tanh(np.arange(1, steps + 1) / span)
        return np.asarray(now[:, None] + slope[:, None] * ahead)

    @cached_property
    def _slope_stretches(self) -> dict[int, float]:
        """Return for each trend the stretch whose slope gives the best hindcasts of late."""
        length = self._seen.shape[1]
        lead = math.ceil(_SLOPE_LEAD * length)
        origins = Origins.spread(self._seen, length // 2, length - lead, _MOST_HINDCASTS)
        stretches = [np.inf, *(length / 2 ** np.arange(1, math.log2(length / lead) + 1))]

        def best(row: int) -> float:
            later = origins.around(self.c[row], 1, lead)
            misses = [power(self._trend_from(origins, lead, row, s) - later) for s in stretches]
            return float(stretches[np.argmin(np.sum(misses, axis=(1, 2)))])

        return {row: best(row) for row in np.flatnonzero(self.is_trend).tolist()}
