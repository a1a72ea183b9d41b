"""Where a significant peak is, how surely, and how wide. Frequencies are in bins.

The filter's centre is no good measure of that: the ends of the record draw it, and so does
whatever else the filter passes.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from rvmd_dask.solver.finding.bandwidths import Profile, beneath, shells
from rvmd_dask.solver.finding.windows import WIDEST_BLOCK, Windows
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power

_SHARPEST = 0.1  # the half-width, in resolutions, that stands for a line
_CONVINCING = 2.0  # the gain in log-likelihood, at about 5%, that makes a peak wider than that
_NEARBY = 8  # bins on either side, from which the noise under a line is taken
_STEPS, _SECANT_STEPS = 20, 8  # each settles well within these


@dataclass(frozen=True)
class Shape:
    centre: float
    error: float
    width: float  # between the half-power points; NaN for a line


def shape_of(windows: Windows, profile: Profile, series: np.ndarray, filled: np.ndarray) -> Shape:
    """``series`` is the data along the group's φ less all other peaks, and ``filled`` the same at
    every step."""
    worth = windows.independent(WIDEST_BLOCK) / WIDEST_BLOCK  # of a bin, in independent ones
    resolution = windows.sampling.runs / worth
    centre, half = _resonance(profile, worth, resolution)
    if half > resolution / 2:
        # A taper would hide the start of a ring-down. And what bridges a gap is as steady as a
        # line, so it must fade as the oscillation forgets its phase.
        fading = np.exp(
            -2 * np.pi * half / windows.length * (windows.sampling.to_nearest - 1).clip(0)
        )
        spectrum = power(windows.spectra(filled * fading, 1.0)).sum(axis=(0, 1))
        background, reach = beneath(spectrum, profile.centre, profile.reach / 1.5, may_walk=False)
        profile = replace(profile, spectrum=spectrum, background=background, reach=reach)
        centre, half = _resonance(profile, worth, resolution)
    bins, signal, background = _peak(profile)
    if half <= resolution / 2:
        tallest = bins[signal.argmax()]  # of two tones that are too close to part, the stronger
        return _of_a_tone(windows, series, centre if abs(centre - tallest) < 0.5 else tallest)
    # Each bin of a noise-driven peak scatters by its own mean.
    curve = _curve(bins - centre, half)
    height = signal @ curve / (curve @ curve)
    scatter = np.linalg.norm((bins - centre) * curve**2 * (height * curve + background))
    error = scatter / np.sqrt(worth) / (np.pi / 8 * abs(height) * half)
    # The peak of an oscillator's displacement lies so far below its frequency, and that of its
    # acceleration so far above. Which one was measured is unknown.
    error = np.hypot(error, np.sqrt(2 / 3) * half**2 / max(centre, half))
    return Shape(centre, error, 2 * half - resolution / np.pi)  # less the record's own width


def _peak(profile: Profile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its bins, its excess there, and the background."""
    bins = np.arange(len(profile.spectrum))
    bins = bins[np.abs(bins - profile.centre) <= profile.reach]
    return bins, profile.spectrum[bins] - profile.background[bins], profile.background[bins]


def _curve(offsets: np.ndarray | float, half: np.ndarray | float) -> np.ndarray:
    return np.asarray(1 / (1 + (offsets / half) ** 2))


def _resonance(profile: Profile, worth: float, resolution: float) -> tuple[float, float]:
    """The centre and the half-width of the resonance curve that fits the peak.

    The centre balances the peak under the curve's square, which leaves lopsided flanks little say.
    """
    bins, signal, _ = _peak(profile)
    centre, half = profile.centre, profile.reach / 3
    for _ in range(2):
        for _ in range(_STEPS):
            weights = signal * _curve(bins - centre, max(half, resolution)) ** 2
            if weights.sum() > 0:
                centre = float(np.clip(weights @ bins / weights.sum(), bins[0], bins[-1]))
        half = _half_width(profile, centre, worth, resolution)
    return centre, half


def _half_width(profile: Profile, centre: float, worth: float, resolution: float) -> float:
    """By Whittle's likelihood, which no single tall bin can sway, on shells around the centre."""
    (bins, signal, background), sharpest = _peak(profile), _SHARPEST * resolution
    shell = np.unique(shells(np.abs(bins - centre)), return_inverse=True)[1]
    count = np.bincount(shell)
    distance, excess, usual = (
        np.bincount(shell, each) / count for each in (np.abs(bins - centre), signal, background)
    )
    halves = (
        sharpest * 2 ** np.arange(0, np.log2(max(2, profile.reach / sharpest)), 1 / 32)[:, None]
    )
    # The feet, from which the background was taken, stand on the curve's own tails.
    curves = (_curve(distance, halves) - _curve(profile.reach + 1, halves)).clip(EMPTY)
    model = curves * (max(excess @ count, EMPTY) / (curves @ count))[:, None] + usual
    for _ in range(_STEPS):
        weights = count * curves / model**2
        heights = (weights @ excess) / (weights * curves).sum(axis=1)
        model = curves * heights.clip(0)[:, None] + usual
    misfit = worth * (np.log(model) + (excess + usual) / model) @ count
    likeliest = halves[misfit.argmin() if misfit.min() < misfit[0] - _CONVINCING else 0, 0]
    # That rests on the flanks, which a chirp or a burst lacks. Their width is that of the curve L
    # with the same top: for the right one, Σ excess L² is three quarters of Σ excess L.
    tops = _curve(distance, halves)
    is_narrower = tops**2 @ (count * excess) < 0.75 * tops @ (count * excess)
    by_the_top = halves[is_narrower, 0].max(initial=0)
    return float(by_the_top if by_the_top > max(2 * likeliest, resolution) else likeliest)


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
    spectrum = power(scipy.fft.fft(left, windows.length)).sum(axis=1).mean(axis=0)
    noise = (spectrum[nearby] + spectrum[-nearby]).sum() / (2 * len(nearby) - 3)  # 3 were fitted
    variance = (
        noise / sampling.weights.sum() * information / curvature**2 / (1 + windows.is_complex)
    )
    return Shape(float(np.clip(centre, 0, windows.length / 2)), np.sqrt(variance), np.nan)
