"""Errors that pass are waited out; those that stay keep their cause, and cost nothing sound."""

import collections
import datetime
import errno
import gc
import stat
import threading

import dask
import dask.array as da
import fsspec
import numpy as np
import obstore.store
import pytest
import zarr
from fsspec.implementations.local import LocalFileOpener, LocalFileSystem

from rvmd_dask.common import retrying
from rvmd_dask.engine.direct.chunks import Fetcher
from tests.support import METHODS, assert_same_modes, counted, open_zarr, serving, waves, write_zarr


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(retrying, "PAUSES", (0,) * len(retrying.PAUSES))


def failing(monkeypatch, owner, method, error, where, times=np.inf):
    """Make ``times`` calls in a row fail, for each first argument that contains ``where``."""
    real, calls = getattr(owner, method), collections.Counter()

    def fail(self, path, *arguments, **options):
        if where in str(path):
            calls[path] += 1
            if calls[path] % (times + 1):
                raise error()
        return real(self, path, *arguments, **options)

    monkeypatch.setattr(owner, method, fail)
    return calls


def throttled():
    return OSError(errno.EBUSY, "Please reduce your request rate")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [{"y": 3}, {"time": 8}])
def test_every_read_fails_twice(clean_modes, tiny_tasks, tmp_path, monkeypatch, chunks, method):
    data = open_zarr(write_zarr(waves().chunk(chunks), tmp_path / "q.zarr")).q
    calls = failing(monkeypatch, zarr.storage.LocalStore, "get", ConnectionResetError, "q/c", 2)
    data = data - data.mean() + data.mean()
    modes = data.rvmd.decompose(3, method=method, checkpoint=tmp_path / "checkpoint").compute()
    assert_same_modes(modes, clean_modes, 1e-4)
    assert min(calls.values()) >= 9


@pytest.mark.parametrize("error", [ConnectionResetError, throttled, fsspec.FSTimeoutError])
def test_a_persistent_error_is_not_called_damage(tmp_path, monkeypatch, error):
    data = open_zarr(write_zarr(waves().chunk(y=3), tmp_path / "q.zarr")).q
    calls = failing(monkeypatch, Fetcher, "_from_file", error, "c/0/1")
    with pytest.raises(type(error()), match="5 attempts") as caught:
        data.rvmd.prepare()
    assert "damaged" not in str(caught.value.__notes__)
    assert calls.total() == 5


@pytest.mark.parametrize("scheduler", ["sync", "cluster"])
def test_the_retries_annotation_covers_any_error(request, clean_modes, tmp_path, scheduler):
    if scheduler == "cluster":
        request.getfixturevalue("client")

    def every_other_time(chunk, block_id=None):
        flag = tmp_path / str(block_id)
        if not flag.exists():
            flag.touch()
            raise RuntimeError("a licence server is busy")
        flag.unlink()
        return chunk

    def flaky():
        lazy = waves().chunk(y=3)
        return lazy.copy(data=lazy.data.map_blocks(every_other_time, meta=np.empty((0, 0, 0))))

    with dask.annotate(retries=1):
        data = flaky()
    assert_same_modes(data.rvmd.decompose(3).compute(), clean_modes)
    with pytest.raises(RuntimeError, match="licence"):
        flaky().rvmd.prepare()


@pytest.mark.parametrize("method", ["gram", "streaming"])
def test_a_timeout_on_scratch(clean_modes, tiny_tasks, tmp_path, monkeypatch, method):
    data, store = counted(waves(), tmp_path, time=4)
    options = {"scratch": tmp_path / "scratch", "checkpoint": tmp_path / "saved", "method": method}
    options["missing"] = "fill"  # streaming needs scratch for nothing else
    with monkeypatch.context() as patch:
        failing(patch, LocalFileOpener, "seek", TimeoutError, "")
        with pytest.raises(TimeoutError, match="reading the scratch files"):
            data.rvmd.decompose(3, **options)
    gc.collect()
    for directory in (*options["scratch"].iterdir(), options["checkpoint"]):
        assert stat.S_IMODE(directory.stat().st_mode) == 0o700
    store.take()
    failing(monkeypatch, LocalFileOpener, "seek", TimeoutError, "", times=1)
    modes = data.rvmd.decompose(3, **options)
    assert store.take().total() == 3  # to check the identity
    assert not list(options["scratch"].iterdir())
    assert_same_modes(modes, clean_modes, 1e-4)


@pytest.mark.parametrize("error", [TimeoutError, throttled])
@pytest.mark.parametrize("call", ["cat_file", "info"])
def test_a_timeout_on_the_checkpoint(tmp_path, monkeypatch, error, call):
    data, store = counted(waves(), tmp_path, y=1)
    data.rvmd.prepare(checkpoint=tmp_path / "saved")
    store.take()
    with monkeypatch.context() as patch:
        failing(patch, LocalFileSystem, call, error, "read.npz")
        with pytest.raises(type(error())):
            data.rvmd.prepare(checkpoint=tmp_path / "saved")
    failing(monkeypatch, LocalFileSystem, call, error, "read.npz", times=2)
    data.rvmd.prepare(checkpoint=tmp_path / "saved")
    assert store.take().total() == 1


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.ENOENT, errno.EACCES, errno.EROFS])
def test_permanent_errors_are_not_transient(number):
    assert not retrying.is_transient(OSError(number, "no"))


@pytest.fixture(params=["fsspec", "obstore"])
def refusing(request, tmp_path):
    """Data on a web server, and the statuses with which that answers for one chunk at first."""
    write_zarr(waves().chunk(time=24), tmp_path / "q.zarr")
    statuses = []

    def refusal(file):
        return statuses.pop() if statuses and "q/c/2/0" in str(file) else None

    with serving(tmp_path, refusal=refusal) as url:
        store = zarr.storage.FsspecStore.from_url(f"{url}/q.zarr", read_only=True)
        if request.param == "obstore":
            once = {"max_retries": 0, "retry_timeout": datetime.timedelta(seconds=5), "backoff": {}}
            options = {"client_options": {"allow_http": True}, "retry_config": once}
            remote = obstore.store.HTTPStore(f"{url}/q.zarr", **options)
            store = zarr.storage.ObjectStore(remote, read_only=True)
        yield waves().copy(data=da.from_zarr(zarr.open_array(store, path="q", mode="r"))), statuses


def test_a_busy_server_is_asked_again(refusing, clean_modes):
    data, statuses = refusing
    prepared = data.rvmd.prepare(method="streaming")
    statuses += [503, 429]
    assert_same_modes(prepared.decompose(3).compute(), clean_modes, 1e-4)
    assert not statuses


def test_a_denied_chunk_is_not_called_damaged(refusing):
    data, statuses = refusing
    statuses += [403] * 9
    with pytest.raises(PermissionError, match="q/c/2/0/0 is denied .HTTP 403") as caught:
        data.rvmd.prepare()
    assert "damaged" not in str(getattr(caught.value, "__notes__", ""))


def test_a_call_leaves_no_thread_local_to_the_garbage_collector():
    def count():
        return sum(type(each) is threading.local for each in gc.get_objects())

    gc.disable()
    try:
        before = count()
        for _ in range(100):
            retrying.retried(int)
        assert count() - before < 50  # a cluster's threads may make a few meanwhile
    finally:
        gc.enable()
