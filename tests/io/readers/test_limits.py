"""Headers that declare absurd shapes, opened in a process with a cap on its memory and time."""

import json
import re
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import netCDF4
import numpy as np
import pytest
import pyvista as pv
import scipy.io
import soundfile
import tifffile
import zarr
from PIL import Image

from tests import meshes

HUGE = 2 * 10**9
OPEN_ALL = """
import json, resource, sys
import av, pyvista, rvmd_dask.workflow.preparation
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
for path in sys.argv[1:]:
    try:
        rvmd_dask.open_snapshots(path).rvmd.plan()
    except Exception as error:
        print(json.dumps([path, isinstance(error, ValueError), str(error)]), flush=True)
"""


def patched(path, pattern, new):
    content, count = re.subn(pattern, lambda _: new, path.read_bytes(), flags=re.DOTALL)
    assert count
    path.write_bytes(content)


def store(path, shape, chunks, labelled=False):
    root = zarr.open_group(path, mode="w")
    root.create_array("q", shape=shape, chunks=chunks, dtype="f4", dimension_names=["time", "x"])
    if labelled:
        root.create_array(
            "x", shape=shape[1:], chunks=chunks[1:], dtype="f8", dimension_names=["x"]
        )


def netcdf(path, times, points):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", times), file.createDimension("x", points)
        file.createVariable("time", "f8", "time", chunksizes=[min(times, 1000)])
        file.createVariable("q", "f4", ("time", "x"), chunksizes=[1, min(points, 1000)])


def classic(path, kind):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time", 77), file.createDimension("x", 55)
        file.createVariable("q", "f4", ("time", "x"))[:] = 1
    patched(path, struct.pack(">i", 55), struct.pack(">i", 10**8))


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("q", (10**9, 10**9), "f4", chunks=(10, 10))


def npy(path):
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)


def npz(path):
    npy(inner := path.with_name("inner"))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(inner, "q.npy")


def matlab(path, value):
    scipy.io.savemat(path, {"q": value})
    patched(path, struct.pack("<ii", 7, 5), struct.pack("<ii", 10**6, 10**6))


def png(path):
    Image.new("L", (7, 5)).save(path)
    header = b"IHDR" + struct.pack(">ii", 10**6, 10**6) + path.read_bytes()[24:29]
    patched(path, b"IHDR.{17}", header + struct.pack(">I", zlib.crc32(header)))


def tiff(path):
    tifffile.imwrite(path, np.ones((5, 7), "u2"), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6)


def flac(path):
    soundfile.write(path, np.zeros(100), 8000)
    path.write_bytes((content := path.read_bytes())[:22] + b"\xff" * 4 + content[26:])


def mesh(path, grid, pattern, new):
    meshes.with_fields(grid, 0).save(path, binary=False)
    patched(path, pattern, new.encode())


def case(path, writer, pattern, new, within=None):
    (home := path.with_name(f"{path.name}-case")).mkdir()
    written = writer(home)
    patched(home / within if within else written, pattern, new.encode())
    return written


def vtkhdf(path):
    with h5py.File(meshes.vtkhdf(path.parent, path.name), "r+") as file:
        file["VTKHDF/NumberOfPoints"][0] = 10**12


def exodus(path):
    meshes.exodus(path.parent).rename(path)
    patched(path, b"num_nodes\0{6}0", b"num_nodes\0\0\0" + struct.pack(">i", HUGE))


WRITERS = {
    "times.zarr": lambda path: store(path, (HUGE, 5), (10**6, 5)),
    "labels.zarr": lambda path: store(path, (50, HUGE), (50, 10**5), labelled=True),
    "chunks.zarr": lambda path: store(path, (10**6, 10**6), (1, 1)),
    "slivers.zarr": lambda path: store(path, (50, HUGE), (50, 1)),
    "chunk.zarr": lambda path: store(path, (10**6, 10**6), (10**6, 10**6)),
    "bytes.zarr": lambda path: store(path, (10**15, 10**15), (100, 100)),
    "times.nc": lambda path: netcdf(path, HUGE, 5),
    "points.nc": lambda path: netcdf(path, 50, 10**13),
    "classic.nc": lambda path: classic(path, "NETCDF3_CLASSIC"),
    "wide.nc": lambda path: classic(path, "NETCDF3_64BIT_DATA"),
    "a.h5": hdf5,
    "a.npy": npy,
    "a.npz": npz,
    "a.mat": lambda path: matlab(path, np.ones((7, 5))),
    "cells.mat": lambda path: matlab(path, {"inner": np.ones((7, 5), object)}),
    "a.png": png,
    "a.tif": tiff,
    "a.flac": flac,
    "a.dat": lambda path: path.write_text(f"VARIABLES=X,U\nZONE I={HUGE},J={HUGE},F=BLOCK\n1 2 3"),
    "repeats.dat": lambda path: path.write_text(f"VARIABLES=X,U\nZONE I=9,F=BLOCK\n{HUGE}*1"),
    "a.vtu": lambda path: mesh(path, meshes.bricks(), b'Points="48"', f'Points="{HUGE}"'),
    "a.vtk": lambda path: mesh(path, meshes.bricks(), b"POINTS 48", f"POINTS {HUGE}"),
    "a.vti": lambda path: mesh(
        path, pv.ImageData(dimensions=(8, 8, 8)), b"0 7 0 7 0 7", "0 9999 " * 3
    ),
    "a.vtkhdf": vtkhdf,
    "a.e": exodus,
    "xdmf": lambda path: case(path, meshes.xdmf, b'"48 3"', f'"{HUGE} 3"'),
    "ensight": lambda path: case(path, meshes.ensight, b" {8}48", f"{HUGE}", "flow.geo"),
    "foam": lambda path: case(path, meshes.foam, b"48\n", f"{HUGE}\n", "constant/polyMesh/points"),
    "nek": lambda path: case(path, meshes.nek5000, b"steps: 40", f"steps: {HUGE}"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    home = tmp_path_factory.mktemp("absurd")
    paths = {}
    for name, write in WRITERS.items():
        written = write(home / name)
        paths[str(home / name if "." in name else written)] = name
    done = subprocess.run(
        [sys.executable, "-c", OPEN_ALL, *paths], capture_output=True, text=True, timeout=100
    )
    lines = map(json.loads, done.stdout.splitlines())
    return {paths[path]: outcome for path, *outcome in lines}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory holds on Linux")
@pytest.mark.parametrize("name", WRITERS)
def test_an_absurd_shape_is_refused_by_a_limit(outcomes, name):
    is_refusal, message = outcomes[name]
    assert is_refusal and "limit" in message, message
