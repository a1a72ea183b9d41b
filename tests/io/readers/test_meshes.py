import functools
import shutil
import subprocess
import sys

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.io.readers.vtk import vtk_steps
from tests import meshes
from tests.meshes import EDGES, FREQUENCY, TIMES, bricks, pressure, velocity
from tests.support import assert_same_modes, open_zarr, unwarned, waves, write_zarr

WRITERS = {
    "OpenFOAM": meshes.foam,
    "an OpenFOAM directory": lambda home: meshes.foam(home).parent,
    "decomposed": functools.partial(meshes.foam, decomposed=True),
    "PVD": meshes.pvd,
    "series": meshes.series,
    "a glob": functools.partial(meshes.files, stamped=True),
    "legacy": functools.partial(meshes.files, suffix="vtk", stamped=True),
    "points": functools.partial(meshes.pvd, location="point"),
    "XDMF": meshes.xdmf,
    "XDMF as .xmf": lambda home: meshes.xdmf(home).rename(home / "flow.xmf"),
    "EnSight": meshes.ensight,
    "VTKHDF": meshes.vtkhdf,
    "VTKHDF as .h5": functools.partial(meshes.vtkhdf, name="flow.h5"),
    "Exodus": meshes.exodus,
    "Exodus on HDF5": functools.partial(meshes.exodus, kind="NETCDF4"),
}


def positions(data):
    return np.c_[data.x, data.y, data.z].astype(float)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_values_times_and_volumes(kind, tmp_path):
    data = open_snapshots(WRITERS[kind](tmp_path))
    assert set(data.data_vars) == {"U", "p"}
    assert data.U.chunks
    np.testing.assert_allclose(data.time, TIMES)
    np.testing.assert_allclose(data.U, [velocity(positions(data), t) for t in TIMES], atol=1e-4)
    np.testing.assert_allclose(data.p, [pressure(positions(data), t) for t in TIMES], atol=1e-4)
    assert data.volume.sum() == pytest.approx(3 * 2.5 * 4)
    assert data.p.shape[1] == (48 if kind == "points" else 15)


def test_nek5000(tmp_path):
    data = open_snapshots(meshes.nek5000(tmp_path))
    np.testing.assert_allclose(data.time, TIMES)
    np.testing.assert_allclose(
        data.Pressure, [pressure(positions(data), t) for t in TIMES], atol=1e-5
    )
    assert data.volume.sum() == pytest.approx(2)


@pytest.mark.parametrize("location", ["cell", "point"])
def test_a_rectilinear_grid_stays_a_grid(location, tmp_path):
    grid = pv.RectilinearGrid(*EDGES[:2], np.arange(4.0))
    data = open_snapshots(meshes.pvd(tmp_path, "vtr", grid=grid, location=location), isel={"z": 1})
    assert data.U.dims == ("time", "y", "x", "component")
    expected = np.cos(2 * np.pi * FREQUENCY * data.time - data.x) * (1 + data.y)
    np.testing.assert_allclose(data.p, expected.transpose(*data.p.dims), atol=1e-6)
    assert data.volume.sum().compute() == pytest.approx(7.5)


def test_cell_and_point_data_together(tmp_path):
    for index, time in enumerate(TIMES):
        step = meshes.with_fields(meshes.with_fields(bricks(), time), time, "point")
        step.save(tmp_path / f"{index}.vtu")
    data = open_snapshots(tmp_path / "*.vtu", var=["p", "p_point"], dt=0.5)
    modes = data.rvmd.decompose(2, weights="volume")
    np.testing.assert_allclose(modes.frequency, FREQUENCY, rtol=0.01)
    assert modes.spatial_weight_p_point.sum() == pytest.approx(modes.spatial_weight_p.sum())


def test_cells_that_are_inside_out_or_ghosts(tmp_path):
    grid = bricks((-EDGES[0], *EDGES[1:]))
    assert grid.compute_cell_sizes()["Volume"].max() < 0
    grid.cell_data["vtkGhostType"] = np.uint8([1] + [0] * 14)
    data = open_snapshots(meshes.pvd(tmp_path, grid=grid))
    assert data.cell.values.tolist() == list(range(1, 15))
    assert data.volume.sum() == pytest.approx(30 - 0.4)
    np.testing.assert_allclose(data.p[3], pressure(positions(data), TIMES[3]), atol=1e-6)


def test_a_missing_file_is_a_gap(tmp_path):
    pattern = meshes.files(tmp_path)
    assert "time" not in open_snapshots(pattern).coords
    (tmp_path / "flow_7.vtu").unlink()
    np.testing.assert_allclose(open_snapshots(pattern, dt=0.5).time, np.delete(TIMES - 0.5, 7))


@pytest.mark.parametrize("index", [17, 39])
@pytest.mark.parametrize("change", ["moved", "refined", "renumbered"])
def test_a_mesh_that_changes_is_refused(change, index, tmp_path):
    path, grid = meshes.pvd(tmp_path), bricks()
    cells = grid.cells.reshape(-1, 9)[::-1].ravel()
    other = {
        "moved": grid.translate([1e-3, 0, 0]),
        "refined": bricks((np.arange(9.0), *EDGES[1:])),
        "renumbered": pv.UnstructuredGrid(cells, grid.celltypes, grid.points),
    }
    meshes.with_fields(other[change], 0).save(tmp_path / f"flow_{index}.vtu")
    with pytest.raises(ValueError, match=f"mesh moves or changes: at time {TIMES[index]:g}"):
        open_snapshots(path).p.compute()


def test_an_openfoam_mesh_that_moves_is_refused(tmp_path):
    path = meshes.foam(tmp_path)
    (moved := tmp_path / "9" / "polyMesh").mkdir()
    (moved / "points").write_text(
        (tmp_path / "constant/polyMesh/points").read_text().replace("3.0", "3.1")
    )
    with pytest.raises(ValueError, match="mesh moves"):
        open_snapshots(path).p.compute()


@pytest.mark.parametrize("fault", ["cut short", "gone"])
@pytest.mark.parametrize(
    ("kind", "file"),
    [
        ("OpenFOAM", "5/p"),
        ("decomposed", "processor1/5/p"),
        ("PVD", "flow_9.vtu"),
    ],
)
def test_a_damaged_step_is_an_error_unless_left_out(kind, file, fault, tmp_path, capfd):
    path, file = WRITERS[kind](tmp_path), tmp_path / file
    if fault == "gone":
        file.unlink()
    else:
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    with pytest.raises((ValueError, FileNotFoundError), match=r"time 5 of|flow_9"):
        open_snapshots(path, var="p").p.compute()
    later = open_snapshots(path, var="p", time=slice(5.5, None))
    np.testing.assert_allclose(
        later.p, [pressure(positions(later), t) for t in TIMES[10:]], atol=1e-4
    )
    assert not capfd.readouterr().err


def test_a_field_that_starts_late_is_taken_only_by_name(tmp_path):
    path = meshes.foam(tmp_path)
    for time in TIMES[20:]:
        shutil.copy(tmp_path / f"{time:g}" / "p", tmp_path / f"{time:g}" / "pMean")
    for file in tmp_path.glob("*/pMean"):
        file.write_text(file.read_text().replace("object p;", "object pMean;"))
    assert set(open_snapshots(path).data_vars) == {"U", "p"}
    with pytest.raises(ValueError, match="only one of its first and last times"):
        open_snapshots(path, var="pMean")
    late = open_snapshots(path, var="pMean", time=slice(10.5, None))
    expected = [pressure(positions(late), time) for time in TIMES[20:]]
    np.testing.assert_allclose(late.pMean, expected, atol=1e-4)


def test_a_process_builds_its_reader_once(tmp_path):
    path = meshes.foam(tmp_path)
    vtk_steps._reader.cache_clear()
    data = open_snapshots(path)
    data.compute()
    assert vtk_steps._reader.cache_info().misses == 1
    assert data.U.data.npartitions == 8


def test_on_a_cluster(client, tmp_path):
    data = open_snapshots(meshes.foam(tmp_path), var="U")
    modes = data.rvmd.decompose(weights="volume").compute()
    np.testing.assert_allclose(modes.frequency, [FREQUENCY] * 2, rtol=0.01)
    np.testing.assert_allclose((modes.phi_U**2 * data.volume).sum(["cell", "component"]), 1)


def test_several_fields_need_a_choice_and_a_graded_mesh_weights(tmp_path):
    data = open_snapshots(path := meshes.pvd(tmp_path))
    with pytest.raises(ValueError, match=r"fields \['U', 'p'\].*var.*standardize"):
        data.rvmd.decompose(weights="volume")
    for modes in (
        data.rvmd.decompose(weights="volume", standardize=True),
        open_snapshots(path, var=["U", "p"]).rvmd.decompose(weights="volume"),
    ):
        assert {"phi_U", "phi_p"} <= set(modes)
        np.testing.assert_allclose(modes.frequency, [FREQUENCY] * 2, rtol=0.01)
    with pytest.warns(RVMDWarning, match="graded.* 30 times.*weights='volume'"):
        data.p.rvmd.decompose()
    assert data.p.rvmd.decompose(weights=1).warnings == "[]"


def test_weights_decide_which_mode_is_found(tmp_path):
    data = open_snapshots(meshes.pvd(tmp_path))
    tone = xr.where(data.x < 0.7, 0.7, 0.2)  # in many small cells, and in few large ones
    field = data.p.copy(data=np.cos(2 * np.pi * data.time * tone).values)
    assert field.rvmd.decompose(1, weights=1).frequency == pytest.approx(0.7, rel=0.03)
    assert field.rvmd.decompose(1, weights="volume").frequency == pytest.approx(0.2, rel=0.03)


@pytest.mark.parametrize("pick", [lambda d: d.U, lambda d: d[["U"]], lambda d: (2 * d.U)[:, 3:]])
def test_the_mesh_survives_selection_and_both_formats(pick, tmp_path):
    data = open_snapshots(meshes.pvd(tmp_path))
    modes = pick(data).rvmd.decompose(weights="volume")
    modes.to_netcdf(tmp_path / "modes.nc")
    data.to_netcdf(tmp_path / "data.nc")
    stored = open_zarr(write_zarr(modes, tmp_path / "modes.zarr"))
    for each in (
        xr.load_dataset(tmp_path / "modes.nc"),
        stored,
        xr.load_dataset(tmp_path / "data.nc"),
    ):
        np.testing.assert_array_equal(each.mesh_points, bricks().points)
        np.testing.assert_array_equal(each.mesh_connectivity, bricks().cell_connectivity)


@pytest.mark.parametrize(
    ("location", "areas"), [("face", [1, 2, 2]), ("node", np.array([3, 19, 11, 3, 8, 16]) / 12)]
)
def test_ugrid(location, areas, tmp_path):
    meshes.ugrid(location).to_netcdf(tmp_path / "a.nc")
    with open_snapshots(tmp_path / "a.nc", var="depth") as data:
        modes = data.depth.rvmd.decompose(2, weights="volume")
        modes.to_netcdf(tmp_path / "modes.nc")
    np.testing.assert_allclose(modes.spatial_weight, areas)
    stored = xr.load_dataset(tmp_path / "modes.nc", mask_and_scale=False)
    np.testing.assert_array_equal(stored.faces, meshes.ugrid().faces)
    assert (stored.faces.dtype.kind, stored.mesh2d.cf_role) == ("i", "mesh_topology")


def test_the_volumes_of_a_grid():
    data = waves(lat=7, x=5).assign_coords(lat=np.linspace(-60, 60, 7), x=[0, 1, 2, 4, 6.0])
    expected = data.rvmd.decompose(
        3, weights=20 * np.cos(np.deg2rad(data.lat)) * data.x.copy(data=[1, 1, 1.5, 2, 2])
    )
    assert_same_modes(data.rvmd.decompose(3, weights="volume"), expected)
    with pytest.raises(ValueError, match="needs a mesh, or a grid"):
        waves(probe=4).rvmd.decompose(weights="volume")


@pytest.mark.slow
def test_the_core_works_without_the_extra(tmp_path):
    script = f"""
import sys
sys.modules["pyvista"] = None
import numpy, xarray, rvmd_dask
xarray.DataArray(numpy.sin(numpy.arange(200.0)), dims="time").rvmd.decompose(1)
rvmd_dask.open_snapshots({str(meshes.pvd(tmp_path))!r})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.strip().endswith('pip install "rvmd-dask[mesh]"')


def test_a_real_case_whole_and_decomposed(tmp_path):
    home = meshes.unpacked("openfoam_cylinder.zip", tmp_path)
    whole = open_snapshots(home / "cylinder" / "case.foam", var="U")
    modes = whole.rvmd.decompose(weights="volume")
    shedding = modes.frequency[modes.energy_ratio > 0.01]  # a drift holds 0.02% of the energy
    np.testing.assert_allclose(shedding, np.repeat([0.1646, 0.3292], 2), rtol=0.01)
    parts = open_snapshots(home / "cylinder_decomposed" / "case.foam", var="U")
    with unwarned():
        ours, theirs = (
            each.sortby([each.x.round(4), each.y.round(4)]).rvmd.decompose(2, weights="volume")
            for each in (parts, whole.sel(time=parts.time))
        )
    assert_same_modes(ours, theirs, 1e-6)
