"""The standard error of the coefficients at each time, for given patterns.

With the background's spectrum N and the filter's gain H, the noise that passes has the variance
Σ N H². The signal that is lost is what the residual holds around the peak beyond Σ N (1 − H)².
Both grow where the filter has fewer snapshots to go by, as the variance of a Kalman smoother does.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import (
    bandwidth_of,
    decay_time,
    penalty,
    response,
)
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.penalty import Penalty, takes_curvature
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection.bandwidths import baseline_under_peak

_FEWEST_PLACES = 16  # or as many independent values in time, for any mean level of noise
_QUANTILES = 64  # of a filter's gain, at which it is compared with the others
_STANDARD_ERRORS = 2  # by which the lost signal must exceed the scatter of the noise
_FLANK_FALL = 0.5  # the side bands move out for as long as that lowers their level by this factor
_GROWTH_AT_AN_END = 2
_LEAST_STOPPED = 0.03  # by the filter; nearer its centre, the residual says little of the signal


def standard_errors(
    sampling: Sampling,
    b: np.ndarray,
    c: np.ndarray,
    overlap: np.ndarray,
    centres: np.ndarray,
    alpha: np.ndarray,
    free_ends: bool,
    let_in: np.ndarray | None = None,
) -> np.ndarray:
    """Return one standard error (K, T) of the coefficients, without the snapshots' weights.

    ``b``, ``c`` (K, T) and ``overlap`` (K, K) are as in ``Modes``, and the filters have the
    ``centres`` and ``alpha`` (K,). ``let_in`` (K, T) is a variance to add.
    Far from any snapshot, the error levels off at that of a coefficient with a random phase.
    """
    errors, confusion = np.empty(c.shape), _confusion(overlap, centres, alpha)
    total, growth = sampling.weights.sum(), np.ones(0)
    # The centre was fitted too, which turns the phase the more, the further from the middle.
    time = np.tile(sampling.positions - sampling.positions.mean(), sampling.runs)
    leverage = time**2 / (time**2 @ sampling.weights.ravel())
    for row, each in enumerate(zip(centres, alpha, strict=True)):
        if not row or each != (centres[row - 1], alpha[row - 1]):
            # A spline also extrapolates its slope, which about squares the growth.
            is_spline = free_ends and takes_curvature(*each)
            growth = _growth(sampling, alpha[row]) ** (2 if is_spline else 1)
        residual = sampling.without_mean(b[[row]] - overlap[[row]].conj() @ c)[0]
        # Without a filter, all the noise is in the coefficient.
        found = _Residual.of(sampling, residual if alpha[row] else c[row], *each, is_spline)
        variance = growth * found.passed + leverage * found.level
        variance += (growth - 1).clip(0) * max(found.change, found.lost) + found.lost * found.timing
        variance = confusion[row] * variance + (0 if let_in is None else let_in[row])
        mean_square = inner(c[row], c[row]) / total
        if alpha[row] and not free_ends and sampling.basis.boundary == "mirror":
            # The mirror's kink is as large as the oscillation, and fades with the filter's memory.
            to_end = np.minimum(time - time[0], time[-1] - time)
            variance += mean_square * np.exp(-2 * to_end / decay_time(alpha[row]))
        largest = 2 * max(mean_square, found.passed + found.lost)
        np.minimum(variance, largest, out=variance, where=growth > _GROWTH_AT_AN_END)
        np.sqrt(variance, out=errors[row])
    return errors


@dataclass(frozen=True)
class _Residual:
    """What the residual along a mode's φ says of its error, in the interior of the record.

    ``passed`` and ``lost`` are the variances of the noise that passes and of the signal that is
    lost. ``timing`` (T,) has a mean of 1, and says when it is lost. ``level`` is the variance of
    white noise that would pass as much. ``change`` is the envelope's mean squared change in a
    decay time, which is the error of holding it constant.
    """

    level: float
    passed: float
    change: float
    lost: float = 0.0
    timing: np.ndarray | float = 1.0

    @classmethod
    def of(
        cls, sampling: Sampling, residual: np.ndarray, centre: float, alpha: float, is_spline: bool
    ) -> "_Residual":
        """Measure the ``residual`` (T,) of a filter, with the background from its side bands."""
        basis, coverage, weights = sampling.basis, sampling.coverage, sampling.weights.ravel()
        cosines = sampling.adjoint(residual)
        psd = sampling.fold(power(cosines)) / weights.sum()
        alpha = alpha / coverage  # gaps weaken the fit against the penalty
        if is_spline:
            root = Penalty.of_curvature(sampling, centre, alpha * coverage).root
            gain = 1 / (1 + root[0, : len(psd)] ** 2 / coverage)
        else:
            gain = response(np.arange(len(psd)) * basis.resolution, centre, alpha)
        kept = (1 - gain) ** 2 if alpha else gain
        background = psd / kept.clip(EMPTY)
        # The side bands lie beyond the filter and hold enough bins, as far as there is room.
        half_width = min(bandwidth_of(alpha) / 2 / basis.resolution, len(psd) / 4)
        half_width = max(half_width, min(_FEWEST_PLACES, len(psd) / 8))
        place = centre / basis.resolution
        peak, baseline = baseline_under_peak(background, place, half_width, _FLANK_FALL)
        background[peak] = baseline
        change = float(psd @ (gain / (1 - gain).clip(_LEAST_STOPPED))) if alpha else 0.0
        passed = float(background @ gain**2)
        noise = passed * len(psd) / (gain @ gain), passed / coverage, change

        expected, observed = baseline * kept[peak], psd[peak].sum()
        excess = observed - expected.sum()
        scatter = 2 * _STANDARD_ERRORS * np.linalg.norm(expected) / math.sqrt(sampling.runs)
        if excess <= scatter or not alpha:
            return cls(*noise)
        in_band = (peak.start <= basis.bins) & (basis.bins < peak.stop)
        local = power(basis.inverse(sampling.by_run(cosines) * in_band))
        steps = math.ceil(_FEWEST_PLACES * len(psd) / len(baseline))
        local = scipy.ndimage.uniform_filter1d(local, steps)[:, sampling.nearest_steps].ravel()
        timing = (local - np.average(local, 0, weights) * expected.sum() / observed).clip(0)
        timing /= np.average(timing, 0, weights) or 1
        return cls(*noise, float(excess - scatter**2 / excess), timing)


def _growth(sampling: Sampling, alpha: float) -> np.ndarray:
    """Return the variance at each snapshot (T,), over that in the interior of the record.

    For an envelope that is a random walk, it is the diagonal of (W + τ² L)⁻¹, with the snapshots'
    weights W, the decay time τ and the Laplacian L of the times. That follows from the pivots of a
    forward and a backward elimination. It is 2 at an end.
    """
    stiffness = decay_time(alpha) ** 2 / np.diff(sampling.positions)
    pivots = scipy.linalg.lapack.dpttrf
    variances = []
    for weights in sampling.weights:
        diagonal = (weights + np.convolve(stiffness, [1, 1])) * (1 + 1e-15) + EMPTY
        forward, backward = (pivots(diagonal[::way], stiffness[::way])[0] for way in (1, -1))
        variances.append(1 / (forward + backward[::-1] - diagonal).clip(EMPTY))
    coverage = sampling.coverage
    return np.ravel(variances) * math.sqrt(coverage**2 + 4 * coverage * decay_time(alpha) ** 2)


def _confusion(overlap: np.ndarray, centres: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return the factor (K,) on each variance from the other modes that could explain the same.

    It is Σ_f [(M + P)⁻¹]_kk over Σ_f 1 / (1 + P_k). Modes with the same filter do not count, since
    the sense of rotation tells them apart.
    """
    factors = np.ones(len(centres))
    offsets = np.tan(np.pi * ((np.arange(_QUANTILES) + 0.5) / _QUANTILES - 0.5))
    is_other = np.not_equal.outer(centres, centres) | np.not_equal.outer(alpha, alpha)
    coupling = np.eye(len(centres)) + is_other * overlap
    for row in np.flatnonzero(alpha > 0):
        frequencies = centres[row] + offsets / math.sqrt(2 * alpha[row])
        cost = penalty(frequencies.clip(0, NYQUIST), centres, alpha).T
        inverse = np.linalg.pinv(coupling + cost[..., None] * np.eye(len(centres)), hermitian=True)
        factors[row] = np.mean(inverse[:, row, row].real * (1 + cost[:, row]))
    return factors.clip(1)
