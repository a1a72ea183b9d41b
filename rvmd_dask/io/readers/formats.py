"""Detecting a file's format, mostly from its content, and naming the file in errors."""

import contextlib
import enum
import json
import re
import shlex
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import xarray as xr

from rvmd_dask.common.errors import InputError, import_optional
from rvmd_dask.common.locations import Location, without_secrets
from rvmd_dask.common.retrying import is_permission_error, is_transient, retried
from rvmd_dask.io.readers.stores import ZARR_METADATA
from rvmd_dask.io.readers.text.dialect import decoded

T = TypeVar("T")


class Format(enum.Enum):
    """A file format. Its value is the name by which messages call it."""

    ZARR = "Zarr"
    ZARR_ARRAY = "a Zarr array"
    NETCDF3 = "NetCDF 3"
    NETCDF4 = "NetCDF 4"
    HDF5 = "HDF5"
    MAT5 = "MATLAB v5"
    MAT73 = "MATLAB v7.3"
    NPY = "NumPy"
    NPZ = "NumPy's .npz"
    GRIB = "GRIB"
    MESH = "a mesh"
    IMAGE = "images"
    VIDEO = "video"
    MRAW = "Photron's raw frames"
    DAVIS = "DaVis's files"
    SOUND = "sound"
    OTHER = "a format of an xarray back end"
    TEXT = "a text table"


TIFF_SIGNATURE = rb"II[*+]\0|MM\0[*+]"
CINE_SIGNATURE = b"CI,\0"
_SIGNATURES = {
    rb"CDF[\x01\x02]": Format.NETCDF3,
    rb"CDF\x05": Format.NETCDF4,  # 64-bit data, which only the NetCDF library reads
    rb"MATLAB 7\.3": Format.MAT73,
    rb"MATLAB": Format.MAT5,
    rb"\x93NUMPY": Format.NPY,
    rb"PK\x03\x04.{26}[^\0]{1,255}?\.npy": Format.NPZ,
    rb".{0,120}GRIB...[\x01\x02]": Format.GRIB,  # a bulletin's header may come first
}
# A back end of xarray that claims such a file, as one for GeoTIFF does, takes precedence.
_MEDIA_SIGNATURES = {
    rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[56]\r?\n[#\d]|" + TIFF_SIGNATURE: Format.IMAGE,
    rb"(RIF[FX]|RF64).{4}WAVE|fLaC": Format.SOUND,
    rb"RIFF.{4}AVI |\0.{3}(ftyp|moov|mdat|wide)|\x1aE\xdf\xa3|" + CINE_SIGNATURE: Format.VIDEO,
}
_BINARY_EXTENSIONS = (".nc", ".nc4", ".h5", ".hdf5", ".mat", ".npy", ".npz")
# Patterns of the extension, and of what must then occur near the start of the file.
_MESH_MARKERS = {
    r"vtk|p?vt[uprsi]|vtm|pvd": rb"(?i)vtk",
    r"xdmf|xmf": rb"<",
    r"series": rb"\A\s*\{",
    r"case|encas": rb"FORMAT",
    r"nek5000": rb"(?i)filetemplate",
}
_TABLE_EXTENSIONS = (".csv", ".tsv", ".txt", ".dat")
_BUILT_IN_ENGINES = ("netcdf4", "h5netcdf", "scipy", "zarr", "store", "pydap")


def open_by_format(file: Location, read: Callable[[Format], T]) -> T:
    """Detect the format of ``file``, and return ``read(format)``.

    Errors name the file. For a remote file, transient errors are retried.
    """

    def attempt() -> T:
        with wrap_read_errors(file):
            kind = _identify(file)
        with wrap_read_errors(file, kind):
            return read(kind)

    return attempt() if file.is_local else retried(attempt)


@contextlib.contextmanager
def wrap_read_errors(file: Location, kind: Format | None = None) -> Iterator[None]:
    """Turn a library's error into an ``InputError`` that names the file and a remedy.

    Input errors, missing dependencies and warnings pass unchanged. Denials and transient errors
    keep their types, so that callers can recognise them.
    """
    try:
        yield
    except (InputError, ImportError, PermissionError, Warning):
        raise
    except Exception as error:  # each library raises its own types
        # HDF5 and SciPy report damage as a plain OSError without an errno.
        is_damage = file.is_local and getattr(error, "errno", 0) is None
        if is_permission_error(error) or (is_transient(error) and not is_damage):
            if not getattr(error, "__notes__", None):
                error.add_note(f"While opening {file}.")
            raise
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, MemoryError):
            reason = "what it declares is beyond the limit of this process's memory"
        remedy = "If it is truncated or damaged, copy or write it again."
        if kind in (Format.GRIB, Format.OTHER):
            remedy = (
                "If its back end needs options, open it with xarray, and call data.rvmd.decompose."
            )
        raise InputError(
            f"Cannot read {file}{f' as {kind.value}' if kind else ''}: {without_secrets(reason)}. "
            + remedy
        ) from error


def _identify(file: Location) -> Format:
    """Return the format of a file or directory."""
    if metadata := file.first_existing(*ZARR_METADATA):
        is_array = metadata == ".zarray" or (
            metadata == "zarr.json" and json.loads((file / metadata).read())["node_type"] == "array"
        )
        return Format.ZARR_ARRAY if is_array else Format.ZARR
    if not file.is_file():
        if (file / "system" / "controlDict").exists():
            return Format.MESH
        if engine_for(file):
            return Format.OTHER
        raise InputError(
            f"{file} is a directory but not a complete Zarr store. For the files in it, give a "
            f"glob such as {shlex.quote(f'{file}/*.nc')}."
        )
    name = file.name.lower()
    if name.endswith((".foam", ".openfoam")):  # an empty file that marks an OpenFOAM case
        return Format.MESH
    if file.size() == 0:
        raise InputError(f"{file} is empty. Copy or write it again.")
    if name.endswith((".mraw", ".cih", ".cihx")):  # raw frames have no signature
        return Format.MRAW
    if name.endswith((".vc7", ".im7")) and not engine_for(file):
        return Format.DAVIS
    head = file.head(1024)
    if head.startswith(b"\x89HDF"):
        return {".nc": Format.NETCDF4, None: Format.HDF5}.get(_hdf5_flavour(file), Format.MESH)
    if _is_classic_exodus(head):
        return Format.MESH
    for signature, kind in (_SIGNATURES | _MEDIA_SIGNATURES).items():
        if re.match(signature, head, re.DOTALL):
            return Format.OTHER if signature in _MEDIA_SIGNATURES and engine_for(file) else kind
    if any(
        re.search(rf"\.({end})$", name) and re.search(marker, head)
        for end, marker in _MESH_MARKERS.items()
    ):
        return Format.MESH
    is_text = not name.endswith(_BINARY_EXTENSIONS) and not re.search(
        r"[\0-\x08\x0e-\x19]", decoded(head)
    )
    if not (is_text and name.endswith(_TABLE_EXTENSIONS)) and engine_for(file):
        return Format.OTHER
    if is_text:
        return Format.TEXT
    if name.endswith(_BINARY_EXTENSIONS):
        raise InputError(
            f"{file} is damaged, or is not what its name says: it starts with {head[:8]!r}. Copy "
            "it again, or open it with xarray yourself."
        )
    raise InputError(
        f"{file} is in a format that neither rvmd nor an installed xarray back end knows: it "
        f"starts with {head[:8]!r}. Unpack or convert it, or install a back end for it."
    )


def engine_for(file: Location) -> str | None:
    """Return the name of the xarray back end that claims the file, if any.

    The built-in ones are not asked, since they claim too much by the name alone.
    """
    if file.name.lower().endswith(".nc.gz") and file.is_local:
        return "scipy"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about back ends that do not load
        engines = xr.backends.list_engines()
    for name, engine in engines.items():
        with contextlib.suppress(Exception):
            if name not in _BUILT_IN_ENGINES and engine.guess_can_open(file.path):
                return name
    return None


def mesh_extension(file: Location) -> str | None:
    """Return the extension by which PyVista knows this format, or None if the file's own serves.

    PyVista chooses its reader by the extension alone.
    """
    head = file.head(1024) if file.exists() else b""
    if head.startswith(b"\x89HDF"):
        return _hdf5_flavour(file)
    aliases = {"encas": ".case", "xmf": ".xdmf"}
    return ".exo" if _is_classic_exodus(head) else aliases.get(file.name.lower().split(".")[-1])


def _is_classic_exodus(head: bytes) -> bool:
    return head.startswith(b"CDF") and b"num_nodes" in head and b"num_el_blk" in head


@contextlib.contextmanager
def open_hdf5(file: Location) -> Iterator[Any]:
    h5py = import_optional("h5py", "netcdf", "Reading NetCDF 4, HDF5 or MATLAB v7.3")
    source = contextlib.nullcontext(file.path) if file.is_local else file.open()
    with source as opened, h5py.File(opened, "r") as root:
        yield root


def _hdf5_flavour(file: Location) -> str | None:
    """Return the usual extension of the format built on this HDF5 file, or None for plain HDF5."""

    def has_netcdf_dimensions(_: str, entry: Any) -> bool | None:
        # h5py goes on visiting only while this returns None.
        return "DIMENSION_LIST" in entry.attrs or "_Netcdf4Dimid" in entry.attrs or None

    with open_hdf5(file) as root:
        if "VTKHDF" in root:
            return ".vtkhdf"
        if "CGNSLibraryVersion" in root:
            return ".cgns"
        if "num_nodes" in root and "num_el_blk" in root:
            return ".exo"
        return ".nc" if root.visititems(has_netcdf_dimensions) else None
