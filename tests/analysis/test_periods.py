import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask.analysis import overview
from rvmd_dask.analysis.periods import TimeUnits, format_value
from rvmd_dask.inputs.time.time_axis import seconds_per_unit
from rvmd_dask.results.result import Result
from tests.support import two_tones, waves


@pytest.mark.parametrize(
    ("unit", "period", "error", "words"),
    [
        ("day", 45, 2.4, "45 ± 2 days"),
        ("day", 12.42 / 24, 0.03 / 24, "12.42 ± 0.03 h"),
        ("second", 12.421 * 3600, 1e-3, "12.421 ± 0.001 h"),
        ("second", 600, np.nan, "10.0 min"),
        ("day", 3.9 * 365.2425, 110, "3.9 ± 0.3 years"),
        ("year", 0.5, np.nan, "6.00 months"),
        ("month", 12, np.nan, "1.00 years"),
        ("year", 41000, 1500, "41.0 ± 1.5 kyr"),
        ("millisecond", 1 / 0.44, np.nan, "440 Hz"),
        ("second", 0.5, 0.0125, "2.00 ± 0.05 Hz"),
        ("sample", 8, np.nan, "period 8.00 samples"),
        ("D/U", 1 / 0.164, np.nan, "f = 0.164 per D/U"),
        ("unit of time", 4, np.nan, "f = 0.250 (period 4.00)"),
    ],
)
def test_frequencies_are_described_in_customary_units(unit, period, error, words):
    units = TimeUnits(unit, seconds_per_unit(xr.DataArray([0])))
    assert units.describe(1 / period, error / period**2) == words


@given(st.floats(1e-6, 1e7), st.floats(1e-9, 3))
def test_the_true_value_lies_within_the_printed_error(value, share):
    shown, error = map(float, format_value(value, share * value).split(" ± "))
    assert abs(shown - value) <= error * (1 + 1e-9)
    assert error >= 0.75 * share * value


def test_a_year_is_that_of_the_calendar():
    days = xr.date_range("2001", periods=96, freq="10D", calendar="360_day", use_cftime=True)
    assert (
        TimeUnits.of(waves().assign_coords(time=days).rvmd.decompose(1)).format_period(1 / 3600)
        == "10.0 years"
    )


def test_periods_survive_a_file_as_numbers(tmp_path):
    two_tones().rvmd.decompose().rvmd.oscillations().to_netcdf(tmp_path / "found.nc")
    found = xr.load_dataset(tmp_path / "found.nc")
    np.testing.assert_allclose(found.period, [1, 1 / 2.3], rtol=1e-3)
    assert (found.direction == 0).all()


def test_the_datas_own_period_and_direction_keep_their_names():
    found = waves().rename(y="period", x="direction").rvmd.decompose(1).rvmd.oscillations()
    assert found.period_.dims == found.direction_.dims == ("oscillation",)
    np.testing.assert_allclose(found.period_, 1 / found.frequency)
    assert found.direction_.values.tolist() == [0]
    np.testing.assert_array_equal(found.period, waves().y)


@pytest.mark.parametrize(("forward", "backward"), [(1, 0), (0, 1), (1, 1), (2, 1)])
def test_the_direction_of_a_current_ellipse(forward, backward):
    turn = np.exp(2j * np.pi * 0.113 * np.arange(400))
    values = np.outer(forward * turn + backward * turn.conj(), [1, 2j, -1])
    found = xr.DataArray(values, dims=("time", "x")).rvmd.decompose(1).rvmd.oscillations()
    expected = (forward**2 - backward**2) / (forward**2 + backward**2)
    assert found.direction.item() == pytest.approx(expected, abs=0.01)


def test_every_share_that_is_shown_is_the_datas():
    data = waves(noise=1)
    modes = data.rvmd.decompose(2)
    shares = (modes.energy / ((data - data.mean("time")) ** 2).sum()).values
    assert shares.sum() < 0.7 < modes.energy_ratio.sum()
    result = Result(modes)
    for table in (overview.mode_rows(result), overview.oscillation_rows(result)):
        assert [row[table[0].index("share")] for row in table[1:]] == [f"{s:.2%}" for s in shares]
    for words in (overview.describe_mode(result, 0), overview.describe_oscillation(result, 0)):
        assert re.findall(r"\d+%", words) == [f"{shares[0]:.0%}"]
