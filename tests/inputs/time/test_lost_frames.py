"""Snapshots that are NaN everywhere, and those that only look so from one chunk."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning
from tests.support import METHODS, assert_same_modes, counted, exactly, unwarned, waves

LOST = [7, 30, 31]


def blanked(data, frames=LOST):
    return data.where(~data.time.isin(frames))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("missing", ["raise", "drop", "mean", "fill"])
@pytest.mark.parametrize("options", [{}, {"center": False, "standardize": True}])
def test_a_lost_frame_is_the_same_as_a_gap_and_costs_no_read(tmp_path, method, missing, options):
    whole = waves().where(lambda q: q.y > 0.3)
    data, store = counted(blanked(whole), tmp_path, y=5)
    with pytest.warns(RVMDWarning, match="3 of 96 snapshots hold no data at all, first time=7.0"):
        prepared = data.rvmd.prepare(method=method, missing=missing, **options)
    assert set(store.take().values()) == {1}
    with unwarned():
        modes = prepared.decompose(3, init=[0.05, 0.17, 0.3], accelerate=False, max_sweeps=5, tol=0)
    absent = exactly(5, whole.drop_sel(time=LOST), 3, init=[0.05, 0.17, 0.3], tol=0, **options)
    assert_same_modes(modes.drop_sel(time=LOST), absent, 0.02)
    np.testing.assert_allclose(modes.time_mean, absent.time_mean, atol=1e-12)
    assert (modes.lost_frames, modes.missing_values, modes.points_with_gaps) == (3, 0, 0)
    assert modes.coefficient.notnull().all()
    assert modes.rvmd.reconstruction_error().error.isnull().sum() == 3


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    missing=st.sampled_from(["drop", "mean"]),
    center=st.booleans(),
    method=st.sampled_from(METHODS),
    chunks=st.sampled_from([{}, {"x": 1}, {"x": 3, "time": 5}]),
)
def test_any_mix_of_lost_frames_clouds_and_land(seed, missing, center, method, chunks):
    rng, data = np.random.default_rng(seed), waves(20, 0.3, seed, x=9)
    data[rng.integers(20), :3] = data[rng.integers(20), 4] = data[:, 5] = np.nan
    data[rng.integers(1, 19, rng.integers(3))] = np.nan
    kept = data.dropna("time", how="all")
    gaps = kept.isnull() & kept.notnull().any("time")
    mended = kept.fillna(kept.mean("time")) if missing == "mean" else kept.where(~gaps.any("time"))
    with unwarned(), dask.config.set({"array.chunk-size": "200 B"}):
        pod = data.chunk(chunks).rvmd.prepare(missing=missing, center=center, method=method).pod(2)
        pod = pod.compute()
    anomaly = (mended - center * mended.mean("time")).fillna(0)
    np.testing.assert_allclose(pod.energy, np.linalg.svd(anomaly)[1][:2] ** 2, rtol=1e-8)
    np.testing.assert_allclose(pod.time_mean, center * mended.mean("time"), atol=1e-12)
    np.testing.assert_allclose((pod.phi**2).sum("x"), 1, atol=1e-7)
    assert (pod.missing_values, pod.points_with_gaps) == (gaps.sum(), gaps.any("time").sum())


def test_a_cloud_over_whole_chunks_is_a_gap(tiny_tasks):
    data = blanked(waves()).where(lambda q: (q.time != 50) | (q.y > 0.1)).chunk(y=1)
    with pytest.raises(ValueError, match="20 NaN.* at 20 point.*first is at time=50.0, y=0.0, x=0"):
        data.rvmd.prepare()


@pytest.mark.parametrize("name", ["a", "z"])
def test_a_frame_that_only_one_variable_lacks_is_a_gap(name):
    data = xr.Dataset({name: blanked(waves()), "m": waves(seed=1)})
    with pytest.raises(ValueError, match=f"'{name}'.*no data at all in 3 snapshot.*time=7.0"):
        data.rvmd.prepare()


def test_a_second_read_resumes_from_a_checkpoint(tiny_tasks, tmp_path):
    data = blanked(waves()).where(lambda q: (q.time != 50) | (q.y > 0.1)).chunk(y=1)
    with unwarned():
        first, again = (data.rvmd.decompose(3, missing="drop", checkpoint=tmp_path) for _ in "12")
    assert_same_modes(again, first)
    assert (again.points_with_gaps, again.lost_frames) == (20, 3)


def test_frames_lost_at_the_ends_and_in_other_snapshots():
    with unwarned():
        modes = blanked(waves(), [0, 95]).rvmd.decompose(3)
    assert abs(modes.rvmd.reconstruct(add_mean=True) - waves())[[0, 95]].mean() < 0.25
    rebuilt = xr.dot(modes.rvmd.project(blanked(waves())), modes.phi) + modes.time_mean
    assert abs(rebuilt - waves())[LOST].mean() < 0.1


def test_constant_data_with_a_lost_frame_is_still_constant():
    with pytest.raises(ValueError, match="constant in time"):
        blanked(xr.full_like(waves(97), 0.1), [0, 5]).rvmd.decompose(1)
