import numpy as np
import pytest
import xarray as xr

from rvmd_dask.analysis import overview
from rvmd_dask.results.result import Result
from tests.support import UNTIED, counted, open_zarr, wave, waves, write_zarr

T, X = np.arange(600)[:, None], np.linspace(0, 1, 40)
SIZE, PHASE = 1 + X, 9 * X


def assert_phase(found, true):
    """Up to the phase of the coefficient."""
    turn = np.exp(1j * (np.asarray(found) - true))
    np.testing.assert_allclose(turn, turn[0], atol=0.02)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {**UNTIED, "tol": 0.01}])
def test_a_wave_and_a_standing_tone(direction, options):
    travelling = SIZE * np.cos(0.4 * T - direction * PHASE)
    standing = np.cos(1.5 * T) * np.cos(7 * X)
    data = xr.DataArray(travelling + standing, {"time": T[:, 0], "x": X}, attrs={"units": "K"})
    found = data.rvmd.decompose(3, weights=1 + 0 * data.x, **options).rvmd.oscillations()
    assert found.modes.values.tolist() == [[1, 2], [3, 0]]
    np.testing.assert_allclose(found.frequency, np.array([0.4, 1.5]) / (2 * np.pi), atol=5e-4)
    shares = [np.sum(each**2) / float((data**2).sum()) for each in (travelling, standing)]
    np.testing.assert_allclose(found.share, shares, rtol=0.05)
    np.testing.assert_allclose(found.amplitude, [SIZE, abs(np.cos(7 * X))], atol=0.05)
    assert found.amplitude.attrs["units"] == "K"
    assert_phase(found.phase[0], direction * PHASE)
    assert_phase(found.phase[1], np.pi * (np.cos(7 * X) < 0))


def test_a_complex_wave():
    data = xr.DataArray(SIZE * np.exp(1j * (0.4 * T - PHASE)), dims=("time", "x"))
    found = data.rvmd.decompose(1).rvmd.oscillations()
    np.testing.assert_allclose(found.amplitude[0], SIZE, rtol=0.01)
    assert_phase(found.phase[0], PHASE)


def test_the_maps_are_lazy_labelled_and_masked(tmp_path):
    data, store = counted(waves().where(lambda q: q.x > 0), tmp_path, y=4)
    modes = data.to_dataset().stack(point=["y", "x"]).rvmd.decompose(3)
    store.take()
    found = modes.rvmd.oscillations()
    assert not store.take()
    assert (found.phase_q.unstack().isnull() == (data.x == 0)).all()


def test_ties_survive_saving_and_selecting(tmp_path):
    modes = open_zarr(write_zarr(wave().rvmd.decompose(), tmp_path / "modes.zarr"))
    assert modes.sel(mode=[2, 1]).rvmd.pairs().modes.values.tolist() == [[1, 2]]
    assert modes.sel(mode=2).rvmd.oscillations().modes.values.tolist() == [[2, 0]]
    assert modes.rvmd.pairs(min_correlation=1).sizes["pair"] == 0


def test_data_may_use_the_names_of_this_analysis():
    modes = wave().rename(x="phase").rvmd.decompose()
    with pytest.raises(ValueError, match="modes.rename.*phase_"):
        modes.rvmd.oscillations()
    found = modes.rename({"phase": "phase_"}).rvmd.oscillations()
    expected = wave().rvmd.decompose().rvmd.oscillations()
    xr.testing.assert_allclose(found.rename({"phase_": "x"}), expected)


@pytest.mark.parametrize("kind", ["travelling", "standing", "complex"])
def test_the_formula_of_the_manual_gives_the_field(kind):
    envelope = 1 + 0.5 * np.sin(T / 60)
    field = SIZE * envelope * np.exp(1j * (0.4 * T + np.cos(T / 90) - PHASE * (kind != "standing")))
    data = xr.DataArray(field if kind == "complex" else field.real, {"time": T[:, 0], "x": X})
    found = data.rvmd.decompose(2 if kind == "travelling" else 1).rvmd.oscillations().squeeze()
    formula = found.amplitude * found.envelope * np.cos(found.angle - found.phase)
    np.testing.assert_allclose(formula.transpose("time", "x"), field.real, atol=0.05)
    np.testing.assert_allclose(
        found.envelope, envelope[:, 0] / np.mean(envelope**2) ** 0.5, atol=0.03
    )
    np.testing.assert_allclose(found.angle.diff("time"), 0.4, atol=0.03)


@pytest.mark.parametrize("rate", [0.5, -0.5])
def test_the_growth_rate(rate):
    t = T[:, 0] / 100
    values = np.exp(rate * t) * np.cos(40 * t)
    data = xr.DataArray(values, {"time": ("time", t, {"units": "s"})})
    found = data.rvmd.decompose().rvmd.hilbert().growth_rate
    assert found.attrs["units"] == "per second"
    np.testing.assert_allclose(found[40:-40], rate, rtol=0.1)


@pytest.mark.parametrize(
    ("series", "has_period"),
    [
        (T / 600, False),
        (np.exp(-(((T - 250) / 25) ** 2)), False),
        (np.exp(-(((T - 250) / 25) ** 2)) * np.cos(0.4 * T), True),
    ],
    ids=["trend", "bump", "burst"],
)
def test_only_what_repeats_has_a_period(series, has_period):
    noise = 0.01 * np.random.default_rng(0).normal(size=(600, 40))
    modes = xr.DataArray(series * SIZE + noise, dims=("time", "x")).rvmd.decompose(1)
    assert modes.rvmd.oscillations().period.notnull().item() == has_period
    assert ("period" in overview.describe_mode(Result(modes), 0)) == has_period
