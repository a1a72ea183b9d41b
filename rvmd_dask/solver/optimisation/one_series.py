"""The same objective for one long series, as in plain VMD, where only the frequencies are sought.

With φ = 1, the sum of the modes is the series through one filter, whose penalty is the harmonic
sum of theirs, and each mode is a known share of that sum. So a step transforms one row and not
one per mode, and most steps need only the spectrum, gathered into bands.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from rvmd_dask.solver.optimisation.descent import Step
from rvmd_dask.solver.problem.filters import bandwidth_of, penalty
from rvmd_dask.solver.problem.modes import Modes, unbounded
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling

LONG = 2**15  # snapshots
_BANDS_PER_WIDTH = 64  # of the filter, whose gain then hardly changes within one
_SMOOTHING, _VALLEY = 6, 0.01  # bands on either side; of the lower peak
_BINS_AT_ONCE = 2**14  # stay in the cache
_ROUGH_STEPS = 300  # at most, on the bands
_FILTER_STEPS, _FILTER_TOLERANCE = 20, 1e-14  # per fit; the next one goes on from there


@dataclass(frozen=True)
class _Fit:
    """The best modes for given frequencies."""

    frequency: np.ndarray
    objective: float
    energy: np.ndarray
    centres: np.ndarray


def _shares(
    bins: np.ndarray, frequency: np.ndarray, alpha: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For some bins at a time, the penalty of the sum of the modes and each one's share of it."""
    for start in range(0, len(bins), _BINS_AT_ONCE):
        span = slice(start, start + _BINS_AT_ONCE)
        inverse_penalty = 1 / (penalty(bins[span], frequency, alpha) + EMPTY)
        cost = 1 / inverse_penalty.sum(axis=0)
        yield span, cost, inverse_penalty * cost


def _fit(problem: Problem, frequency: np.ndarray, objective: float, moments: np.ndarray) -> _Fit:
    energy, weighted = moments
    centres = np.divide(weighted, energy, out=frequency.copy(), where=energy > 0)
    return _Fit(frequency, objective, energy, centres.clip(max=problem.ceiling))


def _moments(bins: np.ndarray, energy: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.array([energy, energy * bins]) @ (shares * shares).T


class BinnedProblem:
    """The problem for a mirrored record, on a spectrum no finer than the filter can see."""

    def __init__(self, problem: Problem, record: Record, alpha: np.ndarray) -> None:
        sampling, self._problem, self._alpha = record.sampling, problem, alpha
        wanted = math.ceil(_BANDS_PER_WIDTH / 2 / min(bandwidth_of(alpha.max()), 0.5))
        size = min(scipy.fft.next_fast_len(wanted, real=True), sampling.basis.length)
        self.sampling = Sampling.of(np.arange(size))
        band = np.round(2 * size * sampling.frequencies).astype(int).clip(max=size - 1)
        self._energy = np.bincount(band, record.spectrum, size)
        weighted = np.bincount(band, record.spectrum * sampling.frequencies, size)
        self.bins = np.divide(
            weighted, self._energy, out=self.sampling.frequencies.copy(), where=self._energy > 0
        )

    def fit(self, frequency: np.ndarray) -> _Fit:
        objective, moments = 0.0, np.zeros((2, len(frequency)))
        for span, cost, shares in _shares(self.bins, frequency, self._alpha[: len(frequency)]):
            kept = self._energy[span] / (1 + cost)
            objective += float(kept @ cost)
            moments += _moments(self.bins[span], kept / (1 + cost), shares)
        return _fit(self._problem, frequency, objective, moments)

    def is_same_peak(self, *frequencies: float) -> bool:
        """Whether no deep valley of the spectrum parts them."""
        first, last = np.sort(np.searchsorted(self.bins, frequencies))
        around = self._energy[max(0, first - _SMOOTHING) : last + _SMOOTHING + 1]
        level = np.convolve(around, np.ones(min(len(around), 2 * _SMOOTHING + 1)), "valid")
        return bool(level.min() > _VALLEY * min(level[0], level[-1]))

    def residual_spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """The residual's energy in each band, with modes at those frequencies."""
        residual = self._energy.copy()
        if len(frequency):
            for span, cost, _ in _shares(self.bins, frequency, self._alpha[: len(frequency)]):
                residual[span] *= (cost / (1 + cost)) ** 2
        return residual


class ExactProblem:
    """The problem itself. Each fit starts from the last."""

    def __init__(
        self,
        problem: Problem,
        series: np.ndarray,
        alpha: np.ndarray,
        start: np.ndarray | None = None,
    ) -> None:
        self._sampling, self._series, self._sum = problem.sampling, series, start
        # A fast transform's length can make the overhang a thousand decay times long.
        self._problem, self._alpha = replace(problem, is_pinned=True), alpha

    def fit(self, frequency: np.ndarray) -> _Fit:
        problem, bins = self._problem, self._problem.frequencies
        cost = np.concatenate([cost for _, cost, _ in _shares(bins, frequency, self._alpha)])
        narrowest = self._alpha.max(keepdims=True)
        self._sum = problem.filtered(
            self._series, cost, narrowest, self._sum, _FILTER_STEPS, _FILTER_TOLERANCE
        )
        misfit, energy = self._series - problem.sampling.observe(self._sum), power(self._sum[0])
        moments = sum(
            _moments(bins[span], energy[span], shares)
            for span, _, shares in _shares(bins, frequency, self._alpha)
        )
        objective = inner(misfit, misfit).item() + float(cost @ energy)
        objective += inner(self._sum, problem.pinned_part(self._sum, narrowest)).item()
        return _fit(problem, frequency, objective, np.asarray(moments))

    def modes(self, fit: _Fit) -> Modes:
        """Of the latest fit."""
        assert self._sum is not None
        count, sampling = len(fit.frequency), self._sampling
        c_hat = np.empty((count, self._sum.size), self._sum.dtype)
        for span, _, shares in _shares(sampling.frequencies, fit.frequency, self._alpha):
            c_hat[:, span] = shares * self._sum[:, span]
        same = np.broadcast_to(self._series, (count, sampling.length))
        c = sampling.observe(c_hat)
        alone = np.arange(count), self._alpha, unbounded(count)
        return Modes(same, same, c, c_hat, fit.frequency, *alone)


def descend(
    problem: Problem, record: Record, series: np.ndarray, modes: Modes, tol: float
) -> Iterator[Step]:
    """Settle on the bands, and go on exactly with what that has taught of the curvature."""
    bands = BinnedProblem(problem, record, modes.alpha)
    exact = ExactProblem(problem, series, modes.alpha, modes.c_hat.sum(axis=0)[None])
    search = _FrequencySearch(problem, bands.fit(modes.frequency), modes.alpha, modes.bounds)
    tolerance = max(tol, 1e-7) * bandwidth_of(modes.alpha).clip(max=1)
    for _ in range(_ROUGH_STEPS):
        if (np.abs(search.step(bands.fit)) < tolerance).all():
            break
    search.current = exact.fit(search.current.frequency)
    for count in itertools.count():
        before, modes = modes.c, replace(exact.modes(search.current), bounds=modes.bounds)
        moved = [
            np.linalg.norm(new - old) / (np.linalg.norm(old) or 1)
            for new, old in zip(modes.c, before, strict=True)
        ]
        del before
        yield Step(modes, float(sum(moved)), search.current.objective, is_plain=count > 0)
        search.step(exact.fit)


class _FrequencySearch:
    """BFGS on the frequencies. Its first step, and last resort, moves each to its centre."""

    def __init__(self, problem: Problem, start: _Fit, alpha: np.ndarray, bounds: np.ndarray):
        self._bounded = functools.partial(problem.clip_frequency, bounds=bounds)
        self.current, self._max_move = start, bandwidth_of(alpha) / 2
        self._weight = np.divide(alpha, alpha.max(), out=np.ones_like(alpha), where=alpha > 0)
        self._reset_hessian()

    def _reset_hessian(self) -> None:
        self._inverse_hessian = np.diag(1 / (self._weight * self.current.energy.clip(EMPTY)))

    def step(self, fit: Callable[[np.ndarray], _Fit]) -> np.ndarray:
        old = self.current
        move = -self._inverse_hessian @ self._gradient(old)
        move /= max(1, np.abs(move / self._max_move).max())  # or a mode could leap to another peak
        self.current = fit(self._bounded(old.frequency + move))
        if self.current.objective > old.objective + EMPTY:
            self.current = fit(self._bounded(old.centres))
            self._reset_hessian()
        move, gradient_change = (
            self.current.frequency - old.frequency,
            self._gradient(self.current) - self._gradient(old),
        )
        if (curvature := move @ gradient_change) > 0:
            turn = np.eye(len(move)) - np.outer(move, gradient_change) / curvature
            self._inverse_hessian = (
                turn @ self._inverse_hessian @ turn.T + np.outer(move, move) / curvature
            )
        return move

    def _gradient(self, fit: _Fit) -> np.ndarray:
        """The gradient, over 4 times the largest alpha."""
        return self._weight * fit.energy * (fit.frequency - self._bounded(fit.centres))
