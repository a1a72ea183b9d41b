"""Opening Photron's raw frames (.mraw), and reading its headers in text (.cih) or XML (.cihx)."""

import contextlib
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.formats import wrap_read_errors
from rvmd_dask.io.readers.media import frames
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_steps, stack_in_batches

_HEADER_PATTERNS = {  # what precedes each number, in .cih and in .cihx
    "rate": rb"Record Rate\(fps\)\s*:|<recordRate>",
    "step": rb"Save Step\s*:|<skipFrame>",  # every nth frame was saved
    "count": rb"Total Frame\s*:|<totalFrame>",
    "width": rb"Image Width\s*:|(?s:<imageDataInfo>.*?<width>)",
    "height": rb"Image Height\s*:|(?s:<imageDataInfo>.*?<height>)",
    "bits": rb"Color Bit\s*:|(?s:<colorInfo>.*?<bit>)",
}


def _with_extension(file: Location, extension: str) -> Location:
    return file.at(f"{posixpath.splitext(file.path)[0]}.{extension}")


def _read_header(file: Location) -> dict[str, int]:
    """Return the entries of the header beside ``file``, or none if there is no header."""
    for header in (_with_extension(file, extension) for extension in ("cih", "cihx")):
        with contextlib.suppress(PermissionError):  # a signed URL opens only one file
            if header.exists():
                content = header.read()
                found = {
                    n: re.search(rb"(?:%b)\s*(\d+)" % e, content)
                    for n, e in _HEADER_PATTERNS.items()
                }
                return {name: int(match[1]) for name, match in found.items() if match}
    return {}


def camera_rate(file: Location) -> float | None:
    """Return the saved frames per second of real time, by the Photron header beside a video.

    The video itself states only the rate of its playback.
    """
    return _saved_rate(_read_header(file))


def _saved_rate(header: dict[str, int]) -> float | None:
    return header.get("rate", 0) / max(1, header.get("step", 1)) or None


def open_mraw(files: list[Location], options: ReaderOptions) -> xr.Dataset:
    """Open one recording, of which ``files`` may name the frames, the header or both."""
    file = _with_extension(files[0], "mraw")
    if others := [each for each in files if _with_extension(each, "mraw").path != file.path]:
        raise InputError(
            f"{files[0]} and {others[0]} are two recordings. Open each, and join them with "
            "xr.concat along 'run' or 'time'."
        )
    file = next((each for each in files if each.name.lower().endswith(".mraw")), file)
    header = _read_header(file)
    rate = _saved_rate(header)
    if not (file.exists() and rate and all(map(header.get, ("count", "width", "height", "bits")))):
        raise InputError(
            f"{files[0]} needs both the frames, {file.name}, and their header, a .cih or .cihx "
            "file of the same name. If the frames are video or pictures, open those."
        )
    if (bits := header["bits"]) not in (8, 12, 16, 24, 36, 48):
        raise InputError(f"{file} has {bits} bits a pixel. Export it as TIFF files with PFV.")
    height, width = header["height"], header["width"]
    has_colour = bits > 16
    shape = (height, width, 3) if has_colour else (height, width)
    reader = _BatchReader(file, height * width * bits // 8, bits // 3 if has_colour else bits)
    limits.require_whole(file, reader.frame_size, file.size())
    declared = header["count"] * reader.frame_size
    if (size := file.size()) not in (None, declared):
        raise ValueError(f"it has {size:,} bytes, and its header declares {declared:,}")
    limits.require(file, header["count"], limits.MAX_CHUNKS, "frames")
    order, time_coords = order_steps(
        [file] * header["count"], list(np.arange(header["count"]) / rate), options
    )
    options.provenance.time = f"the camera's header, at {rate:g} frames a second"
    dtype = np.dtype("u1" if reader.bits == 8 else "u2")
    values = stack_in_batches(reader.values, order.tolist(), shape, dtype)
    data = frames.as_dataset(values, time_coords)
    return data if options.dt else frames.in_seconds(data)


@dataclass(frozen=True, repr=False)
class _BatchReader:
    """The loader of a Dask task, which yields each frame as a flat array."""

    file: Location
    frame_size: int  # bytes
    bits: int  # of one value

    def values(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        with wrap_read_errors(self.file), self.file.open() as stream:
            for position in positions:
                stream.seek(position * self.frame_size)
                if len(content := stream.read(self.frame_size)) < self.frame_size:
                    raise ValueError(f"it ends within frame {position}")
                yield self._unpack(content)

    def _unpack(self, content: bytes) -> np.ndarray:
        if self.bits != 12:
            return np.frombuffer(content, f"<u{self.bits // 8}")
        # Two values share three bytes, with their high bits first.
        first, shared, last = np.frombuffer(content, "u1").reshape(-1, 3).T.astype("u2")
        return np.column_stack([first << 4 | shared >> 4, (shared & 15) << 8 | last]).ravel()
