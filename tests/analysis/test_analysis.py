import numpy as np
import pytest
import xarray as xr

from examples.synthetic_jet import SCREECH, jet, slow_wave
from rvmd_dask import RVMDWarning
from tests.support import (
    METHODS,
    UNTIED,
    counted,
    exactly,
    open_zarr,
    unreadable,
    unwarned,
    waves,
    write_zarr,
)

T = np.arange(1000) * 0.01
MIDDLE = slice(100, 900)


def single_mode(series, **options):
    data = xr.DataArray(
        np.outer(series, [0.6, 0.8]), {"time": ("time", T, {"units": "s"})}, ("time", "x")
    )
    return data.rvmd.decompose(1, **options)


@pytest.mark.parametrize("shift", [0, 1, 2.5])
def test_a_chirps_instantaneous_frequency(shift):
    found = single_mode(np.cos(2 * np.pi * (4 * T + 0.2 * T**2) + shift), alpha=10).rvmd.hilbert()
    np.testing.assert_allclose(
        found.instantaneous_frequency[MIDDLE, 0], 4 + 0.4 * T[MIDDLE], rtol=0.01
    )
    assert found.instantaneous_frequency.attrs["units"] == "cycles per second"
    ridge = found.spectrum[MIDDLE].idxmax("frequency")
    np.testing.assert_allclose(
        ridge, 4 + 0.4 * T[MIDDLE], atol=float(found.frequency.diff("frequency")[0])
    )
    assert float(found.marginal.sum()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("shift", [0, 1, 2.5])
def test_a_modulated_tones_envelope(shift):
    envelope = 1 + 0.4 * np.sin(2 * np.pi * 0.23 * T)
    found = single_mode(envelope * np.cos(2 * np.pi * 3.17 * T + shift), alpha=100).rvmd.hilbert()
    np.testing.assert_allclose(found.amplitude[MIDDLE, 0], envelope[MIDDLE], rtol=0.01)
    np.testing.assert_allclose(found.amplitude[:, 0], envelope, rtol=0.03)
    assert found.reliable.all()


def test_a_complex_mode_has_a_signed_frequency():
    found = single_mode(np.exp(-2j * np.pi * 7 * T)).rvmd.hilbert()
    np.testing.assert_allclose(found.instantaneous_frequency[MIDDLE], -7, rtol=0.01)


def test_correlation_and_lag_between_samples():
    t = np.arange(600)
    series = np.array(
        [np.cos(2 * np.pi * (0.21 * t - lag)) for lag in (0, 0.2)] + [np.cos(0.3 * t)]
    )
    modes = waves(600).rvmd.decompose(3)
    modes["coefficient"], modes["frequency"] = (
        (("time", "mode"), series.T),
        modes.frequency.copy(data=[0.21, 0.21, 0.048]),
    )
    found = modes.rvmd.correlation()
    np.testing.assert_allclose(found.correlation, [[1, 1, 0], [1, 1, 0], [0, 0, 1]], atol=0.02)
    np.testing.assert_allclose(found.phase_lag[:2, :2], [[0, 0.2], [-0.2, 0]], atol=0.003)


def test_standing_waves_are_no_pairs(clean_modes):
    assert clean_modes.rvmd.pairs().sizes["pair"] == 0


@pytest.mark.parametrize("frequency", [0.05, 0.0513])
def test_a_steady_travelling_wave_is_a_pair_even_if_its_modes_cancel(frequency):
    phase = 2 * np.pi * (frequency * np.arange(400)[:, None] - np.linspace(0, 2, 40))
    wave = xr.DataArray(np.sin(phase), dims=("time", "x"))
    with pytest.warns(RVMDWarning, match="largely cancel"):
        cancelling = wave.rvmd.decompose(2, **UNTIED)
    cured = [wave.rvmd.decompose(2), wave.rvmd.decompose(2, tol=2e-3, **UNTIED)]
    for modes in [cancelling, *cured]:
        assert abs(modes.rvmd.pairs().phase_lag.item()) == pytest.approx(0.25, abs=0.02)
    for modes in cured:
        np.testing.assert_allclose(modes.energy / modes.snapshot_energy.sum(), 0.5, atol=0.04)


def test_the_wakes_pairs(wake_modes):
    pairs = wake_modes.rvmd.pairs().sel(pair=[1, 2])
    assert pairs.modes.values.tolist() == [[2, 3], [4, 5]]
    np.testing.assert_allclose(pairs.frequency, [0.134, 0.163], atol=0.001)
    assert (pairs.correlation > 0.95).all()
    np.testing.assert_allclose(abs(pairs.phase_lag), 0.25, atol=0.01)
    for envelope in wake_modes.sel(mode=[2, 3]).rvmd.hilbert().amplitude.T:
        assert 50 < envelope.idxmax() < 90
        assert envelope.sel(time=[20, 120]).max() < 0.15 * envelope.max()


@pytest.mark.slow
def test_the_synthetic_jet():
    modes = jet(ny=16, nx=128).rvmd.decompose(6, alpha=1e4).compute()
    pairs, modulation = modes.rvmd.pairs(), modes.rvmd.modulation()
    np.testing.assert_allclose(pairs.frequency, [SCREECH, 2 * SCREECH], rtol=0.01)
    assert (pairs.correlation > 0.95).all()
    for members, symmetry in zip(pairs.modes.values, (-1, 1), strict=True):
        phi = modes.phi.sel(mode=members).values
        np.testing.assert_allclose((phi * phi[:, ::-1]).sum(axis=(1, 2)), symmetry, atol=0.05)
    sign = float(xr.corr(modes.coefficient.sel(mode=1), slow_wave(modes.time)))
    assert (sign * modulation.sel(mode=pairs.modes.values.ravel(), slow_mode=1) > 0.9).all()
    assert modulation.sel(mode=1).isnull().all()


@pytest.mark.slow
def test_a_tone_split_by_spare_modes_is_reported():
    with unwarned():
        modes = jet(ny=16).rvmd.decompose(24, alpha=1e4, tol=0.01, **UNTIED)
    assert (abs(modes.frequency - SCREECH) < 0.01).sum() > 2
    assert "collapsed" in modes.attrs["warnings"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("boundary", ["free", "periodic"])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_psd_and_error_equal_brute_force(method, boundary, imaginary):
    data = (waves(noise=0.5, x=4) + imaginary * waves(seed=1, x=4)).assign_coords(
        time=0.3 * np.arange(96)
    )
    weights = 1 + data.x
    modes = exactly(3, data, 5, weights=weights, method=method, boundary=boundary)

    def integral(psd):
        return float(psd.sum()) * float(psd[psd.dims[0]][1])

    variance = float((abs(data - data.mean("time")) ** 2).weighted(weights).mean())
    assert integral(modes.psd) == pytest.approx(variance)
    prepared = data.rvmd.prepare(weights=weights, method=method, boundary=boundary)
    np.testing.assert_allclose(prepared.psd(), modes.psd, atol=1e-24)  # zero at f = 0
    assert float(prepared.psd().idxmax()) * 0.3 in [
        pytest.approx(f, abs=0.01) for f in (0.053, 0.171, 0.307)
    ]
    for chosen in (modes, modes.sel(mode=[4, 2, 1]), modes.sel(mode=3)):
        rebuilt = chosen.rvmd.reconstruct().compute()
        assert integral(chosen.rvmd.psd()) == pytest.approx(
            float((abs(rebuilt) ** 2).weighted(weights).mean())
        )
        missed = np.sqrt((weights * abs(data - data.mean("time") - rebuilt) ** 2).sum("x"))
        np.testing.assert_allclose(chosen.rvmd.reconstruction_error().error, missed, rtol=1e-7)


ANALYSES = ("hilbert", "correlation", "pairs", "modulation", "psd", "reconstruction_error")


@pytest.mark.parametrize("name", ANALYSES)
def test_analyses_work_reopened_on_selections_and_without_phi(wake_modes, tmp_path, name):
    stored = open_zarr(write_zarr(wake_modes, tmp_path / "modes.zarr"))
    stored = stored.assign(phi_u=unreadable(stored.phi_u), phi_v=unreadable(stored.phi_v))
    for chosen in (slice(None), [1, 4, 5], 4):
        ours, expected = (
            getattr(each.sel(mode=chosen).rvmd, name)() for each in (stored, wake_modes)
        )
        xr.testing.assert_allclose(ours, expected)


def test_a_selection_of_times_keeps_frequencies_right(wake_modes):
    found = wake_modes.sel(mode=4).isel(time=slice(400, None, 2)).rvmd.hilbert()
    assert float(found.instantaneous_frequency.median()) == pytest.approx(0.165, abs=0.002)


def test_snapshots_are_not_a_result():
    with pytest.raises(ValueError, match="not an RVMD result"):
        waves().to_dataset().rvmd.hilbert()


@pytest.mark.parametrize("chunks", [{}, {"y": 5}, {"time": 7}])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_project_returns_the_fitted_coefficients(tiny_tasks, tmp_path, chunks, imaginary):
    a = waves().where(lambda q: q.x > 0) + imaginary * waves(seed=2)
    data = xr.Dataset({"a": a, "b": 50 * waves(seed=1, y=12)})
    modes = data.rvmd.decompose(3, weights=1 + data.y, standardize=True, tol=1e-10)
    stored = open_zarr(write_zarr(modes, tmp_path / "modes.zarr"))
    xr.testing.assert_allclose(
        stored.rvmd.project(data.transpose().chunk(chunks)), modes.coefficient, atol=1e-8
    )


@pytest.mark.slow
def test_project_other_snapshots_in_one_read(client, tmp_path):
    whole = waves(300, noise=0)
    modes = whole[:120].chunk(x=4).rvmd.decompose(3)
    later, store = counted(whole[120:], tmp_path, time=9)
    rebuilt = xr.dot(modes.rvmd.project(later), modes.phi) + modes.time_mean
    assert set(store.take().values()) == {1}
    assert abs(rebuilt - whole)[20:-20].max() < 0.15


def test_project_fills_gaps_as_the_fit_did():
    data = waves().where(lambda q: (q.time != 4) | (q.x > 0.5))
    with unwarned():
        modes = data.rvmd.decompose(3, missing="mean", tol=1e-10)
    xr.testing.assert_allclose(modes.rvmd.project(data), modes.coefficient, atol=1e-8)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (waves().isel(x=slice(None, None, -1)), "do not align along 'x'"),
        (waves().isel(x=0), "has the dimensions"),
        (waves()[::2], "cannot resolve"),
        (waves() * np.nan, "no value at any point"),
        (xr.Dataset({"a": waves(), "b": waves()}), "need the variable 'q'"),
    ],
)
def test_project_refuses_what_does_not_match(clean_modes, data, message):
    with pytest.raises(ValueError, match=message):
        clean_modes.rvmd.project(data)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_reconstruct_takes_dates_as_people_write_them(calendar):
    days = xr.date_range("2001", periods=96, calendar=calendar, use_cftime=calendar != "standard")
    modes = waves().assign_coords(time=days).rvmd.decompose(3)
    rebuilt = modes.rvmd.reconstruct()
    xr.testing.assert_allclose(modes.rvmd.reconstruct(time="2001-01-11"), rebuilt[10], atol=1e-4)
    finer = modes.rvmd.reconstruct(time=["2001-01-11", "2001-01-11 12:00"])
    by_number = waves().rvmd.decompose(3).rvmd.reconstruct(time=[10, 10.5])
    np.testing.assert_allclose(finer, by_number, atol=1e-9)
    with pytest.raises(ValueError, match="outside the record.*use update"):
        modes.rvmd.reconstruct(time="2002-01-01")
    for wrong in (3, "soon", []):
        with pytest.raises(ValueError, match="time must be one time or a list"):
            modes.rvmd.reconstruct(time=wrong)
