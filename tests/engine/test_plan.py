"""The plan predicts the method, the reads and the memory, and refuses what cannot fit."""

import gc
import pickle

import dask
import dask.array as da
import pytest
import threadpoolctl
import xarray as xr

from rvmd_dask import RVMDWarning
from rvmd_dask.engine.field import Field
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.reductions import first_read
from rvmd_dask.workflow.staging import scratch
from tests.support import (
    CountingScheduler,
    assert_same_modes,
    counted,
    open_zarr,
    unreadable,
    unwarned,
    waves,
    write_zarr,
)


def virtual(shape, chunks):
    return unreadable(
        xr.DataArray(da.zeros(shape, chunks=chunks, dtype="f4"), dims=("time", "y", "x"))
    )


@pytest.fixture
def small_worker():
    with dask.config.set({"rvmd.memory": "1 GiB"}):
        yield


@pytest.mark.parametrize(
    ("shape", "chunks", "method"),
    [
        ((400, 640, 1024), (400, 16, 1024), "gram"),
        ((50_000, 1, 3), (5000, 1, 3), "memory"),
        ((50_000, 100, 200), (50_000, 1, 200), "streaming"),
    ],
)
def test_the_operator_follows_from_sizes(small_worker, shape, chunks, method):
    plan = virtual(shape, chunks).rvmd.plan()
    assert (plan.method, plan.passes, plan.scratch_bytes) == (method, 1, 0)
    assert plan.phi_passes == (method != "streaming")
    assert plan.task_memory < 0.6 * 2**30
    assert method in repr(plan)


def test_for_g_snapshots_are_staged_or_read_again(small_worker):
    data = virtual((1600, 64, 1024), (1, 64, 1024))
    staged, without = (data.rvmd.plan(method="gram", scratch=each) for each in (None, False))
    assert (staged.passes, staged.scratch_bytes) == (1, data.nbytes)
    assert (without.passes, without.scratch_bytes) == (3, 0)


def test_large_data_is_streamed_where_g_would_need_a_copy(small_worker):
    data = virtual((1600, 64, 1024), (1, 64, 1024))
    assert (data.rvmd.plan().method, data.rvmd.plan().scratch_bytes) == ("streaming", 0)
    assert data[:1000].rvmd.plan().method == "gram"  # small data stays exact
    assert data.rvmd.plan(accelerate=False).method == "gram"
    # The patterns of one such chunk would not fit in a task.
    assert virtual((200, 7000, 1000), (1, 7000, 1000)).rvmd.plan(24).method == "gram"


@pytest.mark.parametrize(("memory", "length"), [("1 GiB", 3200), ("8 GiB", 10_000)])
def test_the_manual_gives_the_longest_record_for_g(memory, length):
    def planned(share, **options):
        count = int(share * length)
        return virtual((count, 100, 1000), (count, 1, 1000)).rvmd.plan(**options).method

    with dask.config.set({"rvmd.memory": memory}):
        assert planned(0.95, accelerate=False) == planned(1.45, method="gram") == "gram"
        assert planned(1.05, accelerate=False) == "streaming"
        with pytest.raises(ValueError, match="does not fit"):
            planned(1.55, method="gram")


def test_the_plan_tells_the_true_number_of_reads(tmp_path):
    data, store = counted(waves(24, y=40, x=30), tmp_path, time=1)
    with dask.config.set({"rvmd.memory": "200 kB"}):
        plan = data.rvmd.plan(3, scratch=False)
        assert not store.take()
        modes = data.rvmd.decompose(3, scratch=False)
    assert set(store.take().values()) == {plan.passes} != {1}
    assert_same_modes(modes.compute(), waves(24, y=40, x=30).rvmd.decompose(3))
    assert set(store.take().values()) == {plan.phi_passes} != {1}


@pytest.mark.parametrize(
    ("derive", "options", "on_cluster", "reads"),
    [
        (lambda q: q.chunk(time=8, y=5), {}, True, 1),
        (lambda q: q.chunk(time=8, y=5), {}, False, 0),
        (lambda q: q.rolling(time=3, min_periods=1).mean(), {}, True, 1),
        (lambda q: q * (1 + q.y).chunk() ** 2, {}, True, 1),
        (lambda q: q - q.mean("time"), {}, True, 0),
        (lambda q: 2 * q, {}, True, 0),
        (lambda q: q, {"accelerate": False, "max_sweeps": 2}, False, 1),
    ],
    ids=["rechunked", "no cluster", "rolling", "shared factor", "anomaly", "scaled", "paper"],
)
def test_the_plan_knows_when_a_streamed_phi_takes_a_read(
    request, tmp_path, derive, options, on_cluster, reads
):
    if on_cluster:
        request.getfixturevalue("client")
    q, store = counted(waves(24), tmp_path, time=4)
    plan = derive(q).rvmd.plan(3, method="streaming", **options)
    assert not store.take()
    with unwarned():
        modes = derive(q).rvmd.decompose(3, method="streaming", **options)
    store.take()
    modes.compute()
    assert plan.phi_passes == max(store.take().values(), default=0) == reads


@pytest.mark.parametrize(
    ("options", "reads"),
    [({"missing": "drop"}, 2), ({"missing": "mean"}, 1), ({"missing": "mean", "center": False}, 2)],
)
def test_a_gap_over_a_whole_tile_may_repeat_an_exact_read(tiny_tasks, tmp_path, options, reads):
    whole = waves()
    whole[5, 0] = float("nan")
    data, store = counted(whole, tmp_path, y=1)
    with unwarned():
        data.rvmd.prepare(method="gram", **options)
    assert set(store.take().values()) == {reads}


def test_the_plan_counts_the_products_that_the_settings_allow(tmp_path):
    data, store = counted(waves(), tmp_path, y=4)
    options = {"method": "streaming", "init": "uniform", "accelerate": False, "max_sweeps": 7}
    plan = data.rvmd.plan(3, **options)
    with unwarned():
        data.rvmd.decompose(3, **options).compute()
    assert set(store.take().values()) == {plan.bytes_read / data.nbytes} == {1 + 7 + 1}
    assert "1 for each sweep (up to 7 of them)" in repr(plan)
    assert "(1 to 30 of them)" in repr(data.rvmd.plan(3, method="streaming", tol=1e-6))


def test_a_job_that_cannot_fit_is_refused_with_a_remedy(small_worker):
    with pytest.raises(ValueError, match='does not fit.*method="streaming"'):
        virtual((50_000, 100, 200), (50_000, 1, 200)).rvmd.decompose(3, method="gram")
    with pytest.raises(ValueError, match="does not fit.*smaller chunks"):
        virtual((1600, 640, 1024), (1600, 320, 1024)).rvmd.decompose(3)


def test_an_unusable_scratch_is_refused_before_the_read(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="Unusable scratch.*cannot be written"):
        unreadable(waves()).rvmd.prepare(scratch=tmp_path / "file" / "below")


def test_scratch_that_workers_cannot_see(client, clean_modes, monkeypatch):
    data = waves().chunk(time=4)
    with dask.config.set({"array.chunk-size": "2 KiB"}):
        with pytest.raises(ValueError, match="cannot reach"):
            data.rvmd.prepare(scratch="memory://private")
        monkeypatch.setattr(
            scratch, "default_root", lambda: scratch.Location.of("memory://private")
        )
        with pytest.warns(RVMDWarning, match="cannot reach.*is read 6 times"):
            modes = data.rvmd.decompose(3)
    assert_same_modes(modes, clean_modes)


def test_a_pass_is_one_graph_whose_blocks_wait_for_nothing(tiny_tasks, tmp_path):
    data, scheduler = counted(waves(y=60, x=2), tmp_path, y=1)[0], CountingScheduler()
    with dask.config.set(scheduler=scheduler):
        data.rvmd.prepare()
    (graph,) = scheduler.graphs
    blocks = [task for key, task in graph.items() if "reduce" in key[0]]
    assert (len(blocks), len(graph)) == (60, 2 * 60 + 2)  # with the start and the context
    assert all(task.data_producer for task in blocks)


def test_nothing_of_the_size_of_a_snapshot_enters_a_graph(tmp_path):
    def graph_bytes(points):
        shape = {"dims": ("time", "x")}
        values = da.random.default_rng(0).normal(size=(8, points), chunks=(8, points // 4))
        stored = xr.Dataset({"q": xr.Variable(data=values, **shape), "area": ("x", abs(values[0]))})
        data, scheduler = (
            open_zarr(write_zarr(stored, tmp_path / f"{points}.zarr")),
            CountingScheduler(),
        )
        with dask.config.set(scheduler=scheduler, num_workers=4):
            modes = data.rvmd.decompose(1, weights="area")
        assert all(modes[name].chunks for name in ("phi_q", "time_mean_q", "spatial_weight_q"))
        return len(pickle.dumps([scheduler.graphs, dict(modes.__dask_graph__())]))

    assert graph_bytes(409_600) < graph_bytes(4096) + 2000  # both have a checksum for 4096 cells


def test_blas_does_not_oversubscribe_threads(monkeypatch):
    def blas_threads():
        return max(
            each["num_threads"]
            for each in threadpoolctl.threadpool_info()
            if each["user_api"] == "blas"
        )

    seen, gram, before = [], first_read.gram, blas_threads()
    monkeypatch.setattr(
        first_read, "gram", lambda *given: seen.append(blas_threads()) or gram(*given)
    )
    with dask.config.set(scheduler="threads", num_workers=dask.system.CPU_COUNT):
        waves().chunk(y=1).rvmd.prepare()
    assert max(seen) <= max(1, dask.system.CPU_COUNT // len(seen))
    assert blas_threads() == before


def test_a_long_record_is_streamed_if_that_is_faster_though_g_would_fit(tmp_path):
    data = virtual((14_610, 1, 200_000), (14_610, 1, 1000))
    with dask.config.set({"rvmd.memory": "64 GiB"}):
        assert data.rvmd.plan(10).method == "streaming"
        # These two take many products with G.
        assert data.rvmd.plan(10, accelerate=False).method == "gram"
        assert data[:400].rvmd.plan(10).method == "gram"


def test_a_solve_that_cannot_fit_is_refused_before_the_read(small_worker):
    series = virtual((5_400_000, 1, 1), -1)
    with pytest.raises(ValueError, match="does not fit: solving for 7 mode.*fewer modes"):
        series.rvmd.decompose(7)


def test_phi_of_large_snapshots_takes_no_second_read_where_there_is_scratch(tmp_path):
    whole, scratch = waves(24, y=40, x=30), tmp_path / "scratch"
    data, store = counted(whole, tmp_path, time=1)
    with dask.config.set({"rvmd.memory": "200 kB"}):
        assert "1 for phi (of scratch)" in repr(data.rvmd.plan(3, scratch=scratch))
        modes = data.rvmd.decompose(3, scratch=scratch)
    part = modes.phi.sel(mode=2)
    computed = modes.compute()
    assert_same_modes(computed, whole.rvmd.decompose(3))
    assert set(store.take().values()) == {1}
    left = sum(file.stat().st_size for file in scratch.glob("*/*[0-9]*"))
    assert left == computed.phi.nbytes + computed.time_mean.nbytes

    del modes
    gc.collect()
    assert part.notnull().all()
    xr.testing.assert_identical(part.compute(), computed.phi.sel(mode=2))
    del part
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_small_task_is_planned_with_its_chunk_its_block_and_a_copy_in_double_precision():
    data = virtual((10, 100, 100), (10, 100, 100))
    planned = data.rvmd.plan(method="gram").task_memory
    assert planned == pytest.approx((1 + 1 + 2) * data.nbytes, rel=0.01)  # the sums are tiny


def test_a_task_reads_whole_histories_in_tiles_of_half_the_chunk_size():
    field = Field("q", da.zeros((100, 64), chunks=(100, 4), dtype="f8"))
    with dask.config.set({"array.chunk-size": 2 * 16 * 100 * 8}):
        partition = partitioning.for_histories(field, 2**30, threads=1)
    assert (partition.tiles, partition.tiles_per_task) == (((16,) * 4,), (2, 2))
