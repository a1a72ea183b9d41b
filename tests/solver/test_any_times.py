"""Gaps, uneven steps and seasons, on signals with known answers."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

from benchmarks.any_times import (
    FREQUENCY,
    error_of,
    errors_where_removed,
    kept_pairs,
    planted,
    thinned_wake,
)
from benchmarks.known_fields import SAMPLINGS, travelling_wave
from rvmd_dask import RVMDWarning
from tests.support import METHODS, assert_same_modes, counted, open_zarr, tied_pairs, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore:'time' (has .* gap|is not evenly spaced)")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", SAMPLINGS)
def test_a_planted_wave(kind, seed):
    truth, data = planted(kind, seed)
    modes = data.rvmd.decompose()
    assert (modes.sizes["mode"], tied_pairs(modes)) == (2, [[1, 2]])
    assert modes.frequency[0] == pytest.approx(FREQUENCY, abs=3e-4)
    assert error_of(modes.rvmd.reconstruct(add_mean=True), truth) < 0.06


@pytest.mark.slow
def test_the_wake_without_a_third_of_its_snapshots():
    flow, thin = thinned_wake(0)
    shift, cosine = kept_pairs(flow.rvmd.decompose(9), thin.rvmd.decompose(9))
    assert shift < 0.01
    assert cosine > 0.98
    with pytest.warns(RVMDWarning):
        ours, _, cubic = errors_where_removed(flow, thin, 24, bandwidth=0.3, tol=0.01)
    assert ours < cubic


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("kind", SAMPLINGS)
def test_all_operators_agree_and_read_no_more(tmp_path, kind, method):
    _, data = planted(kind, 0)
    lazy, store = counted(data.rename("q"), tmp_path, x=20)
    modes = lazy.rvmd.decompose(method=method, checkpoint=tmp_path / "checkpoint")
    assert min(store.take().values()) == 1 + modes.products * (method == "streaming")
    assert_same_modes(modes, data.rvmd.decompose(), 1e-3)
    assert_same_modes(lazy.rvmd.decompose(checkpoint=tmp_path / "checkpoint"), modes, 1e-3)


@pytest.mark.parametrize("kind", SAMPLINGS)
def test_the_analyses_of_a_reopened_result(tmp_path, kind):
    _, data = planted(kind, 1)
    fresh = data.rvmd.decompose(2, tol=1e-8)
    modes = open_zarr(write_zarr(fresh, tmp_path / "modes.zarr"))
    found = modes.rvmd.hilbert()
    assert found.reliable.all()
    assert abs(found.instantaneous_frequency / FREQUENCY - 1).max() < 0.02
    assert abs(found.amplitude / found.amplitude.mean("time") - 1).max() < 0.06
    assert abs(modes.rvmd.pairs().phase_lag.item()) == pytest.approx(0.25, abs=0.02)
    np.testing.assert_allclose(modes.rvmd.oscillations().amplitude, 1, atol=0.05)
    for psd, variance in ((modes.psd, 0.51), (modes.rvmd.psd(), 0.5)):
        assert psd.idxmax() == pytest.approx(FREQUENCY, abs=0.002)
        assert float(psd.sum() * psd[psd.dims[0]][1]) == pytest.approx(variance, rel=0.03)
    missed = np.sqrt(((data - fresh.rvmd.reconstruct(add_mean=True)) ** 2).sum("x"))
    np.testing.assert_allclose(modes.rvmd.reconstruction_error().error, missed, rtol=1e-7)
    xr.testing.assert_allclose(modes.rvmd.project(data), fresh.coefficient, atol=1e-4)


@pytest.mark.parametrize("kind", SAMPLINGS)
def test_pod_scan_stability_and_warm_start_at_any_times(kind):
    prepared = planted(kind, 2)[1].rvmd.prepare()
    modes = prepared.decompose(2)
    np.testing.assert_allclose(prepared.pod(2).frequency, FREQUENCY, atol=0.005)
    np.testing.assert_allclose(prepared.scan(alpha=[1000, 3000]).frequency, FREQUENCY, atol=3e-4)
    assert (prepared.stability(modes, trials=5).recurrence >= 0.8).all()
    assert_same_modes(prepared.decompose(init=modes), modes, 1e-3)


def test_steps_that_follow_the_flow_do_not_bias_the_mean_or_the_pod():
    even = np.arange(800.0)
    t = even + 0.6 / 0.3 * np.sin(0.3 * even)  # short steps in one half of each cycle
    angle = np.interp(t, t, 0.3 * t)
    data = xr.DataArray([np.cos(angle), 0.5 * np.sin(angle)], {"time": t}, ("x", "time"))
    assert abs(data.mean("time")).max() > 0.2
    pod = data.rvmd.prepare().pod(2)
    np.testing.assert_allclose(pod.time_mean, 0, atol=0.02)
    np.testing.assert_allclose(pod.energy / 800, [0.5, 0.125], rtol=0.03)


def test_the_modes_bridge_a_gap():
    t = np.arange(600)
    truth, values = travelling_wave(t, FREQUENCY)
    gap = (t >= 250) & (t < 310)
    data = xr.DataArray(values, {"time": t}, ("time", "x"))
    with pytest.warns(RVMDWarning, match="60 of 600 snapshots hold no data"):
        blanked = data.where(~data.time.isin(t[gap])).rvmd.decompose()
    np.testing.assert_allclose(blanked.rvmd.reconstruct()[gap], truth[gap], atol=0.06)
    error = blanked.coefficient_error.sel(mode=1).values
    assert error[280] > error[200]
    assert blanked.rvmd.hilbert().reliable.all()  # a steady tone is known in the gap too
    between = np.array([3.3, 280.5, 100.25])
    rebuilt = data[~gap].rvmd.decompose().rvmd.reconstruct(time=between)
    np.testing.assert_allclose(rebuilt, travelling_wave(between, FREQUENCY)[0], atol=0.15)
    np.testing.assert_array_equal(rebuilt.time, between)


@pytest.mark.parametrize(
    ("times", "frequency"),
    [
        (np.flatnonzero(np.arange(3000) % 100 < 8), 0.21),
        (np.add.outer(np.arange(0, 600, 2.0), [0, 0.02]).ravel(), 0.1),
    ],
    ids=["short seasons", "double pulses"],
)
def test_an_alias_that_cannot_be_told_apart_is_reported(times, frequency):
    data = xr.DataArray(travelling_wave(times, frequency)[1], {"time": times}, ("time", "x"))
    with pytest.warns(RVMDWarning, match=r"cannot tell modes \[1, 2\] from their aliases"):
        data.rvmd.decompose(2)


def test_a_long_uneven_record_builds_no_large_matrix():
    t = np.cumsum(np.random.default_rng(0).uniform(0.4, 1.6, 20_000))
    data = xr.DataArray(travelling_wave(t, FREQUENCY, points=4)[1], {"time": t}, ("time", "x"))
    tracemalloc.start()
    modes = data.rvmd.decompose()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(modes.frequency, [FREQUENCY] * 2, atol=1e-5)
    assert peak < 8 * len(t) ** 2 / 20
