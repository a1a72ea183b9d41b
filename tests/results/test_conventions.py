"""What a CF checker asks of a result in NetCDF."""

import netCDF4
import pytest

from tests.support import waves


@pytest.mark.parametrize("has_crs", [False, True])
def test_a_result_names_only_variables_that_it_has(tmp_path, has_crs):
    data = waves().assign_attrs(grid_mapping="crs", cell_measures="area: cell_area")
    data = data.assign_coords(crs=0) if has_crs else data
    data["time"].attrs["bounds"] = "time_bnds"
    data.rvmd.decompose(3, weights=1 + data.x).to_netcdf(tmp_path / "modes.nc")
    assert data.time.bounds == "time_bnds"
    with netCDF4.Dataset(tmp_path / "modes.nc") as file:
        attrs = {name: vars(each) for name, each in file.variables.items()}
        assert attrs["mode_kind"]["flag_values"].dtype == file["mode_kind"].dtype
        assert not any("_FillValue" in attrs[dim] for dim in file.dimensions)
    assert "bounds" not in attrs["time"] and "cell_measures" not in attrs["time_mean"]
    assert ("grid_mapping" in attrs["time_mean"]) == has_crs
    unnamed = {name for name, own in attrs.items() if "long_name" not in own}
    assert unnamed - {"crs"} == {"time", "y", "x", "time_mean"}  # as in the input
