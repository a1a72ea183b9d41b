"""The Wiener filter that keeps a mode narrow, and its width.

Frequencies are in cycles per step, and α is in steps².
"""

import math
from typing import Any

import numpy as np

_HALF_POWER = 2 * math.sqrt(2) - 2

Numbers = np.ndarray | float  # one for all modes, or one for each


def penalty(frequencies: np.ndarray, centres: Numbers, alpha: Numbers) -> np.ndarray:
    """Return P = 2α (f − f_k)², the penalty on unit energy in Liao et al. (2023), eq. 18.

    ``frequencies`` is (N,). The result is (K, N) for K ``centres`` or ``alpha``, or else (N,).
    """
    return 2 * np.asarray(alpha)[..., None] * (frequencies - np.asarray(centres)[..., None]) ** 2


def response(frequencies: np.ndarray, centres: Numbers, alpha: Numbers) -> np.ndarray:
    """Return the filter's gain H = 1 / (1 + P), shaped like ``penalty``.

    This is Liao et al. (2023), eq. 38.
    """
    return 1 / (1 + penalty(frequencies, centres, alpha))


def bandwidth_of(alpha: Numbers) -> Any:
    """Return Δ = √((2√2 − 2) / α), the full width of the filter at half power.

    This is Liao et al. (2023), eq. 48. It is infinite for α = 0.
    """
    with np.errstate(divide="ignore"):
        return np.sqrt(np.divide(_HALF_POWER, alpha))


def reaches_zero(centre: Numbers, alpha: Numbers) -> Any:
    """Return whether zero frequency lies between the filter's half-power points."""
    return centre < bandwidth_of(alpha) / 2


def alpha_of(bandwidth: Numbers) -> Any:
    """Return α = (2√2 − 2) / Δ², the inverse of ``bandwidth_of``."""
    return _HALF_POWER / bandwidth**2


def default_bandwidth(span: float, snapshots: int) -> float:
    """Return the default bandwidth for a run of ``span`` steps, in cycles per step.

    It is 15 Fourier bins as in the paper. On short records it is an eighth of the spectrum, but at
    least 1.5 bins.
    """
    # A record of one season a year has four steps to a snapshot. Anything longer is mostly gaps.
    length = min(span, 4 * snapshots)
    return min(15.0, max(1.5, length / 16)) / length


def decay_time(alpha: Numbers) -> Any:
    """Return τ = √(2α) / 2π in steps: the filter's impulse response falls like exp(−|t| / τ)."""
    return np.sqrt(2 * alpha) / (2 * math.pi)
