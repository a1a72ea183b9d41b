"""Independent runs that share their patterns and frequencies."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.known_fields import noise_field
from rvmd_dask import RVMDWarning
from tests.support import (
    METHODS,
    assert_same_modes,
    counted,
    open_zarr,
    unreadable,
    unwarned,
    write_zarr,
)

SIZES = xr.DataArray([1, 0.4, 2, 0.7], {"member": [1, 2, 3, 4]})
LENGTHS = SIZES.copy(data=[200, 90, 140, 200])


def ensemble(noise=0.1):
    rng = np.random.default_rng(0)
    t, x = (
        xr.DataArray(np.arange(n), {dim: np.arange(n)}) for dim, n in (("time", 200), ("x", 40))
    )
    wave = SIZES * np.cos(SIZES.copy(data=[0, 2, 4.5, 1]) + 2 * np.pi * (0.13 * t - x / 16))
    return (wave + noise * rng.normal(size=wave.shape)).rename("q")


def amplitudes(modes):
    return np.sqrt((modes.coefficient**2).sum("mode", skipna=False).mean("time") / 20)


@pytest.mark.parametrize("method", METHODS)
def test_four_runs_give_the_one_pair_and_their_own_amplitudes(method):
    modes = ensemble().rvmd.decompose(runs="member", method=method)
    assert modes.coefficient.dims == ("member", "time", "mode")
    assert modes.phi.dims == ("mode", "x")
    assert modes.rvmd.pairs().frequency.item() == pytest.approx(0.13, abs=3e-4)
    xr.testing.assert_allclose(amplitudes(modes), SIZES, rtol=0.03)
    rebuilt = modes.rvmd.reconstruct(add_mean=True)
    assert float(abs(rebuilt - ensemble(0)).mean()) < 0.02


def test_runs_of_unequal_length(tmp_path):
    data = ensemble().where(lambda q: q.time < LENGTHS)
    with pytest.warns(RVMDWarning, match="170 of 800 snapshots.*first member=2, time=90"):
        prepared = data.rvmd.prepare(runs="member")
    fresh = prepared.decompose(tol=1e-7)
    modes = open_zarr(write_zarr(fresh, tmp_path / "modes.zarr"))
    assert (fresh.coefficient.count("time") == LENGTHS).all()
    xr.testing.assert_allclose(amplitudes(fresh), SIZES, rtol=0.03)
    found = modes.rvmd.hilbert()
    envelope = np.sqrt((found.amplitude**2).sum("mode") / 40).where(found.reliable.all("mode"))
    np.testing.assert_allclose(envelope.mean("time"), SIZES, rtol=0.03)
    assert found.reliable[1, :90].all()
    assert not found.reliable[1, 90:].any()
    assert abs(modes.rvmd.pairs().phase_lag.item()) == pytest.approx(0.25, abs=0.02)
    assert modes.rvmd.psd().idxmax() == pytest.approx(0.13, abs=0.003)
    waves = modes.rvmd.oscillations()
    assert waves.share.item() == pytest.approx(0.98, abs=0.02)
    assert waves.envelope.dims == ("member", "time", "oscillation")
    np.testing.assert_array_equal(waves.envelope.count("time")[:, 0], LENGTHS)
    xr.testing.assert_allclose(fresh.rvmd.project(data), fresh.coefficient, atol=1e-3)
    assert (prepared.stability(fresh, trials=3).recurrence == 1).all()
    assert_same_modes(prepared.decompose(init=fresh), fresh, 1e-3)
    later = fresh.rvmd.reconstruct(time=100.5)
    assert later.notnull().all("x").values.tolist() == [True, False, True, True]


def test_one_run_of_a_result_is_a_result():
    modes = ensemble().rvmd.decompose(runs="member", tol=1e-7)
    one = modes.sel(member=3)
    xr.testing.assert_allclose(one.rvmd.reconstruct(), modes.rvmd.reconstruct().sel(member=3))
    np.testing.assert_allclose(one.rvmd.hilbert().phase, modes.rvmd.hilbert().phase[2])
    np.testing.assert_allclose(modes.rvmd.project(ensemble()[2]), one.coefficient, atol=1e-4)


@pytest.mark.parametrize(
    "chunks", [{"member": 1}, {"member": 3, "x": 7}, {"member": 1, "time": 30}, {"time": 50}]
)
def test_any_chunks_are_read_once(tmp_path, chunks):
    data, store = counted(ensemble().transpose("time", "x", "member"), tmp_path, **chunks)
    modes = data.rvmd.decompose(2, runs="member")
    assert set(store.take().values()) == {1}
    assert_same_modes(modes, ensemble().rvmd.decompose(2, runs="member"), 1e-7)


def test_runs_of_noise_have_no_modes():
    values = noise_field(2)[:240].reshape(4, 60, -1)
    with unwarned():
        modes = xr.DataArray(values, dims=("run", "time", "x")).rvmd.decompose(runs="run")
    assert modes.sizes["mode"] == 0


def test_start_dates_of_the_runs_are_not_the_times():
    starts = np.array(["2001", "2002", "2003", "2004"], "M8[s]")
    data = ensemble().rename(member="start", time="lead").assign_coords(start=starts)
    modes = data.assign_coords(lead=np.arange(200).astype("m8[D]")).rvmd.decompose(runs="start")
    assert (modes.time_dim, modes.time_unit) == ("lead", "day")


def test_a_checkpoint_knows_its_runs(tmp_path):
    first, again = (ensemble().rvmd.decompose(runs="member", checkpoint=tmp_path) for _ in "12")
    assert_same_modes(again, first)
    with pytest.raises(ValueError, match="other data or settings"):
        ensemble().rvmd.prepare(checkpoint=tmp_path)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda q: q,
        lambda q: q.rename(member="number"),
        lambda q: q.rename(member="e").assign_coords(
            e=("e", range(4), {"standard_name": "realization"})
        ),
    ],
)
def test_an_ensemble_taken_as_space_gets_a_notice(relabel):
    with pytest.warns(RVMDWarning, match="looks like an ensemble, but is taken as space"):
        modes = (data := relabel(ensemble())).rvmd.decompose(2)
    assert modes.phi.dims == ("mode", data.dims[0], "x")
    np.testing.assert_allclose(modes.frequency, 0.13, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ensemble(), {"runs": "members"}, "must be a dimension beside time.*'member': 4"),
        (ensemble(), {"runs": "time"}, "no dimension for the time"),
        (ensemble(), {"runs": "member", "weights": SIZES}, "vary along 'member'"),
        (xr.Dataset({"q": ensemble(), "r": ensemble()[0]}), {"runs": "member"}, "'r' lacks"),
        (
            ensemble().rename(time="n").assign_coords(time=lambda q: q.n * SIZES),
            {"runs": "member"},
            "differs from run to run",
        ),
    ],
)
def test_bad_runs_fail_before_any_read(data, options, message):
    with pytest.raises(ValueError, match=message):
        (unreadable(data) if isinstance(data, xr.DataArray) else data).rvmd.decompose(**options)
