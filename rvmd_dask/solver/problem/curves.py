"""A coefficient as a curve in time: its values between the snapshots, and its analytic signal.

Times are positions in steps, and frequencies are in cycles per step.

References
----------
J. P. Burg, "Maximum entropy spectral analysis", PhD thesis, Stanford University (1975).
E. Catmull and R. Rom, "A class of local interpolating splines", in Computer Aided Geometric Design,
317–326, Academic Press (1974).
"""

import numpy as np
import scipy

from rvmd_dask.solver.problem.sampling import Sampling

# It sets the quadrature to zero where the snapshots say nothing of it, as at zero frequency.
_RIDGE = 1e-12
_MAX_ORDER = 12  # of the autoregressive model
_MIN_CYCLES = 4  # drift is removed only from a record with so many cycles
_DRIFT_BINS = 16  # the high-pass filter affects at most so many Fourier bins of the record


def bridged(sampling: Sampling, c: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Interpolate ``c`` (K, T), which carries the snapshots' weights, to (K, n_runs, N)."""
    if sampling.is_complete:
        return sampling.by_run(c)
    roots, steps = np.sqrt(sampling.weights), np.arange(sampling.basis.length)
    grid = np.zeros((len(c), sampling.runs, len(steps)), c.dtype)
    for run in np.flatnonzero(roots.any(axis=1)):
        seen = roots[run] > 0
        values = sampling.by_run(c)[:, run, seen] / roots[run, seen]
        grid[:, run] = interpolated(sampling.positions[seen], values, frequency, steps)
    return grid


def interpolated(
    positions: np.ndarray, c: np.ndarray, frequency: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return the values (K, m) at ``wanted`` of series ``c`` (K, n) at the ``positions`` (n,).

    Each is written as Re(a(t) exp(2πi f t)) for its ``frequency`` (K,), with the smoothest envelope
    a that fits. That envelope is interpolated by Catmull and Rom's cubics, which cross a long gap
    in a straight line, and is constant beyond the ends. So a steady tone is exact everywhere.
    """
    if np.iscomplexobj(c):
        real, imaginary = (interpolated(positions, x, frequency, wanted) for x in (c.real, c.imag))
        return real + 1j * imaginary
    if len(positions) == 1:
        return np.repeat(c, len(wanted), axis=1)
    cubics, values = _cubics(positions, wanted), np.empty((len(c), len(wanted)))
    for centre in np.unique(frequency):
        rows = frequency == centre
        carrier = np.exp(2j * np.pi * centre * positions)
        envelopes = (c[rows] + 1j * _smoothest_quadrature(positions, c[rows], carrier)) / carrier
        values[rows] = ((cubics @ envelopes.T).T * np.exp(2j * np.pi * centre * wanted)).real
    return values


def _smoothest_quadrature(positions: np.ndarray, c: np.ndarray, carrier: np.ndarray) -> np.ndarray:
    """Return the h (k, n) that minimise Σ |Δa|² / Δt for the envelopes a = (c + i h) / carrier.

    The normal equations are tridiagonal.
    """
    stiffness = 1 / np.diff(positions)
    turn = stiffness * carrier[1:] * carrier[:-1].conj()
    diagonal = np.convolve(stiffness, [1, 1]) * (1 + _RIDGE)
    target = np.zeros_like(c)
    target[:, 1:] = turn.imag * c[:, :-1]
    target[:, :-1] -= turn.imag * c[:, 1:]
    return scipy.linalg.solveh_banded([np.r_[0, -turn.real], diagonal], target.T).T


def _cubics(positions: np.ndarray, wanted: np.ndarray) -> "scipy.sparse.csr_array":
    """Return the matrix (m, n) that interpolates from the ``positions`` to those ``wanted``.

    The slope at each position is that of the chord between its two neighbours.
    """
    left = (np.searchsorted(positions, wanted) - 1).clip(0, len(positions) - 2)
    nodes = (left[:, None] + np.arange(-1, 3)).clip(0, len(positions) - 1)
    before, start, stop, after = positions[nodes].T
    x = ((wanted - start) / (stop - start)).clip(0, 1)
    rise = x * x * (3 - 2 * x)
    leaving = x * (1 - x) ** 2 * (stop - start) / (stop - before)
    arriving = x * x * (x - 1) * (stop - start) / (after - start)
    weights = np.stack([-leaving, 1 - rise - arriving, rise + leaving, arriving], axis=1)
    layout = weights.ravel(), nodes.ravel(), 4 * np.arange(len(wanted) + 1)
    return scipy.sparse.csr_array(layout, (len(wanted), len(positions)))


def analytic_rows(series: np.ndarray, frequency: float) -> np.ndarray:
    """Return the ``analytic_signal`` of each of the ``series`` (..., n) near one frequency."""
    period = 1 / max(frequency, 1 / series.shape[-1])
    return np.apply_along_axis(analytic_signal, -1, series, period)


def analytic_signal(series: np.ndarray, period: float) -> np.ndarray:
    """Return x + i H(x) for a ``series`` x (n,), where H is the Hilbert transform.

    ``period`` is the approximate period of x, in samples. A complex series is returned as it is.

    The FFT sees each end as a jump, which rings far into the record. So each end is first
    extended by linear prediction, and faded out. Slow drift is removed by a high-pass filter.
    """
    if np.iscomplexobj(series):
        return series
    length = len(series)
    padding = int(min(length, max(8 * period, 64)))
    fade = np.cos(np.linspace(0, np.pi / 2, padding)) ** 2
    before = _extrapolate(series[::-1][-padding:], padding) * fade
    after = _extrapolate(series[-padding:], padding) * fade
    extended = np.r_[before[::-1], series, after]
    size = scipy.fft.next_fast_len(2 * len(extended))
    frequency = scipy.fft.rfftfreq(size)
    gain = np.where((frequency > 0) & (frequency < 0.5), 2.0, 1.0)
    if length >= _MIN_CYCLES * period:
        # Centring and the ends leave a slow drift far below the carrier, which would beat with it.
        ramp = (frequency / min(1 / (3 * period), _DRIFT_BINS / length)).clip(max=1)
        gain *= np.sin(np.pi / 2 * ramp) ** 2
    return scipy.fft.ifft(scipy.fft.rfft(extended, size) * gain, size)[padding : padding + length]


def _burg(series: np.ndarray) -> np.ndarray:
    """Return the prediction-error filter [1, a₁, …, a_p] of an autoregressive model.

    The model is fitted by Burg's method, whose predictions never grow without bound.
    """
    forward, backward = series[1:], series[:-1]
    polynomial = np.ones(1)
    for _ in range(min(_MAX_ORDER, len(series) // 3)):
        error = forward @ forward + backward @ backward
        if error <= 1e-12 * (series @ series):
            break
        reflection = -2 * (forward @ backward) / error
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]
        forward, backward = (
            (forward + reflection * backward)[1:],
            (backward + reflection * forward)[:-1],
        )
    return polynomial


def _extrapolate(tail: np.ndarray, count: int) -> np.ndarray:
    """Return the ``count`` values that follow ``tail``, by linear prediction."""
    polynomial = np.r_[_burg(tail), 0]  # lfilter needs two terms
    state = scipy.signal.lfiltic([1], polynomial, tail[::-1])
    return np.asarray(scipy.signal.lfilter([1], polynomial, np.zeros(count), zi=state)[0])
