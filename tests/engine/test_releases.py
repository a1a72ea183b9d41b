"""If a library drops a private part, the run takes the plain path, and says what goes unchecked."""

import os
import subprocess
import sys

import pytest

from rvmd_dask import RVMDWarning
from rvmd_dask.engine import internals
from rvmd_dask.engine.graphs import origins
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
        (origins, "unwrapped", lambda handle: [handle]),  # xarray names its wrappers' parts anew
        (origins, "readers", lambda graph: iter(())),  # Dask lays out its tasks anew
    ],
)
def test_without_a_way_to_the_store(data, clean_modes, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    with pytest.warns(RVMDWarning, match="nothing checks that all workers see it"):
        assert_same_modes(data.rvmd.decompose(3).compute(), clean_modes)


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
