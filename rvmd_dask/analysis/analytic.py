"""The analytic signal of a finite record.

Without scipy.signal, whose import takes longer than all that is done here.
"""

import numpy as np
import scipy

_MAX_ORDER = 12
_MIN_CYCLES, _DRIFT_BINS = 4, 16


def analytic_signal(series: np.ndarray, period: float) -> np.ndarray:
    """series + i H(series), for an oscillation of about ``period`` samples.

    The transform sees an end as a jump and rings far into the record. So each end is continued
    by linear prediction and faded out.
    """
    if np.iscomplexobj(series):
        return series
    length = len(series)
    padding = int(min(length, max(8 * period, 64)))
    fade = np.cos(np.linspace(0, np.pi / 2, padding)) ** 2
    before, after = (_extrapolate(end[-padding:], padding) * fade for end in (series[::-1], series))
    extended = np.r_[before[::-1], series, after]
    size = scipy.fft.next_fast_len(2 * len(extended))
    frequency = scipy.fft.rfftfreq(size)
    gain = np.where((frequency > 0) & (frequency < 0.5), 2.0, 1.0)
    if length >= _MIN_CYCLES * period:
        # Centring and the ends leave a slow drift far below the carrier, which would beat with it.
        ramp = (frequency / min(1 / (3 * period), _DRIFT_BINS / length)).clip(max=1)
        gain *= np.sin(np.pi / 2 * ramp) ** 2
    return scipy.fft.ifft(scipy.fft.rfft(extended, size) * gain, size)[padding : padding + length]


def _extrapolate(tail: np.ndarray, count: int) -> np.ndarray:
    """Predict with Burg's method, whose predictions never grow without bound."""
    forward, backward, polynomial = tail[1:], tail[:-1], np.ones(1)
    for _ in range(min(_MAX_ORDER, len(tail) // 3)):
        error = forward @ forward + backward @ backward
        if error <= 1e-12 * (tail @ tail):
            break
        reflection = -2 * (forward @ backward) / error
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]
        forward, backward = (
            (forward + reflection * backward)[1:],
            (backward + reflection * forward)[:-1],
        )
    if len(polynomial) == 1:
        return np.zeros(count)
    # The recurrence as a banded triangular system, whose first values are the last known ones.
    order = len(polynomial) - 1
    residuals = np.r_[np.convolve(tail[-order:], polynomial)[:order], np.zeros(count)]
    band = np.broadcast_to(polynomial[:, None], (order + 1, len(residuals)))
    return scipy.linalg.lapack.dtbtrs(band, residuals, uplo="L")[0][order:]
