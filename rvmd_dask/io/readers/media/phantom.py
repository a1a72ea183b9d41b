"""The times of the frames in a Phantom camera's .cine file, whose frames FFmpeg decodes."""

import struct

import numpy as np

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.formats import CINE_SIGNATURE

_TIME_BLOCK = 1002  # the tag of the block that holds each frame's time
_JITTER = 2e-6  # seconds; cameras round their time stamps to about a microsecond


def cine_times(file: Location) -> np.ndarray | None:
    """Return each frame's time in seconds, or None for a file without those or of another format.

    FFmpeg takes the camera's rate, which is wrong if the rate changed or only every nth frame was
    saved. Raise for packed pixels.
    """
    with file.open() as stream:

        def read(offset: int, layout: str) -> tuple[int, ...]:
            stream.seek(offset)
            return struct.unpack(layout, stream.read(struct.calcsize(layout)))

        if stream.read(4) != CINE_SIGNATURE:
            return None
        # The number of frames, and the offsets of the bitmap header, setup and index of frames.
        count, bitmap, setup, end = read(20, "<4I")
        if read(bitmap + 16, "<I") != (0,):  # FFmpeg would return the codes, not the brightness
            raise InputError(
                f"{file} is a Phantom recording with packed pixels. Save it unpacked with PCC, or "
                "export it as TIFF files."
            )
        # Tagged blocks follow the setup, which states its own length.
        block = setup + read(setup + 142, "<H")[0]
        while block + 8 <= end:
            size, tag = read(block, "<IH2x")
            if tag == _TIME_BLOCK and count > 1:
                ticks = np.frombuffer(stream.read(8 * min(count, size // 8 - 1)), "<u8")
                if len(ticks) > 1:
                    return _in_seconds(file, ticks, count)
            block += max(size, 8)
    return None


def _in_seconds(file: Location, ticks: np.ndarray, count: int) -> np.ndarray:
    """Return the times of ``count`` frames, of which the first have ``ticks`` of 2⁻³² s."""
    times = (ticks - ticks[0]).astype("i8") / 2**32
    step = times[-1] / (len(times) - 1)
    even = step * np.arange(count)
    if np.abs(times - even[: len(times)]).max() < min(_JITTER, step / 2):
        return even
    if len(times) < count or np.any(np.diff(times) <= 0):
        raise InputError(
            f"The time stamps of {file} do not rise, or are uneven and end before its frames do. "
            "Export the frames as TIFF files with PCC, and give their interval with dt (--dt)."
        )
    return times
