import numpy as np
import pytest
import xarray as xr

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
