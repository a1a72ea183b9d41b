"""Synthetic records in which something happens, each with its true components.

A case maps a random generator to its components, each (time, point), and to its noise, which is an
array or a standard deviation. It has a limit for the error of each component.
"""

import numpy as np
import scipy.interpolate
import scipy.signal
import xarray as xr

from benchmarks.mixed_fields import red

CASES = {}
SAMPLINGS = ("even", "a fifth lost", "uneven")
X = np.linspace(0, 1, 40, endpoint=False)
TURN = 2 * np.pi


def case(*limits):
    def register(function):
        CASES[function.__name__] = function, limits
        return function

    return register


def steps(count):
    return np.arange(count)[:, None]


def wave(phase, number):
    return np.cos(phase - TURN * number * X)


def ringing(rng, length, frequency, damping):
    """The analytic signal of a resonance, of unit variance."""
    kicks = [1, 1j] @ rng.normal(size=(2, length + 500))
    values = scipy.signal.lfilter([1], [1, -np.exp(TURN * frequency * (1j - damping))], kicks)[500:]
    return values / values.std()


def telegraph(rng, length, mean_stay):
    return np.cumsum(rng.random(length) < 1 / mean_stay) % 2


@case(0.005)
def steady_wave(rng):
    return [wave(TURN * 0.05 * steps(1000), 2)], 0.01


@case(0.03, 0.09)
def close_tones(rng):
    t = steps(1000)
    return [np.cos(TURN * (0.05 * t + 0.3)), 0.5 * np.cos(TURN * 0.056 * t)], 0.01


@case(0.03, 0.15, 0.3)
def rising_trend_with_seasons(rng):
    years = steps(528) / 12
    seasons = [3 * np.sin(TURN * years), 0.8 * np.sin(2 * TURN * years)]
    return [0.8 * years + 0.012 * years**2, *seasons], 0.3


@case(0.02)
def growth(rng):
    t = steps(1000)
    return [3 * np.exp(t / 250 - 4) * wave(TURN * 0.05 * t, 2)], 0.01


@case(0.04)
def ring_down(rng):
    t = steps(1000)
    return [3 * np.exp(-t / 120) * wave(TURN * 0.05 * t, 2)], 0.01


@case(0.02)
def onset_before_a_long_limit_cycle(rng, length=4800):
    amplitude = 1 / np.sqrt(1 + np.exp(-0.065 * (steps(length) - 260)))
    return [amplitude * wave(TURN * np.cumsum(0.0295 + 0.012 * amplitude**2, 0), 2)], 0.01


@case(0.25)
def bistable_wake(rng):
    state = scipy.signal.lfilter([0.1], [1, -0.9], 2.0 * telegraph(rng, 10_000, 750) - 1)
    return [np.outer(state, 2 * X - 1)], 0.2


@case(0.06)
def run_up_at_one_sensor(rng):
    t = steps(1000)
    return [np.cos(TURN * (0.02 * t + 4e-5 * t**2))], 0.01


@case(0.04, 0.08, 0.13)
def run_up_of_three_orders(rng):
    t = steps(8000)
    phase = TURN * (0.01 * t + 0.09 * t**2 / 16_000)
    return [size * wave(order * phase, order) for order, size in enumerate((1, 0.5, 0.3), 1)], 0.1


@case(0.25)
def tone_among_spikes(rng):
    noise = 0.3 * rng.normal(size=(3000, 1))
    noise[rng.choice(3000, 6)] += 8
    return [np.cos(TURN * 0.07 * steps(3000))], noise


@case(0.2, 0.3, 0.45)
def tides_among_storms(rng):
    days, sizes = steps(4800) / 24, {1.93227: 1, 2: 0.3, 0.92954: 0.2}
    tides = [size * np.cos(TURN * frequency * days + size) for frequency, size in sizes.items()]
    return tides, 0.1 * (1 + 6 * (days % 40 < 3)) * red(rng, 0.9, (1, 4800)).T


@case(0.4)
def resonance_in_red_noise(rng):
    field = np.outer(ringing(rng, 4000, 0.08, 0.03), np.exp(-2j * TURN * X)).real
    return [field], 0.5 * red(rng, 0.9, (40, 4000)).T


@case(0.15)
def irregular_oscillation_far_above_the_noise(rng):
    """Like El Niño. The noise along its pattern is 4% of it."""
    decay, angle = np.exp(-TURN / 192), TURN / 48
    poles = [1, -2 * decay * np.cos(angle), decay**2]
    index = scipy.signal.lfilter([1], poles, rng.normal(size=840))
    return [np.outer(index / index.std(), rng.normal(size=200))], 0.5


@case(0.35, 0.35)
def two_waves_that_take_turns(rng):
    t = steps(10_000)
    is_on = np.convolve(telegraph(rng, len(t), 200), np.hanning(21) / 10, "same")[:, None]
    jitter = np.cumsum(0.03 * rng.normal(size=(2, len(t), 1)), 1)
    first, second = wave(TURN * 0.1 * t + jitter[0], 2), wave(TURN * 0.16 * t + jitter[1], 3)
    return [is_on * X * first, (1 - is_on) * X * second], 0.3


@case(0.02)
def onset_before_a_far_longer_limit_cycle(rng):
    return onset_before_a_long_limit_cycle(rng, 40_000)


@case(0.1)
def jump_in_phase(rng):
    t = steps(3000)
    return [wave(TURN * 0.08 * t + np.tanh((t - 2500) / 8), 1)], 0.05


@case(0.1)
def complex_wave_that_dips(rng):
    t = steps(3000)
    amplitude = 1 - 0.8 * np.exp(-(((t - 900) / 25) ** 2))
    return [amplitude * np.exp(1j * TURN * (2 * X - 0.11 * t))], 0.05


@case(0.05, 0.2)
def tone_beside_a_burst_at_another_frequency(rng):
    t = steps(4000)
    burst = np.exp(-(((t - 1500) / 60) ** 2)) * np.cos(TURN * 0.13 * t)
    return [np.cos(TURN * 0.05 * t), 2 * burst], 0.02


def sampled(name, seed, sampling="even"):
    """The data, its true components at the same times, and their limits."""
    make, limits = CASES[name]
    rng = np.random.default_rng(seed)
    parts, noise = make(rng)
    noise = noise * rng.normal(size=parts[0].shape) if np.isscalar(noise) else noise
    t = times = np.arange(float(len(noise)))
    if sampling == "a fifth lost":
        kept = np.sort(rng.permutation(len(t))[len(t) // 5 :])
        times, noise, parts = t[kept], noise[kept], [each[kept] for each in parts]
    if sampling == "uneven":
        times = np.cumsum(rng.uniform(0.5, 1.5, len(t)))
        times = (times - times[0]) * t[-1] / np.ptp(times)
        parts = [scipy.interpolate.make_interp_spline(t, each, 7)(times) for each in parts]
    return xr.DataArray(sum(parts) + noise, {"time": times}, ("time", "x")), parts, limits


def worst_errors(modes, parts):
    """The error of the oscillation nearest to each part, in the worst fiftieth of the record.

    It is relative to the part's root mean square over the whole record.
    """
    labels = modes.rvmd.oscillations().modes.values
    fields = [modes.sel(mode=each[each > 0]).rvmd.reconstruct().values for each in labels]
    errors = []
    for part in (each - each.mean(0) for each in parts):
        difference = min((each - each.mean(0) - part for each in fields), key=np.linalg.norm)
        squares, width = (abs(difference) ** 2).mean(1) / (abs(part) ** 2).mean(), len(part) // 50
        errors.append(np.sqrt(np.convolve(squares, np.ones(width) / width, "valid").max()))
    return np.array(errors)
