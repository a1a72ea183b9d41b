"""Where a significant peak is, how surely, and how wide. Frequencies are in bins.

The filter's centre is no good measure of that: the ends of the record draw it, and so does
whatever else the filter passes.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.finding.bandwidths import Profile
from rvmd_dask.solver.finding.windows import WIDEST_BLOCK, Windows
from rvmd_dask.solver.problem.operators import power

_OF_A_TONE = 0.5  # the half-width that is measured for a steady tone, in resolutions
_NEARBY = 8  # bins on either side, from which the noise under a line is taken
_STEPS, _SECANT_STEPS = 100, 8


@dataclass(frozen=True)
class Shape:
    centre: float
    error: float
    width: float  # between the half-power points; NaN for a line


def shape_of(windows: Windows, profile: Profile, series: np.ndarray) -> Shape:
    """``series`` is the data along the group's φ, less all other groups."""
    resolution = WIDEST_BLOCK / windows.independent(WIDEST_BLOCK) * windows.sampling.runs
    bins = np.flatnonzero(np.abs(np.arange(windows.bins) - profile.centre) <= profile.reach)
    background = profile.background[bins]
    signal = profile.spectrum[bins] - background
    centre, half = _lorentzian(bins, signal, profile.centre, profile.reach / 2)
    if half <= resolution:
        tallest = bins[signal.argmax()]  # of two tones that are too close to part, the stronger
        return _of_a_tone(windows, series, centre if abs(centre - tallest) < 0.5 else tallest)
    # Each bin of a noise-driven peak scatters by its own mean.
    curve = 1 / (1 + ((bins - centre) / half) ** 2)
    height = signal @ curve / (curve @ curve)
    scatter = np.linalg.norm((bins - centre) * curve**2 * (height * curve + background))
    error = scatter * np.sqrt(resolution / windows.sampling.runs) / (np.pi / 8 * height * half)
    # The peak of an oscillator's displacement is so far below its frequency, and that of its
    # acceleration so far above. Which one was measured is unknown.
    error = np.hypot(error, np.sqrt(2 / 3) * half**2 / max(centre, half))
    return Shape(centre, error, 2 * np.sqrt(half**2 - (_OF_A_TONE * resolution) ** 2))


def _lorentzian(
    bins: np.ndarray, signal: np.ndarray, centre: float, half: float
) -> tuple[float, float]:
    """The centre and half-width of the resonance curve L with the peak's moments: Σ signal L² is
    balanced, and three quarters of Σ signal L. Those weights leave the flanks little say."""
    widest = 2 * half
    for _ in range(_STEPS):
        curve = 1 / (1 + ((bins - centre) / half) ** 2)
        first, second = signal @ curve, signal @ curve**2
        if min(first, second) <= 0:
            break
        shift, factor = (signal * curve**2) @ (bins - centre) / second, (0.75 * first / second) ** 4
        centre = float(np.clip(centre + shift, bins[0], bins[-1]))
        half = float(np.clip(half * np.clip(factor, 0.5, 2), _OF_A_TONE, max(widest, _OF_A_TONE)))
        if abs(shift) < 1e-6 * half and (abs(factor - 1) < 1e-6 or half == _OF_A_TONE):
            break
    return centre, half


def _of_a_tone(windows: Windows, series: np.ndarray, centre: float) -> Shape:
    """By least squares, with an amplitude, a phase and a mean for each φ and run."""
    sampling = windows.sampling
    turn = 2 * np.pi * (sampling.places - sampling.places.mean()) / windows.length
    roots, values = np.sqrt(sampling.weights)[:, None], sampling.by_run(series).transpose(1, 0, 2)
    step, before = 0.0, 0.0
    for _ in range(_SECANT_STEPS):
        tones = roots * [np.cos(centre * turn), np.sin(centre * turn), np.ones_like(turn)]
        across = tones.swapaxes(1, 2)
        inverse = np.linalg.pinv(tones @ across, 1e-10, hermitian=True)
        fit = values @ across @ inverse
        left = values - fit @ tones
        slope = turn * (fit[..., 1:2] * tones[:, :1] - fit[..., :1] * tones[:, 1:2])
        slope -= slope @ across @ inverse @ tones
        score, information = np.vdot(slope, left).real, max(float(power(slope).sum()), 1e-300)
        # The peak of a tone that starts or stops is blunter than that of a steady one.
        curvature = (
            np.clip((before - score) / step, information / 10, information) if step else information
        )
        step, before = float(np.clip(score / curvature, -0.25, 0.25)), score
        centre, left = centre + step, left - step * slope
        if abs(step) < 1e-3:
            break
    left = sampling.on_grid(left.transpose(1, 0, 2).reshape(series.shape))
    nearby = (round(centre) + np.arange(-_NEARBY, _NEARBY + 1)) % windows.length
    spectrum = power(scipy.fft.fft(left)).sum(axis=1).mean(axis=0)
    noise = (spectrum[nearby] + spectrum[-nearby]).sum() / (2 * len(nearby) - 3)  # 3 were fitted
    variance = (
        noise / sampling.weights.sum() * information / curvature**2 / (1 + windows.is_complex)
    )
    return Shape(float(np.clip(centre, 0, windows.length / 2)), np.sqrt(variance), np.nan)
