"""``update``: a result grows with its record."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks import hindcasts
from benchmarks.mixed_fields import resonance
from rvmd_dask import RVMDWarning
from tests.support import counted, followed, unreadable, unwarned, waves

DATA = waves(240).assign_attrs(units="K")
DATED = DATA.assign_coords(time=xr.date_range("2001", periods=240, freq="MS"))


@pytest.fixture(scope="module")
def modes():
    return DATA[:200].rvmd.decompose()


def assert_explains(modes, data, tol=0.05):
    rest = modes.rvmd.reconstruct(add_mean=True) - data
    assert rest.sizes == data.sizes
    assert abs(rest).max() < tol * abs(data).max()


@pytest.mark.parametrize("first", [0, 150, 200])
def test_the_patterns_stay_and_the_energies_follow(modes, first):
    longer = modes.rvmd.update(DATA[first:])
    assert_explains(longer, DATA)
    xr.testing.assert_identical(
        longer[["phi", "frequency"]].drop_attrs(deep=False),
        modes[["phi", "frequency"]].drop_attrs(deep=False),
    )
    centred = DATA - modes.time_mean
    np.testing.assert_allclose(longer.projection, xr.dot(centred, modes.phi), atol=1e-10)
    np.testing.assert_allclose(longer.snapshot_energy, (centred**2).sum(("y", "x")))
    np.testing.assert_allclose(longer.energy, (longer.coefficient**2).sum("time"))
    left = (centred - longer.rvmd.reconstruct()) ** 2
    assert longer.energy_captured == pytest.approx(1 - left.sum() / (centred**2).sum())
    assert longer.update_share == pytest.approx(1 - left[200:].sum() / (centred[200:] ** 2).sum())
    np.testing.assert_allclose(longer.coefficient[:150], modes.coefficient[:150], atol=0.05)
    assert "update_share" not in modes and "update" not in modes.input_description


def test_only_the_new_snapshots_are_read_and_only_once(modes, tmp_path):
    data, store = counted(DATA, tmp_path, time=10, y=6)
    modes.rvmd.update(data).compute()
    assert store.take() == {f"q/c/{i}/{j}/0": 1 for i in range(20, 24) for j in range(2)}


def test_nothing_new_changes_and_reads_nothing(modes):
    xr.testing.assert_identical(modes.rvmd.update(unreadable(DATA[:200])), modes)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.lists(st.integers(201, 239), max_size=3, unique=True))
def test_several_updates_give_what_one_does(modes, stops):
    stepwise = modes
    for stop in [*sorted(stops), 240]:
        stepwise = stepwise.rvmd.update(DATA[:stop])
    np.testing.assert_allclose(stepwise.coefficient, modes.rvmd.update(DATA).coefficient, atol=1e-6)
    assert stepwise.fitted_length == 200


def test_one_snapshot_without_its_dimension(modes):
    assert_explains(modes.rvmd.update(DATA[200]), DATA[:201])


def test_a_gap_before_the_new_data_is_a_gap(modes):
    longer = modes.rvmd.update(DATA[217:])
    assert longer.time_spacing == "gaps"
    assert_explains(longer, DATA.drop_isel(time=range(200, 217)))


KINDS = {
    "months": (DATED, {}),
    "360 days": (
        DATA.assign_coords(time=xr.date_range("2001", periods=240, calendar="360_day")),
        {},
    ),
    "ages": (DATA.assign_coords(time=("time", 500.0 - np.arange(240), {"units": "kyr BP"})), {}),
    "no times": (DATA.drop_vars("time"), {}),
    "uneven": (
        waves(250).interp(
            time=np.arange(240) + 0.3 * np.sin(np.arange(240)) ** 2, method="quintic"
        ),
        {},
    ),
    "complex": (DATA + 1j * DATA.roll(x=1, roll_coords=False), {}),
    "weighted": (
        xr.Dataset({"a": DATA, "b": 50 * DATA[:, 0]}),
        {"standardize": True, "weights": 1 + DATA.x},
    ),
    "runs": (xr.concat([DATA, 2 * DATA - DATA.mean("time")], "member"), {"runs": "member"}),
    "the paper's": (DATA, {"n_modes": 3, "alpha": 200, "boundary": "mirror", "tie_pairs": False}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_record_grows_and_is_forecast(kind):
    data, options = KINDS[kind]
    with unwarned():
        old = data.isel(time=slice(200)).rvmd.decompose(**options)
    longer, ahead = old.rvmd.update(data), old.rvmd.forecast(40)
    assert longer.update_share > 0.98
    np.testing.assert_allclose(longer.coefficient, old.rvmd.project(data), atol=1e-6)
    later = longer.isel(time=slice(200, None))
    if kind != "uneven":
        xr.testing.assert_equal(ahead.time.reset_coords(drop=True), later.time)
        miss = ahead.coefficient.values - later.coefficient.values
        assert np.linalg.norm(miss) < (0.2 if "alpha" in options else 0.02) * np.linalg.norm(
            later.coefficient
        )


def test_uneven_times_are_forecast_on_their_grid():
    t = np.cumsum(np.random.default_rng(0).uniform(0.6, 1.4, 300))
    with unwarned():
        ahead = xr.DataArray(np.cos(0.7 * t), {"time": t}).rvmd.decompose().rvmd.forecast(30)
    assert t[-1] < ahead.time[0] < t[-1] + 1.6
    np.testing.assert_allclose(
        ahead.rvmd.reconstruct(add_mean=True), np.cos(0.7 * ahead.time), atol=0.01
    )


@pytest.mark.parametrize("missing", ["fill", "drop"])
def test_the_modes_fill_the_gaps_of_new_snapshots(missing):
    is_seen = np.random.default_rng(0).random(DATA.shape) > 0.3
    is_seen[: 100 if missing == "fill" else 200] = True
    with unwarned():
        old = DATA.where(is_seen)[:200].rvmd.decompose(missing=missing)
    longer = old.rvmd.update(DATA.where(is_seen)[:220]).rvmd.update(DATA.where(is_seen))
    assert_explains(longer, DATA)
    assert longer.rvmd.reconstruction_error().relative_error[200:].median() < 0.03


@pytest.mark.parametrize(("unwritten", "left"), [(np.s_[-3:], 3), (np.s_[-1, 6:], 1)])
def test_an_unfinished_end_is_left_for_the_next_update(modes, unwritten, left):
    partly = DATA.copy()
    partly[unwritten] = np.nan
    with pytest.warns(RVMDWarning, match=f"last {left} snapshot.* next update"):
        longer = modes.rvmd.update(partly)
    assert longer.sizes["time"] == 240 - left
    assert_explains(longer.rvmd.update(DATA), DATA)


def test_a_clear_fall_is_warned_of_with_a_call_that_works(modes):
    changed = DATA + 2 * (DATA.time >= 200) * np.cos(1.1 * DATA.time) * np.cos(9 * DATA.x)
    with pytest.warns(RVMDWarning, match=r"explain \d\d% of the last 40") as caught:
        longer = modes.rvmd.update(changed)
    assert json.loads(longer.warnings) == [str(caught[0].message)]
    (again,) = followed(caught[0].message, data=changed, modes=longer)
    assert again.sizes["time"] == 240


def test_steady_noisy_data_is_not_warned_of():
    rng = np.random.default_rng(0)
    band = resonance(rng, 700, 0.1, 0.03)[0]
    values = np.outer(band / band.std(), np.exp(1j * np.arange(20))).real
    data = xr.DataArray(
        values + 0.5 * rng.normal(size=values.shape), {"time": np.arange(700), "x": np.arange(20)}
    )
    longer = data[:600].rvmd.decompose()
    for stop in range(604, 701, 4):
        longer = longer.rvmd.update(data[:stop])
    assert longer.warnings == "[]"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign_coords(x=d.x + 1), "do not align along 'x'.*reindex_like"),
        (lambda d: d.isel(y=0), "the dimensions"),
        (lambda d: d.assign_attrs(units="degC"), "fitted to data in 'K'"),
        (lambda d: xr.Dataset({"a": d, "b": d}), "need the variable 'q'"),
        (lambda d: d.convert_calendar("noleap"), "noleap calendar.*convert_calendar"),
        (lambda d: d.assign_coords(time=np.arange(240)), "are numbers"),
        (lambda d: d.drop_vars("time"), "needs times"),
        (lambda d: d[np.r_[:220, 230, 225]], "out of order.*sortby"),
        (lambda d: d.values, "must be a DataArray or Dataset"),
    ],
)
def test_another_record_is_refused_before_it_is_read(change, message):
    with pytest.raises(ValueError, match=message):
        DATED[:200].rvmd.decompose().rvmd.update(change(DATED))


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_the_advice_on_another_calendar_works(calendar):
    modes = DATED[:200].rvmd.decompose()
    other = DATED.convert_calendar(calendar, align_on="date")
    with pytest.raises(ValueError, match=f"{calendar} calendar") as refusal:
        modes.rvmd.update(other)
    (converted,) = followed(refusal.value, data=other)
    xr.testing.assert_allclose(modes.rvmd.update(converted), modes.rvmd.update(DATED))


def test_a_coordinate_that_the_new_data_lacks_is_warned_of_once():
    modes = DATA[:200].assign_coords(cycle=("time", np.arange(200) // 10)).rvmd.decompose()
    with pytest.warns(RVMDWarning, match="no coordinate 'cycle'") as caught:
        longer = modes.rvmd.update(DATA)
    assert len(caught) == 1 and "cycle" not in longer.coords


def test_numbers_in_another_unit_of_time_are_refused():
    seconds, minutes = (
        DATA.assign_coords(time=DATA.time.assign_attrs(units=u)) for u in ("s", "min")
    )
    with pytest.raises(ValueError, match=r"199.0 s.*239.0 min"):
        seconds[:200].rvmd.decompose().rvmd.update(minutes)


@pytest.mark.parametrize("first", [100, 200])
def test_without_times_the_data_must_be_the_whole_record(first):
    data = DATA.drop_vars("time")
    with pytest.raises(ValueError, match="must be the whole record"):
        data[:100].rvmd.decompose().rvmd.update(data[first:])


def test_a_forecast_or_a_periodic_record_is_not_updated(modes):
    with pytest.raises(ValueError, match="This is a forecast"):
        modes.rvmd.forecast(5).rvmd.update(DATA)
    with pytest.raises(ValueError, match="periodic record"):
        DATA[:200].rvmd.decompose(3, boundary="periodic").rvmd.update(DATA)


def test_the_newest_value_of_a_resonance_is_revised_less_than_with_a_free_end():
    rng = np.random.default_rng(0)
    band = resonance(rng, 3000, 0.03, 0.3)[0]
    values = np.c_[band.real, band.imag] / band.std() + 0.03 * rng.normal(size=(3000, 2))
    data = xr.DataArray(values, {"time": np.arange(3000)}, ("time", "x"))
    adaptive = data[:2000].rvmd.decompose(2)
    fixed = data[:2000].rvmd.decompose(2, bandwidth=adaptive.mode_bandwidth[0])

    def revision(modes):
        final, ends = modes.rvmd.project(data), range(2020, 2900, 22)
        return np.linalg.norm([modes.rvmd.project(data[: e + 1])[-1] - final[e] for e in ends])

    assert revision(adaptive) < 0.85 * revision(fixed)


@pytest.mark.slow
def test_the_newest_value_of_the_mjo():
    with unwarned():
        assert hindcasts.newest_revision(25) < 0.24
