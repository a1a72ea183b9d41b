"""Sequences of pictures, and TIFF files of many pages."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import Unusable, require
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.formats import TIFF, naming
from rvmd_dask.io.readers.media import frames
from rvmd_dask.io.readers.steps import in_batches, timeline
from rvmd_dask.io.readers.subsets import within
from rvmd_dask.io.readers.wishes import Wishes

_PURPOSE = "Reading images"
_ORIENTATION = 274  # the tag of TIFF and Exif
_LAYERS = {"Z": "z", "C": "channel"}
_SECONDS = {"sec": 1, "s": 1, "ms": 1e-3, "msec": 1e-3, "min": 60, "h": 3600}

Frame = tuple[Location, int]


@dataclass(frozen=True)
class _Stack:
    """The pages of a file: ``layers`` of them to each of ``count`` frames."""

    count: int = 1
    layers: tuple[tuple[str, int], ...] = ()
    interval: float | None = None  # seconds


def open_images(files: list[Location], wishes: Wishes) -> xr.Dataset:
    stack = _stack_of(files[0])
    if stack.count == 1:
        order, clock = timeline(files, [None] * len(files), wishes)
        steps = [(files[index], 0) for index in order]
    else:
        counts = [stack.count, *(_stack_of(file).count for file in files[1:])]
        steps = [(file, n) for file, count in zip(files, counts, strict=True) for n in range(count)]
        step = wishes.dt or stack.interval
        times = np.arange(len(steps)) * (step or 1)
        chosen = within(times, wishes.time)
        steps, clock = [steps[index] for index in chosen], {"time": times[chosen]} if step else {}
        wishes.findings.time = "the pages" + ", at ImageJ's interval" * bool(stack.interval)
    pages = math.prod(size for _, size in stack.layers)
    first, last = (_pictures(file, [n * pages])[0] for file, n in (steps[0], steps[-1]))
    is_grey = frames.is_grey(first, last)
    reader = _Reader(first.shape, first.dtype, pages, is_grey, stack.count == 1)
    dims = ["y", "x"] if is_grey else ["y", "x", "component"]
    sizes = dict(stack.layers) | dict(zip(dims, first.shape, strict=False))
    values = in_batches(reader.values, steps, tuple(sizes.values()), first.dtype)
    data = frames.as_dataset(values, ["time", *sizes], clock)
    return frames.in_seconds(data) if stack.interval and stack.count > 1 and not wishes.dt else data


@dataclass(frozen=True, repr=False)
class _Reader:
    shape: tuple[int, ...]
    dtype: np.dtype
    pages: int  # to a frame
    is_grey: bool
    is_single: bool

    def values(self, steps: Sequence[Frame]) -> Iterator[np.ndarray]:
        for file, run in itertools.groupby(steps, key=lambda step: step[0]):
            if self.is_single and _stack_of(file).count > 1:
                raise Unusable(f"{file} has many frames, unlike the first file. Narrow the glob.")
            pages = [n * self.pages + layer for _, n in run for layer in range(self.pages)]
            pictures = _pictures(file, pages)
            if odd := [p for p in pictures if (p.shape, p.dtype) != (self.shape, self.dtype)]:
                raise Unusable(
                    f"{file} has a picture of {odd[0].shape} {odd[0].dtype}, and the first is of "
                    f"{self.shape} {self.dtype}. Narrow the glob."
                )
            if self.is_grey and not frames.is_grey(*pictures):
                raise Unusable(f"{file} has colours, unlike the first file. Narrow the glob.")
            grey = [each[..., 0] if self.is_grey and each.ndim == 3 else each for each in pictures]
            for start in range(0, len(grey), self.pages):
                yield np.stack(grey[start : start + self.pages])


def _is_tiff(file: Location) -> bool:
    return bool(re.match(TIFF, file.head(4)))


@contextlib.contextmanager
def _tiff(file: Location) -> Iterator[Any]:
    """tifffile logs that a file is cut short, and goes on with the pages that it has."""
    tifffile, faults = require("tifffile", "images", _PURPOSE), []

    def note(record: Any) -> bool:
        faults.extend([record.getMessage()] * (record.levelname == "ERROR"))
        return False

    tifffile.logger().addFilter(note)
    try:
        with naming(file), file.open() as stream:
            with tifffile.TiffFile(stream, name=file.name, is_ome=False) as tiff:
                yield tiff
            if faults := [each for each in faults if file.name in each or "TiffPages" in each]:
                raise ValueError(faults[0])
    finally:
        tifffile.logger().removeFilter(note)


def _stack_of(file: Location) -> _Stack:
    if not _is_tiff(file):
        return _Stack()
    with _tiff(file) as tiff:
        series, stated = tiff.series[0], tiff.imagej_metadata or {}
        sizes = {a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"}
        pages = sum(not getattr(page, "is_reduced", False) for page in tiff.pages)
        if len(sizes) > 1 and next(iter(sizes)) != "T" and (stated or len(series.axes) > 3):
            raise Unusable(
                f"{file} has pages over the axes {sizes}, which do not begin with time. Read it "
                "with tifffile, and label it as an xarray.DataArray."
            )
        layers = tuple((_LAYERS.get(a, a.lower()), n) for a, n in list(sizes.items())[1:])
        count = max(pages, math.prod(sizes.values())) // math.prod(n for _, n in layers)
    limits.require(file, count, limits.MOST_CHUNKS, "pages")
    unit = _SECONDS.get(stated.get("tunit", "sec"), 0)
    return _Stack(count, layers, stated.get("finterval", 0) * unit or None)


def _pictures(file: Location, pages: list[int]) -> list[np.ndarray]:
    """Upright, over rows, columns and perhaps colours."""
    if not _is_tiff(file):
        return [_picture(file)]
    with _tiff(file) as tiff:
        first, pictures = tiff.pages.first, []
        limits.require_whole(file, first.nbytes, file.size())
        tiff.pages.useframes = False
        for index in pages:
            if index < len(tiff.pages):
                values = tiff.pages[index].asarray()
            else:  # beyond 4 GB, ImageJ writes one page, and the others' values behind it
                tiff.filehandle.seek(first.dataoffsets[0] + index * first.nbytes)
                values = tiff.filehandle.read_array(tiff.byteorder + first.dtype.char, first.size)
            values = values.reshape(first.shape) if values.ndim == 1 else values
            values = np.moveaxis(values, 0, -1) if first.axes.startswith("S") else values
            values = values[..., : -len(first.extrasamples) or None] if values.ndim == 3 else values
            pictures.append(_upright(values, first.tags.valueof(_ORIENTATION, 1)))
        return pictures


def _picture(file: Location) -> np.ndarray:
    pillow = require("PIL.Image", "images", _PURPOSE)
    with naming(file), file.open() as stream:
        try:
            image = pillow.open(stream)
        except (pillow.DecompressionBombError, pillow.DecompressionBombWarning) as error:
            raise Unusable(f"{file} is too large, or damaged. {error}") from error
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            raise Unusable(f"{file} is an animation. Save it as video, or as a file per frame.")
        is_colour = image.mode not in ("1", "L", "I", "F") and not image.mode.startswith("I;")
        if is_colour and image.format == "PNG" and file.head(25)[24] == 16:  # Pillow would take 8
            values = require("imagecodecs", "images", _PURPOSE).png_decode(file.read())
            values = values[..., : 3 if values.shape[-1] > 2 else 1]
        else:
            mode = "RGB" if is_colour else "L" if image.mode == "1" else None
            values = np.asarray(image.convert(mode) if mode else image)
        return _upright(values, image.getexif().get(_ORIENTATION, 1))


def _upright(values: np.ndarray, orientation: int) -> np.ndarray:
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    values = values.swapaxes(0, 1) if orientation > 4 else values
    values = values[::-1] if orientation in (3, 4, 7, 8) else values
    return values[:, ::-1] if orientation in (2, 3, 6, 7) else values
