"""The three reads take any chunks as they are, and agree with the Gram matrix."""

import gc
import os
import pickle
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning
from rvmd_dask.engine.direct.recognition import region_of
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.inputs.incomplete.absent_chunks import absent_chunks_in
from rvmd_dask.io.output import Output
from rvmd_dask.solver.problem import sketching
from tests.engine.test_plan import virtual
from tests.support import (
    TONES,
    CountingScheduler,
    CountingStore,
    assert_same_modes,
    counted,
    open_zarr,
    unwarned,
    wait_until,
    waves,
    write_zarr,
)

STREAMED = {"method": "streaming", "scratch": False}
SMALL_TASKS = {"array.chunk-size": "32 KiB"}
COUNTS = ("masked_points", "points_with_gaps", "missing_values", "lost_frames")


@pytest.fixture(autouse=True)
def _few_rows(monkeypatch):
    monkeypatch.setattr(sketching, "_MOST_STREAMED_ROWS", 211)


def field(length=48):
    """Return data that has more points than its sketch has rows."""
    return waves(length, y=20, x=15)


@pytest.fixture
def small_tasks():
    with dask.config.set(SMALL_TASKS):
        yield


@settings(max_examples=15)
@given(
    chunks=st.fixed_dictionaries(
        {"time": st.sampled_from([1, 5, 17, 48]), "y": st.integers(4, 20), "x": st.integers(6, 15)}
    ),
    traits=st.sets(st.sampled_from(["mask", "lost", "uneven", "complex", "two", "blank row"])),
    missing=st.sampled_from(["raise", "drop", "mean"]),
    center=st.booleans(),
)
def test_any_chunks_of_any_data_give_the_modes_of_the_gram_matrix(chunks, traits, missing, center):
    q = field()
    q = q + 1j * q.roll(time=2, x=1) if "complex" in traits else q
    if "mask" in traits:
        q[:, :5] = q[:, 9, 3] = np.nan
    if "lost" in traits:
        q[[0, 20]] = np.nan
    if missing != "raise":
        q[3, 7, 7], q[:30, 12, 0], q[47, 19, 14] = np.nan, np.nan, np.inf
        q[9, 12:] = np.nan if "blank row" in traits else q[9, 12:]
    if "uneven" in traits:
        q["time"] = q.time + 0.2 * np.sin(q.time)
    data = q.to_dataset()
    if "two" in traits:
        data["r"] = 50 * q.real.isel(x=[1, 2, 4]).rename(x="z")
    options = {"missing": missing, "center": center, "standardize": "two" in traits}
    options |= {"weights": 1 + q.y, "init": list(TONES), "alpha": 300, "tol": 1e-7}
    with unwarned():
        expected = data.rvmd.decompose(method="gram", **options)
        with dask.config.set(SMALL_TASKS):
            modes = data.chunk(chunks).rvmd.decompose(**options, **STREAMED).compute()
    assert_same_modes(modes, expected, 1e-5)
    np.testing.assert_allclose(modes.snapshot_energy, expected.snapshot_energy, rtol=1e-9)
    assert modes.weight_sum.item() == pytest.approx(expected.weight_sum.item())
    assert [modes.attrs[name] for name in COUNTS] == [expected.attrs[n] for n in COUNTS]


@pytest.mark.parametrize("chunks", [{"time": 1}, {"y": 3}, {"time": 7, "y": 6, "x": 4}])
def test_the_default_result_does_not_depend_on_chunks(small_tasks, chunks):
    data = waves(200, noise=2, y=20, x=15)
    modes, whole = (each.rvmd.decompose(**STREAMED) for each in (data.chunk(chunks), data))
    assert 1e-5 < modes.field_error.max() < 0.01  # so it is the sketch's error that is the same
    assert_same_modes(modes.compute(), whole, 1e-8)
    np.testing.assert_allclose(modes.psd[1:], whole.psd[1:], rtol=1e-8)
    assert modes.psd[0] < 1e-12 * modes.psd[1]  # centring leaves only rounding there


def test_runs_and_derived_input(small_tasks):
    runs = xr.concat([field(), field().roll(time=5)], "member").chunk(member=1, time=4)
    data = (runs - runs.mean("time")) / runs.std() + 1
    options = {"runs": "member", "alpha": 300, "tol": 1e-7}
    expected = data.rvmd.decompose(3, method="gram", **options)
    assert_same_modes(data.rvmd.decompose(3, **options, **STREAMED), expected, 1e-5)


@pytest.mark.parametrize(("chunks", "reads"), [({"time": 1}, 3), ({"y": 2}, 2)])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_reads_up_to_the_written_result(
    request, small_tasks, tmp_path, chunks, reads, on_cluster
):
    if on_cluster:
        request.getfixturevalue("client")
    data, store = counted(field(), tmp_path, **chunks)
    plan = data.rvmd.plan(3, **STREAMED)
    modes = data.rvmd.decompose(3, **STREAMED)
    write_zarr(modes, tmp_path / "by-xarray.zarr")
    Output(tmp_path / "by-the-command.zarr", False, None).write(modes)
    part, written = {"mode": 1, "y": slice(3)}, open_zarr(tmp_path / "by-xarray.zarr")
    np.testing.assert_array_equal(modes.phi.isel(part), written.phi.isel(part))
    assert np.isfinite(written.phi).all()
    assert set(store.take().values()) == {reads}
    assert (plan.passes, plan.phi_passes, plan.scratch_bytes) == (1, 0, 0)
    assert 1 / 1.5 < plan.bytes_read / (reads * data.nbytes) < 1.5
    assert_same_modes(written, field().rvmd.decompose(3), 1e-4)


def test_phi_is_read_again_where_the_patterns_are_gone(cluster, small_tasks, tmp_path):
    data, store = counted(field(), tmp_path, time=1)
    with Client(cluster):
        modes = data.rvmd.decompose(3, **STREAMED)
        expected, copy = modes.compute(), pickle.loads(pickle.dumps(modes))
        del modes
        gc.collect()
        wait_until(lambda: not cluster.scheduler.tasks, 20)  # a result that is dropped frees them
    store.take()
    with dask.config.set(scheduler="sync"):
        xr.testing.assert_identical(copy.compute(), expected)
    assert set(store.take().values()) == {1}


def test_patterns_that_are_too_large_are_not_kept(small_tasks, tmp_path, monkeypatch):
    data, store = counted(field(), tmp_path, time=1)
    expected = data.rvmd.decompose(3, **STREAMED).compute()
    monkeypatch.setattr(partitioning, "_PATTERN_MEMORY_DIVISOR", 10**12)
    store.take()
    assert data.rvmd.plan(3, **STREAMED).phi_passes == 1
    assert_same_modes(data.rvmd.decompose(3, **STREAMED).compute(), expected)
    assert set(store.take().values()) == {4}


class Fatal(CountingStore):
    """A store that kills the worker that asks for one chunk for the ``read``-th time."""

    async def get(self, key, *arguments, **options):
        values = await super().get(key, *arguments, **options)
        if key == "q/c/30/0/0" and self.log.read_text().split().count(key) == self.read:
            os.kill(os.getpid(), signal.SIGKILL)
        return values


@pytest.mark.slow
@pytest.mark.parametrize("read", [1, 2, 3])
def test_a_worker_is_lost_in_each_read(client, small_tasks, tmp_path, read):
    data, _ = counted(field(), tmp_path, time=1)
    expected, store = data.rvmd.decompose(3, **STREAMED).compute(), Fatal(tmp_path / "counted.zarr")
    store.take()
    store.read, before = read, set(client.nthreads())
    modes = open_zarr(store).q.rvmd.decompose(3, **STREAMED)
    assert before - set(client.nthreads())
    client.wait_for_workers(2)
    holders = client.run(os.getpid)
    for pid in holders.values():  # and with them all patterns
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: len(client.nthreads().keys() - holders.keys()) == 2)
    xr.testing.assert_identical(modes.compute(), expected)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 8, "x": 4}])
def test_a_stray_value_is_named(small_tasks, value, chunks):
    data = field().assign_coords(y=np.arange(20), x=np.arange(15))
    data[:, 0], data[1], data[45, 2, 1], data[44, 5, 3] = np.nan, np.nan, value, value
    with pytest.raises(ValueError, match="2 NaN or infinite.*time=44.0, y=5, x=3.*missing='fill'"):
        data.chunk(chunks).rvmd.decompose(1, **STREAMED)


def test_a_point_that_begins_late_is_no_mask(small_tasks):
    data = field().assign_coords(y=np.arange(20), x=np.arange(15))
    data[:40, 2, 1] = np.nan
    with pytest.raises(ValueError, match="40 NaN or infinite.* at 1 point.*time=0.0, y=2, x=1"):
        data.chunk(time=1).rvmd.decompose(1, **STREAMED)


def test_a_fault_stops_the_first_read_early(small_tasks, tmp_path):
    data = field(240)
    data[3, 0, 0] = np.nan
    data, store = counted(data, tmp_path, time=2)
    with pytest.raises(ValueError, match=r"1 NaN or infinite.* in the first \d+% of its values"):
        data.rvmd.decompose(1, **STREAMED)
    assert store.take().total() < 120 / 3


@pytest.mark.slow
def test_the_first_read_resumes_within_a_tile(small_tasks, tmp_path):
    data, store = counted(field(240), tmp_path, time=2)
    options, chunk = (
        {"checkpoint": tmp_path / "saved", **STREAMED},
        store._store.root / "q/c/100/0/0",
    )
    content = chunk.read_bytes()
    chunk.write_bytes(b"not a chunk")
    with pytest.raises(Exception, match="(?i)zstd"):
        data.rvmd.prepare(**options)
    chunk.write_bytes(content)
    store.take()
    with dask.config.set({"array.chunk-size": "64 KiB"}):
        prepared = data.rvmd.prepare(**options)
        assert store.take().total() < 120 / 2
        assert_same_modes(prepared.decompose(3), field(240).rvmd.decompose(3, **STREAMED))
    with pytest.warns(RVMDWarning, match="starts over"):
        chunk.write_bytes(b"not a chunk")
        options["checkpoint"] = tmp_path / "other"
        with pytest.raises(Exception, match="(?i)zstd"):
            data.rvmd.prepare(**options)
        chunk.write_bytes(content)
        restarted = data.chunk(time=4).rvmd.prepare(**options)
    assert_same_modes(restarted.decompose(3), field(240).rvmd.decompose(3, **STREAMED))


def test_forty_years_of_hourly_global_fields_need_no_copy():
    with dask.config.set({"rvmd.memory": "4 GiB"}, scheduler="threads", num_workers=2):
        plan = virtual((350_640, 721, 1440), (1, 721, 1440)).rvmd.plan()
    assert (plan.method, plan.passes, plan.phi_passes, plan.scratch_bytes) == ("streaming", 1, 0, 0)
    assert plan.bytes_read <= 5 * 350_640 * 721 * 1440 * 4
    assert max(2 * plan.task_memory, plan.client_memory) < 4 * 2**30


def test_nothing_is_laid_out_for_each_chunk(tmp_path):
    data, scheduler = (
        open_zarr(write_zarr(field(240).chunk(time=1), tmp_path / "q.zarr")).q,
        CountingScheduler(),
    )
    with dask.config.set(scheduler=scheduler):
        data.transpose("x", "time", "y").rvmd.decompose(3, **STREAMED)
    assert max(map(len, scheduler.graphs)) < 240 / 10
    layers = [layer for layer in data.data.dask.layers.values() if len(layer) > 1]
    assert layers and not any(layer.is_materialized() for layer in layers)


def test_a_million_chunks_are_recognised_from_a_few(tmp_path):
    stored = zarr.create_array(tmp_path, shape=(10**6, 4), chunks=(1, 4), dtype="f4")
    region = region_of(da.from_zarr(stored).T)
    assert (region.selections, region.axes) == ((range(10**6), range(4)), (1, 0))
    stored[:40], stored[45:50] = 1, 1
    (missing,) = absent_chunks_in(da.from_zarr(stored)[:50])
    assert (missing.first, missing.absent.sum(), missing.used.sum()) == ((40, 0), 5, 50)
