"""A command that dies while it writes."""

import os
import signal
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

from rvmd_dask.cli import main
from rvmd_dask.io import writing
from rvmd_dask.io.output import Output
from tests.support import ROOT, CountingScheduler, assert_same_modes, counted, waves, write_zarr

KILLED_IN_THE_WRITE = """
import os, signal, sys
from rvmd_dask.cli import main
from rvmd_dask.io import writing
from rvmd_dask.engine.graphs import graph

writing._CHUNKS_PER_GRAPH, total, graphs = 6, graph.Graph.total, []

def fatal(self, label, *arguments):
    graphs.append(label)
    if graphs.count("write") == 3:
        os.kill(os.getpid(), int(sys.argv[1]))
    return total(self, label, *arguments)

graph.Graph.total = fatal
main(sys.argv[2:])
"""


@pytest.fixture
def line(cluster, tiny_tasks, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_ARRAY__CHUNK_SIZE", "1 KiB")
    write_zarr(waves().chunk(y=1), tmp_path / "q.zarr")
    line = f"decompose {tmp_path}/q.zarr -o {tmp_path}/out.zarr --modes 3"
    return [*line.split(), "--scheduler", cluster.scheduler_address]


def killed(line, how):
    run = subprocess.run([sys.executable, "-c", KILLED_IN_THE_WRITE, str(how), *line], cwd=ROOT)
    assert run.returncode == -how


def saved(directory):
    return xr.open_zarr(directory / "out.zarr").rename(phi_q="phi", time_mean_q="time_mean")


@pytest.mark.slow
def test_with_a_checkpoint_the_write_resumes(clean_modes, line, tmp_path, capsys):
    line += ["--checkpoint", f"{tmp_path}/checkpoint"]
    killed(line, signal.SIGTERM.value)
    written = {path.stat().st_ino for path in tmp_path.glob("out.zarr.partial-*/*/phi_q/c/*/*/*")}
    assert main([*line, "--progress"]) == 0
    final = {path.stat().st_ino for path in tmp_path.glob("out.zarr/phi_q/c/*/*/*")}
    assert set() < written < final
    assert "writing" in capsys.readouterr().err
    assert sorted(os.listdir(tmp_path)) == ["checkpoint", "out.zarr", "q.zarr"]
    assert_same_modes(saved(tmp_path), clean_modes)


@pytest.mark.slow
def test_the_draft_of_another_result_is_not_taken_up(line, tmp_path):
    line += ["--checkpoint", f"{tmp_path}/checkpoint"]
    killed(line, signal.SIGKILL.value)
    assert main([*line, "--alpha", "50"]) == 0
    assert sorted(os.listdir(tmp_path)) == ["checkpoint", "out.zarr", "q.zarr"]
    assert_same_modes(saved(tmp_path), waves().rvmd.decompose(3, alpha=50))


@pytest.mark.slow
def test_a_rerun_removes_the_drafts_of_dead_processes_only(line, tmp_path):
    killed(line, signal.SIGKILL.value)
    (debris,) = tmp_path.glob("out.zarr.partial-*")
    living = debris.with_name(f"{debris.name.rpartition('-')[0]}-{os.getppid()}")
    living.mkdir()
    assert main(line) == 0
    assert sorted(os.listdir(tmp_path)) == ["out.zarr", living.name, "q.zarr"]


def test_bounded_graphs_read_each_chunk_once(clean_modes, tiny_tasks, tmp_path, monkeypatch):
    data, store = counted(waves(), tmp_path, y=1)
    modes = data.rvmd.decompose(3)
    store.take()
    monkeypatch.setattr(writing, "_CHUNKS_PER_GRAPH", 8)  # four at each place
    with dask.config.set(scheduler=(scheduler := CountingScheduler())):
        Output(tmp_path / "out.zarr", False, None).write(modes)
    assert list(store.take().values()) == [1] * 12
    assert [sum("write" in key[0] for key in graph) for graph in scheduler.graphs] == [2] * 6
    assert_same_modes(xr.open_zarr(tmp_path / "out.zarr"), clean_modes)


def test_a_chunk_that_never_arrives_keeps_the_old_result(clean_modes, tmp_path, monkeypatch):
    Output(tmp_path / "out.zarr", False, None).write(clean_modes)
    put = zarr.storage.LocalStore.set

    async def lossy(self, key, value):
        if key != "phi/c/0/1/0":
            await put(self, key, value)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", lossy)
    with pytest.raises(OSError, match="1 chunk.*first phi/c/0/1/0.*not saved"):
        Output(tmp_path / "out.zarr", True, None).write(clean_modes.isel(mode=[0]).chunk(y=4))
    assert os.listdir(tmp_path) == ["out.zarr"]
    assert_same_modes(xr.open_zarr(tmp_path / "out.zarr"), clean_modes, 0)


def test_land_and_lazy_labels_are_written(tmp_path):
    data = waves().where(lambda q: q.y > q.y[3]).chunk(y=2)
    data = data.assign_coords(
        day=(("y",), np.arange(12).astype("M8[D]").astype("M8[ns]")), wet=data.y > 0.3
    ).chunk(y=2)
    modes = data.rvmd.decompose(3)
    Output(tmp_path / "out.zarr", False, None).write(modes)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), modes)
