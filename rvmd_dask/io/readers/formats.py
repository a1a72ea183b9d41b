"""Telling a file's format from its content, since extensions lie."""

import enum
import json

from rvmd_dask.errors import require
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
_NEVER_TEXT = (".nc", ".nc4", ".h5", ".hdf5", ".mat", ".npy", ".npz", ".zip", ".gz", ".xlsx")


def identify(file: Location) -> Format:
    if (file / "zarr.json").exists():
        is_array = json.loads((file / "zarr.json").read())["node_type"] == "array"
        return Format.ZARR_ARRAY if is_array else Format.ZARR
    if (file / ".zgroup").exists():
        return Format.ZARR
    if (file / ".zarray").exists():
        return Format.ZARR_ARRAY
    if not file.is_file():
        raise Unusable(
            f"{file} is a directory but not a complete Zarr store. For the files in it, give a "
            f"glob such as '{file}/*.nc'."
        )
    if file.fs.size(file.path) == 0:  # None, if a web server does not say
        raise Unusable(f"{file} is empty. Copy or write it again.")
    head = file.fs.cat_file(file.path, start=0, end=16)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if head.startswith(b"\x89HDF"):
        return Format.NETCDF4 if _names_its_dimensions(file) else Format.HDF5
    if file.name.lower().endswith(_NEVER_TEXT):
        raise Unusable(
            f"{file} is damaged, or is not Zarr, NetCDF, HDF5, MATLAB, .npy or plain text. "
            "Convert it, or open it with xarray yourself."
        )
    return Format.TEXT


def _names_its_dimensions(file: Location) -> bool:
    h5py = require("h5py", "netcdf", "Reading NetCDF 4 or HDF5")
    with file.open() as stream, h5py.File(stream, "r") as root:
        return any(
            "DIMENSION_LIST" in entry.attrs or "_Netcdf4Dimid" in entry.attrs
            for entry in root.values()
        )
