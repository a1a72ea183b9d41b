"""Finding the exponential phase of an envelope, and fitting the Stuart–Landau equation to it.

Integrated in time, that equation is linear in its unknowns:

    ln A(t) + i θ(t) = const + (s + i ω) t + β ∫ A² dt

So one complex least-squares fit gives the growth rate s and the linear frequency ω, even where
little of the rise lies between the noise and the saturation.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

# The fit begins above so many standard errors, and ends below that share of the largest amplitude.
# Further pairs of limits, each e times as tight, are tried if the equation does not hold that far.
_STANDARD_ERRORS, _TOP, _TRIES = 3, 0.8, 4
# The error of the equation itself, in ln A and in radians, and the misfit that is allowed over
# that and the noise together.
_MODEL_ERROR, _MOST_MISFIT = 0.02, 1.5
# An exponential phase lasts so many cycles, and changes the amplitude by so many factors of e.
_FEWEST_CYCLES, _FEWEST_FOLDS = 2, 0.5
# The change of the rate, relative to it, at which the phase is over.
_NONLINEAR = 0.1
_BLOCKS = 6  # of the jackknife, which needs no model of the errors' correlation
_SATURATED = 0.1  # the most that a limit cycle's amplitude may scatter, relative to it


@dataclass(frozen=True)
class Envelope:
    """An oscillation's ``amplitude``, its standard ``error`` and its ``angle``, all (n,).

    The angle is unwrapped, in radians. The ``times`` (n,) rise.
    """

    times: np.ndarray
    amplitude: np.ndarray
    error: np.ndarray
    angle: np.ndarray

    def __getitem__(self, part: slice | np.ndarray) -> "Envelope":
        return Envelope(self.times[part], self.amplitude[part], self.error[part], self.angle[part])


@dataclass(frozen=True)
class Growth:
    """The ``rate`` s + i ω per unit of time, from the sample ``first`` to the ``last``.

    The real and the imaginary part of ``error`` are the standard errors of those of the rate.
    """

    rate: complex
    error: complex
    first: int
    last: int

    @classmethod
    def of(cls, envelope: Envelope) -> Self | None:
        """Return the exponential phase that leads to the largest amplitude, or else leaves it."""
        amplitude = envelope.amplitude
        high = np.flatnonzero(amplitude >= _TOP * amplitude.max())
        for outward in np.arange(high[0], -1, -1), np.arange(high[-1], len(amplitude)):
            is_clear = amplitude[outward] > _STANDARD_ERRORS * envelope.error[outward]
            outward = outward[np.logical_and.accumulate(is_clear)]
            is_small = amplitude[outward] ** 2 < _NONLINEAR * amplitude.max() ** 2
            if _steepens(envelope[outward[is_small]]):
                continue
            for part in _stretches(amplitude[outward]):
                samples = np.sort(outward[part])
                if found := _fit(envelope[samples]):
                    rate, error, linear = found
                    return cls(rate, error, samples[linear][0], samples[linear][-1])
        return None


def _stretches(falling: np.ndarray) -> list[slice]:
    """Return the parts of a ``falling`` amplitude to try, those with the largest fall first.

    Each has at least half of the whole fall, since any smooth curve is exponential for a while.
    """
    if len(falling) < 2 * _BLOCKS:
        return []
    fall = np.log(falling[0] / np.minimum.accumulate(falling))
    limits = sorted(itertools.product(range(_TRIES), repeat=2), key=sum)
    return [
        slice(fall.searchsorted(top), fall.searchsorted(fall[-1] - bottom) + 1)
        for top, bottom in limits
        if top + bottom <= fall[-1] / 2
    ]


def _fit(part: Envelope) -> tuple[complex, complex, np.ndarray] | None:
    """Return the rate, its error and where (n,) it holds, if the equation fits the ``part``."""
    times, count = part.times - part.times[0], len(part.times)
    if count < 2 * _BLOCKS:
        return None
    squares = (part.amplitude / part.amplitude.max()) ** 2
    weights = 1 / np.hypot(part.error / part.amplitude, _MODEL_ERROR)
    target = weights * (np.log(part.amplitude) + 1j * part.angle)
    integral = scipy.integrate.cumulative_trapezoid(squares, times, initial=0)
    design = weights[:, None] * np.c_[np.ones(count), times, integral]

    def solved(columns: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.linalg.lstsq(columns[rows], target[rows])[0]

    def misfit(columns: np.ndarray) -> float:
        return float(np.mean(abs(target - columns @ solved(columns)) ** 2) / 2)

    if misfit(design[:, :2]) < 2 * misfit(design):  # the cubic term would only add to the error
        design = design[:, :2]
    _, rate, cubic = np.r_[solved(design), 0][:3]
    is_linear = abs(cubic.real) * squares < _NONLINEAR * abs(rate.real)
    if misfit(design) > _MOST_MISFIT**2 or not is_linear.any():
        return None
    blocks = np.arange(count) * _BLOCKS // count
    trials = np.array([solved(design, blocks != each)[1] for each in range(_BLOCKS)])
    error = np.sqrt(_BLOCKS - 1) * complex(trials.real.std(), trials.imag.std())
    is_long = abs(rate.imag) * times[-1] >= 2 * np.pi * _FEWEST_CYCLES
    is_large = abs(rate.real) * np.ptp(times[is_linear]) >= _FEWEST_FOLDS
    is_sure = abs(rate.real) > 2 * _STANDARD_ERRORS * error.real
    return (rate, error, is_linear) if is_long and is_large and is_sure else None


def _steepens(envelope: Envelope) -> bool:
    """Return whether the ``envelope`` falls clearly faster in its lower half than in its upper.

    Its samples run from where the cubic term is small to the noise. A transient may hold a true
    exponential up there, but only a pulse, such as a Gaussian, steepens.
    """
    if not len(envelope.times):
        return False
    size, halves = np.log(envelope.amplitude), []
    is_upper = np.minimum.accumulate(size) > (size[0] + size.min()) / 2
    for half in envelope[is_upper], envelope[~is_upper]:
        if len(half.times) < 2:
            return False
        noise = half.error / half.amplitude
        slope = np.polyfit(
            half.times, np.log(half.amplitude), 1, w=1 / np.hypot(noise, _MODEL_ERROR)
        )[0]
        halves.append((abs(slope), np.median(noise) / np.ptp(half.times)))
    (upper, _), (lower, error) = halves
    return bool(lower - error > (1 + 2 * _NONLINEAR) * upper)


def limit_cycle(envelope: Envelope, growth: Growth) -> tuple[float, float] | None:
    """Return the amplitude and the angular frequency at which a ``growth`` ends, if it does.

    They are measured on the later half of the time since the rise, which must last 2 / s.
    """
    risen = envelope.times[np.argmax(envelope.amplitude >= _TOP * envelope.amplitude.max())]
    late = envelope[envelope.times >= (risen + envelope.times[-1]) / 2]
    level = float(np.median(late.amplitude))
    is_flat = np.std(late.amplitude) < _SATURATED * level
    if growth.rate.real * np.ptp(late.times) < 1 or not is_flat:
        return None
    if level < envelope.amplitude.max() / 2:
        return None
    return level, float(np.polyfit(late.times, late.angle, 1)[0])
