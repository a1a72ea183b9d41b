"""Coastlines from cartopy, if it and its Natural Earth data are available."""

import contextlib
import functools
import threading
from pathlib import Path
from typing import Any

import numpy as np

_DOWNLOAD_TIMEOUT = 10  # seconds; cartopy itself would wait for a download without end
_SCALES = {"10m": 15, "50m": 60, "110m": np.inf}  # the widest map for each, in degrees


def coastlines(width: float, may_download: bool) -> np.ndarray | None:
    """Return the coastlines for a map ``width`` degrees wide, or None if they are unavailable.

    The rows (n, 2) are longitude and latitude, with NaN between the lines.
    """
    return _load(
        next(name for name, max_width in _SCALES.items() if width <= max_width), may_download
    )


@functools.cache
def _load(scale: str, may_download: bool) -> np.ndarray | None:
    try:
        import cartopy
        from cartopy.io import Downloader, shapereader
    except ImportError:
        return None
    source = Downloader.from_config(("shapefiles", "natural_earth", scale, "physical", "coastline"))
    name = {"config": cartopy.config, "category": "physical", "name": "coastline"}
    name |= {"resolution": scale}

    def on_disk() -> Path | None:
        places = source.pre_downloaded_path(name), source.target_path(name)
        return next((Path(each) for each in places if each and Path(each).is_file()), None)

    if may_download and not on_disk():
        download = threading.Thread(target=_call_or_none, args=(source.path, name), daemon=True)
        download.start()
        download.join(_DOWNLOAD_TIMEOUT)
    return _call_or_none(_read_lines, shapereader, file) if (file := on_disk()) else None


def _call_or_none(function: Any, *arguments: Any) -> Any:
    """Call the function, and return None if it raises anything.

    Coastlines are optional, so no fault of the network or of a file may stop a figure.
    """
    with contextlib.suppress(Exception):
        return function(*arguments)
    return None


def _read_lines(shapereader: Any, file: Path) -> np.ndarray:
    import shapely

    with contextlib.closing(shapereader.Reader(file)) as reader:
        lines = shapely.get_parts(list(reader.geometries()))
    return np.concatenate([np.r_[shapely.get_coordinates(each), [[np.nan] * 2]] for each in lines])
