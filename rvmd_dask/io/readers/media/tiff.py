"""Reading TIFF files, whose metadata assigns each page to a time, a depth and a channel."""

import contextlib
import math
import os
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from rvmd_dask.common.errors import InputError, import_optional
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.inputs.time.time_axis import seconds_in
from rvmd_dask.io.readers.formats import TIFF_SIGNATURE, wrap_read_errors
from rvmd_dask.io.readers.media import frames

_LAYER_NAMES = {"Z": "z", "C": "channel"}
_ALPHA = (1, 2)  # values of the tag ExtraSamples
_PALETTE = 3  # a value of the tag PhotometricInterpretation
_REMEDY = "Read it with tifffile, and label it as an xarray.DataArray."

Axes = list[tuple[str, int]]  # tifffile's letter and the size, in the order of the pages


@dataclass(frozen=True, slots=True)
class Page:
    file: Location
    number: int


@dataclass(frozen=True, eq=False)
class Stack:
    """The layout of an image file, or of a recording that OME's metadata spreads over several.

    ``pages`` holds ``Page`` objects. Its first axis is time, and ``layers`` names its other axes.
    """

    pages: np.ndarray
    layers: tuple[str, ...] = ()
    interval: float | None = None  # seconds


class TiffReader:
    """An open TIFF file, which is parsed once for both its layout and its pixels."""

    def __init__(self, file: Location, stream: IO[bytes]) -> None:
        self.file = file
        self._stream = stream
        self._tiff: Any = None
        self._caches_pages = False

    def close(self) -> None:
        if self._tiff is not None:
            self._tiff.close()

    def stack(self, is_only_file: bool) -> Stack:
        """Return the pages over time and layers, without thumbnails."""
        with self._parsed() as tiff:
            if tiff.is_ome:
                pages, axes, interval = _ome_layout(self.file, self._stream, tiff.ome_metadata)
            else:
                kept = [n for n, p in enumerate(tiff.pages) if not getattr(p, "is_reduced", False)]
                axes, interval = _declared_axes(tiff)
                numbers = _declared_pages(tiff, kept, math.prod(size for _, size in axes))
                pages = [Page(self.file, number) for number in numbers]
        return _arrange_pages(self.file, np.array(pages), axes, interval, is_only_file)

    def read(self, pages: list[int]) -> list[np.ndarray]:
        """Return each page upright, with the shape (rows, columns[, colours or bands])."""
        with self._parsed() as tiff:
            limits.require_whole(self.file, tiff.pages.first.nbytes, self.file.size())
            # Finding the series may have cached TiffFrames, which lack most of a page's tags.
            tiff.pages.cache = self._caches_pages
            tiff.pages.useframes = False
            return [_read_page(tiff, index) for index in pages]

    @contextlib.contextmanager
    def _parsed(self) -> Iterator[Any]:
        """Yield the ``TiffFile``, and raise the errors that tifffile logs meanwhile.

        Some releases of tifffile only log that a chain of pages is cut short.
        """
        tifffile = import_optional("tifffile", "images", frames.PURPOSE)
        logged: list[str] = []
        thread = threading.get_ident()

        def collect(record: Any) -> bool:
            if threading.get_ident() != thread:  # that record is about another thread's file
                return True
            if record.levelname == "ERROR":
                logged.append(record.getMessage())
            return False

        tifffile.logger().addFilter(collect)
        try:
            with wrap_read_errors(self.file):
                if self._tiff is None:
                    self._tiff = tifffile.TiffFile(self._stream, name=self.file.name)
                    self._caches_pages = self._tiff.pages.cache
                yield self._tiff
                for message in logged:
                    if self.file.name in message or "TiffPages" in message:
                        raise ValueError(message)
        finally:
            tifffile.logger().removeFilter(collect)


def _arrange_pages(
    file: Location, pages: np.ndarray, axes: Axes, interval: float | None, is_only_file: bool
) -> Stack:
    """Reshape the pages by ``axes``, with time first.

    Time is the axis T, or else the first one. But one of several files that has only depths and
    channels is a single snapshot.
    """
    letters = [letter for letter, _ in axes]
    has_only_layers = bool(axes) and set(letters) <= _LAYER_NAMES.keys()
    if has_only_layers and not is_only_file:
        axes, letters = [("T", 1), *axes], ["T", *letters]
    elif has_only_layers and len(axes) > 1:
        raise InputError(
            f"{file} has pages over the axes {dict(axes)}, of which none is time. {_REMEDY}"
        )
    sizes = [size for _, size in axes] or [1]
    time = letters.index("T") if "T" in letters else 0
    if len(pages) % math.prod(sizes):
        raise InputError(
            f"{file} has {len(pages)} pages, which do not fit its axes {axes}. {_REMEDY}"
        )
    # A file that was appended to repeats its axes.
    by_time = np.moveaxis(pages.reshape(-1, *sizes), 1 + time, 1)
    others = letters[:time] + letters[time + 1 :]
    layers = tuple(_LAYER_NAMES.get(each, f"layer_{n}") for n, each in enumerate(others, 1))
    return Stack(by_time.reshape(-1, *by_time.shape[2:]), layers, interval)


def _declared_axes(tiff: Any) -> tuple[Axes, float | None]:
    """Return the axes of the pages, and the time step in seconds if ImageJ's metadata states it."""
    if stated := tiff.imagej_metadata:
        named = zip("TZC", ("frames", "slices", "channels"), strict=True)
        axes = [(letter, stated.get(name, 1)) for letter, name in named]
        axes = [each for each in axes if each[1] > 1] or [("T", stated.get("images", 1))]
        return axes, _in_seconds(stated.get("finterval"), stated.get("tunit", "s"))
    return _axes_of(tiff.series[0]), None


def _axes_of(series: Any) -> Axes:
    return [each for each in zip(series.axes, series.shape, strict=True) if each[0] not in "YXS"]


def _ome_layout(
    file: Location, stream: IO[bytes], xml: str
) -> tuple[list[Page], Axes, float | None]:
    """Return the pages, the axes and the time step of the recording that ``file`` is a part of."""
    tifffile = import_optional("tifffile", "images", frames.PURPOSE)
    root = file
    if (pointer := ElementTree.fromstring(xml).find("{*}BinaryOnly")) is not None:
        holder = file.parent / pointer.attrib["MetadataFile"]
        if not (file.is_local and holder.exists()):
            raise InputError(f"{file} needs the metadata in {holder}. Copy both to a local folder.")
        if re.match(TIFF_SIGNATURE, holder.head(4)):
            root, xml = holder, tifffile.tiffcomment(holder.path)
        else:
            xml = holder.read().decode()
    stream.seek(0)
    # Given a path, tifffile finds the other files of the recording.
    source = root.path if file.is_local else stream
    with tifffile.TiffFile(source, name=root.name, omexml=xml, is_mmstack=False) as tiff:
        series, *others = tiff.series
        if series.kind != "ome" or others:
            raise InputError(
                f"The metadata of {file} describes several images, such as positions, or none "
                f"that fits its pages. {_REMEDY}"
            )
        if missing := sum(page is None for page in series):  # tifffile would give zeros
            raise InputError(
                f"{file} lacks {missing:,} of the {len(series):,} pictures that its metadata "
                "declares. Put all files of the recording, whole and under their first names, in "
                "one local folder."
            )
        own = os.path.realpath(file.path)  # as tifffile gives its paths
        paths = [page.parent.filehandle.path if file.is_local else own for page in series]
        files = {path: file if path == own else file.at(path) for path in set(paths)}
        pages = [Page(files[path], page.index) for path, page in zip(paths, series, strict=True)]
    stated = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[0].attrib
    interval = _in_seconds(stated.get("TimeIncrement"), stated.get("TimeIncrementUnit", "s"))
    return pages, _axes_of(series), interval


def _in_seconds(step: float | str | None, unit: str) -> float | None:
    """Convert a time step to seconds. Return None if it is absent or zero, or its unit unknown."""
    unit = unit.lower().replace(r"\u00b5", "u")  # ImageJ escapes the micro sign
    return float(step or 0) * (seconds_in(unit) or 0) or None


def _declared_pages(tiff: Any, numbers: list[int], declared: int) -> Sequence[int]:
    """Return the page numbers, and raise if the file has fewer pictures than ``declared``.

    Beyond 4 GB, ImageJ writes a single page, with the values of all other pictures behind it.
    """
    if declared <= len(numbers):
        return numbers
    first = tiff.pages.first
    capacity = (tiff.filehandle.size - first.dataoffsets[0]) // first.nbytes
    available = capacity if len(tiff.pages) == 1 and first.is_final else len(numbers)
    if available < declared:
        raise ValueError(f"it has {available:,} of the {declared:,} pictures that it declares")
    return range(declared)


def _read_page(tiff: Any, index: int) -> np.ndarray:
    first = tiff.pages.first
    page = tiff.pages[index] if index < len(tiff.pages) else first
    if page is first and index:  # its values follow the only page: see _declared_pages
        tiff.filehandle.seek(first.dataoffsets[0] + index * first.nbytes)
        values = tiff.filehandle.read_array(tiff.byteorder + first.dtype.char, first.size)
    else:
        values = page.asarray()
    values = _display_values(values.reshape(page.shape), page, tiff.is_imagej)
    return frames.apply_orientation(values, first.tags.valueof(frames.ORIENTATION, 1))


def _display_values(values: np.ndarray, page: Any, is_imagej: bool) -> np.ndarray:
    """Apply the palette, put the colours last, and drop any alpha channel."""
    # ImageJ's palettes only colour a measured brightness.
    if page.photometric == _PALETTE and not is_imagej:
        colours = page.colormap.T
        if colours.max() > 255:
            colours = colours >> 8
        return np.asarray(colours.astype("u1")[values])
    values = np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values
    extras = enumerate(page.extrasamples, values.shape[-1] - len(page.extrasamples))
    alphas = [position for position, kind in extras if kind in _ALPHA]
    return np.delete(values, alphas, -1) if alphas and values.ndim == 3 else values
