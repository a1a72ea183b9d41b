"""Small synthetic records, each with a flaw or a trap, and a check of the default's answer.

Each function takes a random generator, and returns the data and that check.
"""

import numpy as np
import scipy.signal
import xarray as xr

from benchmarks.backgrounds import convected
from benchmarks.mixed_fields import mixed_field, red, resonance
from tests.support import unwarned, wake

RECORDS = {}
TURN = 2 * np.pi


def record(function):
    RECORDS[function.__name__] = function
    return function


def labelled(values, time=None):
    values = np.reshape(values, (len(values), -1))
    time = np.arange(len(values)) if time is None else time
    return xr.DataArray(values, {"time": time}, ("time", "x"))


def table(data):
    """Return the kind, the frequency and the number of modes of each oscillation."""
    with unwarned():
        modes = data.rvmd.decompose()
    if not modes.sizes["mode"]:
        return []
    found = modes.rvmd.oscillations()
    sizes = (found.modes.values > 0).sum(axis=1)
    return list(zip(found.kind.values, found.frequency.values, sizes, strict=True))


def peaks(*expected, rtol=0.02, others=True):
    """Check that the lines and bands are these (kind, frequency, optionally number of modes)."""

    def check(found):
        ours = [each for each in found if not others or each[0] in ("line", "band")]
        return len(ours) == len(expected) and all(
            kind in wanted[0] and abs(f / wanted[1] - 1) < rtol and wanted[2:] in ((), (size,))
            for (kind, f, size), wanted in zip(ours, expected, strict=True)
        )

    return check


def is_right(name, seed=0):
    data, check = RECORDS[name](np.random.default_rng(seed))
    return check(table(data))


def travelling(rng, signal, points):
    return np.outer(signal, rng.normal(size=(points, 2)) @ [1, 1j]).real / np.sqrt(2)


def tone(frequency, length):
    return np.exp(1j * TURN * frequency * np.arange(length))


@record
def lost_samples_beside_a_strong_cycle(rng):
    values = tone(1 / 30, 365).imag + 20 * tone(1 / 365, 365).real + 0.3 * rng.normal(size=365)
    values[rng.choice(365, 20, replace=False)] = np.nan
    return labelled(values), peaks(("line", 1 / 30))


@record
def uneven_steps_beside_a_strong_cycle(rng):
    t = np.cumsum(rng.uniform(0.8, 1.2, 365) + 3 * (rng.random(365) < 0.05))
    values = np.sin(TURN * t / 30) + 20 * np.cos(TURN * t / 400) + 0.3 * rng.normal(size=365)
    return labelled(values, t), peaks(("line", 1 / 30))


@record
def level_shift(rng):
    values = tone(1 / 12, 240).imag + 20 * (np.arange(240) > 130) + 0.2 * rng.normal(size=240)
    return labelled(values), peaks(("line", 1 / 12))


@record
def spike(rng):
    values = tone(1 / 23, 600).imag + 0.3 * rng.normal(size=600)
    values[rng.integers(100, 500)] += 200
    return labelled(values), peaks(("line", 1 / 23), rtol=0.002)


@record
def spike_that_shifts_a_line(rng):
    values = travelling(rng, tone(0.11, 400), 6) + 0.1 * rng.normal(size=(400, 6))
    values[60] += 25 * rng.normal(size=6)
    return labelled(values), peaks(("line", 0.11, 2), rtol=2e-4)


@record
def spike_in_complex_data(rng):
    values = tone(-0.17, 500) + 0.3 * rng.normal(size=(500, 2)) @ [1, 1j]
    values[200] += 200j
    return labelled(values), peaks(("line", 0.17), rtol=0.001)


@record
def sawtooth(rng):
    values = sum(tone(0.0103 * k, 1000).imag / k for k in range(1, 41))
    values += 0.05 * (np.arange(1000) % 97 == 0) + 0.002 * rng.normal(size=1000)
    return labelled(values), lambda found: peaks(*(("line", 0.0103 * k) for k in range(1, 41)))(
        found[:40]
    )


@record
def sharp_sawtooth_that_is_low_passed(rng):
    values = sum(tone(0.0213 * k, 600).imag / k for k in range(1, 19))
    values += 0.01 * rng.normal(size=600)
    return labelled(values), peaks(*(("line", 0.0213 * k) for k in range(1, 19)))


@record
def white_noise_of_many_points(rng):
    return labelled(rng.normal(size=(300, 40))), lambda found: not found


@record
def low_passed_noise_of_two_patterns(rng):
    sections = scipy.signal.butter(6, 0.2, output="sos")
    series = scipy.signal.sosfilt(sections, rng.normal(size=(2, 650)))[:, 500:]
    values = series.T @ rng.normal(size=(2, 60))
    return labelled(values + 0.2 * values.std() * rng.normal(size=values.shape)), peaks()


@record
def random_walk(rng):
    return labelled(np.cumsum(rng.normal(size=400))), peaks()


@record
def two_bursts_at_one_frequency(rng):
    bursts = np.exp(-(((np.arange(1000)[:, None] - [300, 700]) / 120) ** 2)) * [1, 0.7]
    values = (bursts * tone(0.05, 1000).real[:, None]) @ np.linalg.qr(rng.normal(size=(12, 2)))[0].T
    values += 0.01 * rng.normal(size=values.shape)
    return labelled(values), peaks(("band", 0.05, 1), ("band", 0.05, 1), others=False)


@record
def elliptical_wave(rng):
    c = tone(0.07, 500)
    values = np.c_[c.real, 0.2 * c.imag] @ np.linalg.qr(rng.normal(size=(12, 2)))[0].T
    return labelled(values + 0.01 * rng.normal(size=values.shape)), peaks(("line", 0.07, 2))


@record
def fast_tone_in_winters_alone(rng):
    values = tone(0.31, 1200).real + 0.1 * rng.normal(size=1200)
    return labelled(values)[np.arange(1200) % 12 < 3], peaks(("line", 0.31), rtol=0.001)


@record
def ten_years_of_days(rng):
    values = 0.9 * tone(1 / 360, 3600).real + red(rng, 0.93, (1, 3600))[0]
    return labelled(values), peaks(("line", 1 / 360), rtol=0.05)


@record
def winters_alone(rng):
    signal = resonance(rng, 840, 1 / 48, 0.2)[0].real
    values = np.outer(signal / signal.std(), rng.normal(size=30)) + 0.5 * rng.normal(size=(840, 30))
    return (
        labelled(values)[np.arange(840) % 12 < 3],
        lambda found: (
            all(1 / 90 < f < 1 / 30 for _, f, _ in found[:1])
            and not any(kind in ("line", "band") and f > 1 / 24 for kind, f, _ in found)
        ),
    )


@record
def red_noise_in_winters_alone(rng):
    return labelled(red(rng, 0.98, (1, 1500))[0])[np.arange(1500) % 12 < 3], peaks()


@record
def days_written_four_times(rng):
    days = scipy.signal.lfilter([1], np.convolve([1, -0.995], [1, -0.6]), rng.normal(size=2190))
    return labelled(np.repeat(days, 4)), peaks()


@record
def square_wave(rng):
    values = np.where(np.arange(1000) % 20 < 10, 1.0, -1.0)
    return labelled(values), peaks(*(("line", k / 20) for k in (1, 3, 5, 7, 9)))


@record
def ring_down_to_4_percent(rng):
    values = (tone(0.0275, 1200) * np.exp(-np.arange(1200) / 386)).imag
    return labelled(values + 0.005 * rng.normal(size=1200)), peaks(("band", 0.0275))


@record
def tone_that_wavers(rng):
    values = tone(0.11, 1000).real * (1 + 0.35 * tone(0.0013, 1000).real)
    return labelled(values + 0.02 * rng.normal(size=1000)), peaks(("line", 0.11))


@record
def wave_that_is_off_half_the_time(rng):
    is_on = np.convolve(np.arange(3000) % 1100 < 600, np.hanning(21) / 10, "same")
    values = travelling(rng, is_on * tone(0.1, 3000), 12) + 0.3 * rng.normal(size=(3000, 12))
    return labelled(values), peaks(("band", 0.1, 2), others=False)


@record
def line_whose_phase_drifts(rng):
    drift = np.exp(1j * np.cumsum(0.02 * np.random.default_rng(5).normal(size=4000)))
    values = travelling(rng, drift * tone(0.113, 4000), 16) + 0.3 * rng.normal(size=(4000, 16))
    return labelled(values), peaks(("line band", 0.113, 2), others=False)


@record
def vowel(rng):
    pulses = np.zeros(1200)
    pulses[
        np.round(np.cumsum(107 + 1.5 * np.random.default_rng(2).normal(size=10)) - 60).astype(int)
    ] = 1
    values = scipy.signal.lfilter([1], [1, -np.exp(TURN * (0.06j - 0.006))], pulses).imag[:1020]
    harmonics = (("line", 0.00933 * k) for k in range(1, 8))
    return labelled(values + 0.01 * rng.normal(size=1020)), peaks(*harmonics, rtol=0.005)


@record
def line_under_the_flank_of_a_resonance(rng):
    band = resonance(rng, 1500, 0.05, 0.15)[0]
    values = travelling(rng, band / band.std(), 6) + 0.02 * rng.normal(size=(1500, 6))
    values += 0.07 * np.outer(tone(0.075, 1500).real, rng.normal(size=6))
    return labelled(values), peaks(("band", 0.05), ("line", 0.075), rtol=0.08)


@record
def weak_resonance_on_a_red_slope(rng):
    band = resonance(rng, 2048, 0.056, 0.04)[0].real
    values = red(rng, 0.8, (25, 2048)).T @ rng.normal(size=(25, 60))
    values += 1.15 * np.outer(band / band.std(), rng.normal(size=60))
    return labelled(values), peaks(("line band broad", 0.056), rtol=0.08, others=False)


@record
def harmonic_at_the_nyquist_frequency(rng):
    values = np.tile(rng.normal(size=(4, 100)), (60, 1)) + rng.normal(size=(240, 100))
    return labelled(values), peaks(("line", 0.25, 2), ("line", 0.5, 1), rtol=0.001)


@record
def white_noise_beside_a_tone_and_a_trend(rng):
    values = 0.05 * np.arange(60) + tone(1 / 12, 60).imag + 0.2 * rng.normal(size=60)
    return labelled(values), lambda found: [kind for kind, *_ in found][1:] == ["line"]


@record
def burst_before_a_long_steady_record(rng):
    burst = np.exp(-(((np.arange(16_000) - 200) / 50) ** 2)) * tone(0.13, 16_000)
    values = travelling(rng, burst, 20) + travelling(rng, tone(0.3, 16_000), 20)
    values += rng.normal(size=values.shape)
    return labelled(values), peaks(("band", 0.13), ("line", 0.3, 2), rtol=0.05, others=False)


@record
def the_wake(rng):
    bands = (("band", f, 2) for f in (0.133, 0.163, 0.277, 0.327, 0.431, 0.492, 0.655))
    return wake(), peaks(*bands)


@record
def the_wake_with_a_long_limit_cycle(rng):
    flow, t = wake().to_dataarray().transpose("time", ...), np.arange(2400) / 4
    values = flow.values.reshape(600, -1)[:, ::13]
    angles = TURN * 0.164521 * np.outer(t, range(1, 8))
    tones = np.c_[np.ones(2400), np.cos(angles), np.sin(angles)]
    later = tones[600:] @ np.linalg.lstsq(tones[521:600], values[521:])[0]
    return labelled(
        np.r_[values, later], t
    ), lambda found: [kind for kind, f, _ in found if 0.1 < f < 0.2] == ["band", "line"]


@record
def tones_on_a_hump(rng):
    sections = scipy.signal.butter(2, [0.08, 0.14], "band", fs=1, output="sos")
    hump = scipy.signal.sosfilt(sections, rng.normal(size=4000))
    values = hump / hump.std() + 0.7 * tone(0.1203, 4000).real + 0.05 * rng.normal(size=4000)
    return labelled(values), peaks(("band", 0.105), ("line", 0.1203), rtol=0.12, others=False)


@record
def close_tides(rng):
    sizes = {0.0387: 0.2, 0.0418: 0.3, 0.079: 0.2, 0.0805: 1, 0.0833: 0.4}
    values = sum(size * tone(f, 3000).real for f, size in sizes.items())
    values += 0.05 * red(rng, 0.9, (1, 3000))[0]
    return labelled(values), peaks(*(("line", f) for f in sizes), rtol=0.001)


@record
def two_resonances_in_one_peak(rng):
    series = np.array([resonance(rng, 4000, f, 0.02)[0].real for f in (0.1, 0.106)])
    values = (series / series.std(axis=1, keepdims=True)).T @ rng.normal(size=(2, 8))
    values += 0.1 * rng.normal(size=values.shape)
    return labelled(values), peaks(
        ("band broad", 0.1, 1), ("band broad", 0.106, 1), rtol=0.015, others=False
    )


@record
def resonance_with_two_tall_bins(rng):
    return mixed_field(253, 2048).data, lambda found: len(found) == 4


@record
def jet(rng):
    values = convected(rng, 2048) + 0.3 * rng.normal(size=(2048, 60))
    return labelled(
        values
    ), lambda found: peaks(("band", 0.064), rtol=0.25)(found) and len(found) > 2


@record
def faint_tone_among_many_patterns(rng):
    values = 0.09 * travelling(rng, tone(0.21, 400), 1500) + rng.normal(size=(400, 1500))
    return labelled(values), peaks(("line", 0.21, 2), others=False)


@record
def warming(rng):
    values = np.outer(np.linspace(-1, 1, 120), rng.normal(size=30))
    values += red(rng, 0.3, (30, 120)).T
    return labelled(values), lambda found: [kind for kind, *_ in found] == ["trend"]


@record
def chirp_beside_a_parabola(rng):
    t = np.arange(1, 1001) / 1000
    values = (
        6 * t**2 + np.cos(10 * np.pi * t * (1 + t)) + np.cos(np.where(t <= 0.5, 60, 80) * np.pi * t)
    )
    values += 0.1 * values.std() * rng.normal(size=1000)
    return labelled(values, t), lambda found: len(found) == 4 and 6 < found[1][1] < 14


@record
def irregular_oscillation(rng):
    index = resonance(rng, 840, 1 / 48, 0.25)[0].real
    values = np.outer(index / index.std(), rng.normal(size=50)) + 0.5 * rng.normal(size=(840, 50))
    return labelled(values), peaks(("band broad", 1 / 48, 1), rtol=0.3, others=False)
