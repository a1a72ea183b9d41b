"""Chunks that a store lacks are missing values, unless their fill value is plainly data."""

import dask
import numpy as np
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning
from rvmd_dask.cli import main
from tests.support import assert_same_modes, followed, open_zarr, unwarned, waves, write_zarr

ZERO_FILL = {"q": {"chunks": (12, 6, 10), "fill_value": 0, "_FillValue": None}}


def with_holes(whole, directory, **options):
    """Return the stored data without two chunks, and the same in memory with NaN there."""
    store = write_zarr(whole, directory / "q.zarr", encoding=ZERO_FILL)
    for index in (2, 3):
        (store / f"q/c/{index}/0/0").unlink()
    expected = whole.astype(np.result_type(whole, "f4"))
    expected[24:48, :6] = np.nan
    return xr.open_zarr(store, consolidated=False, **options).q, expected


DERIVED = {
    "as opened": lambda q: q,
    "sliced": lambda q: q[5:90, 3, ::2],
    "transposed": lambda q: q.transpose("x", "time", "y"),
    "an anomaly": lambda q: (q - q.mean("time")) / q.std() + 1,
    "rolled": lambda q: q.roll(time=7, y=2),
    "rechunked": lambda q: q.chunk(time=-1, y=5),
}


@pytest.mark.parametrize(
    ("kind", "dtype"), [*((kind, "f8") for kind in DERIVED), ("as opened", "i2"), ("sliced", "i2")]
)
def test_holes_that_read_as_zero_are_gaps(tmp_path, kind, dtype):
    data, expected = map(DERIVED[kind], with_holes((1000 * waves() + 9000).astype(dtype), tmp_path))
    with unwarned():
        modes, right = (each.rvmd.decompose(3, missing="mean") for each in (data, expected))
    assert "count as missing values" in modes.warnings
    assert modes.missing_values == right.missing_values
    assert modes.lost_frames == right.lost_frames
    assert_same_modes(modes.compute(), right, 1e-5)


def test_by_default_they_are_an_error_and_the_warning_names_the_way_to_keep_zeros(tmp_path):
    data, expected = with_holes((1000 * waves()).astype("i2"), tmp_path, chunks=None)
    with (
        pytest.warns(RVMDWarning, match="2 of the 16 chunks") as caught,
        pytest.raises(ValueError, match="1440 NaN or infinite.*missing='fill'"),
    ):
        data.rvmd.decompose()
    with unwarned():
        (zeroed,) = followed(caught[0].message, data=data.chunk())
        assert_same_modes(zeroed.rvmd.decompose(3).compute(), expected.fillna(0).rvmd.decompose(3))


def test_the_users_own_array_keeps_its_values(tmp_path):
    data, _ = with_holes(waves() + 288, tmp_path)
    data = data + 0
    with unwarned():
        modes = data.rvmd.decompose(3, missing="drop")
    values, phi = dask.compute(data, modes.phi)
    assert (values[24:48, :6] == 0).all()
    assert phi[:, :6].isnull().all() and phi[:, 6:].notnull().all()


def test_the_zeros_of_open_water_are_data(tmp_path):
    t, y = np.arange(96)[:, None, None], np.linspace(0, 1, 12)[:, None]
    ice = waves().copy(data=(y + 0.5 * np.cos(2 * np.pi * t / 48) - 0.6).clip(0) + np.zeros(10))
    data = open_zarr(write_zarr(ice, tmp_path / "q.zarr", encoding=ZERO_FILL)).q
    with pytest.warns(RVMDWarning, match="are read as 0.0. That value looks like data"):
        modes = data.rvmd.decompose(2)
    assert_same_modes(modes.compute(), ice.rvmd.decompose(2))


def test_a_mask_keeps_its_zeros(tmp_path):
    both = waves().to_dataset().assign(land=(waves().y > 0.5).astype("i1"))
    stored = open_zarr(write_zarr(both.chunk(y=6), tmp_path / "q.zarr"))
    with pytest.warns(RVMDWarning, match="are read as 0"):
        modes = stored.q.where(stored.land == 0).rvmd.decompose(3)
    assert_same_modes(modes.compute(), both.q.where(both.land == 0).rvmd.decompose(3))


def test_other_fields_projections_and_copies_see_the_holes(clean_modes, tmp_path):
    data, expected = with_holes(waves(), tmp_path)
    for method in (clean_modes.rvmd.regress, clean_modes.rvmd.project):
        with pytest.warns(RVMDWarning, match="count as missing values"):
            xr.testing.assert_allclose(method(data), method(expected))
    assert main(["convert", str(tmp_path / "q.zarr"), "-o", str(tmp_path / "copy.zarr")]) == 0
    xr.testing.assert_equal(open_zarr(tmp_path / "copy.zarr").q, expected)


def test_holes_that_cannot_be_followed_are_an_error(tmp_path):
    data, _ = with_holes(waves(), tmp_path, chunks=None)
    with pytest.raises(ValueError, match="lacks chunks.*chunks={}"):
        data.transpose("x", "time", "y").rvmd.decompose()


def test_so_is_arithmetic_on_integers(tmp_path):
    data, _ = with_holes((1000 * waves()).astype("i2"), tmp_path)
    with pytest.raises(ValueError, match="lacks chunks.*astype\\(float\\)"):
        data.coarsen(time=2).sum().rvmd.decompose()
