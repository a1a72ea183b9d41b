"""The synthetic samples of ordinary files that were once misread, each with its right outcome.

Most hold 48 snapshots of a wave of 0.125 cycles per snapshot, on a grid of 5 × 6 points.
"""

import json
import zipfile

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

from rvmd_dask import RVMDWarning, open_snapshots
from tests.support import STORED, open_zarr, write_zarr

Y, X = np.mgrid[:5, :6]
WAVE = (1 + Y / 4) * np.cos(np.pi * (X / 3 - np.arange(48)[:, None, None] / 4))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    directory = tmp_path_factory.mktemp("misread")
    with zipfile.ZipFile(STORED / "misread.zip") as archive:
        archive.extractall(directory)
    return directory


@pytest.mark.parametrize(
    ("pattern", "fields", "frequency"),
    [
        ("starccm/*", ["Velocity[i]", "Velocity[j]"], 0.125),
        ("davis10/*", ["u", "v"], 0.125),
        ("tecplot_block/*", ["u", "v"], 0.125),
        ("tecplot_fepoint/*", ["u", "v"], 0.125),
        ("tecplot_zones.dat", ["u"], 0.25),
        ("pivlab/*", ["u", "v"], 0.125),
        ("paraview/*", ["U:0", "U:1"], 0.25),
        ("awkward_names/*", ["p<0> & q", "u/U"], 0.125),
        ("ghost_cells/*", ["p"], 0.125),
    ],
)
def test_the_wave_on_its_grid(home, pattern, fields, frequency):
    data = open_snapshots(home / pattern)
    modes = data.rvmd.decompose()
    assert json.loads(modes.attrs["variables"]) == fields
    np.testing.assert_allclose(modes.frequency, [frequency] * 2, rtol=1e-3)
    first = data[fields[-1] if "awkward" in pattern else fields[0]]
    assert first.dims == ("time", "y", "x")
    expected = WAVE[..., :-1] if "ghost" in pattern else WAVE
    np.testing.assert_allclose(first / (0.01 if "pivlab" in pattern else 1), expected, atol=0.1)


def test_a_calendar_without_a_header(home):
    with pytest.warns(RVMDWarning, match="taken as year, month, day, hour|are left out"):
        data = open_snapshots(home / "calendar_no_header.txt")
    modes = data.rvmd.decompose(time_unit="hour")
    np.testing.assert_allclose(1 / modes.frequency, [12.42], rtol=1e-3)
    assert json.loads(modes.passed_over) == {"0": "a counter"}


def test_one_map_is_one_snapshot(home):
    with open_snapshots(home / "one_map.nc") as data:
        for each in (data, data.swh, data.drop_vars("time")):
            with pytest.raises(ValueError, match="one snapshot.*dim="):
                each.rvmd.decompose()
        assert data.rvmd.prepare(dim="values").pod(1).time_dim == "values"


def test_ages_run_backwards(home, tmp_path):
    with open_snapshots(home / "age_bp.nc") as data:
        modes = open_zarr(write_zarr(data.rvmd.decompose(2), tmp_path / "modes.zarr"))
        assert abs(modes.rvmd.reconstruct(add_mean=True) - data).d18O.max() < 0.05
        at = modes.rvmd.reconstruct(add_mean=True, time=100).d18O
        np.testing.assert_allclose(at, data.d18O.sel(age=100), atol=0.05)
    assert modes.time_unit == "kyr"
    np.testing.assert_allclose(1 / modes.frequency, 41, rtol=1e-3)
    phase = modes.rvmd.oscillations().phase_d18O[0].values
    np.testing.assert_allclose(np.diff(np.unwrap(phase)), np.pi / 4, atol=0.01)  # site 0 leads


def test_five_centuries(home, tmp_path):
    with open_snapshots(home / "five_centuries.nc") as data:
        modes = open_zarr(write_zarr(data.rvmd.decompose(), tmp_path / "modes.zarr"))
        at = modes.rvmd.reconstruct(add_mean=True, time="2190-01-01")
        np.testing.assert_allclose(at.t, data.t.sel(time="2190-01-01"), atol=0.05)
    assert (modes.time_unit, modes.time_spacing) == ("year", "even")
    np.testing.assert_allclose(1 / modes.frequency, 11, rtol=1e-3)


@pytest.mark.parametrize("name", ["across_greenwich.nc", "latitude_named_y.nc"])
def test_volumes_on_the_globe(home, name):
    with open_snapshots(home / name) as data:
        weight = data.rvmd.decompose(2, weights="volume").spatial_weight_sst
        cosine = np.cos(np.deg2rad(data[data.sst.dims[1]]))
    np.testing.assert_allclose(weight / cosine, weight.max(), rtol=1e-12)


def test_a_grid_that_moves(home):
    with pytest.raises(ValueError, match="part1.nc and .*part0.nc do not share one grid: 'lat'"):
        open_snapshots(home / "moved_grid/*")


def test_each_file_has_its_own_packing(home):
    with open_snapshots(home / "packed_per_file/*") as data:
        modes = data.rvmd.decompose(2)
        parts = [xr.load_dataset(home / f"packed_per_file/part{n}.nc").u for n in (0, 1)]
        np.testing.assert_array_equal(data.u, np.concatenate(parts))
    assert modes.missing_values == 0


def test_a_missing_value_as_text(home):
    for options in ({}, {"mask_and_scale": False}):
        data = xr.load_dataset(home / "missing_value_as_text.nc", **options)
        with pytest.raises(ValueError, match="NaN or infinite.*missing='drop'"):
            data.rvmd.decompose()


def test_a_legacy_file_that_is_cut_short(home):
    with pytest.raises(ValueError, match="p_020.vtk.*cut short"):
        open_snapshots(home / "cut_short/*").rvmd.decompose()


def test_awkward_names_are_exported(home, tmp_path):
    modes = open_snapshots(home / "awkward_names/*").rvmd.decompose()
    modes.rvmd.to_vtk(tmp_path / "modes.vtu")
    stored = pv.read(tmp_path / "modes.vtu")["phi_p<0> & q_1"]
    np.testing.assert_allclose(stored, modes["phi_p<0> & q"][0].values.ravel())


def test_a_flat_matrix_is_given_its_shape(home):
    data = open_snapshots(home / "flat_matrix.npy", shape=(5, 6), order="C")
    np.testing.assert_allclose(data["data"], WAVE, atol=0.1)


def test_the_two_senses_of_rotation(home):
    modes = open_snapshots(home / "clockwise.npy", time_axis=0).rvmd.decompose()
    c = modes.coefficient.transpose("mode", ...).values
    turns = np.angle((c[:, 1:] * c[:, :-1].conj()).sum(axis=1)) / (2 * np.pi)
    np.testing.assert_allclose(np.sort(turns), [-0.1, 0.1], atol=1e-3)
