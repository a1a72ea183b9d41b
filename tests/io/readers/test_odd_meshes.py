"""Meshes with cells that do not count, times that repeat, and nodes in another order."""

import h5py
import numpy as np
import pytest
import pyvista as pv
import xarray as xr

from rvmd_dask import open_snapshots
from tests import meshes
from tests.meshes import EDGES, TIMES, bricks, pressure

FEW = TIMES[:6]


def assert_pressure(data, points):
    places = np.column_stack([each.values.ravel() for each in xr.broadcast(data.y, data.x)][::-1])
    assert len(places) == points
    expected = [pressure(places, time) for time in data.time.values]
    np.testing.assert_allclose(data.p.values.reshape(-1, points), expected, atol=1e-5)


@pytest.mark.parametrize(("location", "points"), [("cell", 14), ("point", 46)])
def test_a_blanked_structured_grid(tmp_path, location, points):
    grid = pv.StructuredGrid(*np.meshgrid(*EDGES, indexing="ij"))
    for index, time in enumerate(FEW):
        step = meshes.with_fields(grid, time, location)
        step.hide_cells([0], inplace=True) if location == "cell" else step.hide_points([0])
        step.save(tmp_path / f"{index}.vts")
    data = open_snapshots(tmp_path / "*.vts", dt=0.5)
    assert_pressure(data.assign_coords(time=FEW), points)
    assert data.volume.sum() == pytest.approx(30 - 0.4)


@pytest.mark.parametrize(("ghosts", "points"), [([0, 5, 10], 12), ([6], 14)])
def test_ghosts_in_a_rectilinear_grid(tmp_path, ghosts, points):
    grid = pv.RectilinearGrid(*EDGES[:2], [0.0])
    grid.cell_data["vtkGhostType"] = np.isin(range(15), ghosts).astype("u1")
    data = open_snapshots(meshes.pvd(tmp_path, "vtr", grid=grid, times=FEW))
    assert_pressure(data, points)
    assert ("x" in data.dims) == (points == 12)


def test_an_empty_cell(tmp_path):
    whole = bricks()
    grid = pv.UnstructuredGrid([0, *whole.cells], [0, *whole.celltypes], whole.points)
    for index, time in enumerate(FEW):
        grid.cell_data["p"] = np.r_[99, meshes.with_fields(whole, time)["p"]]
        grid.field_data["TimeValue"] = [time]
        grid.save(tmp_path / f"{index}.vtu")
    data = open_snapshots(tmp_path / "*.vtu")
    assert_pressure(data, 15)
    data.p.rvmd.prepare(weights="volume").pod(1).rvmd.to_vtk(tmp_path / "out" / "modes.vtu")
    assert np.isnan(pv.read(tmp_path / "out" / "modes.vtu")["phi_1"]).tolist() == [1] + [0] * 15


@pytest.mark.parametrize("pieces", [1, 2])
@pytest.mark.parametrize(
    ("void", "kept"),
    [([3, 4], [3, 4, 5]), ([3], [3, 4]), ([3, 4.1], [3, 4]), ([3, 4, 5], [3, 4])],
)
def test_after_a_restart_the_later_steps_of_a_pvd_count(tmp_path, void, kept, pieces):
    parts = [bricks((EDGES[0][part], *EDGES[1:])) for part in (slice(3), slice(2, None))]
    rows = []
    for index, time in enumerate([1, 2, *void, *kept]):
        for part, grid in enumerate(parts if pieces == 2 else [bricks()]):
            is_void = 2 <= index < 2 + len(void)
            meshes.with_fields(grid, time + is_void).save(tmp_path / f"{index}_{part}.vtu")
            rows.append(f'<DataSet timestep="{time}" part="{part}" file="{index}_{part}.vtu"/>')
    (tmp_path / "a.pvd").write_text(f"<VTKFile><Collection>{''.join(rows)}</Collection></VTKFile>")
    data = open_snapshots(tmp_path / "a.pvd")
    assert data.time.values.tolist() == [1, 2, *kept]
    assert_pressure(data, 15)


def test_an_exodus_file_whose_times_repeat(tmp_path):
    data = open_snapshots(meshes.exodus(tmp_path, times=[0.5, 1, 1.5, 1, 1.5, 2]))
    assert data.time.values.tolist() == [0.5, 1, 1.5, 2]
    assert_pressure(data, 15)


def test_the_name_of_a_raw_array_gets_the_names_of_the_fields(tmp_path):
    with pytest.raises(ValueError, match="no variable 'vals_elem_var4eb1'.*'p'"):
        open_snapshots(meshes.exodus(tmp_path), var="vals_elem_var4eb1")
    with pytest.raises(ValueError, match="no variable 'VTKHDF/CellData/p'.*'p'"):
        open_snapshots(meshes.vtkhdf(tmp_path), var="VTKHDF/CellData/p")


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("lost", [40, 200])
def test_a_legacy_file_that_ends_among_its_values(tmp_path, binary, lost):
    for index, time in enumerate(FEW):
        meshes.with_fields(bricks(), time, "point").save(tmp_path / f"{index}.vtk", binary=binary)
    file = tmp_path / "3.vtk"
    file.write_bytes(file.read_bytes()[:-lost])
    with pytest.raises(ValueError, match="3.vtk"):
        open_snapshots(tmp_path / "*.vtk").compute()


def on_the_globe(**attrs):
    """Return a UGRID mesh of triangles between 10 and 70 degrees north, across the date line."""
    lat, lon = (
        each.ravel() for each in np.meshgrid(np.arange(10.0, 80, 10), np.arange(160.0, 210, 10))
    )
    corner = (7 * np.arange(4)[:, None] + np.arange(6)).ravel()[:, None]
    faces = np.r_[corner + np.array([0, 7, 8]), corner + np.array([0, 8, 1])]
    topology = {"cf_role": "mesh_topology", "face_node_connectivity": "faces"} | attrs
    variables = {
        "h": (("time", "node"), [pressure(np.c_[lon, lat] / 30, time) for time in TIMES]),
        "mesh": ((), 0, topology),
        "faces": (("face", "corner"), faces, {"cf_role": "face_node_connectivity"}),
    }
    coords = {
        "a": ("node", (lon + 180) % 360 - 180, {"units": "degrees_east"}),
        "b": ("node", lat, {"units": "degrees_north"}),
    }
    return xr.Dataset(variables, coords)


def volumes(data):
    weight = data.rvmd.prepare(weights="volume").pod(1).spatial_weight_h
    return weight.sortby(["a", "b"]).values


def test_ugrid_with_the_latitude_first():
    area = np.deg2rad(40) * np.diff(np.sin(np.deg2rad([10, 70]))).item()
    for listed in ("a b", "b a"):
        assert volumes(on_the_globe(node_coordinates=listed)).sum() == pytest.approx(area, rel=0.01)


def test_ugrid_with_its_nodes_in_another_order(tmp_path):
    data, order = on_the_globe(node_coordinates="a b"), np.random.default_rng(0).permutation(35)
    data.to_netcdf(tmp_path / "a.nc")
    with open_snapshots(tmp_path / "a.nc") as opened:
        shuffled = [opened.isel(node=order), opened[["h"]].sortby("b")]
        for each in (*shuffled, data.assign_coords(node=range(35)).isel(node=order)):
            np.testing.assert_allclose(volumes(each), volumes(data))
    with pytest.raises(ValueError, match="shuffled"):  # nothing tells their order
        volumes(data.isel(node=order))


@pytest.mark.parametrize("kind", ["pieces", "grid"])
def test_ghost_points_count_nowhere(tmp_path, kind):
    """The points at x = 2 are the right piece's, and ghosts with wrong values in the left one."""
    left, right = (pv.RectilinearGrid(np.arange(3.0) + x, np.arange(3.0), [0.0]) for x in (0, 2))
    left.point_data["vtkGhostType"] = (left.points[:, 0] == 2).astype("u1")
    for step in range(3):
        for grid in (left, right):
            grid.point_data["p"] = step + grid.points[:, 0]
        left["p"][left.points[:, 0] == 2] = 99
        whole = pv.MultiBlock([left, right]) if kind == "pieces" else left
        whole.save(tmp_path / f"{step}.{'vtm' if kind == 'pieces' else 'vtr'}")
    data = open_snapshots(tmp_path / "*.vt[mr]")
    assert data.p[0].size == (15 if kind == "pieces" else 6)
    assert (data.p[1] == 1 + data.x).all()
    assert data.volume.sum() == pytest.approx(8 if kind == "pieces" else 3)


def cgns(path, pressure, times=(), has_pointers=True):
    """Write one structured zone of 4 × 3 × 2 points, by the standard's mapping to HDF5.

    With ``times``, there is a solution for each, which holds ``pressure`` plus that time.
    """

    def node(parent, name, label, values=None):
        kind = (
            "MT"
            if values is None
            else {"f": "R", "i": "I"}[values.dtype.kind] + str(values.itemsize)
        )
        group = parent.create_group(name, track_order=True)
        group.attrs.update(name=np.array(name, "S33"), label=np.array(label, "S33"))
        group.attrs.update(type=np.array("C1" if kind == "I1" else kind, "S3"), flags=np.int32([1]))
        if values is not None:
            group[" data"] = values
        return group

    def text(words):
        return np.frombuffer(words.encode(), "i1")

    with h5py.File(path, "w", track_order=True) as root:
        root.attrs.update(name=np.array("HDF5 MotherNode", "S33"), type=np.array("MT", "S3"))
        root.attrs["label"] = np.array("Root Node of HDF5 File", "S33")
        root[" format"], root[" hdf5version"] = (
            text("IEEE_LITTLE_32\0"),
            text("HDF5 Version 1.10.0\0"),
        )
        node(root, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.4]))
        base = node(root, "Base", "CGNSBase_t", np.int32([3, 3]))
        zone = node(base, "Zone", "Zone_t", np.int32([[4, 3, 2], [3, 2, 1], [0, 0, 0]]))
        node(zone, "ZoneType", "ZoneType_t", text("Structured"))
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("ZYX", np.mgrid[:2, :3, :4] * 1.0, strict=True):
            node(grid, f"Coordinate{axis}", "DataArray_t", values)
        names = [f"Solution{index}" for index in range(len(times) or 1)]
        for name, time in zip(names, times or [0], strict=True):
            node(node(zone, name, "FlowSolution_t"), "Pressure", "DataArray_t", pressure + time)
        if times:
            steps = node(base, "Steps", "BaseIterativeData_t", np.int32([len(times)]))
            node(steps, "TimeValues", "DataArray_t", np.float64(times))
        if times and has_pointers:
            pointers = text("".join(name.ljust(32) for name in names)).reshape(-1, 32)
            steps = node(zone, "ZoneIterativeData", "ZoneIterativeData_t")
            node(steps, "FlowSolutionPointers", "DataArray_t", pointers)


def test_a_series_of_cgns_files(tmp_path):
    z, y, x = np.mgrid[:2, :3, :4]
    for step in range(4):
        cgns(tmp_path / f"flow_{step}.cgns", step + x + 10.0 * y + 100 * z)
    data = open_snapshots(tmp_path / "*.cgns")
    assert data.Pressure.shape == (4, 24)
    np.testing.assert_allclose(data.Pressure[3], 3 + data.x + 10 * data.y + 100 * data.z)


@pytest.mark.parametrize("per_file", [6, 2, 1])
def test_all_steps_of_cgns_files_at_their_times(tmp_path, per_file):
    times, x = [0.1, 0.2, 0.25, 0.5, 0.75, 2], np.mgrid[:2, :3, :4][2] * 1.0
    for start in range(0, 6, per_file):
        cgns(tmp_path / f"flow_{start}.cgns", x, times[start : start + per_file])
    data = open_snapshots(tmp_path / "*.cgns")
    assert data.time.values.tolist() == times
    np.testing.assert_allclose(data.Pressure, data.time + data.x)


def test_cgns_steps_that_point_to_no_solution_are_refused(tmp_path):
    cgns(tmp_path / "a.cgns", np.zeros((2, 3, 4)), [1, 2, 3], has_pointers=False)
    with pytest.raises(ValueError, match="FlowSolutionPointers"):
        open_snapshots(tmp_path / "a.cgns")


def test_cgns_files_of_one_solution_that_list_all_times(tmp_path):
    for step in range(3):
        cgns(tmp_path / f"{step}.cgns", np.full((2, 3, 4), 10.0 * step), [1, 2, 3], False)
        with h5py.File(tmp_path / f"{step}.cgns", "r+") as file:
            del file["Base/Zone/Solution1"], file["Base/Zone/Solution2"]
    assert open_snapshots(tmp_path / "*.cgns").Pressure.values[:, 0].tolist() == [1, 11, 21]


def test_the_complex_fields_of_ensight(tmp_path):
    path = meshes.ensight(tmp_path)
    for index in range(len(TIMES)):
        for name in "Up":  # the imaginary parts run backwards
            content = (tmp_path / f"{name}.{len(TIMES) - 1 - index:03}").read_bytes()
            (tmp_path / f"{name}i.{index:03}").write_bytes(content)
    listed = "complex vector per element: 1 W U.*** Ui.*** 5.0\n"
    listed += "complex scalar per element: 1 q p.*** pi.*** 5.0\n"
    path.write_text(path.read_text().replace("TIME\n", listed + "TIME\n"))
    data = open_snapshots(path).load()
    np.testing.assert_array_equal(data.W_r, data.U)
    np.testing.assert_array_equal(data.W_i, data.U[::-1])
    np.testing.assert_array_equal(data.q, np.stack([data.p, data.p[::-1]], -1))
    np.testing.assert_array_equal(open_snapshots(path, var="W_i").W_i, data.W_i)
    (tmp_path / "Ui.007").write_bytes((tmp_path / "Ui.007").read_bytes()[:-100])
    with pytest.raises(ValueError, match="Ui.007 and Ui.000 differ in length"):
        open_snapshots(path, var="W_i").load()
