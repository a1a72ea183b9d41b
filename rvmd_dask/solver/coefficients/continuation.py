"""Continuing the projections beyond a time, for forecasts and for the newest coefficients.

A filter looks both ways, but at the end of a record one side is missing. A forecast of that side
gives the best value for the present, as in seasonal adjustment by X-11-ARIMA.
An *origin* is the last step that a forecast knows. A *hindcast* has its origin within the record.

References
----------
E. B. Dagum, "The X-11-ARIMA seasonal adjustment method", Statistics Canada (1980).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy

from rvmd_dask.solver.coefficients.autoregression import Autoregression
from rvmd_dask.solver.problem.modes import principal_axes, same_group
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling

DECAY_TIMES = 5  # of a filter, beyond which it has forgotten a snapshot
MARGIN = 16  # further steps, since the cut of the spectrum at the Nyquist frequency rings
_HINDCASTS, _FEWEST_HINDCASTS = 32, 8  # that decide on the newest coefficients
_STANDARD_ERRORS = 2  # by which they must have gained
_TRACE = 1e-4  # of the change's energy; less is what the transforms leave of an event elsewhere

# From projections at every step to the coefficients, both (n, m, length) for m records.
Filtering = Callable[[np.ndarray], np.ndarray]


class Origins(NamedTuple):
    """The ``run`` (m,) and the ``step`` (m,) of m origins."""

    run: np.ndarray
    step: np.ndarray

    @classmethod
    def at_the_ends(cls, seen: np.ndarray) -> Self:
        """Return each run's last step that is ``seen`` (n_runs, N)."""
        return cls(np.arange(len(seen)), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1))

    @classmethod
    def spread(cls, seen: np.ndarray, first: int, stop: int, count: int) -> Self:
        """Return up to ``count`` of the steps from ``first`` to ``stop`` that are ``seen``."""
        runs, steps = np.nonzero(seen[:, first:stop])
        # Evenly spaced origins could all fall on one phase of a cycle, but these cannot.
        golden = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
        chosen = np.unique((golden * len(runs)).astype(int))[: len(runs)]
        return cls(runs[chosen], first + steps[chosen])

    def around(self, series: np.ndarray, first: int, last: int) -> np.ndarray:
        """Return ``series`` (..., n_runs, N) from ``first`` to ``last`` steps after each origin.

        The result is (..., m, last − first + 1). Beyond the record, its ends are repeated.
        """
        steps = self.step[:, None] + np.arange(first, last + 1)
        return series[..., self.run[:, None], steps.clip(0, series.shape[-1] - 1)]


@dataclass(frozen=True)
class Continuation:
    """Projections ``series`` (n, n_runs, N) at every step, and a ``model`` of them.

    The model is in orthonormal coordinates: ``span`` (n, rank) maps those to projections, and
    ``inverse`` (rank, n) maps back.
    """

    series: np.ndarray
    span: np.ndarray
    inverse: np.ndarray
    model: Autoregression

    @classmethod
    def fit(cls, series: np.ndarray, seen: np.ndarray, overlap: np.ndarray) -> Self:
        """Fit the model at the steps ``seen`` (n_runs, N). ``overlap`` (n, n) is M."""
        sizes, vectors = principal_axes(overlap)
        inverse = (vectors / sizes).conj().T
        model = Autoregression.fit(_mapped(inverse, series), seen)
        return cls(series, vectors * sizes, inverse, model)

    def windows(self, origins: Origins, past: int, future: int) -> np.ndarray:
        """Return (n, m, past + future): the ``past`` steps to each origin, and their forecast."""
        lags = _mapped(self.inverse, origins.around(self.series, 1 - self.model.order, 0))
        ahead = _mapped(self.span, self.model.continued(lags, future))
        return np.concatenate([origins.around(self.series, 1 - past, 0), ahead], axis=-1)


def seen_steps(sampling: Sampling) -> np.ndarray:
    """Return which steps (n_runs, N) of the grid are the nearest to a snapshot with data."""
    seen = np.zeros((sampling.runs, sampling.basis.length), bool)
    runs, snapshots = np.nonzero(sampling.weights)
    seen[runs, sampling.nearest_steps[snapshots]] = True
    return seen


def even_sampling(series: np.ndarray) -> Sampling:
    """Return the sampling of ``series`` (n, m, length), which are m runs without a gap."""
    return Sampling.of(np.arange(series.shape[-1]), weights=np.ones(series.shape[1:]))


@dataclass(frozen=True)
class NewestValues:
    """The last coefficients that a ``filtering`` makes of a ``continuation``.

    ``memory`` is the longest decay time of its filters, in steps. The rows of one filter have the
    same label in ``groups`` (n,).
    """

    continuation: Continuation
    filtering: Filtering
    memory: float
    groups: np.ndarray

    def improve(self, c: np.ndarray, seen: np.ndarray, events: np.ndarray | None) -> bool:
        """Change the ends of ``c`` (n, n_runs, N) in place, and return whether any has changed.

        A group changes if its hindcasts come clearly nearer to ``c`` than those with free ends do.
        They say nothing of an event, so a run that ends in one of the ``events`` stays.
        """
        model, same = self.continuation.model, same_group(self.groups)
        past = scipy.fft.next_fast_len(math.ceil(DECAY_TIMES * self.memory) + MARGIN, real=True)
        first, ends = max(past, model.order), Origins.at_the_ends(seen)
        trials = Origins.spread(seen, first, seen.shape[1] - past, _HINDCASTS)
        if (count := len(trials.run)) < _FEWEST_HINDCASTS or not model.order:
            return False
        windows = self.continuation.windows(Origins(*np.hstack([trials, ends])), past, past)
        free, continued = self.filtering(windows[..., :past]), self.filtering(windows)

        def misses(found: np.ndarray) -> np.ndarray:
            return np.asarray(
                same @ power(found[:, :count, past - 1] - trials.around(c, 0, 0)[..., 0])
            )

        gain = misses(free) - model.optimism * misses(continued)
        is_better = gain.mean(axis=1) > _STANDARD_ERRORS * gain.std(axis=1) / math.sqrt(count)
        is_changed = np.outer(is_better, ends.step >= first)
        change = continued[:, count:] - np.concatenate(
            [free[:, count:], ends.around(c, 1, past)], -1
        )
        if events is not None:
            excess = power(ends.around(events, 1 - past, 0)) - _TRACE * power(change[..., :past])
            is_changed &= same @ excess.sum(axis=2) < 0
        for row, run in np.argwhere(is_changed):
            last = c[row, run, ends.step[run] + 1 - past :][: 2 * past]
            last += change[row, run, : len(last)]
        return bool(is_changed.any())


def _mapped(matrix: np.ndarray, series: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix, series, 1)
