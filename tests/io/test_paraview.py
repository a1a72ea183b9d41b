"""The export for ParaView, read back by VTK's own readers."""

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

from rvmd_dask import open_snapshots
from tests import meshes
from tests.meshes import TIMES, bricks, velocity
from tests.support import unwarned, waves


def polyhedra():
    """Return the bricks, each as a list of faces."""
    grid, cells = bricks(), []
    for index in range(grid.n_cells):
        faces = [n for face in grid.get_cell(index).faces for n in (4, *face.point_ids)]
        cells += [len(faces) + 1, 6, *faces]
    return pv.UnstructuredGrid(cells, [pv.CellType.POLYHEDRON] * grid.n_cells, grid.points)


@pytest.mark.parametrize("make", [bricks, polyhedra])
def test_modes_on_a_mesh_have_unit_norm_under_its_volumes(make, tmp_path):
    data = open_snapshots(meshes.pvd(tmp_path, grid=make()), var="U")
    modes = data.rvmd.decompose(weights="volume")
    modes.rvmd.to_vtk(tmp_path / "modes.vtu")
    grid = pv.read(tmp_path / "modes.vtu")
    assert grid.cell_data.keys() == ["phi_U_1", "phi_U_2", "time_mean_U", "spatial_weight_U"]
    assert grid.celltypes.tolist() == make().celltypes.tolist()
    volumes = grid.compute_cell_sizes()["Volume"]
    assert volumes @ (grid["phi_U_2"] ** 2).sum(axis=1) == pytest.approx(1)
    np.testing.assert_array_equal(grid.field_data["frequency"], modes.frequency)


def test_cells_that_were_left_out_are_nan(tmp_path):
    data = open_snapshots(meshes.pvd(tmp_path)).p.isel(cell=[9, 2, 4])
    data.rvmd.decompose(2, weights="volume").rvmd.to_vtk(tmp_path / "modes.vtu")
    mean = pv.read(tmp_path / "modes.vtu")["time_mean"]
    assert np.flatnonzero(np.isfinite(mean)).tolist() == [2, 4, 9]
    np.testing.assert_allclose(mean[[9, 2, 4]], data.mean("time"), atol=1e-12)


def test_a_time_series_is_the_flow(tmp_path):
    modes = open_snapshots(meshes.pvd(tmp_path), var="U").rvmd.decompose(weights="volume")
    modes.rvmd.to_vtk(tmp_path / "sum.pvd", add_mean=True)
    reader = pv.get_reader(tmp_path / "sum.pvd")
    assert reader.time_values == TIMES.tolist()
    reader.set_active_time_point(20)
    grid = reader.read()[0]
    np.testing.assert_allclose(grid["U"], velocity(grid.cell_centers().points, TIMES[20]), atol=0.1)
    np.testing.assert_allclose(grid["U"], modes.rvmd.reconstruct(add_mean=True).U[20], atol=1e-12)


FIELDS = {
    "x first": waves(x=4, y=5),
    "three dimensions": waves(z=3, y=4, x=5),
    "curvilinear": waves(j=4, i=5).pipe(
        lambda q: q.assign_coords(x=q.i + q.j / 3, y=q.j + 0 * q.i)
    ),
    "scattered": waves(n=20).pipe(lambda q: q.assign_coords(x=q.n**2, y=np.sin(9 * q.n))),
    "a plane vector": waves(component=2, y=4, x=5),
}


@pytest.mark.parametrize("kind", FIELDS)
def test_each_value_lies_at_its_point(kind, tmp_path):
    data = FIELDS[kind] - FIELDS[kind].mean("time")
    (data + data.x + 10 * data.y).rvmd.decompose(3).rvmd.to_vtk(tmp_path / "modes.vtu")
    grid = pv.read(tmp_path / "modes.vtu")
    mean = grid["time_mean"].reshape(grid.n_points, -1)
    np.testing.assert_allclose(mean[:, 0], grid.points @ [1, 10, 0], atol=1e-12)
    assert mean.shape[1] == (3 if "component" in data.dims else 1)
    assert grid.n_cells == {"three dimensions": 24, "scattered": 20}.get(kind, 12)


def test_ugrid_and_complex_values(tmp_path):
    data = meshes.ugrid("face")
    data["depth"] = data.depth * (1 + 1j)
    with unwarned():
        modes = data.rvmd.decompose(2)
        modes.rvmd.to_vtk(tmp_path / "modes.vtu")
    grid = pv.read(tmp_path / "modes.vtu")
    np.testing.assert_allclose(grid.compute_cell_sizes()["Area"], [1, 2, 2])
    phi = grid.cell_data["phi_depth_1_real"] + 1j * grid.cell_data["phi_depth_1_imag"]
    np.testing.assert_array_equal(phi, modes.phi_depth.sel(mode=1))


def test_nothing_is_overwritten_or_left_behind(clean_modes, tmp_path):
    few = clean_modes.isel(time=slice(5))
    for name in ("a.vtu", "a.pvd"):
        few.rvmd.to_vtk(tmp_path / name)
        with pytest.raises(ValueError, match="exists. Use overwrite"):
            few.rvmd.to_vtk(tmp_path / name)
        few.isel(time=slice(4)).rvmd.to_vtk(tmp_path / name, overwrite=True)
    assert len(list((tmp_path / "a-steps").iterdir())) == 4
    (tmp_path / "a-steps" / "notes.txt").touch()
    with pytest.raises(ValueError, match="holds other files"):
        few.rvmd.to_vtk(tmp_path / "a.pvd", overwrite=True)
    with pytest.raises(ValueError, match=".vtu for the modes"):
        few.rvmd.to_vtk(tmp_path / "a.vtk")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a-steps", "a.pvd", "a.vtu"]


def test_variables_on_different_grids_go_one_by_one(tmp_path):
    modes = xr.Dataset({"a": waves(), "b": waves(y=12)}).rvmd.decompose(3)
    with pytest.raises(ValueError, match="different grids"):
        modes.rvmd.to_vtk(tmp_path / "modes.vtu")
    modes.rvmd.to_vtk(tmp_path / "modes.vtu", var="b")
    np.testing.assert_array_equal(
        pv.read(tmp_path / "modes.vtu")["phi_b_1"], modes.phi_b.sel(mode=1)
    )


def test_paraview_opens_with_the_strongest_mode_in_colour(tmp_path):
    modes = waves().rvmd.decompose(3).sel(mode=[3, 2])
    for name in ("modes.vtu", "series.pvd"):
        modes.rvmd.to_vtk(tmp_path / name)
    assert pv.read(tmp_path / "modes.vtu").active_scalars_name == "phi_2"
    assert pv.read(tmp_path / "series-steps" / "step-00.vtu").active_scalars_name == "q"


def shown_cells(modes, directory):
    modes.rvmd.to_vtk(directory / "modes.vtu")
    grid = pv.read(directory / "modes.vtu")
    return grid.extract_cells(grid.cell_data["vtkGhostType"] == 0)


def test_a_region_across_greenwich_is_one_piece_without_its_mask(tmp_path):
    data = waves(lat=3, lon=5).assign_coords(lat=[0, 10, 20], lon=[0, 10, 20, 340, 350])
    modes = data.where((data.lon != 20) | (data.lat > 0)).rvmd.decompose(1)
    grid = shown_cells(modes, tmp_path)
    assert grid.compute_cell_sizes()["Area"].tolist() == [100] * 7
    for (lon, lat, _), value in zip(grid.points, grid["phi_1"], strict=True):
        assert value == modes.phi.sel(mode=1, lon=lon % 360, lat=lat)


def test_cells_on_the_seam_are_hidden(tmp_path):
    data = waves(j=3, i=24)
    data = data.assign_coords(
        lon=(75 + 345 * data.i + 0 * data.j) % 360, lat=20 * data.j + 0 * data.i
    )
    area = shown_cells(data.rvmd.decompose(1), tmp_path).compute_cell_sizes()["Area"]
    assert area.tolist() == pytest.approx([150] * 44)
