"""``project`` on other units, and on a few snapshots."""

import numpy as np
import pytest
import xarray as xr

import rvmd_dask
from rvmd_dask.common import units


def sea(slow_pattern, noise=0.1):
    t, x = np.arange(480)[:, None], np.linspace(0, 6, 40)
    values = 20 + np.cos(2 * np.pi * t / 48) * slow_pattern(x) + 3 * np.cos(np.pi * t / 6 - x)
    values += noise * np.random.default_rng(0).normal(size=values.shape)
    months = xr.date_range("1980", periods=480, freq="MS")
    return xr.DataArray(values, {"time": months}, ("time", "x"), attrs={"units": "degC"})


@pytest.fixture(scope="module")
def fitted():
    data = sea(lambda x: np.cos(3 * x))
    return data, data.rvmd.decompose()


def test_other_units_are_refused_and_other_spellings_are_not(fitted):
    data, modes = fitted
    with pytest.raises(ValueError, match="fitted to data in 'degC', but .* is in 'K'"):
        modes.rvmd.project((data + 273.15).assign_attrs(units="K"))
    spelt = modes.rvmd.project(data.assign_attrs(units="degrees Celsius"))
    xr.testing.assert_allclose(spelt, modes.rvmd.project(data.drop_attrs()))


@pytest.mark.parametrize(
    "spellings",
    [
        ["m/s", "m s-1", "m s**-1", "m.s^-1", "meters per second", "m s⁻¹"],
        ["degC", "°C", "deg C", "Celsius", "degrees_C"],
        ["K", "kelvin", "degK"],
        ["hPa", "mbar", "millibars"],
        ["kg m-2 s-1", "kg/m2/s", "kg/m^2/s", "kg/(m2 s)"],
    ],
)
def test_spellings_of_one_unit(spellings):
    assert not any(units.differ(spellings[0], each) for each in spellings)
    others = ["cm/s", "m/s2", "Pa", "degF", "mm/day", "ms"]
    assert all(units.differ(each, other) for each in spellings for other in others)


@pytest.mark.parametrize("last", [-1, slice(-1, None), slice(-3, None), slice(-12, None)])
def test_the_newest_snapshots_alone_give_their_coefficients(fitted, last):
    data, modes = fitted
    found, expected = modes.rvmd.project(data[last]), modes.coefficient[last]
    assert found.dims == expected.dims
    assert (abs(found - expected) < 0.1 * modes.coefficient.std("time")).all()


def test_snapshots_that_are_too_few_to_tell_the_modes_apart_get_a_warning():
    data = sea(np.cos)  # the slow pattern is one of the wave's
    modes = data.rvmd.decompose()
    with pytest.warns(
        rvmd_dask.RVMDWarning, match=r"3 snapshot\(s\) are too few for the modes \[1"
    ):
        modes.rvmd.project(data[-3:])
    found = modes.rvmd.project(data[-240:])
    errors = abs(found - modes.coefficient) / modes.coefficient.std("time")
    assert "steps of an end" in found.comment
    assert errors.max() < 0.02
