"""One long series, for which RVMD is classical VMD and there is no φ to find.

With mirrored ends and the penalties P_k = 2 α_k (f − f_k)², the best coefficients are

    ĉ_k = (P / P_k) ŝ,    where    1 / P = Σ_k 1 / P_k

and their sum ŝ is the series through the one filter 1 / (1 + P). So the frequencies can be sought
on the spectrum alone, summed into coarse bands. A few sweeps then mend the ends and the gaps.
They hold two arrays for each mode, where the general solver holds forty.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from rvmd_dask.solver.optimisation.descent import Step
from rvmd_dask.solver.optimisation.sweep import FILTER_STEPS
from rvmd_dask.solver.problem.filters import bandwidth_of, penalty
from rvmd_dask.solver.problem.modes import Modes, Roles
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import inner
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling

LONG = 2**15  # the snapshots from which a single series is solved in this way
_BANDS_PER_WIDTH = 64  # of the filter, whose gain then hardly changes within one
_SMOOTHING = 6  # bands on either side, in the moving average that finds valleys
_VALLEY = 0.01  # the level that separates two peaks, relative to the lower one
_BINS_AT_ONCE = 2**14  # stay in the cache
_ROUGH_STEPS = 300  # at most, on the bands
_NARROW = 16  # bins; the mirrored ends would draw the centre of a narrower filter off its tone


@dataclass(frozen=True)
class _Fit:
    """The objective at the best coefficients for the given ``frequency`` (K,).

    ``energy`` (K,) and ``centres`` (K,) are Σ |ĉ_k|² and the centroid of each mode.
    """

    frequency: np.ndarray
    objective: float
    energy: np.ndarray
    centres: np.ndarray


def _shares(
    bins: np.ndarray, frequency: np.ndarray, alpha: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield a slice of n of the frequencies ``bins``, with P (n,) and P / P_k (K, n) there."""
    for start in range(0, len(bins), _BINS_AT_ONCE):
        span = slice(start, start + _BINS_AT_ONCE)
        inverse_penalty = 1 / (penalty(bins[span], frequency, alpha) + EMPTY)
        cost = 1 / inverse_penalty.sum(axis=0)
        yield span, cost, inverse_penalty * cost


def _fit(problem: Problem, frequency: np.ndarray, objective: float, moments: np.ndarray) -> _Fit:
    """Return a fit from its ``_moments``. An empty mode keeps its frequency as its centroid."""
    energy, weighted = moments
    centres = np.divide(weighted, energy, out=frequency.copy(), where=energy > 0)
    return _Fit(frequency, objective, energy, centres.clip(max=problem.ceiling))


def _moments(bins: np.ndarray, energy: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return Σ |ĉ_k|² and Σ f |ĉ_k|², as (2, K), from ``energy`` = |ŝ|² (n,) and the shares."""
    return np.array([energy, energy * bins]) @ (shares * shares).T


class BinnedProblem:
    """An approximate problem: the record mirrored, and its spectrum summed into bands.

    The bands are far narrower than any filter. ``bins`` holds the centroid of each, in cycles per
    step. With fewer frequencies than ``alpha`` has, the first α are used.
    """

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
        """Return the fit at ``frequency`` (K,). For the spectrum S, J = Σ S P / (1 + P)."""
        objective, moments = 0.0, np.zeros((2, len(frequency)))
        for span, cost, shares in _shares(self.bins, frequency, self._alpha[: len(frequency)]):
            kept = self._energy[span] / (1 + cost)
            objective += float(kept @ cost)
            moments += _moments(self.bins[span], kept / (1 + cost), shares)
        return _fit(self._problem, frequency, objective, moments)

    def is_same_peak(self, *frequencies: float) -> bool:
        """Return whether no deep valley of the smoothed spectrum lies between two frequencies."""
        first, last = np.sort(np.searchsorted(self.bins, frequencies))
        around = self._energy[max(0, first - _SMOOTHING) : last + _SMOOTHING + 1]
        level = np.convolve(around, np.ones(min(len(around), 2 * _SMOOTHING + 1)), "valid")
        return bool(level.min() > _VALLEY * min(level[0], level[-1]))

    def residual_spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Return the residual's energy S P² / (1 + P)² in each band, for modes at ``frequency``."""
        residual = self._energy.copy()
        if len(frequency):
            for span, cost, _ in _shares(self.bins, frequency, self._alpha[: len(frequency)]):
                residual[span] *= (cost / (1 + cost)) ** 2
        return residual


def modes_at(
    problem: Problem, series: np.ndarray, frequency: np.ndarray, alpha: np.ndarray
) -> Modes:
    """Return the modes of a ``series`` (1, T) that are best without free ends and gaps.

    ``frequency`` and ``alpha`` are (K,). The modes' a and b are all views of the series.
    """
    sampling, count = problem.sampling, len(frequency)
    spectrum = sampling.adjoint(series)
    c_hat = np.empty((count, spectrum.size), spectrum.dtype)
    for span, cost, shares in _shares(sampling.frequencies, frequency, alpha):
        c_hat[:, span] = shares * (spectrum[:, span] / (1 + cost))
    a, c = np.broadcast_to(series, (count, sampling.length)), sampling.observe(c_hat)
    return Modes(a, a, c, c_hat, frequency, np.arange(count), alpha, *Roles.none(count))


def descend(
    problem: Problem, record: Record, series: np.ndarray, modes: Modes, tol: float
) -> Iterator[Step]:
    """Yield sweeps without end, after the frequencies have converged on the binned problem."""
    frequency = _binned_minimum(problem, record, modes, tol)
    # A start from elsewhere has φ = ±1 in some other form.
    if (frequency != modes.frequency).any() or modes.a.strides[0]:
        modes = modes_at(problem, series, frequency, modes.alpha).with_roles(modes.roles)
    while True:
        step = _sweep(problem, modes)
        modes = step.modes
        yield step


def _binned_minimum(problem: Problem, record: Record, modes: Modes, tol: float) -> np.ndarray:
    """Return the frequencies (K,) that minimise the binned problem. Narrow filters stay."""
    width = bandwidth_of(modes.alpha).clip(max=1)
    stays = problem.free_ends & (width * problem.sampling.span < _NARROW)
    if stays.all():
        return modes.frequency
    bounds = np.where(stays[:, None], modes.frequency[:, None], modes.bounds)
    bands = BinnedProblem(problem, record, modes.alpha)
    search = _FrequencySearch(problem, bands.fit(modes.frequency), modes.alpha, bounds)
    for _ in range(_ROUGH_STEPS):
        if (np.abs(search.step(bands.fit)) < max(tol, 1e-7) * width).all():
            break
    return search.current.frequency


def _sweep(problem: Problem, before: Modes) -> Step:
    """Update c and the frequency of each mode in turn: Liao et al. (2023), eqs. 31 and 32.

    With free ends the last stage makes the coefficients anew, so only the frequencies must settle.
    The change is then that of each frequency, in bandwidths.
    """
    c, c_hat = np.empty_like(before.c), np.empty_like(before.c_hat)
    frequency, change, objective = before.frequency.copy(), 0.0, 0.0
    residual = before.a[:1] - before.c.sum(axis=0)
    for index in range(len(before)):
        row = slice(index, index + 1)
        old = Modes(*(each[row] for each in before.arrays))
        residual += old.c
        penalty = problem.penalty(old.frequency, old.alpha)
        c_hat[row] = problem.filtered(residual, penalty, old.c_hat, FILTER_STEPS)
        c[row] = problem.sampling.observe(c_hat[row])
        residual -= c[row]
        zeroth, first, second = problem.moments(c_hat[row], old.frequency, old.alpha).real[:, 0]
        frequency[row] = problem.clip_frequency(
            old.frequency + first / zeroth.clip(EMPTY**2), old.bounds
        )
        shift = frequency[row] - old.frequency
        objective += (2 * old.alpha * (second - 2 * shift * first + shift**2 * zeroth)).item()
        if problem.free_ends:
            change += (abs(shift) / bandwidth_of(old.alpha)).item()
        else:
            change += float(np.linalg.norm(c[row] - old.c) / (np.linalg.norm(old.c) or 1))
    modes = replace(before, c=c, c_hat=c_hat, frequency=frequency)
    return Step(modes, change, objective + inner(residual, residual).item(), is_plain=True)


class _FrequencySearch:
    """BFGS on the K frequencies, one step at a time.

    Its first step, and its fallback if the objective rises, moves each frequency to its centroid.
    ``scipy.optimize`` cannot be stepped, nor change the objective and keep the curvature.
    """

    def __init__(self, problem: Problem, start: _Fit, alpha: np.ndarray, bounds: np.ndarray):
        self._bounded = functools.partial(problem.clip_frequency, bounds=bounds)
        self.current = start
        self._max_move = bandwidth_of(alpha) / 2
        self._weight = np.divide(alpha, alpha.max(), out=np.ones_like(alpha), where=alpha > 0)
        self._reset_hessian()

    def _reset_hessian(self) -> None:
        """Set the inverse Hessian to the diagonal that moves each frequency to its centroid."""
        self._inverse_hessian = np.diag(1 / (self._weight * self.current.energy.clip(EMPTY)))

    def step(self, fit: Callable[[np.ndarray], _Fit]) -> np.ndarray:
        """Take one step on the objective ``fit``, and return the change (K,) of the frequencies."""
        old = self.current
        move = -self._inverse_hessian @ self._gradient(old)
        move /= max(1, np.abs(move / self._max_move).max())  # or a mode could leap to another peak
        self.current = fit(self._bounded(old.frequency + move))
        if self.current.objective > old.objective + EMPTY:
            self.current = fit(self._bounded(old.centres))
            self._reset_hessian()
        move = self.current.frequency - old.frequency
        gradient_change = self._gradient(self.current) - self._gradient(old)
        if (curvature := move @ gradient_change) > 0:
            turn = np.eye(len(move)) - np.outer(move, gradient_change) / curvature
            self._inverse_hessian = (
                turn @ self._inverse_hessian @ turn.T + np.outer(move, move) / curvature
            )
        return move

    def _gradient(self, fit: _Fit) -> np.ndarray:
        """Return ∂J/∂f_k = 4 α_k E_k (f_k − centroid_k), divided by 4 max α, as (K,).

        The centroid is clipped to the bounds, so the result vanishes at an active bound.
        """
        return self._weight * fit.energy * (fit.frequency - self._bounded(fit.centres))
