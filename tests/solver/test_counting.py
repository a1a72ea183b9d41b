"""The automatic choice of the number of modes, ``n_modes="auto"``."""

import json
import re

import numpy as np
import pytest
import scipy.signal
import xarray as xr

from benchmarks.known_fields import known_field, noise_field
from rvmd_dask import RVMDWarning
from rvmd_dask.solver import initial_modes
from tests.support import (
    METHODS,
    TONES,
    assert_same_modes,
    counted,
    open_zarr,
    tied_pairs,
    unwarned,
    wake,
    wave,
    waves,
    write_zarr,
)

T = np.arange(1500)


def mixture(series, points, noise=0.05):
    rng = np.random.default_rng(0)
    values = np.transpose(series) @ rng.normal(size=(len(series), points))
    return xr.DataArray(values + noise * rng.normal(size=values.shape), dims=("time", "x"))


def tone(frequency, phase=0.0):
    return np.cos(2 * np.pi * (frequency * T + phase))


@pytest.mark.parametrize("seed", range(300, 310))
def test_planted_modes_are_counted_and_found(seed):
    field = known_field(seed)
    modes = field.data.rvmd.decompose()
    assert field.is_right_count(modes.sizes["mode"])
    assert field.recovered(modes.phi.values, modes.frequency.values)[field.above_noise].all()


@pytest.mark.slow
def test_noise_has_no_significant_modes():
    with unwarned():
        found = [
            xr.DataArray(noise_field(seed), dims=("time", "x")).rvmd.decompose()
            for seed in range(600, 640)
        ]
    assert np.mean([(modes.p_value < 0.05).any() for modes in found]) <= 0.05
    assert not any(modes.sizes["mode"] for modes in found[::3])  # those are white


def test_a_random_walk_claims_nothing_and_a_trend_does():
    walks = np.random.default_rng(0).normal(size=(3, len(T))).cumsum(axis=1)
    with unwarned():
        assert mixture(walks, 20).rvmd.decompose().p_value.isnull().all()
    found = mixture([T / len(T)], 20, noise=0.5).rvmd.decompose().rvmd.oscillations()
    assert found.kind.item() == "trend"
    assert found.p_value < 0.05
    assert found.frequency < 1 / len(T)


def test_the_wake_has_its_shift_mode_and_its_transient():
    modes = wake().rvmd.decompose()
    found = modes.rvmd.oscillations()
    strongest = found.sortby("share").isel(oscillation=[-2, -3, -1])
    # The shedding speeds up as it grows, so its peak lies below the final 0.1644.
    flow = wake().to_dataarray().transpose("time", ...).values.reshape(600, -1)
    frequency, psd = scipy.signal.periodogram(flow, fs=4, nfft=8192, axis=0)
    peak = frequency[np.argmax(psd.sum(axis=1) * (frequency > 0.1))]
    assert strongest.kind[0] == "trend"
    assert strongest.period[0].isnull()
    np.testing.assert_allclose(strongest.frequency[1:], [0.133, peak], atol=0.001)
    assert (strongest.modes > 0).sum("pair_member").values.tolist() == [1, 2, 2]
    assert modes.mode_choice.startswith(f"Chose {modes.sizes['mode']} modes")


@pytest.mark.parametrize("points", [1, 2, 3, 20])
def test_oscillations_that_share_their_patterns(points):
    series = [tone(0.05), tone(0.05, 0.25), 0.5 * tone(0.2), 0.5 * tone(0.2, 0.25)]
    modes = mixture(series, points).rvmd.decompose()
    np.testing.assert_allclose(modes.frequency, np.repeat([0.05, 0.2], min(points, 2)), atol=3e-4)


def test_the_floor_leaves_out_faint_modes_but_never_half_a_pair():
    series = [tone(0.03), 0.003 * tone(0.4), 0.02 * tone(0.2), 0.005 * tone(0.2, 0.25)]
    modes = mixture(series, 200, noise=0).rvmd.decompose()
    np.testing.assert_allclose(modes.frequency, [0.03, 0.2, 0.2], atol=3e-4)


def comb(count):
    planted = np.linspace(0.02, 0.48, count)
    return planted, mixture([sum(tone(f, 999 * f**2) * (1 - f) for f in planted)], 1)


@pytest.mark.slow
def test_the_count_has_a_limit_that_names_what_it_cuts_off_and_can_be_raised():
    planted, data = comb(67)
    with pytest.warns(RVMDWarning, match="stopped at the 64 strongest.*n_modes=67") as caught:
        modes = data.rvmd.decompose(tol=0.1)
    named = re.findall(r"0\.\d+", modes.left_over.partition("To fit it")[0])
    for each in planted:
        assert abs(np.r_[modes.frequency, np.array(named, float)] - each).min() < 1e-4
    assert (modes.sizes["mode"], len(caught)) == (64, 1)
    np.testing.assert_allclose(data.rvmd.decompose(67, tol=0.1).frequency, planted, atol=1e-4)


def test_other_starts_and_scans_report_the_limit_too(monkeypatch):
    monkeypatch.setattr(initial_modes, "MAX_MODES", 7)
    prepared = comb(8)[1].rvmd.prepare()
    with unwarned():
        limited = prepared.decompose(init="uniform", max_sweeps=1)
        within = prepared.decompose(init="uniform", max_sweeps=1, max_frequency=0.4)
    assert "stopped at the 7 strongest" in limited.warnings
    assert "stopped" not in within.warnings
    with pytest.warns(RVMDWarning) as caught:
        prepared.scan(alpha=[1e5], max_sweeps=1)
    assert "stopped at the 7 strongest" in str(caught[0].message)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_all_operators_count_alike(method, imaginary):
    data = waves(200) + imaginary * waves(200, seed=1)
    assert_same_modes(data.rvmd.decompose(method=method), data.rvmd.decompose(3), 1e-4)


def test_streaming_counts_in_few_passes(tmp_path):
    data, store = counted(waves(200), tmp_path, y=4)
    modes = data.rvmd.decompose(method="streaming")
    assert set(store.take().values()) == {1 + modes.products}
    assert modes.products <= 7


def test_the_count_serves_other_starts_and_settings():
    prepared = waves(200).rvmd.prepare()
    assert prepared.decompose(init="uniform", max_frequency=0.2).attrs["init_frequencies"] == [
        0,
        0.2,
    ]
    assert prepared.decompose(init=[0.05]).frequency.item() == pytest.approx(TONES[0], abs=0.002)
    np.testing.assert_allclose(prepared.scan(alpha=[300, 900]).frequency[1, 0], TONES, atol=0.002)
    with unwarned():
        untied = wave().rvmd.decompose(accelerate=False, max_sweeps=5)
    assert (untied.sizes["mode"], tied_pairs(untied)) == (2, [])
    assert "mode_choice" not in prepared.decompose(3).attrs


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("init", ["greedy", "uniform"])
def test_a_result_without_modes_says_so_and_can_be_kept(tmp_path, method, init):
    data = xr.DataArray(noise_field(0)[:80], dims=("time", "x")).chunk(x=50)
    with pytest.warns(RVMDWarning, match="No mode stands out"):
        modes = data.rvmd.decompose(method=method, init=init)
    modes.to_netcdf(tmp_path / "modes.nc")
    stored = open_zarr(write_zarr(modes, tmp_path / "modes.zarr"))
    np.testing.assert_allclose(stored.time_mean, data.mean("time"))
    assert stored.sizes["mode"] == 0
    assert json.loads(stored.warnings) == [stored.mode_choice]
    with pytest.raises(ValueError, match="No mode stands out.*give n_modes"):
        stored.rvmd.reconstruct()
    with pytest.raises(ValueError, match="No mode stands out"):
        data.rvmd.prepare().scan()


@pytest.mark.parametrize("points", [1, 5])
def test_complex_noise_has_no_modes(points):
    values = np.random.default_rng(0).normal(size=(60, points, 2)) @ [1, 1j]
    with pytest.warns(RVMDWarning, match="No mode stands out"):
        assert xr.DataArray(values, dims=("time", "x")).rvmd.decompose().sizes["mode"] == 0


@pytest.mark.parametrize("cycles", [4.5, 6.6, 9.4])
def test_what_centring_leaves_of_an_oscillation_is_no_mode(cycles):
    time, x = xr.DataArray(np.arange(80.0), dims="time"), xr.DataArray(np.arange(30) / 5, dims="x")
    data = np.cos(2 * np.pi * cycles * time / 80 - x)
    np.testing.assert_allclose(data.rvmd.decompose().frequency, [cycles / 80] * 2, rtol=0.02)
    assert (data + 3).rvmd.decompose(center=False).frequency[0] < 0.01
