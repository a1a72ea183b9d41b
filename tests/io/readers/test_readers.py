import sys

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

from rvmd_dask import RVMDWarning, open_snapshots
from tests.support import shared, unwarned, waves, write_zarr

Q = waves(12, y=3, x=4)


def write_mat73(path, **arrays):
    """Write as MATLAB does: a header in the user block, axes reversed, complex as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.ascontiguousarray(values.T)
            if np.iscomplexobj(values):
                stored = stored.view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("flow/q", data=Q.values.astype(">f8"), chunks=(1, 3, 4))
        file["flow/x"] = Q.x.values


LABELLED = {
    "zarr 3": lambda path: write_zarr(Q, path),
    "zarr 2": lambda path: write_zarr(Q, path, zarr_format=2),
    "netcdf 3": lambda path: Q.to_netcdf(path, engine="scipy"),
    "netcdf 4": lambda path: Q.to_netcdf(path, engine="netcdf4"),
}
BARE = {
    "hdf5": write_hdf5,
    "mat 5": lambda path: scipy.io.savemat(path, {"q": Q.values, "x": Q.x.values}, appendmat=False),
    "mat 7.3": lambda path: write_mat73(path, q=Q.values),
    "npy": lambda path: (
        np.save(path.with_suffix(".npy"), Q.values) or path.with_suffix(".npy").rename(path)
    ),
    "zarr array": lambda path: zarr.save_array(path, Q.values),
}


@pytest.mark.parametrize("kind", LABELLED)
def test_labelled_formats_open_lazily(tmp_path, kind):
    LABELLED[kind](tmp_path / "file")
    with open_snapshots(f"file://{tmp_path}/file") as data:
        assert data.q.chunks
        xr.testing.assert_equal(data.q, Q)
    with pytest.raises(ValueError, match=r"no variable 'p'.*\['q'\]"):
        open_snapshots(tmp_path / "file", var="p")


@pytest.mark.parametrize("kind", LABELLED | BARE)
def test_every_format_reaches_a_worker(client, tmp_path, kind):
    (LABELLED | BARE)[kind](tmp_path / "file")
    with open_snapshots(tmp_path / "file", time_axis=0 if kind in BARE else None) as data:
        np.testing.assert_allclose(data.rvmd.prepare().psd(), Q.rvmd.prepare().psd(), atol=1e-12)


@pytest.mark.parametrize("kind", BARE)
def test_bare_arrays_need_their_time_axis(tmp_path, kind):
    BARE[kind](tmp_path / "file")
    with pytest.raises(ValueError, match=r"shape \(12, 3, 4\).*--time-axis"):
        open_snapshots(tmp_path / "file")
    (array,) = open_snapshots(tmp_path / "file", time_axis=0, dt=0.5).values()
    np.testing.assert_array_equal(array, Q)
    assert array.dims == ("time", "dim_1", "dim_2")
    assert (array.time[1], bool(array.chunks)) == (0.5, kind != "mat 5")


def test_several_matlab_arrays_must_be_chosen(tmp_path):
    write_mat73(tmp_path / "f.mat", u=Q.values * 1j, v=Q.values[:, :2])
    with pytest.raises(ValueError, match=r"--var.*u \(12, 3, 4\), v \(12, 2, 4\)"):
        open_snapshots(tmp_path / "f.mat", time_axis=0)
    data = open_snapshots(tmp_path / "f.mat", var=["u", "v"], time_axis=0)
    np.testing.assert_array_equal(data.u, Q * 1j)
    assert data.v.dims == ("time", "dim_1_v", "dim_2")


@pytest.mark.parametrize(
    ("snapshot", "name"),
    [
        (lambda i: Q.isel(time=[i]), lambda i: 20 - i),
        (lambda i: Q.isel(time=i), lambda i: 20 - i),
        (lambda i: Q.isel(time=i).to_dataset().reset_coords("time"), lambda i: 20 - i),
        (lambda i: Q.isel(time=i, drop=True), lambda i: i),
    ],
)
def test_a_glob_is_ordered_by_time_or_else_naturally(tmp_path, snapshot, name):
    for index in range(12):
        snapshot(index).to_netcdf(tmp_path / f"snap_{name(index)}.nc")
    with open_snapshots(tmp_path / "snap_*.nc") as data:
        assert data.q.chunks
        np.testing.assert_array_equal(data.q.transpose("time", ...), Q)


def test_a_glob_of_bare_snapshots_with_decimal_names(tmp_path):
    for index in range(12):
        np.save(tmp_path / f"t{index * 0.25:g}.npy", Q.values[index])
    np.testing.assert_array_equal(open_snapshots(tmp_path / "t*.npy")["data"], Q)


def test_files_may_hold_other_variables_but_not_other_grids(tmp_path):
    Q.rename("u").to_netcdf(tmp_path / "u.nc")
    Q.rename("v").to_netcdf(tmp_path / "v.nc")
    with open_snapshots([tmp_path / "u.nc", tmp_path / "v.nc"]) as data:
        assert dict(data.sizes) == dict(Q.sizes)
        assert set(data) == {"u", "v"}
    Q.rename("u").assign_coords(x=Q.x + 1, time=Q.time + 12).to_netcdf(tmp_path / "u2.nc")
    with pytest.raises(ValueError, match="do not share one grid"):
        open_snapshots(tmp_path / "u*.nc")


@pytest.mark.parametrize(
    ("units", "unit"), [("months since 1960-01-01", "month"), ("hours since 0000-01-01", "hour")]
)
def test_undecodable_times_stay_numbers(tmp_path, units, unit):
    Q.assign_coords(time=Q.time.assign_attrs(units=units)).to_netcdf(tmp_path / "f.nc")
    with pytest.warns(RVMDWarning, match="cannot be decoded"):
        data = open_snapshots(tmp_path / "f.nc")
    with data:
        assert data.rvmd.decompose(1).frequency.attrs["units"] == f"cycles per {unit}"


@pytest.mark.parametrize("kind", ["netcdf 3", "netcdf 4", "hdf5", "mat 5", "mat 7.3", "npy"])
def test_truncated_files_get_one_line(tmp_path, kind):
    path = tmp_path / "file"
    (LABELLED | BARE)[kind](path)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="^Cannot read .*truncated[^\n]*$"):
        open_snapshots(path, time_axis=0 if kind in BARE else None)


def test_dt_does_not_hide_uneven_times(tmp_path):
    write_zarr(Q.drop_isel(time=4), tmp_path / "q.zarr")
    times = open_snapshots(tmp_path / "q.zarr", dt=2).time
    np.testing.assert_array_equal(times, np.delete(2 * np.arange(12), 4))
    write_zarr(Q.assign_coords(time=1.3 ** np.arange(12)), tmp_path / "adaptive.zarr")
    with pytest.raises(ValueError, match="dt cannot replace.*Leave out dt"):
        open_snapshots(tmp_path / "adaptive.zarr", dt=2)
    write_zarr(Q.assign_coords(time=np.arange(12) // 2), tmp_path / "coarse.zarr")
    with pytest.warns(RVMDWarning, match="not evenly spaced"):
        assert open_snapshots(tmp_path / "coarse.zarr", dt=2).time[-1] == 22


def test_missing_empty_and_foreign_files(tmp_path):
    (tmp_path / "empty.nc").touch()
    (tmp_path / "junk.nc").write_text("1,2\n3,4")
    (tmp_path / "prose").write_text("Dear reader,\nno numbers.")
    cases = {
        "no.nc": "does not exist",
        "no*": "matches no file",
        "empty.nc": "is empty",
        "junk.nc": "is damaged",
        "prose": "no rows of numbers",
        ".": "not a complete Zarr",
    }
    for name, message in cases.items():
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            open_snapshots(tmp_path / name)


def test_a_missing_reader_names_its_install_command(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "f.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install "rvmd-dask\[netcdf\]"'):
        open_snapshots(tmp_path / "f.h5")


@pytest.mark.parametrize(
    ("name", "reader", "options", "units"),
    [
        ("A1B_north_america.nc", {}, {"weights": "coslat"}, "year"),
        ("sea_ice_2020.nc", {}, {"weights": "areacello"}, "year"),
        ("absolute.nc", {}, {"weights": "coslat"}, "month"),
        ("alboranSST_small.nc", {"dt": 1}, {"missing": "mean"}, "unit of time"),
        ("mrcosts-real-data-example.nc", {}, {}, "second"),
        ("vonKarman_a.dat", {"time_column": 0}, {}, "unit of time"),
        ("NLS.mat", {"time_axis": 1}, {}, "sample"),
        ("data_lorenz.mat", {"time_axis": 0, "dt": 0.001}, {"max_sweeps": 30}, "unit of time"),
    ],
)
def test_real_files_decompose_and_save(tmp_path, name, reader, options, units):
    with unwarned(), open_snapshots(shared(name), **reader) as data:
        modes = data.rvmd.decompose(2, **options).compute()
    modes.to_netcdf(tmp_path / "modes.nc", auto_complex=True)
    assert modes.frequency.attrs["units"] == f"cycles per {units}"
    assert 0.01 < modes.attrs["energy_captured"] <= 1


def test_the_annual_cycle_and_the_missing_day():
    with open_snapshots(shared("ostia_monthly.nc")) as ocean:
        modes = ocean.rvmd.decompose(6, weights="coslat")
    assert float(modes.frequency[modes.energy.argmax("mode")]) == pytest.approx(1, abs=0.005)
    with open_snapshots(shared("alboranSST_small.nc")) as sea, unwarned():
        modes = sea.rvmd.decompose(2, missing="mean")
    assert (modes.time_spacing, modes.time_step, modes.sizes["time"]) == ("gaps", 1, 10)


def test_a_tide_at_adaptive_steps():
    with open_snapshots(shared("ADH_SanDiego.nc")) as bay, unwarned():
        modes = bay.rvmd.decompose(time_unit="day")
    assert (modes.time_spacing, modes.sizes["time"]) == ("uneven", 49)
    tide = float(modes.frequency[modes.energy.argmax("mode")])
    assert tide == pytest.approx(1.93, abs=0.35)  # the record holds only two cycles
