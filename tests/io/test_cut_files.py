"""A file that holds less than it declares is refused, wherever it ends."""

import h5py
import netCDF4
import numpy as np
import pytest

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.cdf5 import declared_length
from tests import meshes
from tests.support import waves


def cdf5(directory):
    options = {"engine": "netcdf4", "format": "NETCDF3_64BIT_DATA", "unlimited_dims": ["time"]}
    waves(12, y=3, x=4).to_netcdf(directory / "q.nc", **options)
    return directory / "q.nc"


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (meshes.pvd, "flow_7.vtu"),
        (meshes.ensight, "p.007"),
        (meshes.ensight, "U.000"),
        (meshes.nek5000, "flow0.f00007"),
        (meshes.foam, "3/p"),
        (meshes.exodus, "flow.e"),
        (cdf5, "q.nc"),
    ],
)
def test_a_cut_file_is_refused(tmp_path, write, name):
    path, refusal = write(tmp_path), "Cannot read|time 3 .* lacks the field 'p'"
    whole = (file := next(tmp_path.rglob(name))).read_bytes()
    for size in np.linspace(len(whole) - 20, 50, 4).astype(int):
        file.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=refusal), open_snapshots(path) as data:
            data.isel(time=slice(8)).load()


def test_the_steps_before_a_cut_one_can_be_read(tmp_path):
    path = meshes.nek5000(tmp_path)
    whole = open_snapshots(path).load()
    (tmp_path / "flow0.f00040").write_bytes((tmp_path / "flow0.f00040").read_bytes()[:500])
    assert open_snapshots(path, time=slice(0, 19)).load().equals(whole.isel(time=slice(38)))


def test_an_ensight_case_that_lists_too_few_times_is_refused(tmp_path):
    (path := meshes.ensight(tmp_path)).write_text(path.read_text()[:-40])
    with pytest.raises(ValueError, match="declares 40 steps, and lists fewer times"):
        open_snapshots(path)


@pytest.mark.parametrize("kinds", [["i1"], ["i2", "f8"], ["f4", "u1", "i8"]])
@pytest.mark.parametrize("length", [None, 5])
def test_the_declared_length_of_cdf5_is_what_the_library_writes(tmp_path, kinds, length):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        file.createDimension("time", length)
        file.createDimension("x", 3)
        file.setncatts({"title": "abcde", "sizes": np.int16([1, 2, 3])})
        for kind in kinds:
            file.createVariable(kind, kind, ("time", "x"))[:5] = np.ones((5, 3))
    padding = (tmp_path / "a.nc").stat().st_size - declared_length(Location.of(tmp_path / "a.nc"))
    assert 0 <= padding < 4


def test_hdf5_that_was_written_only_in_part_is_announced(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["whole"] = np.ones((10, 4))
        file.create_dataset("half", (10, 4), "f4", chunks=(1, 4), compression="gzip")[:6] = 1
        file.create_dataset("gappy", (10, 4), "f4", chunks=(1, 4), fillvalue=np.nan)[:6] = 1
    data = open_snapshots(tmp_path / "a.h5", var=["whole", "gappy"], time_axis=0)
    np.testing.assert_array_equal(data.whole, np.ones((10, 4)))
    np.testing.assert_array_equal(data.gappy, [[1] * 4] * 6 + [[np.nan] * 4] * 4)
    with pytest.warns(RVMDWarning, match="4 of the 10 chunks of 'half'.*never written.*missing"):
        half = open_snapshots(tmp_path / "a.h5", var="half", time_axis=0).half
    np.testing.assert_array_equal(half, data.gappy)
    np.testing.assert_array_equal(half[1::3, 2], data.gappy[1::3, 2])
