import numpy as np
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning
from tests.support import METHODS, assert_same_modes, counted, exactly, unreadable, waves


@pytest.mark.parametrize("method", METHODS)
def test_masked_points_are_left_out(method):
    data = waves()
    modes = exactly(5, data.where(data.x > 0.2).chunk(x=2, time=50), 3, method=method)
    assert_same_modes(modes.isel(x=slice(2, None)), exactly(5, data.isel(x=slice(2, None)), 3))
    assert modes.attrs["masked_points"] == 24
    for masked in (modes.phi, modes.time_mean, modes.rvmd.reconstruct()):
        assert (masked.isnull() == (data.x < 0.2)).all()


def test_a_mask_costs_no_read(tmp_path):
    data, store = counted(waves().where(lambda q: q.x > 0.2), tmp_path, y=4)
    data.rvmd.decompose(3)
    assert list(store.take().values()) == [1, 1, 1]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("chunks", [{}, {"y": 1, "x": 3}, {"time": 1}])
def test_a_stray_value_is_named(tiny_tasks, value, chunks):
    data = waves(8, y=3, x=4).assign_coords(y=[10, 20, 30], x=list("abcd"))
    data[5, 0, 1] = data[2, 2, 3] = value
    with pytest.raises(
        ValueError, match="2 NaN or infinite.*time=2.0, y=30, x=d.*missing='fill'.*'drop'"
    ):
        data.chunk(chunks).rvmd.decompose(1)


def test_a_fault_stops_a_long_read_early(tiny_tasks, tmp_path):
    data = waves(y=60, x=2)
    data[3, 0, 0] = np.nan
    data, store = counted(data, tmp_path, y=1)
    with pytest.raises(ValueError, match="in the first 7% of its values"):
        data.rvmd.decompose(1)
    assert store.take().total() < 12


def test_all_nan_is_refused():
    with pytest.raises(ValueError, match="Nothing is left of 'q'"):
        (waves() * np.nan).rvmd.decompose(1)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_clouds_are_dropped_or_filled(method, center):
    data = waves().where(np.random.default_rng(0).random((96, 12, 10)) > 0.005)
    gaps, points = int(data.isnull().sum()), int(data.isnull().any("time").sum())
    mended = {
        "drop": data.where(data.notnull().all("time")),
        "mean": data.fillna(data.mean("time")),
    }
    cloudy = data.where(data.notnull() | (data.x < 0.5), np.inf).chunk(time=30, x=4)
    for missing, by_hand in mended.items():
        with pytest.warns(
            RVMDWarning, match=rf"{gaps} NaN or infinite value\(s\) at {points} point"
        ):
            cloudy.rvmd.prepare(missing=missing)
        modes = exactly(5, cloudy, 3, missing=missing, method=method, center=center)
        assert_same_modes(modes, exactly(5, by_hand, 3, center=center), 1e-9)
        assert (modes.attrs["missing_values"], modes.attrs["points_with_gaps"]) == (gaps, points)


def globe():
    return waves(lat=7, lon=6).assign_coords(lat=np.linspace(90, -90, 7, dtype="f4"))


def test_every_way_to_give_weights():
    data = globe().to_dataset()
    area = np.cos(np.deg2rad(data.lat))
    assert area.min() < 0
    root = np.sqrt(area.clip(0).astype(float))
    by_hand = (data * root).rvmd.decompose(3)
    with_area = data.assign(area=area * xr.ones_like(data.lon))
    for weights in (area, area.chunk(lat=2), "coslat", "area", {"q": area}, {"q": "area"}):
        modes = with_area.rvmd.decompose(3, weights=weights)
        np.testing.assert_allclose(modes.coefficient, by_hand.coefficient, atol=1e-5)
        np.testing.assert_allclose(modes.phi_q * root, by_hand.phi_q, atol=1e-5)
        assert modes.phi_q.notnull().all()


def test_one_weight_per_variable():
    data = xr.Dataset({"a": waves(), "b": waves(seed=1, y=12)})
    modes = data.rvmd.decompose(3, weights={"a": 1 + data.x, "b": 4})
    by_hand = data.assign(a=data.a * np.sqrt(1 + data.x), b=2 * data.b).rvmd.decompose(3)
    np.testing.assert_allclose(modes.coefficient, by_hand.coefficient, atol=1e-8)


def test_nan_weights_belong_on_masked_points_only():
    data = waves()
    weights = xr.ones_like(data.x).where(data.x > 0)
    masked = data.where(data.x > 0)
    assert_same_modes(masked.rvmd.decompose(3, weights=weights), masked.rvmd.decompose(3))
    with pytest.raises(ValueError, match="not finite at y=0.0, x=0.0.*fillna"):
        data.rvmd.decompose(3, weights=weights)


def test_lazy_negative_weights_are_found_in_the_read():
    with pytest.raises(ValueError, match=r"negative \(-0.5\) at y=0.0, x=0.0"):
        waves().rvmd.decompose(3, weights=(waves().x - 0.5).drop_vars("x").chunk(x=3))


X = waves().x


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (X - 0.5, "negative"),
        (0 * X, "nowhere positive"),
        (X[1:], "do not align along 'x'"),
        (X[::-1], "do not align along 'x'"),
        (X.assign_coords(x=X + 0.01), "do not align along 'x'"),
        (X.rename(x="lon"), "which it lacks"),
        (waves(), "vary along 'time'"),
        (X.values, "no dimension names"),
        (X * 1j, "real numbers"),
        ("area", "not 'coslat'"),
        ("coslat", "needs one latitude"),
        ({"r": X}, "Give one for each"),
    ],
)
def test_bad_weights_fail_before_any_read(weights, message):
    with pytest.raises(ValueError, match=message):
        unreadable(waves()).rvmd.decompose(3, weights=weights)


@pytest.mark.parametrize(
    ("theta", "angle"),
    [
        (np.arange(8) * np.pi / 4, 2 * np.pi),
        (np.linspace(-np.pi, np.pi, 9), 2 * np.pi),  # one line is there twice
        (np.arange(5.0, 90, 10), np.pi / 2),  # a sector, in degrees
        (None, 1),  # an axisymmetric plane
    ],
)
def test_a_cylindrical_grid_has_the_volume_r_dr_dtheta_dx(theta, angle):
    r, x = np.arange(0.25, 3, 0.5), np.array([1.0, 3, 5, 7])
    around = {} if theta is None else {"theta": theta}
    data = waves(8, x=4, r=6, **{name: len(each) for name, each in around.items()})
    weight = (
        data.assign_coords(x=x, r=r, **around).rvmd.prepare(weights="volume").pod(1).spatial_weight
    )
    rings = weight.sum(["x", *around])
    np.testing.assert_allclose(
        rings, 8 * angle / 2 * np.diff(np.arange(0, 3.1, 0.5) ** 2), rtol=1e-5
    )
