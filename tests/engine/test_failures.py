"""A failure gives an error or the right answer, and leaves nothing behind."""

import errno
import gc
import os
import signal

import dask
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileOpener

from rvmd_dask.workflow.staging import files
from tests.support import (
    TINY_TASKS,
    assert_same_modes,
    counted,
    open_zarr,
    wait_until,
    waves,
    write_zarr,
)


@pytest.fixture
def snapshots(tmp_path):
    return write_zarr(waves().chunk(time=4), tmp_path / "q.zarr")


def test_a_worker_killed_during_the_read(client, clean_modes, tmp_path):
    def die_once(chunk, block_id=None):
        if block_id[1] == 7 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    lazy = waves().chunk(y=1).data.map_blocks(die_once, meta=np.empty((0, 0, 0)))
    with dask.config.set({"array.chunk-size": "1 KiB"}):
        modes = waves().copy(data=lazy).rvmd.decompose(3)
    assert (tmp_path / "died").exists()
    assert_same_modes(modes, clean_modes)


def test_phi_does_not_depend_on_scratch(clean_modes, tiny_tasks, snapshots, tmp_path):
    data = open_zarr(snapshots).q
    assert data.rvmd.plan().scratch_bytes
    modes = data.rvmd.decompose(3, scratch=tmp_path / "scratch")
    assert not list((tmp_path / "scratch").iterdir())
    assert_same_modes(modes, clean_modes)


def test_streaming_with_filling_keeps_its_scratch_until_dropped(tiny_tasks, snapshots, tmp_path):
    options = {"method": "streaming", "missing": "fill", "scratch": tmp_path / "scratch"}
    prepared = open_zarr(snapshots).rvmd.prepare(**options)
    assert list((tmp_path / "scratch").iterdir())
    del prepared
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_corrupt_chunk(request, tiny_tasks, snapshots, tmp_path, on_cluster):
    if on_cluster:
        request.getfixturevalue("client")
    (snapshots / "q" / "c" / "9" / "0" / "0").write_bytes(b"not a chunk")
    with pytest.raises(Exception, match="(?i)zstd") as caught:
        open_zarr(snapshots).rvmd.decompose(3, scratch=tmp_path / "scratch")
    assert "(9, 0, 0)" in caught.value.__notes__[0]
    assert not list((tmp_path / "scratch").iterdir())


def test_a_failed_run_leaves_the_client_usable_and_the_cluster_empty(client, cluster, snapshots):
    (snapshots / "q" / "c" / "23" / "0" / "0").write_bytes(b"not a chunk")
    with dask.config.set(TINY_TASKS), pytest.raises(Exception, match="(?i)zstd") as caught:
        open_zarr(snapshots).rvmd.decompose(3)
    wait_until(lambda: not cluster.scheduler.tasks, 20)
    assert caught.traceback  # which, as in a notebook, keeps our frames and futures alive
    assert client.submit(abs, -1).result(timeout=20) == 1


def test_a_full_disk(tiny_tasks, snapshots, tmp_path, monkeypatch):
    written, write = [], LocalFileOpener.write

    def fill(self, content):
        written.append(len(content))
        if sum(written) > 20_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(self, content)

    monkeypatch.setattr(LocalFileOpener, "write", fill)
    with pytest.raises(OSError, match="No space left"):
        open_zarr(snapshots).rvmd.decompose(3, scratch=tmp_path / "scratch")
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("can_resume", [False, True])
def test_ctrl_c_leaves_scratch_only_for_a_checkpoint(tiny_tasks, tmp_path, monkeypatch, can_resume):
    def interrupt(_):
        raise KeyboardInterrupt

    data, store = counted(waves(), tmp_path, time=1)
    options = {
        "scratch": tmp_path / "scratch",
        "checkpoint": tmp_path / "c" if can_resume else None,
    }
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files._StagedTile, "__call__", interrupt)
        data.rvmd.prepare(**options)
    assert len(os.listdir(options["scratch"])) == can_resume
    store.take()
    data.rvmd.prepare(**options)
    assert len(store.take()) == (3 if can_resume else 96)  # a checkpoint samples three chunks
    assert not os.listdir(options["scratch"])


def test_a_scratch_file_cut_short(tiny_tasks, snapshots, tmp_path, monkeypatch):
    stage = files.staged

    def stage_and_cut(*arguments):
        staging = stage(*arguments)
        os.truncate(next((tmp_path / "scratch").glob("*/*-0-1")), 100)
        return staging

    monkeypatch.setattr(files, "staged", stage_and_cut)
    with pytest.raises(OSError, match="missing or short"):
        open_zarr(snapshots).rvmd.decompose(3, scratch=tmp_path / "scratch")
