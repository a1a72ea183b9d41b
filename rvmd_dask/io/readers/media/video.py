"""Opening video, through PyAV."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, import_optional
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.formats import wrap_read_errors
from rvmd_dask.io.readers.media import frames
from rvmd_dask.io.readers.media.phantom import cine_times
from rvmd_dask.io.readers.media.photron import camera_rate
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_steps, stack_in_batches

Frame = tuple[int, int | None]  # its index, and its time stamp if seeking by that works


class _Packet(NamedTuple):
    stamp: int | None
    duration: int
    is_discarded: bool
    is_corrupt: bool


@contextlib.contextmanager
def _open_stream(file: Location) -> Iterator[Any]:
    av = import_optional("av", "video", "Reading video")
    with wrap_read_errors(file), file.open() as source, av.open(source, "r") as container:
        if not container.streams.video:
            raise InputError(f"{file} holds no video. Convert sound to WAV or FLAC.")
        yield container.streams.video[0]


def open_video(files: list[Location], options: ReaderOptions) -> xr.Dataset:
    """Open one video lazily, as ``intensity`` over time, y, x and any colours.

    A high-speed camera's own times or rate take precedence over the container's rate of playback.
    """
    file = files[0]
    if files[1:]:
        raise InputError(
            f"{file} and {files[1]} may be separate runs, or follow each other. Open each, and "
            "join them with xr.concat along 'run' or 'time'."
        )
    recorded_times = cine_times(file)
    with _open_stream(file) as stream:
        codec = stream.codec_context
        limits.require_whole(file, 3 * codec.width * codec.height)
        components = codec.format.components
        # The components of a Bayer mosaic share the bits of one pixel.
        is_deep = (codec.format.bits_per_pixel if codec.format.is_bayer else components[0].bits) > 8
        has_colour = len(components) > 2 or codec.format.has_palette
        # These would be rounded on their way to a grey format.
        needs_rgb = codec.format.has_palette or codec.format.is_bayer
        steps, times = _index_frames(stream)
    playback_rate = 1 / float(np.median(np.diff(times))) if len(times) > 1 else 1
    source = (
        f"the frames' time stamps, at the container's rate of {playback_rate:g} a second; "
        "slow motion needs dt"
    )
    if recorded_times is not None:
        times, source = recorded_times, "the camera's time stamps"
    elif recorded_rate := camera_rate(file):
        times = times * playback_rate / recorded_rate
        source = f"the camera's header, at {recorded_rate:g} frames a second"
    order, time_coords = order_steps([file] * len(steps), list(times), options)
    options.provenance.time = source
    steps = [steps[index] for index in order]
    reader = _BatchReader(file, "rgb48le" if is_deep else "rgb24")
    first, last = (next(reader.values([each])) for each in (steps[0], steps[-1]))
    if not has_colour or frames.is_grey(first, last):
        pixel_format = reader.pixel_format if needs_rgb else "gray16le" if is_deep else "gray"
        reader = _BatchReader(file, pixel_format, is_grey=True)
        first = first[..., 0]
    values = stack_in_batches(reader.values, steps, first.shape, first.dtype)
    data = frames.as_dataset(values, time_coords)
    return data if options.dt else frames.in_seconds(data)


def _index_frames(stream: Any) -> tuple[list[Frame], np.ndarray]:
    """Return the frames and their times in seconds, from the packets and without decoding.

    Time stamps that fit a nominal frame rate to within one tick are snapped to it.
    """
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
    # AVI stamps frames in stored order, which differs from display order if there are B-frames.
    can_seek = not (_is_avi(stream) and stream.codec_context.has_b_frames)
    steps = list[Frame](enumerate(stamps)) if can_seek else by_position
    # Try the lowest rate first, since a high enough rate fits any stamps.
    for even in (np.round(times * rate) / rate for rate in sorted(rates)):
        if np.abs(times - even).max() <= tick and np.all(np.diff(even) > 0):
            return steps, even
    return steps, times


def _is_avi(stream: Any) -> bool:
    return bool(stream.container.format.name == "avi")


def _require_declared_length(stream: Any, packets: list[_Packet]) -> None:
    """Raise if a packet is corrupt, or the stream is shorter than it declares."""
    last = max((each.stamp or 0 for each in packets), default=0)
    # AVI's count includes dropped frames, which have a time stamp but no packet.
    reached = max(len(packets), last + 1) if _is_avi(stream) else len(packets)
    is_short = not packets or reached < stream.frames or any(p.is_corrupt for p in packets)
    if not is_short and not stream.frames and (declared := _declared_end(stream)):
        end = max((each.stamp or 0) + each.duration for each in packets)
        # The tolerance is one tick and one frame.
        is_short = (end + 1 + end / len(packets)) * stream.time_base < declared
    if is_short:
        raise ValueError(f"it ends after {len(packets)} frames")


def _declared_end(stream: Any) -> float | None:
    """Return the declared duration in seconds, for containers such as Matroska without a count.

    The container's duration serves only if it has one stream, since sound may outlast the frames.
    """
    if stated := re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", "")):
        return float(np.array(stated.groups(), float) @ [3600, 60, 1])
    container = stream.container
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else None


def _display_array(frame: Any, pixel_format: str) -> np.ndarray:
    """Return a frame's values, turned and mirrored by its display matrix.

    That matrix sends (x, y) to (ax + cy, bx + dy).
    """
    picture = frame.to_ndarray(format=pixel_format)
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return picture
    a, b, _, c, d = np.frombuffer(bytes(matrix), "i4")[:5]
    if abs(b) > abs(a):
        return frames.reorient(picture, True, b < 0, c < 0)
    return frames.reorient(picture, False, d < 0, a < 0)


@dataclass(frozen=True, repr=False)
class _BatchReader:
    """The loader of a Dask task, which decodes frames to FFmpeg's ``pixel_format``."""

    file: Location
    pixel_format: str
    is_grey: bool = False

    def values(self, steps: Sequence[Frame]) -> Iterator[np.ndarray]:
        """Yield the frames ``steps``, which must be in the order of time."""
        pending = list(steps)[::-1]
        # Some containers seek past the wanted frame. The second attempt decodes from the start.
        for start in dict.fromkeys([steps[0][1], None]):
            with _open_stream(self.file) as stream:
                if start is not None:
                    # The palette comes only with the first frame.
                    if stream.codec_context.format.has_palette:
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
