"""Steady oscillations come out as tied pairs with their true energies."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.known_fields import ALPHA, known_field, travelling_wave
from benchmarks.steady import OPENFOAM_STARTS, WAKE_STARTS, errors, strouhal_of_the_wake
from rvmd_dask import RVMDWarning
from tests.support import (
    METHODS,
    UNTIED,
    assert_same_modes,
    openfoam_wake,
    tied_pairs,
    unwarned,
    wake,
    wave,
    waves,
)


def assert_steady_shedding(modes, strouhal):
    assert modes.energy.sum() / modes.snapshot_energy.sum() == pytest.approx(1, abs=0.03)
    pairs = modes.rvmd.pairs()
    assert pairs.modes.values.ravel().tolist() == modes["mode"].values.tolist()
    np.testing.assert_array_equal(modes.frequency[::2], modes.frequency[1::2])
    np.testing.assert_allclose(pairs.frequency, strouhal * pairs.pair, rtol=0.01)
    np.testing.assert_allclose(abs(pairs.phase_lag), 0.25, atol=0.02)


@pytest.mark.parametrize("start", WAKE_STARTS)
def test_the_steady_end_of_the_wake(start):
    modes = wake().isel(time=slice(start, None)).rvmd.decompose(6)
    assert_steady_shedding(modes, strouhal_of_the_wake())


@pytest.mark.parametrize("start", OPENFOAM_STARTS)
def test_a_steady_wake_from_openfoam(start):
    assert_steady_shedding(openfoam_wake()[start:].rvmd.decompose(4), 0.1646)


@pytest.mark.slow
@given(
    length=st.integers(120, 700),
    frequency=st.floats(0.02, 0.47),
    phase=st.floats(0, 6.3),
    seed=st.integers(0, 999),
)
def test_a_noisy_travelling_wave(length, frequency, phase, seed):
    energy, overall, worst = errors(*travelling_wave(np.arange(length), frequency, phase, seed))
    assert abs(energy - 1) < 0.02
    assert overall < 0.03
    assert worst < 0.25


@pytest.mark.slow
@given(length=st.integers(24, 120), cycles=st.floats(0, 1), phase=st.floats(0, 6.3))
def test_a_short_clean_travelling_wave(length, cycles, phase):
    frequency = (2 + cycles * (length / 2 - 4)) / length
    clean, _ = travelling_wave(np.arange(length), frequency, phase)
    energy, _, worst = errors(clean, clean)
    assert energy == pytest.approx(1, abs=0.05)
    assert worst < 0.25


@pytest.mark.parametrize("weak", [0.3, 0.02])
def test_a_nearly_standing_wave_keeps_its_energies(weak):
    t = np.arange(500)
    data = xr.DataArray([np.cos(0.3 * t), weak * np.sin(0.3 * t)], dims=("x", "time"))
    np.testing.assert_allclose(data.rvmd.decompose(2).energy, [250, 250 * weak**2], rtol=0.02)


def test_the_whole_wake_keeps_its_transient_and_loses_the_wiggle_at_its_end(wake_modes):
    def wiggle(modes):
        transient = np.hypot(*modes.coefficient.sel(mode=[2, 3]).values.T)
        return transient[-20:].max() / transient.max()

    untied = wake().rvmd.decompose(10, alpha=1000, init="uniform", max_frequency=0.6, **UNTIED)
    assert wake_modes.frequency[0] < 1 / 150  # under one cycle in the record
    np.testing.assert_allclose(wake_modes.frequency[1:5], [*[0.134] * 2, *[0.163] * 2], 0, 1e-3)
    assert wiggle(wake_modes) < 0.6 * wiggle(untied)


@pytest.mark.parametrize("seed", range(0, 25, 5))
def test_close_tones_are_never_tied(seed):
    field = known_field(seed)
    assert tied_pairs(field.data.rvmd.decompose(len(field.phi), alpha=ALPHA)) == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("init", ["greedy", "uniform", [0.1, 0.12]])
def test_an_elliptical_pair_is_reported_by_its_svd(method, init):
    data = wave() + 0.5 * wave()[:, ::-1].values
    modes = data.rvmd.decompose(2, method=method, init=init, max_frequency=0.15)
    assert tied_pairs(modes) == [[1, 2]]
    np.testing.assert_allclose(
        xr.dot(modes.phi, modes.phi.rename(mode="m"), dim="x"), np.eye(2), 0, 1e-9
    )
    singular = np.linalg.svd(modes.rvmd.reconstruct(), compute_uv=False)
    np.testing.assert_allclose(modes.energy, singular[:2] ** 2, rtol=1e-9)
    assert_same_modes(modes, data.rvmd.decompose(2), 1e-3)


def test_rounding_cannot_turn_a_pair_of_equal_energies():
    angle = 2 * np.pi * (np.arange(200)[:, None] / 20 - np.arange(16) / 16)
    data = xr.DataArray(7 + np.cos(angle + 1), dims=("time", "x"))
    expected = data.rvmd.decompose(2, boundary="periodic")
    assert expected.energy[0] == pytest.approx(expected.energy[1].item(), rel=1e-9)
    for method in METHODS:
        modes = data.chunk(x=3).rvmd.decompose(2, boundary="periodic", method=method)
        assert_same_modes(modes, expected, 1e-6)


def test_without_acceleration_the_defaults_are_the_papers():
    options = {"init": "uniform", "max_sweeps": 20, "accelerate": False}
    with unwarned():
        modes = wave().rvmd.prepare().decompose(2, **options)
        assert_same_modes(modes, wave().rvmd.decompose(2, **options, **UNTIED), 0)
    assert (modes.boundary, modes.tie_pairs) == ("mirror", 0)


def test_plain_descent_reaches_the_same_tied_and_free_minimum():
    plain = wave().rvmd.decompose(2, accelerate=False, tie_pairs=True, boundary="free", tol=1e-8)
    assert_same_modes(plain, wave().rvmd.decompose(2, alpha=plain.alpha, tol=1e-8), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_warm_starts_projections_scans_and_stability_keep_the_pair(method):
    prepared = wave().rvmd.prepare(method=method)
    modes = prepared.decompose(2, tol=1e-8)
    again = prepared.decompose(init=modes)
    assert tied_pairs(again) == tied_pairs(modes)
    assert again.sweeps < modes.sweeps
    assert_same_modes(again, modes, 1e-3)
    xr.testing.assert_allclose(modes.rvmd.project(wave()), modes.coefficient, atol=1e-5)
    np.testing.assert_allclose(prepared.scan(2).energy.squeeze(), modes.energy, rtol=1e-4)
    assert (prepared.stability(modes, trials=3).recurrence == 1).all()


def test_an_untied_result_is_a_start_for_a_tied_one():
    with pytest.warns(RVMDWarning, match="largely cancel"):
        cancelling = wave(noise=False).rvmd.decompose(2, **UNTIED)
    modes = wave(noise=False).rvmd.decompose(init=cancelling)
    assert modes.energy.sum() / modes.snapshot_energy.sum() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("boundary", ["free", "mirror"])
def test_inflated_energies_are_always_reported(seed, boundary):
    values = travelling_wave(np.arange(150 + 7 * seed), 0.083, seed, seed)[1]
    with unwarned():
        modes = xr.DataArray(values, dims=("time", "x")).rvmd.decompose(
            2, tie_pairs=False, boundary=boundary
        )
    ratio = float(modes.energy.sum() / (modes.rvmd.reconstruct() ** 2).sum())
    assert (f"add up to {ratio:.3g} times" in modes.warnings) == (ratio > 1.1)


def test_a_scan_reports_inflated_energies():
    with pytest.warns(RVMDWarning, match="In 1 of 1 runs some modes cancel"):
        wave(noise=False).rvmd.prepare(boundary="mirror").scan(2, tie_pairs=False)


def test_complex_data_has_no_pairs():
    assert tied_pairs((waves() + 1j * waves(seed=1)).rvmd.decompose(3)) == []


def test_a_weak_pair_is_reported_with_orthogonal_coefficients_and_the_stronger_first():
    t, x = np.arange(400)[:, None], np.linspace(0, 2 * np.pi, 24, endpoint=False)
    weak = 0.05 * np.cos(1.5 * t + 1) * np.cos(x) + 0.04 * np.sin(1.5 * t + 1) * np.sin(x)
    data = xr.DataArray(np.cos(0.4 * t) * np.cos(2 * x) + weak, dims=("time", "x"))
    first, second = data.rvmd.decompose(3).coefficient.values.T[1:]
    assert abs(first @ second) < 1e-9 * (first @ first)
    assert second @ second / (first @ first) == pytest.approx(0.64, rel=0.02)


def test_a_resonance_has_the_same_frequency_and_width_in_either_sense_of_rotation():
    kicks = [1, 1j] @ np.random.default_rng(0).normal(size=(2, 2000))
    series = scipy.signal.lfilter([1], [1, -np.exp(2 * np.pi * 0.2 * (1j - 0.02))], kicks)
    found = []
    for each in series, series.conj():
        modes = xr.DataArray(np.outer(each, [1, 2]), dims=("time", "x")).rvmd.decompose(1)
        found.append([modes.frequency.item(), modes.linewidth.item()])
    assert found[0][0] == pytest.approx(0.2, abs=0.002)
    np.testing.assert_allclose(*found, atol=0.1 / 2000)  # a tenth of a bin
