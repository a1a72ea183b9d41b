"""If a library drops a private part, the run takes the plain path, and says what goes unchecked."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from dask.task_spec import Task

from rvmd_dask import RVMDWarning
from rvmd_dask.engine import direct, internals
from tests.support import ROOT, assert_same_modes, open_zarr, waves, write_zarr


@pytest.fixture(params=["stored", "derived"])
def data(request, tmp_path):
    q = open_zarr(write_zarr(waves().chunk(time=24), tmp_path / "q.zarr")).q
    return q if request.param == "stored" else q - q.mean() + q.mean()


def test_without_dasks_private_parts(client, data, clean_modes, tiny_tasks, monkeypatch):
    monkeypatch.setattr(internals, "convert_legacy_graph", None)
    monkeypatch.setattr(internals, "_CAN_QUEUE", False)
    with pytest.warns(RVMDWarning, match="Upgrade rvmd-dask"):
        assert_same_modes(data.rvmd.decompose(3).compute(), clean_modes)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (internals, "zarr_sync", None),
        (internals, "unwrapped", lambda handle: [handle]),  # xarray names its wrappers' parts anew
        (internals, "readers", lambda graph: iter(())),  # Dask lays out its tasks anew
    ],
)
def test_without_a_way_to_the_store(data, clean_modes, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    with pytest.warns(RVMDWarning, match="nothing checks that all workers see it"):
        assert_same_modes(data.rvmd.decompose(3).compute(), clean_modes)


def test_this_release_has_every_private_part(tmp_path):
    """A failure names the part of ``internals.py`` that must follow a library's change."""
    assert internals.convert_legacy_graph and internals.zarr_sync and all(internals.GETTERS)
    assert Task("key", int, **internals.queued()).data_producer
    packing = {"q": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}}
    path = write_zarr(waves(), tmp_path / "q.zarr", encoding=packing)
    store = zarr.storage.WrapperStore(zarr.storage.LocalStore(path, read_only=True))
    lazy = xr.open_zarr(store, consolidated=False, chunks=None).q[1:]
    assert not isinstance(internals.values_of(lazy.variable), np.ndarray)
    array = lazy.chunk(time=50).data
    ((handle, layer),) = internals.readers(array.dask)
    assert internals.is_fully_blockwise(array.dask) and not internals.is_opaque(array.dask)
    assert internals.array_info(layer)["shape"] == array.shape
    assert internals.slices_read(layer)[array.name, 1, 0, 0][0] == slice(50, 95)
    *wrappers, stored = internals.unwrapped(handle)
    effects = list(filter(None, map(internals.effect_of, wrappers)))
    assert {callable(each) for each in effects} == {True, False}
    assert internals.store_of(stored).root == path
    assert direct.region_of(array.T[2:]).shape == (8, 12, 95)  # which needs is_container
    waves().to_netcdf(tmp_path / "q.nc")
    with xr.open_dataset(tmp_path / "q.nc", chunks={}) as file:
        (stored,) = internals.stored_arrays(file.q.data.dask)
        assert internals.file_of(stored) == str(tmp_path / "q.nc")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("GETTERS", ()),
        ("_TRANSPARENT", ()),
        ("is_container", lambda node: False),
        ("array_info", lambda layer: {}),
    ],
)
def test_without_the_other_parts_the_general_path_is_taken(data, monkeypatch, name, value):
    expected = waves()[2:].transpose("x", ...).rvmd.decompose(3)
    monkeypatch.setattr(internals, name, value)
    assert_same_modes(data[2:].transpose("x", ...).rvmd.decompose(3).compute(), expected)


def test_no_other_module_reaches_into_a_library():
    private = re.compile(
        r"\b(dask|distributed|xarray|zarr)[\w.]*\._[a-z]"
        r"|[\"']_[a-z]\w*[\"'], *(None|\(\))\)|\._data\b"
    )
    modules = [path for path in (ROOT / "rvmd_dask").rglob("*.py") if path.name != "internals.py"]
    texts = {path.name: path.read_text() for path in modules}
    assert [
        name for name, text in texts.items() if private.search(text.replace("self._data", ""))
    ] == []


def run(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, env=os.environ | environment
    )


@pytest.mark.slow
def test_every_module_imports_without_them():
    done = run("""
import dask._task_spec, distributed, dask.array, zarr.core.sync, xarray
del dask._task_spec.convert_legacy_graph, zarr.core.sync.sync
import rvmd_dask.cli.running
from rvmd_dask.engine import internals
assert internals.convert_legacy_graph is internals.zarr_sync is None
""")
    assert not done.returncode, done.stderr


@pytest.mark.slow
def test_query_planning_is_refused_in_words():
    script = "from tests.support import waves; waves().chunk().rvmd.decompose()"
    last = run(script, DASK_ARRAY__QUERY_PLANNING="True").stderr.splitlines()[-1]
    assert last.startswith("ValueError") and "DASK_ARRAY__QUERY_PLANNING=False" in last
