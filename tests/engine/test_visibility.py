"""Workers that do not see what the client sees, and chunks that nobody sees."""

import os
import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.cli import main
from rvmd_dask.engine import reachability
from tests.support import assert_same_modes, open_zarr, waves, write_zarr

HERE = "/proc/self/cwd"  # another directory in every process, like a node's own disk
on_linux = pytest.mark.skipif(not os.path.exists(HERE), reason="needs procfs")


@pytest.fixture(params=["present", "late"])
def failing_worker(request, client, tmp_path, monkeypatch):
    """The address of the one worker that is not in the client's directory."""
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    write_zarr(waves(y=48).chunk(y=1), tmp_path / "q.zarr")
    before, address = client.run(os.getcwd), min(client.nthreads())
    client.run(os.chdir, tmp_path)
    client.run(os.chdir, tmp_path / "elsewhere", workers=[address])
    if request.param == "late":  # so it was not there to be asked
        monkeypatch.setattr(reachability.ReachabilityCheck, "find_failing_worker", lambda *_: None)
    yield address
    client.run(os.chdir, before[address])


OPENERS = {
    "xarray": lambda: open_zarr(f"{HERE}/q.zarr").q,
    "derived": lambda: 2 * open_zarr(f"{HERE}/q.zarr").q[5:] + 1,
    "Dask": lambda: waves(y=48).copy(data=da.from_zarr(f"{HERE}/q.zarr/q")),
    "ours": lambda: open_snapshots(f"{HERE}/q.zarr"),
}


@on_linux
@pytest.mark.parametrize("opener", OPENERS)
def test_an_input_that_one_worker_cannot_see(failing_worker, opener):
    with pytest.raises(
        OSError, match=f"Worker {failing_worker} cannot see the input .*{HERE}/q.zarr"
    ):
        OPENERS[opener]().rvmd.prepare()


@on_linux
def test_a_netcdf_file_that_one_worker_cannot_see(failing_worker):
    waves(y=48).to_netcdf("q.nc")
    with (
        xr.open_dataset(f"{HERE}/q.nc", chunks={"y": 1}) as data,
        pytest.raises(OSError, match=f"Worker {failing_worker} cannot see the input .*{HERE}/q.nc"),
    ):
        data.rvmd.prepare()


@on_linux
def test_an_output_that_one_worker_cannot_see(failing_worker, client, tmp_path, capsys):
    line = f"decompose {tmp_path}/q.zarr -o {HERE}/out.zarr --checkpoint {tmp_path}/checkpoint"
    assert main([*line.split(), "--scheduler", client.scheduler.address]) == 1
    assert (
        f"{failing_worker} cannot see the place of the output {HERE}/out.zarr"
        in capsys.readouterr().err
    )
    assert not [*tmp_path.glob("out*"), *tmp_path.glob("elsewhere/*"), *tmp_path.glob("*/solve*")]


def test_persisted_data_needs_no_store(client, clean_modes, tmp_path):
    data = open_zarr(write_zarr(waves().chunk(y=3), tmp_path / "q.zarr")).q.persist()
    data.compute()
    shutil.rmtree(tmp_path / "q.zarr")
    assert_same_modes(data.rvmd.decompose(3).compute(), clean_modes)


def test_phi_of_a_deleted_input_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(reachability, "_TRUSTED_SECONDS", 1e-9)
    modes = open_zarr(write_zarr(waves().chunk(y=3), tmp_path / "q.zarr")).q.rvmd.decompose(3)
    shutil.rmtree(tmp_path / "q.zarr")
    with pytest.raises(OSError, match="cannot see the input.*until the result is saved"):
        modes.compute()


@pytest.mark.parametrize(
    ("options", "chunk"),
    [
        ({}, "c/1/2/0"),
        ({"zarr_format": 2}, "1.2.0"),
        ({"encoding": {"q": {"chunks": (12, 3, 5), "shards": (48, 3, 10)}}}, "c/1/2/0"),
    ],
)
def test_a_chunk_that_is_absent_at_some_times_is_not_land(tmp_path, options, chunk):
    store = write_zarr(waves().chunk(time=48, y=3), tmp_path / "q.zarr", **options)
    (store / "q" / chunk).unlink()
    with pytest.warns(RVMDWarning) as caught:
        modes = open_zarr(store).rvmd.decompose(3, missing="drop")
    count, first = ("8 of the 64", 4) if "encoding" in options else ("1 of the 8", 1)
    assert str(caught[0].message).startswith(f"{count} chunks of 'q', first ({first}, 2, 0), are")
    assert "not land" in modes.warnings


def test_chunks_that_are_absent_at_all_times_may_be_land(tmp_path):
    land = waves().where(lambda q: q.y > q.y[2]).transpose("y", "time", "x")
    store = write_zarr(land.chunk(time=48, y=3), tmp_path / "q.zarr", zarr_format=2)
    with pytest.warns(RVMDWarning, match="2 of the 8 chunks.*read as nan.*may be land"):
        assert_same_modes(open_zarr(store).q.rvmd.decompose(3), land.rvmd.decompose(3))


@pytest.mark.parametrize("chunks", [{}, None])
def test_only_the_chunks_that_are_read_count(tmp_path, chunks):
    store = write_zarr(waves().chunk(time=48, y=3), tmp_path / "q.zarr")
    (store / "q/c/1/2/0").unlink()
    data = xr.open_zarr(store, consolidated=False, chunks=chunks).q
    for part in (data[:48], data[:, 4], data[:, np.array([0, 11])]):
        assert part.rvmd.decompose(1).warnings == "[]"
    with pytest.warns(RVMDWarning, match="chunks of 'q'|hold no data"):
        assert "1 of the 2 chunks" in data[:, 7].rvmd.decompose(1).warnings
