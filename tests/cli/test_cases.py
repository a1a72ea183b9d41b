"""Selecting, converting and exporting."""

import os

import dask
import numpy as np
import pytest
import pyvista as pv
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import open_snapshots
from rvmd_dask.common.locations import Location
from rvmd_dask.workflow.conversion import rechunked_for_writing
from tests import meshes
from tests.support import STORED, assert_same_modes, counted, unwarned, waves, write_zarr


@pytest.mark.slow
def test_from_a_case_to_paraview(rvmd, tmp_path):
    meshes.foam(tmp_path / "case")
    assert "--var U" in rvmd("decompose case/case.foam -o a.zarr")[2]
    assert "--weights volume" in rvmd("decompose case --var U -o bare.zarr")[2]
    assert rvmd("decompose case --var p --weights 1 -o ones.zarr")[::2] == (0, "")
    assert rvmd("decompose case/case.foam --var U --weights volume --time 3: -o a.zarr")[::2] == (
        0,
        "",
    )
    assert rvmd("report a.zarr --xlim -1 2")[::2] == (0, "")
    assert rvmd("export a.zarr -o a.vtu --modes 2")[::2] == (0, "")
    grid = pv.read("a.vtu")
    assert grid["spatial_weight_U"] @ (grid["phi_U_2"] ** 2).sum(axis=1) == pytest.approx(1)
    assert "phi_U_1" not in grid.array_names
    assert rvmd("export a.zarr -o a.pvd --time :4 --add-mean")[::2] == (0, "")
    assert pv.get_reader("a.pvd").time_values == [3, 3.5, 4]
    assert "--modes must be among [1, 2]" in rvmd("export a.zarr -o b.vtu --modes 7")[2]


def test_a_converted_case_gives_the_same_modes_and_keeps_its_mesh(rvmd, tmp_path):
    case = meshes.foam(tmp_path / "case")
    assert rvmd("convert case -o case.zarr")[::2] == (0, "")
    stored, direct = (open_snapshots(each, var="U") for each in ("case.zarr", case))
    assert stored.U.data.numblocks[0] == 1
    ours, theirs = (each.U.rvmd.decompose(weights="volume") for each in (stored, direct))
    assert_same_modes(ours, theirs)
    xr.testing.assert_equal(ours.mesh_connectivity, theirs.mesh_connectivity)
    assert "exists" in rvmd("convert case -o case.zarr")[2]
    assert "replace or alter" in rvmd("convert case.zarr -o case.zarr --overwrite")[2]


def test_time_and_isel(rvmd):
    assert (
        rvmd("convert q.zarr -o part.zarr --var q --time 10:59 --isel y=-1 --isel x=2::3")[0] == 0
    )
    xr.testing.assert_equal(xr.open_zarr("part.zarr").q, waves()[10:60, -1, 2::3])
    write_zarr(
        waves().assign_coords(time=xr.date_range("2024", periods=96, freq="h")), "dated.zarr"
    )
    rvmd("convert dated.zarr -o day.zarr --time 2024-01-02T06:00:2024-01-03")
    np.testing.assert_array_equal(xr.open_zarr("day.zarr").q, waves()[30:72])
    for flags, complaint in {
        "--time 200:": "No time lies within 200:None. They run from 0",
        "--time 2024-01-01:": "no span of times like the data's",
        "--time 3": "expected START:STOP",
        "--isel z=1": "the dimensions are",
        "--isel y=12": "'y' has 12 positions",
        "--isel y=5:5": "takes none",
    }.items():
        assert complaint in rvmd(f"decompose q.zarr -o no.zarr {flags}")[2]


@pytest.mark.parametrize("name", ["valid_range.nc", "default_fill.nc", "step_counter.nc"])
def test_converting_keeps_what_is_missing_and_what_is_passed_over(rvmd, name):
    assert rvmd(f"convert {STORED / 'faults' / name} -o copy.zarr")[0] == 0
    with unwarned(), open_snapshots(STORED / "faults" / name) as original:
        ours, theirs = (
            each.rvmd.decompose(2, missing="drop")
            for each in (open_snapshots("copy.zarr"), original)
        )
        assert_same_modes(ours, theirs)


@pytest.mark.usefixtures("tiny_tasks")
def test_converting_snapshots_reads_each_once_and_leaves_no_scratch(tmp_path):
    data, store = counted(waves(), tmp_path, time=1)
    with rechunked_for_writing(
        data.to_dataset(), None, Location.of(tmp_path / "scratch"), False
    ) as ready:
        assert ready.q.data.numblocks[0] == 1 < ready.q.data.npartitions
        xr.testing.assert_equal(ready.q, waves())
    assert set(store.take().values()) == {1}
    assert not os.listdir(tmp_path / "scratch")


@pytest.mark.slow
@given(
    st.tuples(st.integers(3, 20), st.integers(3, 11), st.integers(4, 13)),
    st.booleans(),
    st.integers(1500, 9000),
)
def test_any_chunks_become_equal_ones(tmp_path_factory, chunks, has_scratch, size):
    data = waves(20, y=11, x=13).to_dataset()
    root = Location.of(tmp_path_factory.mktemp("scratch")) if has_scratch else None
    lazy = data.chunk(dict(zip(data.q.dims, chunks, strict=True)))
    with (
        dask.config.set({"array.chunk-size": f"{size} B"}),
        rechunked_for_writing(lazy, None, root, False) as ready,
    ):
        assert all(set(sizes[:-1]) <= {max(sizes)} for sizes in ready.q.chunks)
        xr.testing.assert_equal(ready, data)
