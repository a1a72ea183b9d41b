"""Video, through PyAV."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import Unusable, require
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.formats import naming
from rvmd_dask.io.readers.media import frames
from rvmd_dask.io.readers.steps import in_batches, timeline
from rvmd_dask.io.readers.wishes import Wishes

Frame = tuple[int, int | None]  # its position, and its time stamp if one can seek by that


@contextlib.contextmanager
def _stream(file: Location) -> Iterator[Any]:
    av = require("av", "video", "Reading video")
    with naming(file), file.open() as source, av.open(source, "r") as container:
        if not container.streams.video:
            raise Unusable(f"{file} holds no video. Convert sound to WAV or FLAC.")
        yield container.streams.video[0]


def open_video(files: list[Location], wishes: Wishes) -> xr.Dataset:
    file = files[0]
    if files[1:]:
        raise Unusable(
            f"{file} and {files[1]} may be separate runs, or follow each other. Open each, and "
            "join them with xr.concat along 'run' or 'time'."
        )
    with _stream(file) as stream:
        limits.require_whole(file, 3 * stream.width * stream.height)
        parts = stream.format.components
        is_deep, has_colour = parts[0].bits > 8, len(parts) > 2 or stream.format.has_palette
        steps, times = _frames_of(stream)
    order, clock = timeline([file] * len(steps), list(times), wishes)
    wishes.findings.time, steps = "the frames' time stamps", [steps[index] for index in order]
    reader = _Reader(file, "rgb48le" if is_deep else "rgb24")
    first, last = (next(reader.values([each])) for each in (steps[0], steps[-1]))
    if not has_colour or frames.is_grey(first, last):
        reader, first = replace(reader, pixels="gray16le" if is_deep else "gray"), first[..., 0]
    values = in_batches(reader.values, steps, first.shape, first.dtype)
    data = frames.as_dataset(values, ["time", "y", "x", "component"][: values.ndim], clock)
    return data if wishes.dt else frames.in_seconds(data)


def _frames_of(stream: Any) -> tuple[list[Frame], np.ndarray]:
    """From the packets, which are not decoded for this. The times are in seconds."""
    packets = [
        (each.pts, each.is_discard, each.is_corrupt)
        for each in stream.container.demux(stream)
        if each.size
    ]
    # AVI counts the frames that were dropped, too.
    last = max((stamp or 0 for stamp, *_ in packets), default=0)
    is_avi = stream.container.format.name == "avi"
    reached = max(len(packets), (last + 1) * is_avi)
    if not packets or reached < stream.frames or any(is_corrupt for *_, is_corrupt in packets):
        raise ValueError(f"it ends after {len(packets)} frames")
    stamps = [stamp for stamp, is_cut, _ in packets if not is_cut]
    rate = float(stream.guessed_rate or stream.average_rate or 1)
    if None in stamps or len(set(stamps)) < len(stamps):
        return [(index, None) for index in range(len(stamps))], np.arange(len(stamps)) / rate
    stamps.sort()
    tick = float(stream.time_base)
    times = (np.array(stamps) - stamps[0]) * tick
    even = np.round(times * rate) / rate  # Matroska rounds to milliseconds
    is_even = np.abs(times - even).max() <= tick and np.all(np.diff(even) > 0)
    # AVI stamps the frames in the order of their storage, which B-frames leave.
    can_seek = not (is_avi and stream.codec_context.has_b_frames)
    steps = [(index, stamp if can_seek else None) for index, stamp in enumerate(stamps)]
    return steps, even if is_even else times


@dataclass(frozen=True, repr=False)
class _Reader:
    file: Location
    pixels: str

    def values(self, steps: Sequence[Frame]) -> Iterator[np.ndarray]:
        pending = list(steps)[::-1]
        # Some containers seek past the mark: then decode from the start.
        for start in dict.fromkeys([steps[0][1], None]):
            with _stream(self.file) as stream:
                if start is not None:
                    stream.container.seek(start, stream=stream)
                for index, frame in enumerate(stream.container.decode(stream)):
                    position, stamp = pending[-1]
                    if stamp is not None and start is not None and frame.pts > stamp:
                        break
                    if (index == position) if stamp is None else (frame.pts == stamp):
                        yield np.rot90(frame.to_ndarray(format=self.pixels), frame.rotation // 90)
                        pending.pop()
                        if not pending:
                            return
        raise Unusable(
            f"Frame {pending[-1][0]} of {self.file} cannot be decoded. If the file is damaged, "
            "copy it again, or leave that part out with time (--time)."
        )
