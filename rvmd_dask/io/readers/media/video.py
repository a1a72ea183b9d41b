"""Video, through PyAV."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, require
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.formats import naming
from rvmd_dask.io.readers.media import frames
from rvmd_dask.io.readers.media.phantom import cine_rate
from rvmd_dask.io.readers.media.photron import camera_rate
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import stack_in_batches, timeline

Frame = tuple[int, int | None]  # its position, and its time stamp if one can seek by that


class _Packet(NamedTuple):
    stamp: int | None
    duration: int
    is_discarded: bool
    is_corrupt: bool


@contextlib.contextmanager
def _open_stream(file: Location) -> Iterator[Any]:
    av = require("av", "video", "Reading video")
    with naming(file), file.open() as source, av.open(source, "r") as container:
        if not container.streams.video:
            raise InputError(f"{file} holds no video. Convert sound to WAV or FLAC.")
        yield container.streams.video[0]


def open_video(files: list[Location], options: ReaderOptions) -> xr.Dataset:
    file = files[0]
    if files[1:]:
        raise InputError(
            f"{file} and {files[1]} may be separate runs, or follow each other. Open each, and "
            "join them with xr.concat along 'run' or 'time'."
        )
    recorded_rate = cine_rate(file) or camera_rate(file)
    with _open_stream(file) as stream:
        codec = stream.codec_context
        limits.require_whole(file, 3 * codec.width * codec.height)
        parts, has_palette = codec.format.components, codec.format.has_palette
        is_deep, has_colour = parts[0].bits > 8, len(parts) > 2 or has_palette
        steps, times = _index_frames(stream)
    playback_rate = 1 / float(np.median(np.diff(times))) if len(times) > 1 else 1
    source = (
        f"the frames' time stamps, at the container's rate of {playback_rate:g} a second; "
        "slow motion needs dt"
    )
    if recorded_rate:
        times = times * playback_rate / recorded_rate
        source = f"the camera's header, at {recorded_rate:g} frames a second"
    order, time_coords = timeline([file] * len(steps), list(times), options)
    options.provenance.time, steps = source, [steps[index] for index in order]
    reader = _BatchReader(file, "rgb48le" if is_deep else "rgb24")
    first, last = (next(reader.values([each])) for each in (steps[0], steps[-1]))
    if not has_colour or frames.is_grey(first, last):
        # A palette's grey levels would be rounded on their way to a grey format.
        pixel_format = reader.pixel_format if has_palette else "gray16le" if is_deep else "gray"
        reader, first = _BatchReader(file, pixel_format, is_grey=True), first[..., 0]
    values = stack_in_batches(reader.values, steps, first.shape, first.dtype)
    data = frames.as_dataset(values, ["time", "y", "x", "component"][: values.ndim], time_coords)
    return data if options.dt else frames.in_seconds(data)


def _index_frames(stream: Any) -> tuple[list[Frame], np.ndarray]:
    """From the packets, which are not decoded for this. The times are in seconds."""
    packets = [
        _Packet(each.pts, each.duration or 0, each.is_discard, each.is_corrupt)
        for each in stream.container.demux(stream)
        if each.size
    ]
    _require_declared_length(stream, packets)
    shown = [each.stamp for each in packets if not each.is_discarded]
    rates = [float(each) for each in (stream.guessed_rate, stream.average_rate) if each] or [1.0]
    indices = np.arange(len(shown))
    by_position: list[Frame] = [(index, None) for index in range(len(shown))]
    if len(stamps := sorted(each for each in shown if each is not None)) < len(shown):
        return by_position, indices / rates[0]
    tick = float(stream.time_base)  # Matroska rounds to milliseconds
    times = (np.array(stamps) - stamps[0]) * tick
    if len(set(stamps)) < len(stamps):  # then the stamps can only say which rate is the true one
        return by_position, indices / min(rates, key=lambda r: abs(indices / r - times).max())
    # AVI stamps the frames in the order of their storage, which B-frames leave.
    can_seek = not (_is_avi(stream) and stream.codec_context.has_b_frames)
    steps = list[Frame](enumerate(stamps)) if can_seek else by_position
    # The slowest first, since any stamps are whole steps of the fastest.
    for even in (np.round(times * rate) / rate for rate in sorted(rates)):
        if np.abs(times - even).max() <= tick and np.all(np.diff(even) > 0):
            return steps, even
    return steps, times


def _is_avi(stream: Any) -> bool:
    return bool(stream.container.format.name == "avi")


def _require_declared_length(stream: Any, packets: list[_Packet]) -> None:
    last = max((each.stamp or 0 for each in packets), default=0)
    reached = max(len(packets), (last + 1) * _is_avi(stream))  # AVI counts dropped frames too
    is_short = not packets or reached < stream.frames or any(p.is_corrupt for p in packets)
    if not is_short and not stream.frames and (declared := _declared_end(stream)):
        end = max((each.stamp or 0) + each.duration for each in packets)
        is_short = (end + 1 + end / len(packets)) * stream.time_base < declared
    if is_short:
        raise ValueError(f"it ends after {len(packets)} frames")


def _declared_end(stream: Any) -> float | None:
    """In seconds. Matroska has no count of frames, and sound may outlast the pictures."""
    if stated := re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", "")):
        return float(np.array(stated.groups(), float) @ [3600, 60, 1])
    container = stream.container
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else None


def _display_array(frame: Any, pixel_format: str) -> np.ndarray:
    """Turn and mirror it by its display matrix, which sends (x, y) to (ax + cy, bx + dy)."""
    picture = frame.to_ndarray(format=pixel_format)
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return picture
    a, b, _, c, d = np.frombuffer(bytes(matrix), "i4")[:5]
    if abs(b) > abs(a):
        return frames.reorient(picture, True, b < 0, c < 0)
    return frames.reorient(picture, False, d < 0, a < 0)


@dataclass(frozen=True, repr=False)
class _BatchReader:
    file: Location
    pixel_format: str
    is_grey: bool = False

    def values(self, steps: Sequence[Frame]) -> Iterator[np.ndarray]:
        pending = list(steps)[::-1]
        # Some containers seek past the mark: then decode from the start.
        for start in dict.fromkeys([steps[0][1], None]):
            with _open_stream(self.file) as stream:
                if start is not None:
                    if (
                        stream.codec_context.format.has_palette
                    ):  # which comes only with the first frame
                        next(stream.container.decode(stream))
                    stream.container.seek(start, stream=stream)
                is_damaged = False
                for index, frame in enumerate(stream.container.decode(stream)):
                    position, stamp = pending[-1]
                    if stamp is not None and start is not None and frame.pts > stamp:
                        break
                    # The frames up to the next key frame are built on a damaged one.
                    is_damaged = frame.is_corrupt or (is_damaged and not frame.key_frame)
                    if (index == position) if stamp is None else (frame.pts == stamp):
                        if is_damaged:
                            raise self._decoding_error(position)
                        picture = _display_array(frame, self.pixel_format)
                        yield picture[..., 0] if self.is_grey and picture.ndim > 2 else picture
                        pending.pop()
                        if not pending:
                            return
        raise self._decoding_error(pending[-1][0])

    def _decoding_error(self, position: int) -> InputError:
        return InputError(
            f"Frame {position} of {self.file} cannot be decoded. If the file is damaged, "
            "copy it again, or leave that part out with time (--time)."
        )
