"""The filter that keeps a mode narrow, and its width."""

import math
from typing import Any

import numpy as np

_HALF_POWER = 2 * math.sqrt(2) - 2

Numbers = np.ndarray | float  # one for all modes, or one for each


def penalty(frequencies: np.ndarray, centres: Numbers, alpha: Numbers) -> np.ndarray:
    """The cost of unit energy at each frequency, one row per centre."""
    return 2 * np.asarray(alpha)[..., None] * (frequencies - np.asarray(centres)[..., None]) ** 2


def response(frequencies: np.ndarray, centres: Numbers, alpha: Numbers) -> np.ndarray:
    return 1 / (1 + penalty(frequencies, centres, alpha))


def bandwidth_of(alpha: Numbers) -> Any:
    """The distance between the filter's half-power points; infinite without a filter."""
    with np.errstate(divide="ignore"):
        return np.sqrt(np.divide(_HALF_POWER, alpha))


def alpha_of(bandwidth: Numbers) -> Any:
    return _HALF_POWER / bandwidth**2


def default_bandwidth(span: float, snapshots: int) -> float:
    """15 Fourier bins as in the paper, but an eighth of the spectrum on short records."""
    length = min(span, 4 * snapshots)  # a season has four steps to a snapshot; more is mostly gaps
    return min(15.0, max(1.5, length / 16)) / length


def decay_time(alpha: Numbers) -> Any:
    """The samples over which the filter's impulse response falls by a factor e."""
    return np.sqrt(2 * alpha) / (2 * math.pi)
