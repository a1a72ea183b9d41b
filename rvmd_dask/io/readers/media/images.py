"""Opening sequences of images, and TIFF files of many pages.

A snapshot has one page, or one for each of its layers, such as depths or channels.
"""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, import_optional, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.formats import TIFF_SIGNATURE, wrap_read_errors
from rvmd_dask.io.readers.media import frames
from rvmd_dask.io.readers.media.tiff import Page, Stack, TiffReader
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_steps, stack_in_batches
from rvmd_dask.io.readers.subsets import indices_in_span

_PNG_BIT_DEPTH = 24  # the offset of that byte in the file

Snapshot = list[Page]  # one for each layer


def open_images(files: list[Location], options: ReaderOptions) -> xr.Dataset:
    """Open image files lazily, as ``intensity`` over time, any layers, y, x and any colours.

    If the first file holds one snapshot, all must. Otherwise their snapshots are concatenated.
    Colour channels are dropped if the first frame and the last are grey.
    """
    with _open_image(files[0]) as first_image:
        stack = first_image.stack(is_only_file=len(files) == 1)
        is_single = len(stack.pages) == len(_files_of(stack)) == 1
        interval = None if options.dt else stack.interval
        list_steps = _one_step_per_file if is_single else _many_steps_per_file
        steps, time_coords = list_steps(files, stack, interval, options)

        def first_frame_of(step: Snapshot) -> np.ndarray:
            if step[0].file is files[0]:
                return first_image.read([step[0].number])[0]
            with _open_image(step[0].file) as image:
                return image.read([step[0].number])[0]

        first, last = first_frame_of(steps[0]), first_frame_of(steps[-1])
    is_grey = frames.is_grey(first, last)
    reader = _BatchReader(first.shape, first.dtype, is_grey, stack if is_single else None)
    shape = (*stack.pages.shape[1:], *first.shape[: 2 if is_grey else 3])
    values = stack_in_batches(reader.values, steps, shape, first.dtype)
    data = frames.as_dataset(values, time_coords, stack.layers)
    return frames.in_seconds(data) if interval and data["time"].dtype.kind == "f" else data


def _one_step_per_file(
    files: list[Location], stack: Stack, interval: float | None, options: ReaderOptions
) -> tuple[list[Snapshot], dict[str, np.ndarray]]:
    """Return the selected snapshots and their time coordinate, from the names of the files."""
    if stack.layers == ("z",):
        warn(
            f"The {stack.pages.shape[1]} pages of each file are read as depths, as its metadata "
            "says. If they are times, open each file on its own, and join them with xr.concat."
        )
    with_interval = replace(options, dt=options.dt or interval)
    order, time_coords = order_steps(files, [None] * len(files), with_interval)
    steps = [[Page(files[index], page.number) for page in stack.pages.flat] for index in order]
    return steps, time_coords


def _files_of(stack: Stack) -> set[str]:
    return set(map(os.path.realpath, {page.file.path for page in stack.pages.flat}))


def _many_steps_per_file(
    files: list[Location], first: Stack, interval: float | None, options: ReaderOptions
) -> tuple[list[Snapshot], dict[str, np.ndarray]]:
    """Return the selected snapshots and their time coordinate, from the pages of the files."""
    stacks, covered = [first], _files_of(first)
    for file in files[1:]:
        if os.path.realpath(file.path) not in covered:
            with _open_image(file) as image:
                stacks.append(_matching_stack(first, image))
            covered |= _files_of(stacks[-1])
    steps = [step for each in stacks for step in each.pages.reshape(len(each.pages), -1).tolist()]
    dt = options.dt or interval
    times = np.arange(len(steps)) * (dt or 1)
    chosen = indices_in_span(times, options.time)
    options.provenance.time = "the pages, at the stated interval" if interval else "the pages"
    return [steps[index] for index in chosen], {"time": times[chosen]} if dt else {}


@dataclass(frozen=True)
class _PillowReader:
    """An open PNG, JPEG or other file of one frame, with the methods of ``TiffReader``."""

    file: Location
    stream: IO[bytes]
    head: bytes

    def stack(self, is_only_file: bool) -> Stack:
        return Stack(np.array([Page(self.file, 0)]))

    def read(self, pages: list[int]) -> list[np.ndarray]:
        pillow = import_optional("PIL.Image", "images", frames.PURPOSE)
        with wrap_read_errors(self.file):
            try:
                image = pillow.open(self.stream)
            except (pillow.DecompressionBombError, pillow.DecompressionBombWarning) as error:
                raise InputError(f"{self.file} is too large, or damaged. {error}") from error
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                raise InputError(
                    f"{self.file} is an animation. Save it as video, or as a file per frame."
                )
            values = self._decode(image)
            return [frames.apply_orientation(values, image.getexif().get(frames.ORIENTATION, 1))]

    def _decode(self, image: Any) -> np.ndarray:
        """Return the grey or RGB values at their full bit depth, without transparency."""
        if image.mode in ("1", "L", "I", "F") or image.mode.startswith("I;"):
            return np.asarray(image.convert("L") if image.mode == "1" else image)
        if image.format == "PNG" and self.head[_PNG_BIT_DEPTH] == 16:
            # Pillow would reduce these channels to 8 bits.
            imagecodecs = import_optional("imagecodecs", "images", frames.PURPOSE)
            self.stream.seek(0)
            values = imagecodecs.png_decode(self.stream.read())
            return values[..., : 3 if values.shape[-1] > 2 else 1]
        return np.asarray(image.convert("RGB"))


@contextlib.contextmanager
def _open_image(file: Location) -> Iterator[TiffReader | _PillowReader]:
    with file.open() as stream:
        head = stream.read(_PNG_BIT_DEPTH + 1)
        stream.seek(0)
        if re.match(TIFF_SIGNATURE, head):
            with contextlib.closing(TiffReader(file, stream)) as reader:
                yield reader
        else:
            yield _PillowReader(file, stream, head)


def _matching_stack(first: Stack, image: TiffReader | _PillowReader) -> Stack:
    """Return the stack of ``image``, and raise unless it has the layers of ``first``."""
    stack = image.stack(is_only_file=False)
    if (stack.layers, stack.pages.shape[1:]) != (first.layers, first.pages.shape[1:]):
        raise InputError(
            f"{image.file} has other depths or channels than the first file. Narrow the glob."
        )
    return stack


@dataclass(frozen=True, repr=False)
class _BatchReader:
    """The loader of a Dask task, which checks each frame against the first of the series."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_grey: bool
    snapshot_stack: Stack | None  # the first file's, if every file must hold one such snapshot

    def values(self, steps: Sequence[Snapshot]) -> Iterator[np.ndarray]:
        """Yield each snapshot, with its layers along the first axis."""
        by_file = itertools.groupby(itertools.chain(*steps), key=lambda page: page.file)
        pictures = (each for file, pages in by_file for each in self._read(file, list(pages)))
        for step in steps:
            yield np.stack([next(pictures) for _ in step])

    def _read(self, file: Location, pages: list[Page]) -> list[np.ndarray]:
        with _open_image(file) as image:
            if self.snapshot_stack:
                stack = _matching_stack(self.snapshot_stack, image)
                if len(stack.pages) > 1 or len(_files_of(stack)) > 1:
                    raise InputError(
                        f"{file} has many frames, unlike the first file. Narrow the glob."
                    )
                # Its layers may be stored in another order than those of the first file.
                pages = stack.pages.ravel().tolist() * (len(pages) // stack.pages.size)
            pictures = image.read([page.number for page in pages])
        for each in pictures:
            if (each.shape, each.dtype) != (self.shape, self.dtype):
                raise InputError(
                    f"{file} has a picture of {each.shape} {each.dtype}, and the first is of "
                    f"{self.shape} {self.dtype}. Narrow the glob."
                )
        if not self.is_grey:
            return pictures
        if not frames.is_grey(*pictures):
            raise InputError(f"{file} has colours, unlike the first file. Narrow the glob.")
        return [each[..., 0] if each.ndim == 3 else each for each in pictures]
