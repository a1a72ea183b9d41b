"""Clusters that grow, differ, are busy with our caller, or are not the default."""

import logging
import threading
import time

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Worker

from rvmd_dask.engine import resources as engine
from tests.engine.test_plan import virtual
from tests.support import TINY_TASKS, assert_same_modes, wait_until, waves


@pytest.fixture
def empty():
    """A cluster within this process, without workers."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    options |= {"protocol": "tcp://"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as local, Client(local):
        yield local


def mapped(data, function, **options):
    meta = np.empty((0,) * data.ndim)
    return data.copy(data=data.data.map_blocks(function, meta=meta, **options))


@pytest.mark.parametrize("chunks", [{"y": 1}, {"time": 2}])
def test_an_adaptive_cluster_grows(empty, chunks):
    sizes = []

    def slow(chunk):
        time.sleep(0.15)
        return chunk

    empty.adapt(minimum=0, maximum=8, interval="50ms", target_duration="200ms", wait_count=200)
    with mapped(waves(y=48).chunk(chunks), slow).rvmd.prepare():
        sizes.append(len(empty.scheduler.workers))
    assert sizes == [8]


def test_the_wait_for_a_worker_is_announced(empty, clean_modes, capsys, monkeypatch):
    monkeypatch.setattr(engine, "_WORKER_WAIT_SECONDS", 0.05)
    later = threading.Timer(1, empty.scale, [1])
    later.start()
    assert_same_modes(waves().rvmd.decompose(3), clean_modes)
    later.join()
    assert capsys.readouterr().err.count("waiting for a worker") == 1


def test_the_worker_with_the_least_memory_per_thread_sets_the_plan(empty):
    for name, threads, memory in (("small", 1, "4 GiB"), ("large", 32, "20 GiB")):
        options = empty.new_spec["options"] | {"nthreads": threads, "memory_limit": memory}
        empty.worker_spec[name] = {"cls": Worker, "options": options}
    empty.scale(2)
    wait_until(lambda: len(empty.scheduler.workers) == 2)
    plan = virtual((1600, 640, 1024), (1600, 16, 1024)).rvmd.plan()
    assert plan.method == "gram"
    assert "2 with 33 threads; the tightest has 32 and 20.00 GiB" in repr(plan)


def frequencies_of(seed, lazy):
    from tests.support import waves

    data = waves(seed=seed).chunk(y=3) if lazy else waves(seed=seed)
    return data.rvmd.decompose(3).compute().frequency.values


@pytest.mark.parametrize("lazy", [False, True])
def test_inside_tasks_that_fill_all_threads(client, lazy):
    found = [f.result(timeout=60) for f in client.map(frequencies_of, range(3), lazy=lazy)]
    with dask.config.set(scheduler="sync"):
        np.testing.assert_allclose(found, [frequencies_of(seed, False) for seed in range(3)])


def test_a_client_that_is_not_the_default(cluster, clean_modes):
    with Client(cluster, set_as_default=False) as client, dask.config.set(scheduler=client):
        data = waves().chunk(y=3)
        modes = data.rvmd.decompose(3)
        assert_same_modes(modes.compute(), clean_modes)
        np.testing.assert_allclose(modes.rvmd.project(data), clean_modes.coefficient, atol=0.01)


def test_a_run_repeats_to_the_last_bit_on_any_scheduler(client, tiny_tasks):
    data = waves(y=40).chunk(y=1)
    remote = data.rvmd.prepare().psd()
    with dask.config.set(scheduler="threads", num_workers=2):
        np.testing.assert_array_equal(data.rvmd.prepare().psd(), remote)


def test_a_worker_that_dies_holding_sums_costs_no_term(client, clean_modes, monkeypatch):
    wait_for_result, calls = engine.wait_for_result, []

    def after_a_loss(future):
        calls.append(future)
        if len(calls) == 2:
            wait_until(lambda: client.who_has([future]).get(future.key))
            client.restart_workers(list(client.who_has([future])[future.key]))
        return wait_for_result(future)

    monkeypatch.setattr(engine, "wait_for_result", after_a_loss)
    with dask.config.set(TINY_TASKS):
        assert_same_modes(waves().chunk(y=1).rvmd.decompose(3), clean_modes)
    assert len(calls) > 2


def test_worker_annotations_survive(client, clean_modes):
    chosen = min(client.nthreads())

    def only_there(chunk, chosen):
        from distributed import get_worker

        assert get_worker().address == chosen
        return chunk

    with dask.annotate(workers=[chosen]):
        data = mapped(waves().chunk(y=1), only_there, chosen=chosen)
    with dask.config.set({"optimization.fuse.active": False}):  # as Dask asks, for φ
        assert_same_modes(data.rvmd.decompose(3).compute(), clean_modes)


def test_streaming_rechunked_input_gives_no_task_two_meanings(client, clean_modes, monkeypatch):
    """Dask warns of deadlocks if a key comes again with other dependencies."""
    data = waves().chunk(time=8)
    data = data.copy(data=data.data.rechunk((-1, 3, -1), method="p2p"))
    warned = []  # the scheduler runs in this process
    monkeypatch.setattr(logging.getLogger("distributed.scheduler"), "warning", warned.append)
    modes = data.rvmd.decompose(3, method="streaming")
    assert_same_modes(modes.compute(), clean_modes, 1e-4)
    assert not warned


def test_a_cluster_that_stays_empty_is_an_error_after_the_timeout(empty, monkeypatch):
    monkeypatch.setattr(engine, "_WORKER_WAIT_SECONDS", 0.05)
    with (
        dask.config.set({"rvmd.worker-timeout": "200ms"}),
        pytest.raises(TimeoutError, match="no worker for 0.2 s"),
    ):
        waves().rvmd.decompose(3)
