"""The filter that keeps a mode narrow, and its width."""

import math

import numpy as np

_HALF_POWER = 2 * math.sqrt(2) - 2


def penalty(frequencies: np.ndarray, centres: np.ndarray | float, alpha: float) -> np.ndarray:
    """The cost of unit energy at each frequency, one row per centre."""
    return 2 * alpha * (frequencies - np.asarray(centres)[..., None]) ** 2


def response(frequencies: np.ndarray, centres: np.ndarray | float, alpha: float) -> np.ndarray:
    return 1 / (1 + penalty(frequencies, centres, alpha))


def bandwidth_of(alpha: float) -> float:
    """The distance between the filter's half-power points."""
    return math.sqrt(_HALF_POWER / alpha) if alpha else math.inf


def alpha_of(bandwidth: float) -> float:
    return _HALF_POWER / bandwidth**2


def default_bandwidth(length: float) -> float:
    """15 Fourier bins as in the paper, but an eighth of the spectrum on short records."""
    return min(15.0, max(1.5, length / 16)) / length


def memory_of(alpha: float) -> float:
    """The samples over which the filter's impulse response falls by a factor e."""
    return math.sqrt(2 * alpha) / (2 * math.pi)
