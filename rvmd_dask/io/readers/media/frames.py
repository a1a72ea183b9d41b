"""Orienting and labelling frames, for the readers of images and video."""

import dask.array as da
import numpy as np
import xarray as xr

PURPOSE = "Reading images"
ORIENTATION = 274  # the number of that tag in TIFF and Exif
_COLOURS = ["red", "green", "blue"]


def is_grey(*pictures: np.ndarray) -> bool:
    """Return whether all pictures have one channel, or equal ones as monochrome cameras write."""
    return all(each.ndim == 2 or bool((each == each[..., :1]).all()) for each in pictures)


def as_dataset(
    values: da.Array, time_coords: dict[str, np.ndarray], layers: tuple[str, ...] = ()
) -> xr.Dataset:
    """Return the frames as ``intensity`` over time, any ``layers``, y, x and any colours.

    The first row is the top one, so y falls along the rows, and figures show the frames upright.
    """
    dims = ["time", *layers, "y", "x", "component"][: values.ndim]
    sizes = dict(zip(dims, values.shape, strict=True))
    pixels = {"units": "pixel"}
    coords = {
        "y": ("y", np.arange(sizes["y"])[::-1], pixels),
        "x": ("x", range(sizes["x"]), pixels),
    }
    colours = {"component": _COLOURS} if sizes.get("component") == len(_COLOURS) else {}
    return xr.Dataset({"intensity": (dims, values)}, {**time_coords, **coords, **colours})


def in_seconds(data: xr.Dataset) -> xr.Dataset:
    """Label the times as seconds."""
    return data.assign_coords(time=data["time"].assign_attrs(units="second"))


def apply_orientation(values: np.ndarray, orientation: int) -> np.ndarray:
    """Turn a picture upright by its TIFF or Exif ``orientation`` (1 to 8), in native byte order."""
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return reorient(
        values, orientation > 4, orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    )


def reorient(
    values: np.ndarray, transpose: bool, flip_rows: bool, flip_columns: bool
) -> np.ndarray:
    """Transpose a picture if asked, and then flip it."""
    values = values.swapaxes(0, 1) if transpose else values
    return values[:: -1 if flip_rows else 1, :: -1 if flip_columns else 1]
