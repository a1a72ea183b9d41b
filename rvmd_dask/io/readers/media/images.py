"""Sequences of pictures, and TIFF files of many pages."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, require, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.formats import naming
from rvmd_dask.io.readers.media import frames, tiff
from rvmd_dask.io.readers.media.tiff import Stack
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import stack_in_batches, timeline
from rvmd_dask.io.readers.subsets import indices_in_span

Snapshot = tuple[Location, list[int]]  # with a page for each of its layers


def open_images(files: list[Location], options: ReaderOptions) -> xr.Dataset:
    stack = _stack_of(files[0], is_only_file=len(files) == 1)
    layers, is_single = stack.pages.shape[1:], len(stack.pages) == 1
    interval = None if options.dt else stack.interval
    if is_single and stack.layers == ("z",):
        warn(
            f"The {layers[0]} pages of each file are read as depths, as its metadata says. If they "
            "are times, open each file on its own, and join them with xr.concat."
        )
    if is_single:
        stated = replace(options, dt=options.dt or interval)
        order, time_coords = timeline(files, [None] * len(files), stated)
        steps = [(files[index], stack.pages.ravel().tolist()) for index in order]
    else:
        stacks = [stack, *(_matching_stack(stack, file) for file in files[1:])]
        steps = [
            (file, pages)
            for file, file_stack in zip(files, stacks, strict=True)
            for pages in file_stack.pages.reshape(len(file_stack.pages), -1).tolist()
        ]
        step = options.dt or interval
        times = np.arange(len(steps)) * (step or 1)
        chosen = indices_in_span(times, options.time)
        steps, time_coords = (
            [steps[index] for index in chosen],
            {"time": times[chosen]} if step else {},
        )
        options.provenance.time = "the pages" + ", at the stated interval" * bool(interval)
    first, last = (_pictures(file, pages[:1])[0] for file, pages in (steps[0], steps[-1]))
    is_grey = frames.is_grey(first, last)
    reader = _BatchReader(first.shape, first.dtype, is_grey, stack if is_single else None)
    dims = ["y", "x"] if is_grey else ["y", "x", "component"]
    sizes = dict(zip([*stack.layers, *dims], [*layers, *first.shape], strict=False))
    values = stack_in_batches(reader.values, steps, tuple(sizes.values()), first.dtype)
    data = frames.as_dataset(values, ["time", *sizes], time_coords)
    return frames.in_seconds(data) if interval and data["time"].dtype.kind == "f" else data


def _stack_of(file: Location, is_only_file: bool = False) -> Stack:
    return tiff.stack_of(file, is_only_file) if tiff.is_tiff(file) else Stack(np.arange(1))


def _matching_stack(first: Stack, file: Location) -> Stack:
    stack = _stack_of(file)
    if (stack.layers, stack.pages.shape[1:]) != (first.layers, first.pages.shape[1:]):
        raise InputError(
            f"{file} has other depths or channels than the first file. Narrow the glob."
        )
    return stack


@dataclass(frozen=True, repr=False)
class _BatchReader:
    shape: tuple[int, ...]
    dtype: np.dtype
    is_grey: bool
    snapshot_stack: Stack | None  # that of the first file, if each must be one snapshot like it

    def values(self, steps: Sequence[Snapshot]) -> Iterator[np.ndarray]:
        for file, run in itertools.groupby(steps, key=lambda step: step[0]):
            if self.snapshot_stack and len(_matching_stack(self.snapshot_stack, file).pages) > 1:
                raise InputError(f"{file} has many frames, unlike the first file. Narrow the glob.")
            wanted = [pages for _, pages in run]
            pictures = _pictures(file, [page for pages in wanted for page in pages])
            if mismatched := [
                p for p in pictures if (p.shape, p.dtype) != (self.shape, self.dtype)
            ]:
                raise InputError(
                    f"{file} has a picture of {mismatched[0].shape} {mismatched[0].dtype}, and the first is of "
                    f"{self.shape} {self.dtype}. Narrow the glob."
                )
            if self.is_grey and not frames.is_grey(*pictures):
                raise InputError(f"{file} has colours, unlike the first file. Narrow the glob.")
            grey = [each[..., 0] if self.is_grey and each.ndim == 3 else each for each in pictures]
            for start in range(0, len(grey), layers := len(wanted[0])):
                yield np.stack(grey[start : start + layers])


def _pictures(file: Location, pages: list[int]) -> list[np.ndarray]:
    """Upright, over rows, columns and perhaps colours."""
    return tiff.pictures(file, pages) if tiff.is_tiff(file) else [_picture(file)]


def _picture(file: Location) -> np.ndarray:
    pillow = require("PIL.Image", "images", frames.PURPOSE)
    with naming(file), file.open() as stream:
        try:
            image = pillow.open(stream)
        except (pillow.DecompressionBombError, pillow.DecompressionBombWarning) as error:
            raise InputError(f"{file} is too large, or damaged. {error}") from error
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            raise InputError(f"{file} is an animation. Save it as video, or as a file per frame.")
        is_colour = image.mode not in ("1", "L", "I", "F") and not image.mode.startswith("I;")
        if is_colour and image.format == "PNG" and file.head(25)[24] == 16:  # Pillow would take 8
            values = require("imagecodecs", "images", frames.PURPOSE).png_decode(file.read())
            values = values[..., : 3 if values.shape[-1] > 2 else 1]
        else:
            mode = "RGB" if is_colour else "L" if image.mode == "1" else None
            values = np.asarray(image.convert(mode) if mode else image)
        return frames.apply_orientation(values, image.getexif().get(frames.ORIENTATION, 1))
