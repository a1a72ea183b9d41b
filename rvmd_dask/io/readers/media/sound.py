"""WAV and FLAC, through libsndfile."""

import struct
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import require
from rvmd_dask.common.locations import Location
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.bare.containers import OnDisk
from rvmd_dask.io.readers.formats import naming
from rvmd_dask.io.readers.wishes import Wishes

_UNKNOWN_LENGTH = 2**31 - 2**13  # and above: what recorders write while they stream


def _library() -> Any:
    return require("soundfile", "audio", "Reading sound")


def open_sound(file: Location, wishes: Wishes) -> xr.Dataset:
    """Whole numbers are scaled so that the full range is -1 to 1."""
    head, size = file.head(8), file.size()
    stated = struct.unpack("<I", head[4:])[0] if head.startswith(b"RIFF") else 0
    if size is not None and size < stated < _UNKNOWN_LENGTH:  # libsndfile would take what is there
        raise ValueError(f"it has {size:,} of its {stated:,} bytes")
    with file.open() as stream, _library().SoundFile(stream) as sound:
        count, channels, rate = sound.frames, sound.channels, sound.samplerate
        dtype = np.dtype("f8" if sound.subtype in ("PCM_32", "DOUBLE") else "f4")
    limits.require(file, count, limits.MOST_LABELS, "samples")
    rows = max(1, min(count, chunk_bytes() // 4 // dtype.itemsize // channels))
    values = OnDisk(file, _read, (count, channels), dtype).lazy((rows, channels))
    wishes.findings.time = f"the sample rate, {rate} Hz"
    coords = {
        "time": ("time", np.arange(count) / rate, {"units": "second"}),
        "channel": np.arange(1, channels + 1),
    }
    return xr.Dataset({"sound": (("time", "channel"), values)}, coords)


def _read(file: Location, index: tuple[slice, slice]) -> np.ndarray:
    with naming(file), file.open() as stream, _library().SoundFile(stream) as sound:
        start, stop, stride = index[0].indices(sound.frames)
        sound.seek(start)
        values = sound.read(stop - start, always_2d=True)
        if len(values) < stop - start:
            raise ValueError(f"it ends after {start + len(values):,} samples")
    return values[::stride, index[1]]
