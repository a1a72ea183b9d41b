"""``select`` and ``remove_from``."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.mixed_fields import resonance
from tests import records
from tests.support import counted, unreadable, unwarned

DAYS, X = xr.DataArray(np.arange(7305), dims="time"), xr.DataArray(np.arange(12), dims="x")
_BAND = resonance(np.random.default_rng(0), 7305, 1 / 52, 0.08)[0]
SEASONS = 3 * np.cos(2 * np.pi * DAYS / 365.25 - X / 2) + np.cos(
    4 * np.pi * DAYS / 365.25
) * np.sin(X)
TREND = (DAYS - 3652) / 2000 * np.cos(2 * X)
REST = 285 + xr.DataArray(_BAND.real / _BAND.std(), dims="time") * np.cos(3 * X)
DATA = (SEASONS + TREND + REST + 0.1 * np.random.default_rng(1).normal(size=(7305, 12))).astype(
    "f4"
)
DATA = (
    DATA.assign_coords(time=xr.date_range("2000", periods=7305), x=X)
    .rename("q")
    .assign_attrs(units="K")
)


@pytest.fixture(scope="module")
def modes():
    return DATA.rvmd.decompose()


@pytest.mark.parametrize(
    ("conditions", "labels"),
    [
        ({"period": 365}, [2, 3]),
        ({"period": [365.25, 183]}, [2, 3, 4]),
        ({"period": 50}, [5]),
        ({"period": slice(30, 200)}, [4, 5]),
        ({"period": slice(200, None)}, [1, 2, 3]),
        ({"frequency": slice(None, 0.001)}, [1]),
        ({"kind": "trend"}, [1]),
        ({"kind": ["line", "band"], "period": slice(None, 200)}, [4, 5]),
        ({"harmonics_of": 1 / 365.25}, [2, 3, 4]),  # the band lies on the seventh
    ],
    ids=str,
)
def test_whole_oscillations_are_selected(modes, conditions, labels):
    xr.testing.assert_identical(modes.rvmd.select(**conditions), modes.sel(mode=labels))


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"period": 1}, r"No oscillation has period=1.*'day'.*none \(trend\), 365.\d+ \(line\)"),
        ({"period": [365, 20]}, "No oscillation has"),
        ({"kind": "lines"}, "kind must be one of"),
        ({"period": "1 year"}, "period must be a finite positive number"),
        ({"frequency": slice(0, 1, 2)}, "without a step"),
        ({}, "Give at least one"),
    ],
)
def test_a_selection_of_nothing_is_an_error(modes, conditions, message):
    with pytest.raises(ValueError, match=message):
        modes.rvmd.select(**conditions)


def test_close_tides_are_told_apart():
    modes = records.honolulu().rvmd.decompose()
    for hours in records.CONSTITUENTS.values():
        assert 1 / modes.rvmd.select(period=round(hours, 1)).frequency.item() == pytest.approx(
            hours, 1e-3
        )


def test_a_harmonic_that_is_too_short_to_be_significant_is_taken_too():
    modes = records.ostia().surface_temperature[:41].rvmd.decompose()
    np.testing.assert_allclose(modes.rvmd.select(harmonics_of=1).frequency, [1, 1, 2, 2], rtol=0.03)


def test_the_seasons_and_the_trend_are_removed_and_all_else_stays(modes):
    rest = DATA
    for conditions in {"harmonics_of": 1 / 365.25}, {"kind": "trend"}:
        rest = modes.rvmd.select(**conditions).rvmd.remove_from(rest)
    assert (rest - REST).std() < 0.12
    xr.testing.assert_identical(rest.copy(data=DATA.values), DATA)
    assert rest.dtype == DATA.dtype


def test_removal_is_lazy_and_keeps_the_chunks(modes, tmp_path):
    modes.rvmd.remove_from(unreadable(DATA))
    data, store = counted(DATA, tmp_path, time=1000, x=5)
    rest = modes.rvmd.remove_from(data)
    assert rest.chunks == data.chunks and not store.take()
    np.testing.assert_allclose(rest, DATA - modes.rvmd.reconstruct(), atol=1e-4)
    assert set(store.take().values()) == {1}


@pytest.mark.parametrize("part", [np.s_[100:900:7], 5])
def test_any_times_of_the_record_will_do(modes, part):
    expected = modes.rvmd.remove_from(DATA)[part]
    xr.testing.assert_allclose(modes.rvmd.remove_from(DATA[part].T), expected.T)


def test_variables_and_points_without_modes_stay():
    data = xr.Dataset({"a": DATA.copy(), "b": 2 * DATA, "area": X}, attrs={"title": "kept"})
    data.a[3, 0] = np.nan
    with unwarned():
        modes = data[["a", "b"]].rvmd.decompose(missing="drop")
    rest = modes.rvmd.remove_from(data.assign(c=DATA))
    assert rest.attrs == data.attrs and rest.b.std("time").max() < 0.3
    xr.testing.assert_equal(rest[["c", "area"]], data.assign(c=DATA)[["c", "area"]])
    np.testing.assert_array_equal(rest.a[:, 0], data.a[:, 0])
    xr.testing.assert_identical(modes.rvmd.remove_from(data.b), rest.b)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            DATA.assign_coords(time=DATA.time + np.timedelta64(9, "D")),
            r"outside the record.*update\(\)",
        ),
        (DATA.assign_attrs(units="degC"), "fitted to data in 'K'"),
        (DATA[:, 1:], "do not align"),
        (DATA[1:].drop_vars("time"), "needs times"),
    ],
)
def test_other_data_is_refused(modes, data, message):
    with pytest.raises(ValueError, match=message):
        modes.rvmd.remove_from(data)
