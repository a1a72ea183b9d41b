"""Each call that a message suggests is run, and must lead to the right modes."""

import numpy as np
import pytest
import xarray as xr

from tests.support import assert_two_tones, followed, two_tones

Q = two_tones()
AREA = 1.0 + Q.lat
STRAY = Q.time.values.copy()
STRAY[0] -= np.timedelta64(4000, "D")


def message_of(data, **options):
    with pytest.raises(ValueError) as caught:
        data.rvmd.prepare(**options)
    return str(caught.value)


@pytest.mark.parametrize("is_index", [True, False])
@pytest.mark.parametrize(
    "data",
    [Q[::-1], Q[np.r_[:100, 90:240]], Q[np.r_[120:240, :120]], Q.assign_coords(time=STRAY)],
    ids=["backwards", "restart", "swapped", "stray"],
)
def test_about_the_order_of_times(data, is_index):
    data = data if is_index else data.swap_dims(time="record")
    (mended,) = followed(message_of(data), data=data)
    assert mended.time.size >= 239
    assert_two_tones(mended.rvmd.decompose(2))


def test_about_stacked_runs():
    data = xr.concat([Q, Q], "time")
    (runs,) = followed(message_of(data), "xr", data=data)
    assert_two_tones(runs.rvmd.decompose(2, runs="run"))


def test_about_a_multiindex():
    data = xr.concat([Q, Q], "run").assign_coords(run=[0, 1]).stack(sample=["run", "time"])
    runs, _ = followed(message_of(data, dim="sample"), data=data)
    assert_two_tones(runs.rvmd.decompose(2, runs="run"))
    parts = {part: getattr(Q.time.dt, part) for part in ("year", "month", "day", "hour")}
    data = Q.assign_coords(parts).drop_vars("time").set_index(time=list(parts))
    assert_two_tones(followed(message_of(data), data=data)[1].rvmd.decompose(2))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (Q.rename(x="mode"), {}),
        (xr.Dataset({"q": xr.concat([Q, Q], "run"), "p": Q}), {"runs": "run"}),
    ],
)
def test_about_the_data(data, options):
    assert_two_tones(
        followed(message_of(data, **options), data=data)[0].rvmd.decompose(2, **options)
    )


def test_about_labels_that_are_no_times():
    data = Q.assign_coords(time=[f"frame {n}" for n in range(240)])
    modes = followed(message_of(data), data=data)[0].rvmd.decompose(2)
    np.testing.assert_allclose(24 * modes.frequency, [1, 2.3], rtol=0.01)


def test_about_a_unit_without_times():
    data = Q.drop_vars("time")
    (timed,) = followed(message_of(data, time_unit="day"), data=data, dt=1 / 24)
    assert_two_tones(timed.rvmd.decompose(2, time_unit="day"))


@pytest.mark.parametrize(
    "weights",
    [
        AREA.where(Q.lat > 0),
        AREA - 5,
        (AREA - 5).chunk(),
        AREA * xr.ones_like(Q.time, float),
        AREA.assign_coords(lat=Q.lat + 1e-6),
        AREA[::-1],
    ],
)
@pytest.mark.parametrize("whole", [False, True])
def test_about_weights(weights, whole):
    data = Q.to_dataset() if whole else Q
    (mended,) = followed(message_of(data, weights=weights), "weights", data=data, weights=weights)
    assert_two_tones(data.rvmd.decompose(2, weights=mended))


@pytest.mark.parametrize("whole", [False, True])
def test_about_new_snapshots(whole):
    fitted = Q.to_dataset() if whole else Q
    modes, data = fitted.rvmd.decompose(2), fitted.assign_coords(lat=Q.lat + 1e-6)
    with pytest.raises(ValueError, match="data\\.") as caught:
        modes.rvmd.project(data)
    found = modes.rvmd.project(followed(caught.value, data=data, modes=modes)[0])
    np.testing.assert_allclose(found, modes.coefficient, atol=0.3)
