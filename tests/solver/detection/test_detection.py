"""The test for peaks, by itself: against theory, simulation and planted signals."""

import logging

import numpy as np
import pytest
import scipy.signal
import scipy.stats

from benchmarks import gappy_records
from benchmarks.backgrounds import HUMPS, NOISES, background, hump
from benchmarks.mixed_fields import red
from rvmd_dask.solver.detection.aliases import Aliasing
from rvmd_dask.solver.detection.all_views import find_peaks
from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.sidebands import exceedance
from rvmd_dask.solver.detection.tones import fit_tone
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection import patterns
from rvmd_dask.solver.selection.broad import trend_p_value


def peaks_of(values, positions=None):
    """Return the frequencies in cycles per step, and the peaks, of values over (time, point)."""
    rows = np.reshape(values, (len(values), -1)).T
    rows = rows - rows.mean(axis=1, keepdims=True)
    positions = np.arange(len(values)) if positions is None else positions - positions[0]
    fourier = Fourier(Sampling.of(positions), np.iscomplexobj(rows))
    rows = rows / np.linalg.norm(rows)
    peaks = find_peaks(fourier, rows, Aliasing.of(fourier.sampling, rows))[0]
    peaks.sort(key=lambda peak: peak.centre)
    return np.array([peak.centre for peak in peaks]) / fourier.length, peaks


def tones(times, amplitudes):
    return sum(size * np.cos(2 * np.pi * f * times + 9 * f) for f, size in amplitudes.items())


@pytest.mark.parametrize(("n_window", "n_side"), [(1, 2), (1, 60), (6, 3), (200, 50)])
@pytest.mark.parametrize("p_value", [0.1, 1e-4, 1e-12])
def test_for_one_pattern_the_p_value_is_that_of_the_f_test(n_window, n_side, p_value):
    ratio = scipy.stats.f.isf(p_value, 2 * n_window, 2 * n_side)
    assert exceedance(ratio, n_window, n_side, 1.0) == pytest.approx(p_value, rel=0.15)


@pytest.mark.parametrize("shares", [[0.7, 0.3], [0.4, *[0.02] * 30], [0.05] * 20])
def test_for_many_patterns_the_p_value_is_slightly_conservative(shares):
    rng, coherence = np.random.default_rng(0), np.sum(np.square(shares))
    window, side = (rng.gamma(n, 1 / n, (100_000, len(shares))) @ shares for n in (2, 8))
    ratio = np.quantile(window / side, 0.999)
    assert 0.0008 < exceedance(ratio, 2, 8, coherence) < 0.02


@pytest.mark.parametrize("fraction", [0, 0.25, 1])
@pytest.mark.parametrize("lasts", [256, 64])
def test_the_independent_bins_give_the_scatter_of_a_windows_mean(fraction, lasts):
    is_active = (abs(np.arange(256) - 127.5) < lasts / 2)[None]
    noise = np.random.default_rng(0).normal(size=(4000, 1, 256)) * is_active
    fourier = Fourier(Sampling.of(np.arange(256)), False)
    means = np.mean(abs(fourier.transform(noise, fraction)[:, 0, 50:66]) ** 2, axis=1)
    independent = fourier.independent_bins(fourier.activity(noise), fraction)[16]
    assert independent == pytest.approx(means.mean() ** 2 / means.var(), rel=0.1)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_tone_is_fitted_beside_a_line_at_any_times(is_complex):
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200))
    t, turn = t - t[0], np.exp(2j * np.pi * 0.0123 * t)
    wave = np.outer([1, 0.5j], turn) if is_complex else np.outer([1, 0.5j], turn).real
    tone = fit_tone(sampling := Sampling.of(t), wave + 3 + t / 50, 0.013)
    assert tone.frequency == pytest.approx(0.0123, abs=1e-5)
    np.testing.assert_allclose(tone.rows(sampling), wave, atol=0.01)


@pytest.mark.parametrize("kind", NOISES)
def test_noise_seldom_has_a_peak(kind):
    records = [background(kind, seed, seed % 2, seed % 4 > 1) for seed in range(2000, 2024)]
    assert sum(bool(peaks_of(each.values, each.time.values)[1]) for each in records) <= 2


@pytest.mark.parametrize("kind", HUMPS)
def test_one_maximum_is_one_peak(kind):
    counts = [len(peaks_of(hump(kind, seed).values)[1]) for seed in range(2000, 2010)]
    assert min(counts) == 1
    assert sum(counts) <= 11


def test_weak_lines_beside_strong_ones_in_a_record_with_outages():
    t, rng = np.arange(6000), np.random.default_rng(0)
    t = t[(t < 1500) | ((t > 2700) & (t < 3900)) | (t > 4500)]
    planted = {0.0387: 0.1, 0.0418: 0.2, 0.079: 0.15, 0.0805: 1, 0.0833: 0.25, 0.161: 0.03}
    frequencies, peaks = peaks_of(tones(t, planted) + 0.1 * red(rng, 0.9, (1, len(t)))[0], t)
    np.testing.assert_allclose(frequencies, list(planted), atol=2e-5)
    assert all(peak.tone for peak in peaks)


@pytest.mark.parametrize("frequency", [0.0588, 0.0601, 0.0612, 0.2])
def test_of_a_tones_aliases_only_the_tone_is_a_peak(frequency):
    t = np.flatnonzero(np.arange(4400) % 365 < 90)
    values = tones(t, {frequency: 1}) + 0.1 * np.random.default_rng(0).normal(size=len(t))
    np.testing.assert_allclose(peaks_of(values, t)[0], [frequency], atol=1e-5)


@pytest.mark.parametrize(
    ("sampling", "seed"),
    [
        *(("3 months a year", seed) for seed in (0, 7, 23)),  # an alias in the innovations
        *(("3 months a year", seed) for seed in (4, 25, 33)),  # one under other patterns
        *(("the same, after 10 whole years", seed) for seed in (48, 54)),  # the red noise's image
        *(("every third step of late", seed) for seed in (0, 11, 14)),
    ],
)
def test_a_tone_in_red_noise_with_regular_gaps_is_the_only_peak(sampling, seed):
    data = gappy_records.record("tone", sampling, seed)[0]
    found = peaks_of(data.values, data.time.values)[0]
    np.testing.assert_allclose(found, [data.frequency], atol=2e-4)


def test_red_noise_has_no_alias_where_the_steps_grow():
    t = np.r_[np.arange(0, 600), np.arange(600, 1500, 2), np.arange(1500, 5000, 5)]
    values = red(np.random.default_rng(0), 0.97, (1, 5000))[0, t] + tones(t, {1 / 41: 0.7})
    np.testing.assert_allclose(peaks_of(values, t / 2.5)[0] / 2.5, [1 / 41], rtol=0.005)


@pytest.mark.parametrize("cycles", [3, 3.4, 4.5, 30, 32])
def test_a_line_needs_few_cycles_and_may_lie_at_the_nyquist_frequency(cycles):
    noise = 0.05 * np.random.default_rng(0).normal(size=(64, 5))
    frequencies, _ = peaks_of(tones(np.arange(64), {cycles / 64: 1})[:, None] + noise)
    np.testing.assert_allclose(frequencies * 64, [cycles], atol=0.05)


def test_an_outlier_does_not_hide_a_tone():
    t, noise = np.arange(4000), np.random.default_rng(0).normal(size=4000)
    values = 50 * (t == 900) + tones(t, {0.16: 0.3}) + 0.3 * noise
    np.testing.assert_allclose(peaks_of(values)[0], [0.16], atol=2e-5)


def test_positive_and_negative_frequencies_are_separate_peaks():
    t, rng = np.arange(1000), np.random.default_rng(0)
    values = np.exp(2j * np.pi * np.outer(t, [0.1, -0.1, -0.3])) @ [1, 0.5, 0.3]
    values += rng.normal(size=(1000, 2)) @ [0.1, 0.1j]
    np.testing.assert_allclose(peaks_of(values)[0], [0.1, 0.7, 0.9], atol=1e-4)


def test_a_tone_on_a_hump_makes_two_peaks_and_a_wavering_tone_one():
    t, rng = np.arange(8000), np.random.default_rng(0)
    sections = scipy.signal.butter(2, [0.08, 0.12], "band", fs=1, output="sos")
    band, tone = scipy.signal.sosfilt(sections, rng.normal(size=8000)), tones(t, {0.11: 0.2})
    noise = 0.03 * rng.normal(size=8000)
    assert [bool(peak.tone) for peak in peaks_of(band + tone + noise)[1]] == [False, True]
    assert len(peaks_of(tone * (1 + 0.3 * red(rng, 0.99, (1, 8000))[0]) + noise)[1]) == 1


def test_the_log_says_why(caplog):
    t, rng = np.arange(2000), np.random.default_rng(0)
    values = tones(t, {0.1: 1}) + tones(t, {0.3: 1}) * (t < 1000) + 0.3 * rng.normal(size=2000)
    with caplog.at_level(logging.DEBUG, "rvmd_dask"):
        peaks_of(values)
    assert "Took a line at bin 200.0" in caplog.text
    assert any("bin 600" in each and "not steady" in each for each in caplog.messages)
    assert any(
        each.startswith(("Took a peak at bin 600", "Took a peak at bin 599"))
        for each in caplog.messages
    )


def test_a_sketch_keeps_g_in_expectation_and_ignores_the_order_of_the_points():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(3000, 40)) + rng.normal(size=(3000, 1))  # all points alike in part
    factor /= np.linalg.norm(factor)
    gram, sketch = factor.T @ factor, sketching.sketch_factor(factor)
    assert len(sketch) == 2039
    assert np.linalg.norm(sketch.T @ sketch - gram) < 0.1 * np.linalg.norm(gram)
    np.testing.assert_allclose(sketching.sketch_factor(factor[::-1]), sketch, atol=1e-15)
    for singular in (gram, factor[:3].T @ factor[:3] - 1e-9 * np.eye(40)):
        root = sketching.sketch_gram(singular)
        np.testing.assert_allclose(root.T @ root, singular, atol=1e-7)


def test_a_trend_is_as_significant_at_many_points_as_at_one_if_they_share_its_series():
    rng = np.random.default_rng(0)
    cosines = rng.normal(size=(1, 1, 40)) + 6 * (np.arange(40) == 1)
    pattern = np.array([0.5, -0.5, 0.7, 0.1])[:, None, None]
    assert 1e-4 < trend_p_value(cosines) < 0.05
    assert trend_p_value(pattern * cosines) == pytest.approx(trend_p_value(cosines))


def test_a_second_phase_is_tested_against_as_many_patterns_as_even_noise_has(monkeypatch):
    coherences = []
    monkeypatch.setattr(patterns, "exceedance", lambda *given: coherences.append(given[-1]) or 1)
    rng = np.random.default_rng(0)
    band = rng.normal(size=(16, 1, 400))
    band[0] *= 30
    found = patterns.BandPOD(band)
    found.phi(found.waves(1)[0])
    assert coherences == [pytest.approx(1 / 15, rel=0.1)]
