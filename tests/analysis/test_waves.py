"""``propagation``, ``compare`` and ``envelope_correlation``, on planted waves."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning
from tests.support import open_zarr, unwarned, write_zarr

TIME = xr.DataArray(t := np.arange(240) * 0.5, {"time": ("time", t, {"units": "s"})})
F = 0.22


def line(places, name="x", **attrs):
    return xr.DataArray(places, {name: (name, places, attrs)})


X = line(np.linspace(0, 10, 40), units="m")


def wave(wavenumber, x=X, frequency=F, shift=0):
    return np.cos(2 * np.pi * (frequency * TIME - wavenumber * x) + shift)


def modes_of(data, n_modes=2, noise=0.02, seed=0, **options):
    noisy = data + noise * np.random.default_rng(seed).normal(size=data.shape)
    with unwarned():
        return noisy.rvmd.decompose(n_modes, **options)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.floats(0.06, 0.9),
    st.sampled_from([1, -1]),
    st.floats(0, 0.6),
    st.sampled_from([X.values, X.values[::-1], 10 * np.linspace(0, 1, 60) ** 1.5]),
)
def test_a_wave_and_its_reflection_on_any_coordinate(size, sign, reflected, places):
    x, k = line(places, units="m"), sign * size
    found = modes_of(wave(k, x) + reflected * wave(-k, x, shift=1)).rvmd.propagation("x")
    np.testing.assert_allclose(found.wavenumber, k, rtol=0.01)
    np.testing.assert_allclose(found.phase_speed, F / k, rtol=0.01)
    np.testing.assert_allclose(found.travelling, (1 - reflected) / (1 + reflected), atol=0.02)
    assert (found.wavenumber.units, found.phase_speed.units) == ("cycles per m", "m per second")


def test_a_standing_wave_has_a_wavenumber_and_no_speed():
    found = modes_of(wave(0.3) + wave(-0.3), 1).rvmd.propagation("x")
    np.testing.assert_allclose([found.wavenumber, found.travelling], [[0.3], [0]], atol=0.002)
    assert found.phase_speed.isnull().all()


def test_what_moves_as_one_has_no_wavenumber():
    found = modes_of(wave(0), 1).rvmd.propagation("x")
    assert abs(found.wavenumber) < 0.005 and found.travelling == 0


def test_a_packet_that_grows_and_is_odd_across_the_stream():
    y = line(np.linspace(-2, 2, 9), "y")
    packet = wave(0.4) * np.exp(-(((X - 6) / 2.5) ** 2)) * y * np.exp(-(y**2))
    modes = modes_of(packet.where((X > 1) | (abs(y) > 0.6)), noise=0.005)
    along, across = modes.rvmd.propagation("x"), modes.rvmd.propagation("y")
    np.testing.assert_allclose(along.phase_speed, F / 0.4, rtol=0.01)
    assert along.travelling > 0.9 and across.travelling < 0.02


@pytest.mark.parametrize(
    ("name", "places", "turn"),
    [
        ("lon", np.arange(-180, 180, 15.0), 360),
        ("lon", np.r_[320:360:5.0, 0:40:5.0], 360),
        ("theta", np.linspace(0, 2 * np.pi, 17), 2 * np.pi),
        ("azimuth", np.array([0, 40, 110, 160, 200, 275, 310.0]), 360),
    ],
)
def test_a_wave_around_a_circle(name, places, turn):
    found = modes_of(wave(-3 / turn, line(places, name))).rvmd.propagation(name)
    np.testing.assert_allclose(found.wavenumber * turn, -3, rtol=0.005)
    np.testing.assert_allclose(found.phase_speed, -F * turn / 3, rtol=0.005)
    assert found.travelling > 0.98


@pytest.mark.parametrize("sense", [1, -1])
def test_complex_waves_move_as_their_crests_do(sense):
    data = np.exp(2j * np.pi * sense * (F * TIME - 0.3 * X))
    found = modes_of(data, 1).rvmd.propagation("x")
    np.testing.assert_allclose(found.phase_speed, F / 0.3, rtol=0.01)


def test_sensors_are_placed_by_a_coordinate():
    places = np.random.default_rng(0).uniform(0, 10, 12)
    data = wave(0.17, xr.DataArray(places, dims="sensor")).assign_coords(km=("sensor", places))
    modes = modes_of(data)
    np.testing.assert_allclose(modes.rvmd.propagation("km").wavenumber, 0.17, rtol=0.01)
    for unknown in ("x", "time", "mode"):
        with pytest.raises(ValueError, match=r"no dimension of the patterns.*\['km', 'sensor'\]"):
            modes.rvmd.propagation(unknown)


@pytest.fixture(scope="module")
def two_waves():
    return modes_of(wave(0.3) + 0.5 * wave(0.5, frequency=0.6), 4)


def test_a_rotated_pair_is_the_same_and_the_opposite_wave_is_not(two_waves, tmp_path):
    later = wave(0.5, frequency=0.12, shift=1) + 2 * wave(0.3, frequency=0.33, shift=2)
    other = modes_of(later + wave(-0.3, frequency=0.7), 6, seed=1)
    table = two_waves.rvmd.compare(open_zarr(write_zarr(other, tmp_path / "other.zarr")))
    assert table.mac.dims == ("oscillation", "other_oscillation")
    np.testing.assert_allclose(table.mac, [[0, 1, 0], [1, 0, 0]], atol=0.002)
    assert table.best_match.values.tolist() == [2, 1]
    np.testing.assert_allclose(table.frequency_ratio, [1.5, 0.2], rtol=0.002)
    np.testing.assert_allclose(table.energy_ratio, [4, 4], rtol=0.02)


def test_the_mac_is_its_formula_with_the_weights():
    weights = 1 + X**2
    results = [modes_of(wave(k) * np.exp(-X / 9), weights=weights) for k in (0.3, 0.34)]
    a, b = (each.rvmd.oscillations().isel(oscillation=0) for each in results)
    a, b = ((each.amplitude * np.exp(1j * each.phase) * weights**0.5).values for each in (a, b))
    expected = abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a) * np.vdot(b, b)).real
    assert 0.3 < expected < 0.9
    np.testing.assert_allclose(results[0].rvmd.compare(results[1]).mac, expected)


def test_complex_waves_that_turn_the_other_way_differ():
    results = [modes_of(np.exp(2j * np.pi * (f * TIME - 0.3 * X)), 1) for f in (F, 1.1 * F, -F)]
    found = [results[0].rvmd.compare(each).mac.item() for each in results[1:]]
    np.testing.assert_allclose(found, [1, 0], atol=0.002)


@pytest.mark.parametrize(
    "change",
    [
        lambda modes: modes.isel(x=slice(1, None)),
        lambda modes: modes.assign_coords(x=X.values + 0.1),
        lambda modes: modes.rename(x="s"),
    ],
)
def test_other_grids_are_refused(two_waves, change):
    with pytest.raises(ValueError, match="grids"):
        two_waves.rvmd.compare(change(two_waves))


def test_envelopes_that_go_together_in_turn_and_later():
    t = xr.DataArray(times := np.arange(3000) * 0.5, {"time": ("time", times, {"units": "s"})})
    bursts = np.array([130, 370, 480, 790, 1010, 1130, 1380])

    def swell(delay):
        return sum(np.exp(-(((t - delay - each) / 30) ** 2)) for each in bursts)

    envelopes = [1 + swell(0), 2 - swell(0), 1 + swell(25)]
    data = sum(
        envelope * np.cos(2 * np.pi * f * t) * np.cos(n * X)
        for envelope, f, n in zip(envelopes, (0.2, 0.45, 0.7), (1, 2, 3), strict=True)
    )
    found = modes_of(data, 3, bandwidth=0.1).rvmd.envelope_correlation()
    np.testing.assert_allclose(found.correlation, [[1, -1, 1], [-1, 1, -1], [1, -1, 1]], atol=0.02)
    np.testing.assert_allclose(found.lag, [[0, 0, 25], [0, 0, 25], [-25, -25, 0]], atol=1)


def test_steady_tones_have_no_envelopes_to_correlate(clean_modes):
    assert clean_modes.rvmd.envelope_correlation().to_dataarray().isnull().all()


@pytest.mark.parametrize("wavelength", [240, 150, 100])
@pytest.mark.parametrize("west", [120, 280])
def test_the_circle_is_open_if_the_data_fills_only_one_basin(wavelength, west):
    t, lon = np.arange(600)[:, None], np.arange(0, 360, 5.0)
    east = (lon - west) % 360
    values = np.where(east < 160, np.cos(2 * np.pi * (0.05 * t - east / wavelength)), np.nan)
    found = (
        xr.DataArray(values, {"lon": lon}, ("time", "lon")).rvmd.decompose().rvmd.propagation("lon")
    )
    assert found.phase_speed.item() == pytest.approx(0.05 * wavelength, rel=0.01)
    assert found.travelling.item() > 0.98


def test_energies_in_different_units_have_no_ratio(clean_modes):
    kelvin, metres = (
        clean_modes.assign(time_mean=clean_modes.time_mean.assign_attrs(units=each))
        for each in "Km"
    )
    with pytest.warns(RVMDWarning, match="energy_ratio is NaN"):
        table = kelvin.rvmd.compare(metres)
    assert table.energy_ratio.isnull().all() and (table.frequency_ratio == 1).all()
