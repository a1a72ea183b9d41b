"""The true frame rate of a Phantom camera's .cine file, whose frames FFmpeg decodes."""

import struct

import numpy as np

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.formats import CINE_SIGNATURE

_TIME_BLOCK = 1002  # the tag of the block that holds each frame's time


def cine_rate(file: Location) -> float | None:
    """Return the saved frames per second by the frames' own times, or None without those.

    FFmpeg takes the camera's rate, which is too high if only every nth frame was saved. Return None
    for any other format, and raise for packed pixels.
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
                return 2**32 * (len(ticks) - 1) / float(ticks[-1] - ticks[0])  # a tick is 2⁻³² s
            block += max(size, 8)
    return None
