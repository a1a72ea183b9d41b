"""What images and video share: pictures as a Dataset."""

import dask.array as da
import numpy as np
import xarray as xr

PURPOSE = "Reading images"
ORIENTATION = 274  # the tag of TIFF and Exif
_COLOURS = ["red", "green", "blue"]


def is_grey(*pictures: np.ndarray) -> bool:
    """Cameras without colour often write three equal channels."""
    return all(each.ndim == 2 or bool((each == each[..., :1]).all()) for each in pictures)


def as_dataset(values: da.Array, dims: list[str], clock: dict[str, np.ndarray]) -> xr.Dataset:
    """The first row is the top one, so y falls along the rows, and figures show it upright."""
    sizes, pixels = dict(zip(dims, values.shape, strict=True)), {"units": "pixel"}
    coords = {
        "y": ("y", np.arange(sizes["y"])[::-1], pixels),
        "x": ("x", range(sizes["x"]), pixels),
    }
    colours = {"component": _COLOURS} if sizes.get("component") == len(_COLOURS) else {}
    return xr.Dataset({"intensity": (dims, values)}, {**clock, **coords, **colours})


def in_seconds(data: xr.Dataset) -> xr.Dataset:
    return data.assign_coords(time=data["time"].assign_attrs(units="second"))


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    values = values.swapaxes(0, 1) if orientation > 4 else values
    values = values[::-1] if orientation in (3, 4, 7, 8) else values
    return values[:, ::-1] if orientation in (2, 3, 6, 7) else values
