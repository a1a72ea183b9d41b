"""Small synthetic CFD cases, written in each format directly or by VTK's own writers.

A writer takes a directory, and returns the path or glob to open.
"""

import itertools
import json
import zipfile

import h5py
import netCDF4
import numpy as np
import pyvista as pv
import xarray as xr

from tests.support import shared

TIMES = 0.5 * np.arange(1, 41)
FREQUENCY = 0.3
EDGES = np.array([0, 0.1, 0.3, 0.7, 1.5, 3.0]), np.array([0, 1.0, 2.0, 2.5]), np.array([0, 4.0])


def pressure(points, time):
    return np.cos(2 * np.pi * FREQUENCY * time - points[:, 0]) * (1 + points[:, 1])


def velocity(points, time):
    return np.c_[pressure(points, time), pressure(points, time + 0.4), 0 * points[:, 0]]


def bricks(edges=EDGES):
    """Return a grid of graded hexahedra, by default one cell thick."""
    return pv.StructuredGrid(*np.meshgrid(*edges, indexing="ij")).cast_to_unstructured_grid()


def with_fields(grid, time, location="cell"):
    grid = grid.copy()
    points = np.array(grid.cell_centers().points if location == "cell" else grid.points, float)
    getattr(grid, f"{location}_data").update(
        {"U": velocity(points, time), "p": pressure(points, time)}
    )
    return grid


def files(directory, grid=None, location="cell", suffix="vtu", times=TIMES, stamped=False):
    for index, time in enumerate(times):
        step = with_fields(bricks() if grid is None else grid, time, location)
        if stamped:
            step.field_data["TimeValue"] = [time]
        step.save(directory / f"flow_{index}.{suffix}")
    return directory / f"flow_*.{suffix}"


def pvd(directory, suffix="vtu", times=TIMES, **options):
    files(directory, suffix=suffix, times=times, **options)
    rows = "".join(
        f'<DataSet timestep="{t}" file="flow_{i}.{suffix}"/>' for i, t in enumerate(times)
    )
    path = directory / "flow.pvd"
    path.write_text(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')
    return path


def series(directory):
    files(directory)
    listed = [{"name": f"flow_{index}.vtu", "time": time} for index, time in enumerate(TIMES)]
    path = directory / "flow.vtu.series"
    path.write_text(json.dumps({"file-series-version": "1.0", "files": listed}))
    return path


def _words(values, separator=" "):
    return separator.join(map(repr, np.ravel(values).tolist()))


def xdmf(directory):
    def item(values, kind="Float"):
        shape = _words(values.shape)
        return (
            f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8" Format="XML">'
            f"{_words(values)}</DataItem>"
        )

    grid, steps = bricks(), []
    for time in TIMES:
        fields = with_fields(grid, time).cell_data
        steps.append(
            f'<Grid GridType="Uniform"><Time Value="{time}"/>'
            f'<Topology TopologyType="Hexahedron" NumberOfElements="{grid.n_cells}">'
            f"{item(grid.cell_connectivity.reshape(-1, 8), 'Int')}</Topology>"
            f'<Geometry GeometryType="XYZ">{item(grid.points)}</Geometry>'
            '<Attribute Name="U" AttributeType="Vector" Center="Cell">'
            f"{item(fields['U'])}</Attribute>"
            f'<Attribute Name="p" Center="Cell">{item(fields["p"])}</Attribute></Grid>'
        )
    path = directory / "flow.xdmf"
    path.write_text(
        '<?xml version="1.0"?><Xdmf Version="2.0"><Domain>'
        f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'
        "</Domain></Xdmf>"
    )
    return path


def ensight(directory):
    """Write an EnSight Gold case with a second part, a wall, that has no volume."""

    def column(values):
        return "".join(f"{value:12.5e}\n" for value in np.ravel(values))

    def part(number, points, kind, cells):
        rows = "".join("".join(f"{n + 1:10d}" for n in row) + "\n" for row in cells)
        return (
            f"part\n{number:10d}\npart {number}\ncoordinates\n{len(points):10d}\n"
            f"{column(points.T)}{kind}\n{len(cells):10d}\n{rows}"
        )

    grid = bricks()
    (directory / "flow.geo").write_text(
        "a\nb\nnode id off\nelement id off\n"
        + part(1, grid.points, "hexa8", grid.cell_connectivity.reshape(-1, 8))
        + part(2, grid.points[[0, 1, 7, 6]], "quad4", [[0, 1, 2, 3]])
    )
    for (index, time), name in itertools.product(enumerate(TIMES), "Up"):
        values = with_fields(grid, time).cell_data[name]
        (directory / f"{name}.{index:03}").write_text(
            f"{name}\npart\n{1:10d}\nhexa8\n{column(values.T)}"
            f"part\n{2:10d}\nquad4\n{column(0 * values[:1])}"
        )
    path = directory / "flow.case"
    path.write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: flow.geo\nVARIABLE\n"
        "vector per element: 1 U U.***\nscalar per element: 1 p p.***\n"
        f"TIME\ntime set: 1\nnumber of steps: {len(TIMES)}\nfilename start number: 0\n"
        f"filename increment: 1\ntime values:\n{_words(TIMES, chr(10))}\n"
    )
    return path


def nek5000(directory):
    """Write a Nek5000 case of two plane elements of 4 × 4 points."""
    y, x = np.meshgrid(*[np.array([0, 0.276, 0.724, 1])] * 2, indexing="ij")
    elements = [np.c_[x.ravel() + shift, y.ravel(), np.zeros(16)] for shift in (0, 1)]
    for index, time in enumerate(TIMES, 1):
        header = f"#std 4  4  4  1 {2:10d} {2:10d} {time:20.13E} {index:9d} {0:6d} {1:6d} XUP"
        blocks = [each[:, :2].T for each in elements]
        blocks += [velocity(each, time)[:, :2].T for each in elements]
        blocks += [pressure(each, time) for each in elements]
        (directory / f"flow0.f{index:05}").write_bytes(
            header.ljust(132).encode()
            + np.float32(6.54321).tobytes()
            + np.int32([1, 2]).tobytes()
            + b"".join(np.float32(each).tobytes() for each in blocks)
        )
    path = directory / "flow.nek5000"
    path.write_text(f"filetemplate: flow%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: {len(TIMES)}\n")
    return path


def _foam_file(path, kind, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    head = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n"
    path.write_text(head + body + "\n")


def _foam_list(rows, prefix=""):
    lines = (f"{prefix}({_words(row)})" if np.ndim(row) else _words(row) for row in rows)
    return f"{len(rows)}\n(\n" + "\n".join(lines) + "\n)"


def _foam_part(home, grid):
    sides = [(0, 4, 7, 3), (1, 2, 6, 5), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7)]
    faces = {}
    for cell, corners in enumerate(grid.cell_connectivity.reshape(-1, 8)):
        for side in sides:
            faces.setdefault(frozenset(corners[list(side)]), [corners[list(side)]]).append(cell)
    listed = sorted(faces.values(), key=lambda face: (len(face) == 2, face[1:]))
    inner, mesh = [face[2] for face in listed if len(face) == 3], home / "constant" / "polyMesh"
    _foam_file(mesh / "points", "vectorField", _foam_list(grid.points))
    _foam_file(mesh / "faces", "faceList", _foam_list([face[0] for face in listed], "4"))
    _foam_file(mesh / "owner", "labelList", _foam_list([face[1] for face in listed]))
    _foam_file(mesh / "neighbour", "labelList", _foam_list(inner))
    walls = f"type wall; nFaces {len(listed) - len(inner)}; startFace {len(inner)};"
    _foam_file(mesh / "boundary", "polyBoundaryMesh", f"1 ( walls {{ {walls} }} )")
    for time in (0, *TIMES):
        fields = with_fields(grid, time).cell_data
        for name, kind in (("U", "vector"), ("p", "scalar")):
            _foam_file(
                home / f"{time:g}" / (name if time else f"{name}_start"),
                f"vol{kind.title()}Field",
                f"dimensions [0 0 0 0 0 0 0];\ninternalField nonuniform List<{kind}> "
                f"{_foam_list(fields[name])};\nboundaryField {{ walls {{ type zeroGradient; }} }}",
            )


def foam(directory, decomposed=False):
    """Write an OpenFOAM case in ASCII, whose time 0 holds other fields than the rest."""
    _foam_file(directory / "system" / "controlDict", "dictionary", "deltaT 0.5; writeInterval 1;")
    if decomposed:
        (directory / "constant").mkdir()
        for rank, part in enumerate((slice(3), slice(2, None))):
            _foam_part(directory / f"processor{rank}", bricks((EDGES[0][part], *EDGES[1:])))
    else:
        _foam_part(directory, bricks())
    (directory / "case.foam").touch()
    return directory / "case.foam"


def ugrid(location="node"):
    """Return UGRID data on a square of area 1 and two triangles of area 2, numbered from 1."""
    x, y = np.array([[0, 1, 1, 0, 5, 5], [0, 0, 1, 1, 0, 1]], float)
    faces = np.array([[1, 2, 3, 4], [2, 5, 6, -1], [2, 6, 3, -1]], "i4")
    points = np.c_[x, y] if location == "node" else np.array([[0.5, 0.5], [3.7, 0.3], [2.3, 0.7]])
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2}
    topology |= {"node_coordinates": "node_x node_y", "face_node_connectivity": "faces"}
    connectivity = {"cf_role": "face_node_connectivity", "start_index": 1, "_FillValue": -1}
    variables = {
        "depth": (("time", location), [pressure(points, time) for time in TIMES]),
        "mesh2d": ((), 0, topology),
        "faces": (("face", "corner"), faces, connectivity),
    }
    return xr.Dataset(variables, {"time": TIMES, "node_x": ("node", x), "node_y": ("node", y)})


def unpacked(name, directory):
    with zipfile.ZipFile(shared(name)) as archive:
        archive.extractall(directory)
    return directory


def vtkhdf(directory, name="flow.vtkhdf"):
    """Write a transient VTKHDF file, with one mesh for all steps."""
    grid, count = bricks(), len(TIMES)
    steps = [with_fields(grid, time).cell_data for time in TIMES]
    with h5py.File(directory / name, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        root["NumberOfPoints"], root["NumberOfCells"] = [grid.n_points], [grid.n_cells]
        root["NumberOfConnectivityIds"] = [8 * grid.n_cells]
        root["Points"], root["Types"] = grid.points, grid.celltypes
        root["Connectivity"], root["Offsets"] = grid.cell_connectivity, 8 * np.arange(16)
        root["Steps/Values"], root["Steps/NumberOfParts"] = TIMES, [1] * count
        root["Steps"].attrs["NSteps"] = count
        for offsets in ("Part", "Point", "Cell", "ConnectivityId"):
            root[f"Steps/{offsets}Offsets"] = [0] * count
        for field in "Up":
            root[f"CellData/{field}"] = np.concatenate([step[field] for step in steps])
            root[f"Steps/CellDataOffsets/{field}"] = grid.n_cells * np.arange(count)
    return directory / name


def exodus(directory, kind="NETCDF3_64BIT_OFFSET", times=TIMES):
    grid = bricks()
    steps = [with_fields(grid, time).cell_data for time in times]
    values = np.array([np.c_[step["U"], step["p"]] for step in steps])
    sizes = {"len_string": 33, "len_name": 33, "time_step": None, "num_dim": 3}
    sizes |= {"num_nodes": grid.n_points, "num_elem": 15, "num_el_blk": 1, "num_el_in_blk1": 15}
    with netCDF4.Dataset(directory / "flow.e", "w", format=kind) as file:
        file.setncatts({"api_version": np.float32(8), "version": np.float32(8), "title": "flow"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        for dim, size in (sizes | {"num_nod_per_el1": 8, "num_elem_var": 4}).items():
            file.createDimension(dim, size)

        def put(name, dims, content, **attrs):
            file.createVariable(name, content.dtype, dims.split())[:] = content
            file[name].setncatts(attrs)

        put("time_whole", "time_step", np.array(times, float))
        put("eb_status", "num_el_blk", np.int32([1]))
        put("eb_prop1", "num_el_blk", np.int32([1]))
        file["eb_prop1"].setncattr("name", "ID")
        for axis, line in zip("xyz", np.array(grid.points, float).T, strict=True):
            put(f"coord{axis}", "num_nodes", line)
        cells = np.int32(grid.cell_connectivity.reshape(-1, 8) + 1)
        put("connect1", "num_el_in_blk1 num_nod_per_el1", cells, elem_type="HEX8")
        names = np.array(["UX", "UY", "UZ", "p"], "S33").view("S1").reshape(4, 33)
        put("name_elem_var", "num_elem_var len_name", names)
        for index in range(4):
            put(f"vals_elem_var{index + 1}eb1", "time_step num_el_in_blk1", values[..., index])
    return directory / "flow.e"
