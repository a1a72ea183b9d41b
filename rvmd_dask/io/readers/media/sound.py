"""Opening WAV and FLAC files, through libsndfile."""

import struct
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, import_optional
from rvmd_dask.common.locations import Location
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.bare.containers import FileArray
from rvmd_dask.io.readers.formats import wrap_read_errors
from rvmd_dask.io.readers.reader_options import ReaderOptions

_SIZE_MODULUS = 2**32  # a WAV file's sizes have 32 bits
# A recorder that streams does not know the size, and writes one this close to 2³¹ or 2³².
_PLACEHOLDER_MARGIN = 2**13
_UNKNOWN_LENGTH = 2**63 - 1  # libsndfile's number of samples, if the file states none


def _soundfile() -> Any:
    return import_optional("soundfile", "audio", "Reading sound")


def open_sound(file: Location, options: ReaderOptions) -> xr.Dataset:
    """Open a file as ``sound`` over time and channel. Integer samples are scaled to ±1."""
    _require_declared_length(file)
    with file.open() as stream, _soundfile().SoundFile(stream) as sound:
        count, channels, rate = sound.frames, sound.channels, sound.samplerate
        dtype = np.dtype("f8" if sound.subtype in ("PCM_32", "DOUBLE") else "f4")
    if count == _UNKNOWN_LENGTH:
        raise InputError(
            f"{file} does not state its length, as happens when sound is encoded into a pipe. "
            "Encode it again into a file, as with `flac` or `ffmpeg`."
        )
    limits.require(file, count, limits.MAX_LABELS, "samples")
    rows = max(1, min(count, chunk_bytes() // 4 // dtype.itemsize // channels))
    values = FileArray(file, _read_samples, (count, channels), dtype).to_dask((rows, channels))
    options.provenance.time = f"the sample rate, {rate} Hz"
    coords = {
        "time": ("time", np.arange(count) / rate, {"units": "second"}),
        "channel": np.arange(1, channels + 1),
    }
    return xr.Dataset({"sound": (("time", "channel"), values)}, coords)


def _require_declared_length(file: Location) -> None:
    """Raise if a WAV file has fewer samples than it declares, or more than it can declare.

    libsndfile silently takes the shorter of the declared and the actual length.
    """
    if (size := file.size()) is None or not (found := _data_chunk(file)):
        return
    start, declared = found
    distance = min(abs(declared - _SIZE_MODULUS // 2), _SIZE_MODULUS - declared)
    is_placeholder = distance <= _PLACEHOLDER_MARGIN and file.head(4) != b"RF64"
    if size - start < declared and not is_placeholder:
        raise ValueError(f"it has {size - start:,} of its {declared:,} bytes of sound")
    if size - start - declared >= (1 if is_placeholder else _SIZE_MODULUS):
        raise InputError(
            f"{file} has {size - start:,} bytes of sound, but its header counts only {declared:,}. "
            "Convert it to RF64: ffmpeg -ignore_length 1 -i IN -c copy -rf64 auto OUT.wav."
        )


def _data_chunk(file: Location) -> tuple[int, int] | None:
    """Return where a WAV file's samples start, and their declared bytes."""
    with file.open() as stream:
        if not (order := {b"RIFF": "<", b"RF64": "<", b"RIFX": ">"}.get(stream.read(12)[:4])):
            return None
        rf64_length = None
        while len(header := stream.read(8)) == 8:
            name, length = struct.unpack(f"{order}4sI", header)
            start = stream.tell()
            if name == b"data":
                return start, length if rf64_length is None else rf64_length
            if name == b"ds64":
                (rf64_length,) = struct.unpack("<8xQ", stream.read(16))
            stream.seek(start + length + length % 2)
    return None


def _read_samples(file: Location, index: tuple[slice, slice]) -> np.ndarray:
    with wrap_read_errors(file), file.open() as stream, _soundfile().SoundFile(stream) as sound:
        start, stop, stride = index[0].indices(sound.frames)
        sound.seek(start)
        values = sound.read(stop - start, always_2d=True)
        if len(values) < stop - start:
            raise ValueError(f"it ends after {start + len(values):,} samples")
    return values[::stride, index[1]]
