"""Observed and modelled records whose answers are known. They may not be copied here."""

import numpy as np
import xarray as xr

from tests.support import shared

CONSTITUENTS = {"M2": 12.421, "S2": 12.0, "N2": 12.658, "K1": 23.934, "O1": 25.819}  # hours


def rmm():
    """The daily index of the Madden–Julian oscillation, from 1979."""
    table = np.loadtxt(shared("records/rmm.74toRealtime.txt"), usecols=range(5))
    values = table[table[:, 0] >= 1979, 3:]
    days = ("time", np.arange(len(values)), {"units": "day"})
    return xr.DataArray(values, {"time": days}, ("time", "component"))


def honolulu():
    """A year of hourly sea level."""
    level = np.loadtxt(shared("records/HNL2010.asc"))[:, 1]
    return xr.DataArray(level, {"time": ("time", np.arange(len(level)), {"units": "hour"})})


def ostia():
    return xr.load_dataset(shared("ostia_monthly.nc"), decode_timedelta=False)


def trefht():
    path = shared("records/TREFHT.B06.57.atm.1890-1999ANN.nc")
    years = ("time", np.arange(1890, 2000), {"units": "year"})
    return xr.load_dataset(path, decode_times=False).TREFHT.assign_coords(time=years)


def global_mean():
    field = trefht()
    return field.weighted(np.cos(np.deg2rad(field.lat))).mean(("lat", "lon"))


def known(name):
    """A record of the shared cases with known answers, over (time, x)."""
    return xr.load_dataset(shared(f"../known_answers/records/{name}.nc"), decode_timedelta=False).q
