"""Telling a file's format from its content, since extensions lie."""

import contextlib
import enum
import json
import re
import warnings
from typing import Any

import xarray as xr

from rvmd_dask.errors import require
from rvmd_dask.io.readers.text.dialect import decoded
from rvmd_dask.locations import Location


class Unusable(ValueError):
    """A complaint that already names the file, the cause and the cure."""


class Format(enum.Enum):
    ZARR = "Zarr"
    ZARR_ARRAY = "a Zarr array"
    NETCDF3 = "NetCDF 3"
    NETCDF4 = "NetCDF 4"
    HDF5 = "HDF5"
    MAT5 = "MATLAB v5"
    MAT73 = "MATLAB v7.3"
    NPY = "NumPy"
    GRIB = "GRIB"
    MESH = "a mesh"
    OTHER = "a format of an xarray back end"
    TEXT = "a text table"


ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
_SIGNATURES = {
    b"CDF\x01": Format.NETCDF3,
    b"CDF\x02": Format.NETCDF3,
    b"CDF\x05": Format.NETCDF4,  # 64-bit data, which only the NetCDF library reads
    b"MATLAB 7.3": Format.MAT73,
    b"MATLAB": Format.MAT5,
    b"\x93NUMPY": Format.NPY,
}
_OURS = (".nc", ".nc4", ".h5", ".hdf5", ".mat", ".npy")
_MESHES = {  # by the end of the name, and a mark that is near the start
    r"vtk|p?vt[uprsi]|vtm|pvd": rb"(?i)vtk",
    r"xdmf|xmf": rb"<",
    r"series": rb"\A\s*\{",
    r"case|encas": rb"FORMAT",
    r"nek5000": rb"(?i)filetemplate",
}
_TABLES = (".csv", ".tsv", ".txt", ".dat")
_BUILT_IN = ("netcdf4", "h5netcdf", "scipy", "zarr", "store", "pydap")


def identify(file: Location) -> Format:
    if (file / "zarr.json").exists():
        is_array = json.loads((file / "zarr.json").read())["node_type"] == "array"
        return Format.ZARR_ARRAY if is_array else Format.ZARR
    if (file / ".zgroup").exists():
        return Format.ZARR
    if (file / ".zarray").exists():
        return Format.ZARR_ARRAY
    if not file.is_file():
        if (file / "system" / "controlDict").exists():
            return Format.MESH
        if engine_for(file):
            return Format.OTHER
        raise Unusable(
            f"{file} is a directory but not a complete Zarr store. For the files in it, give a "
            f"glob such as '{file}/*.nc'."
        )
    name = file.name.lower()
    if name.endswith((".foam", ".openfoam")):  # an empty file that marks a case
        return Format.MESH
    if file.fs.size(file.path) == 0:  # None, if a web server does not say
        raise Unusable(f"{file} is empty. Copy or write it again.")
    head = file.fs.cat_file(file.path, start=0, end=1024)[:1024]
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if head.startswith(b"\x89HDF"):
        return Format.NETCDF4 if _names_its_dimensions(file) else Format.HDF5
    if re.search(rb"GRIB...[\x01\x02]", head[:128], re.DOTALL):  # a bulletin's heading may precede
        return Format.GRIB
    if any(
        re.search(rf"\.({end})$", name) and re.search(mark, head) for end, mark in _MESHES.items()
    ):
        return Format.MESH
    is_text = not name.endswith(_OURS) and not re.search(r"[\0-\x08\x0e-\x19]", decoded(head))
    if not (is_text and name.endswith(_TABLES)) and engine_for(file):
        return Format.OTHER
    if is_text:
        return Format.TEXT
    if name.endswith(_OURS):
        raise Unusable(
            f"{file} is damaged, or is not what its name says: it starts with {head[:8]!r}. Copy "
            "it again, or open it with xarray yourself."
        )
    raise Unusable(
        f"{file} is in a format that neither rvmd nor an installed xarray back end knows: it "
        f"starts with {head[:8]!r}. Unpack or convert it, or install a back end for it."
    )


def engine_for(file: Location) -> str | None:
    """The xarray back end that claims the file. Built-in ones claim too much by name alone."""
    if file.name.lower().endswith(".nc.gz") and file.is_local:
        return "scipy"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about back ends that do not load
        engines = xr.backends.list_engines()
    for name, engine in engines.items():
        with contextlib.suppress(Exception):
            if name not in _BUILT_IN and engine.guess_can_open(file.path):
                return name
    return None


def _names_its_dimensions(file: Location) -> bool:
    def found(_: str, entry: Any) -> bool | None:
        return "DIMENSION_LIST" in entry.attrs or "_Netcdf4Dimid" in entry.attrs or None

    h5py = require("h5py", "netcdf", "Reading NetCDF 4 or HDF5")
    with file.open() as stream, h5py.File(stream, "r") as root:
        return bool(root.visititems(found))
