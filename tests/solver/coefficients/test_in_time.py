"""The coefficients are right at every time: at the ends, and through onsets and switches."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.transients import (
    CASES,
    SAMPLINGS,
    TURN,
    X,
    ringing,
    sampled,
    steps,
    wave,
    worst_errors,
)
from tests import records
from tests.support import METHODS, tied_pairs, unwarned, wake

pytestmark = pytest.mark.filterwarnings("ignore:'time' (has .* gap|is not evenly spaced)")


def series(values, times=None):
    times = np.arange(float(len(values))) if times is None else times
    return xr.DataArray(np.reshape(values, (len(values), -1)), {"time": times}, ("time", "x"))


@pytest.mark.slow
@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("name", CASES)
def test_a_case_with_known_components(name, sampling):
    data, parts, limits = sampled(name, 0, sampling)
    with unwarned():
        errors = worst_errors(data.rvmd.decompose(), parts)
    assert (errors <= np.multiply(limits, 1 if sampling == "even" else 2)).all()


@given(
    length=st.integers(40, 300),
    cycles=st.floats(0, 1),
    phase=st.floats(0, 6.3),
    bins=st.sampled_from([1.5, 6, 15]),
    lost=st.sampled_from([0, 0.2]),
    is_complex=st.booleans(),
)
def test_a_steady_tone_is_exact_to_the_last_snapshot(length, cycles, phase, bins, lost, is_complex):
    frequency = (bins / 2 + 2 + cycles * (0.4 * length - bins / 2 - 2)) / length
    t = np.flatnonzero(np.random.default_rng(length).random(length) >= lost)
    tone = np.exp(1j * (TURN * frequency * t + phase))
    data = series(tone if is_complex else tone.real, t)
    options = {"bandwidth": bins / length, "init": [frequency], "tol": 1e-9, "center": False}
    with unwarned():
        modes = data.rvmd.decompose(1, **options)
    np.testing.assert_allclose(modes.rvmd.reconstruct(), data, atol=1e-4)
    between = t[:-1] + 0.37
    expected = np.exp(1j * (TURN * frequency * between + phase))
    found = modes.rvmd.reconstruct(time=between).squeeze()
    np.testing.assert_allclose(found, expected if is_complex else expected.real, atol=1e-3)


def test_centring_a_fraction_of_a_cycle_leaves_no_beat():
    data = series(np.cos(TURN * 3.5 * np.arange(200) / 200 - 1.5))
    modes = data.rvmd.decompose(1)
    assert abs(modes.coefficient_offset.item()) == pytest.approx(abs(data.mean().item()), rel=0.02)
    np.testing.assert_allclose(modes.rvmd.reconstruct(add_mean=True), data, atol=0.01)
    np.testing.assert_allclose(modes.rvmd.hilbert().amplitude, 1, atol=0.02)


def test_a_faint_drift_does_not_turn_to_the_mean_of_a_strong_wave():
    t = steps(80)
    drift = 0.03 * (t / 80 - 0.5) * np.cos(3 * TURN * X)
    noise = 1e-4 * np.random.default_rng(0).normal(size=drift.shape)
    modes = series(wave(TURN * 6.5 * t / 80, 1) + drift + noise).rvmd.decompose()
    assert worst_errors(modes, [drift]) < 0.05


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.01}])
def test_a_trend_keeps_its_slope_to_the_end(options):
    t = np.arange(600)
    noise = 0.01 * np.random.default_rng(0).normal(size=600)
    with unwarned():
        modes = series(0.01 * t + np.sin(TURN * t / 12) + noise).rvmd.decompose(2, **options)
    trend = modes.sel(mode=1).rvmd.reconstruct().squeeze()
    np.testing.assert_allclose(trend.diff("time")[[0, -1]], 0.01, rtol=0.1)


def test_a_given_filter_has_the_papers_gain_and_restores_nothing():
    t, alpha = np.arange(4000), 5000
    weak = 0.02 * np.cos(TURN * 0.11 * t) * (t > 3000)
    modes = series(np.cos(TURN * 0.1 * t) + weak).rvmd.decompose(1, alpha=alpha)
    passed = modes.rvmd.reconstruct().squeeze() - np.cos(TURN * 0.1 * t)
    inside = slice(3200, 3800)
    gain = 1 / (1 + 2 * alpha * 0.01**2)  # equation 38
    np.testing.assert_allclose(passed[inside], gain * weak[inside], atol=2e-4)


def onset(kind):
    amplitude = 1 / np.sqrt(1 + np.exp(-0.065 * (steps(2400) - 260)))
    angle = TURN * (np.cumsum(0.0295 + 0.012 * amplitude**2, 0) - 2 * X)
    truth = amplitude * (np.exp(1j * angle) if kind == "complex" else np.cos(angle))
    rng = np.random.default_rng(0)
    data, options = series(truth + 0.01 * rng.normal(size=truth.shape)), {}
    if kind in METHODS:
        options = {"method": kind}
    if kind == "filled":
        data, options = data.where(rng.random(data.shape) > 0.2), {"missing": "fill"}
    if kind == "runs":
        data, options = xr.concat([data, -data.where(data.time < 2000)], "run"), {"runs": "run"}
    return data, truth, options


@pytest.mark.parametrize("kind", [*METHODS, "complex", "filled", "runs"])
def test_an_onset_by_every_method_and_in_every_kind_of_data(kind):
    data, truth, options = onset(kind)
    with unwarned():
        modes = data.rvmd.decompose(**options)
        projected = modes.rvmd.project(data)
    field = modes.rvmd.reconstruct(add_mean=True)
    error = abs(field.isel(run=0, missing_dims="ignore") - truth)
    assert error.mean("x").max() < 0.03
    size = float(abs(modes.coefficient).max())
    xr.testing.assert_allclose(
        projected, modes.coefficient, atol=size * (0.02 if kind == "filled" else 1e-5)
    )
    np.testing.assert_allclose(modes.energy, (abs(modes.coefficient) ** 2).sum(projected.dims[:-1]))
    if kind != "filled":
        left = float((abs(data - field) ** 2).sum() / modes.snapshot_energy.sum())
        assert modes.energy_captured == pytest.approx(1 - left, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_stationary_noise_has_no_events(seed):
    rng = np.random.default_rng(seed)
    noise = scipy.signal.lfilter([1], [1, -0.9], rng.normal(size=(6000, 3)), axis=0)
    data = series(3 * np.cos(TURN * 0.13 * steps(6000)) * [1, 2, -1] + noise)
    modes = data.rvmd.decompose(1)
    filtered = modes.assign_attrs(own_bandwidths=0).rvmd.project(data)  # as if it were the user's
    np.testing.assert_allclose(modes.coefficient, filtered, atol=1e-6)


def test_a_burst_at_another_frequency_stays_out_of_a_tone():
    data, parts, _ = sampled("tone_beside_a_burst_at_another_frequency", 0)
    assert worst_errors(data.rvmd.decompose(1), parts[:1]) < 0.05


def test_a_steady_tone_on_a_resonance_with_its_pattern_stays_a_line():
    rng, t = np.random.default_rng(0), steps(8000)
    band = np.outer(ringing(rng, 8000, 0.1, 0.05), np.exp(-1j * TURN * X)).real
    data = series(wave(TURN * 0.1013 * t, 1) + band + 0.3 * rng.normal(size=band.shape))
    assert sorted(data.rvmd.decompose().rvmd.oscillations().kind.values) == ["band", "line"]


@pytest.mark.parametrize("seed", [1, 10, 19, 53])  # these had two or three modes
def test_an_irregular_oscillation_is_one_mode(seed):
    data, parts, limits = sampled("irregular_oscillation_far_above_the_noise", seed)
    modes = data.rvmd.decompose()
    assert modes.sizes["mode"] == 1
    assert modes.mode_bandwidth > 2 * modes.pattern_bandwidth
    assert worst_errors(modes, parts) < limits


def test_the_wakes_shift_mode_takes_no_ripple_from_the_shedding():
    modes = wake().rvmd.decompose()
    shift = modes.coefficient.sel(mode=1).sel(time=slice(110, None))
    ripple = shift - shift.rolling(time=25, center=True).mean()
    assert abs(ripple).max() < 0.002 * np.ptp(modes.coefficient.sel(mode=1).values)
    transient = modes.rvmd.oscillations().envelope.sel(oscillation=3)
    assert 50 < transient.idxmax() < 90
    assert transient.sel(time=slice(120, None)).max() < 0.2 * transient.max()


def test_the_last_year_of_the_carbon_dioxide():
    data = records.known("carbon_dioxide")
    for end in range(len(data), len(data) - 120, -12):
        trend = data[:end].rvmd.decompose().sel(mode=1).rvmd.reconstruct().values[:, 0]
        # One month's own rise holds 0.4 ppm of weather, so three are averaged.
        rise = (data[end - 3 : end].values - data[end - 15 : end - 12].values).mean()
        assert trend[-1] - trend[-13] == pytest.approx(rise, rel=0.25)


def test_the_linear_phase_of_a_simulated_wake():
    data = records.known("wake_onset")
    modes, linear = data.rvmd.decompose(), {"time": slice(34, 48)}
    found = modes.sel(mode=2).rvmd.hilbert().sel(linear).mean("time")
    assert found.instantaneous_frequency.item() == pytest.approx(0.117, rel=0.02)
    assert found.growth_rate.item() == pytest.approx(0.123, rel=0.02)
    pair = modes.sel(mode=[2, 3]).rvmd.reconstruct(add_mean=True)
    ours, theirs = (np.linalg.norm(each.sel(linear)[:, :2]) for each in (pair, data))
    assert ours == pytest.approx(theirs, rel=0.02)


def test_el_nino_of_2015():
    data, december = records.known("climate_indices"), 12 * (2015 - 1979) + 11
    modes = data.rvmd.decompose()
    assert tied_pairs(modes) == [[1, 2]]
    ours, theirs = (each.sel(x="Nino34")[december] for each in (modes.rvmd.reconstruct(), data))
    assert float(ours) == pytest.approx(float(theirs), rel=0.15)
