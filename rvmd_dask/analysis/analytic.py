"""The analytic signal of a finite record.

This module avoids scipy.signal, whose import takes longer than all that is computed here.
"""

import numpy as np
import scipy

_MAX_ORDER = 12  # of the autoregressive model
_MIN_CYCLES = 4  # drift is removed only from a record with so many cycles
_DRIFT_BINS = 16  # the high-pass filter affects at most so many Fourier bins of the record


def analytic_signal(series: np.ndarray, period: float) -> np.ndarray:
    """Return x + i H(x) for a ``series`` x (n,), where H is the Hilbert transform.

    ``period`` is the approximate period of x, in samples. A complex series is returned as it is.

    The FFT sees each end as a jump, which rings far into the record. So, unlike in
    scipy.signal.hilbert, each end is extended by linear prediction and faded out. Slow drift is
    also removed by a high-pass filter.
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
    polynomial = _burg(tail)
    order = len(polynomial) - 1
    if not order:
        return np.zeros(count)
    # An all-pole filter, as in scipy.signal.lfilter, solved as a banded triangular system. The
    # first residuals reproduce the last known values, and the rest are zero.
    residuals = np.r_[np.convolve(tail[-order:], polynomial)[:order], np.zeros(count)]
    band = np.broadcast_to(polynomial[:, None], (order + 1, len(residuals)))
    return scipy.linalg.lapack.dtbtrs(band, residuals, uplo="L")[0][order:]
