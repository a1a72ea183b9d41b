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
_BETTER = 2  # the ratio of two models' misfits from which one is clearly the better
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
        for side in np.arange(high[0], -1, -1), np.arange(high[-1], len(amplitude)):
            is_clear = amplitude[side] > _STANDARD_ERRORS * envelope.error[side]
            outward = side[np.logical_and.accumulate(is_clear)]
            if _is_pulse(envelope[np.sort(outward)]):
                continue
            for part in _stretches(amplitude[outward]):
                samples = np.sort(outward[part])
                if not _is_dip(envelope[side], part) and (found := _fit(envelope[samples])):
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
    design, target = _weighted_system(part)
    if _misfit(design[:, :2], target) < _BETTER * _misfit(design, target):
        design = design[:, :2]  # the cubic term would only add to the error

    def solved(rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.linalg.lstsq(design[rows], target[rows])[0]

    _, rate, cubic = np.r_[solved(), 0][:3]
    is_linear = abs(cubic.real) * squares < _NONLINEAR * abs(rate.real)
    if _misfit(design, target) / 2 > _MOST_MISFIT**2 or not is_linear.any():
        return None
    blocks = np.arange(count) * _BLOCKS // count
    trials = np.array([solved(blocks != each)[1] for each in range(_BLOCKS)])
    error = np.sqrt(_BLOCKS - 1) * complex(trials.real.std(), trials.imag.std())
    is_long = abs(rate.imag) * times[-1] >= 2 * np.pi * _FEWEST_CYCLES
    is_large = abs(rate.real) * np.ptp(times[is_linear]) >= _FEWEST_FOLDS
    is_sure = abs(rate.real) > 2 * _STANDARD_ERRORS * error.real
    return (rate, error, is_linear) if is_long and is_large and is_sure else None


def _is_dip(falling: Envelope, part: slice) -> bool:
    """Return whether the amplitude beyond the ``part`` in which it falls is mostly larger again.

    An oscillation that noise drives has such dips. Before an onset or after a decay it is quiet.
    """
    beyond = (falling.amplitude - falling.error)[part.stop :]
    return bool(len(beyond) and np.median(beyond) > falling.amplitude[part.stop - 1])


def _is_pulse(flank: Envelope) -> bool:
    """Return whether ln A is a parabola rather than, within its errors, a solution of the equation.

    Both have three parameters. Any smooth pulse is exponential for a while, but its rate keeps
    rising towards its foot, where that of an instability levels off.
    """
    if len(flank.times) < 2 * _BLOCKS:
        return False
    design, target = _weighted_system(flank)
    parabola = np.c_[design[:, :2], design[:, 1] * (flank.times - flank.times[0])]
    return _misfit(design, target.real) > max(1, _BETTER * _misfit(parabola, target.real))


def _weighted_system(part: Envelope) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns 1, t and ∫ A² dt (n, 3), and ln A + i θ (n,), over their errors."""
    times, squares = part.times - part.times[0], (part.amplitude / part.amplitude.max()) ** 2
    integral = scipy.integrate.cumulative_trapezoid(squares, times, initial=0)
    weights = 1 / np.hypot(part.error / part.amplitude, _MODEL_ERROR)
    design = weights[:, None] * np.c_[np.ones(len(times)), times, integral]
    return design, weights * (np.log(part.amplitude) + 1j * part.angle)


def _misfit(design: np.ndarray, target: np.ndarray) -> float:
    """Return the mean squared residual of the least-squares fit."""
    return float(np.mean(abs(target - design @ np.linalg.lstsq(design, target)[0]) ** 2))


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
