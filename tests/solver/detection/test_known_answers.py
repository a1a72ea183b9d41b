"""The defaults on textbook signals. All are synthetic."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

from benchmarks.backgrounds import convected
from benchmarks.mixed_fields import red, resonance
from rvmd_dask import RVMDWarning
from tests.support import tied_pairs, unwarned

T = np.arange(1000) / 1000
SHAPES = np.sin(np.pi * np.outer([1, 2, 3], np.arange(1, 13) / 13))


def decomposed(parts, noise=0.1, step=1e-3, **options):
    """Return the data, its modes and their table. ``noise`` is a share of the parts' sum."""
    values = np.reshape(sum(parts), (len(parts[0]), -1))
    values = values + noise * values.std() * np.random.default_rng(1).normal(size=values.shape)
    data = xr.DataArray(values, {"time": step * np.arange(len(values))}, ("time", "x"))
    modes = data.rvmd.decompose(**options)
    return data, modes, modes.rvmd.oscillations()


def errors(modes, parts):
    """Return the error of the oscillation that is nearest to each part."""
    labels = modes.rvmd.oscillations().modes.values
    fields = [modes.sel(mode=each[each > 0]).rvmd.reconstruct().values for each in labels]
    centred = (np.reshape(part - part.mean(axis=0), fields[0].shape) for part in parts)
    return [
        min(np.linalg.norm(f - part) for f in fields) / np.linalg.norm(part) for part in centred
    ]


def peaks(found):
    return found.frequency.values[found.kind.isin(["line", "band"])]


def test_two_tones_beside_a_ramp():
    parts = [6 * T, np.cos(8 * np.pi * T), 0.5 * np.cos(40 * np.pi * T)]
    found = decomposed(parts, noise=0)[2]
    assert found.kind.values.tolist() == ["trend", "line", "line"]
    np.testing.assert_allclose(peaks(found), [4, 20], rtol=0.02)


def test_a_strong_tone_of_two_cycles_does_not_draw_the_lines():
    parts = [np.cos(2 * np.pi * f * T) / size for f, size in ((2, 1), (24, 4), (288, 16))]
    found = decomposed(parts)[2]
    assert found.frequency[0] == pytest.approx(2, abs=0.1)
    assert (abs(found.frequency[1:] - [24, 288]) < 3 * found.frequency_error[1:]).all()


def parabola_chirp_and_jump():
    jump = np.cos(np.where(T < 0.5, 60, 80) * np.pi * T)
    return [6 * T**2, np.cos(10 * np.pi * T * (1 + T)), jump]


def test_a_chirp_between_a_parabola_and_a_jump():
    found = decomposed(parabola_chirp_and_jump())[2]
    # The chirp sweeps from 5 to 15.
    assert (abs(found.frequency - [0.5, 10, 30, 40]) < [0.5, 3, 0.5, 0.5]).all()


@pytest.mark.parametrize("seed", [5, 7])  # on which the chirp is significant
def test_the_emptied_mean_is_not_taken_for_the_background_under_a_slow_chirp(seed):
    signal = sum(parabola_chirp_and_jump())
    noise = 0.1 * signal.std() * np.random.default_rng(seed).normal(size=len(T))
    chirp = decomposed([signal, noise], noise=0)[2].isel(oscillation=1)
    assert chirp.frequency == pytest.approx(10, abs=1) and chirp.kind == "band"


def test_every_harmonic_of_a_sawtooth():
    found = decomposed([np.sin(2 * np.pi * 10.3 * k * T) / k for k in range(1, 41)], noise=0)[2]
    np.testing.assert_allclose(peaks(found), 10.3 * np.arange(1, 41), atol=0.1)


def test_a_ring_down_has_bands_with_their_damping():
    t, natural = np.arange(4000) / 1000, np.array([20, 50, 110])
    series = np.exp(-0.04 * np.pi * np.outer(natural, t)) * np.sin(2 * np.pi * np.outer(natural, t))
    _, modes, found = decomposed(parts := list(map(np.outer, series, SHAPES)))
    assert found.kind.values.tolist() == ["band"] * 3
    np.testing.assert_allclose(found.frequency, natural, rtol=0.01)
    np.testing.assert_allclose(found.linewidth / (2 * found.frequency), 0.02, rtol=0.2)
    assert max(errors(modes, parts)) < 0.2


def test_two_resonances_in_one_peak_are_separated_by_their_patterns():
    rng, natural = np.random.default_rng(0), [0.1, 0.104]
    series = [resonance(rng, 8000, each, 0.01)[0].real for each in natural]
    parts = list(map(np.outer, series, [SHAPES[0] + SHAPES[1] / 2, SHAPES[1]]))
    _, modes, found = decomposed(parts, step=1)
    assert tied_pairs(modes) == []
    np.testing.assert_allclose(peaks(found), natural, atol=0.001)


def two_bursts():
    carrier = np.cos(100 * np.pi * T)
    series = [
        size * carrier * np.exp(-(((T - at) / 0.12) ** 2)) for at, size in ((0.3, 1), (0.7, 0.7))
    ]
    return list(map(np.outer, series, SHAPES))


def both_ways(east, west):
    turn = np.exp(4j * np.pi * np.arange(12) / 12)
    return [np.outer(east, turn.conj()).real, np.outer(west, turn).real]


def independent_waves(seed=0):
    rng = np.random.default_rng(seed)
    return both_ways(*(size * resonance(rng, 4000, 0.04, 0.1)[0] for size in (1, 0.7)))


def reversing_spin():
    early, spin = 1 / (1 + np.exp((T - 0.7) / 0.01)), np.exp(200j * np.pi * T)
    return both_ways(early * spin, (1 - early) * spin)


@pytest.mark.parametrize(
    ("make", "most"), [(two_bursts, 0.05), (independent_waves, 0.4), (reversing_spin, 0.1)]
)
def test_oscillations_that_share_a_filter_are_separated(make, most):
    data, modes, found = decomposed(parts := make())
    assert found.sizes["oscillation"] == 2
    assert np.ptp(modes.filter_frequency.values) == np.ptp(modes.mode_bandwidth.values) == 0
    for each in (modes, data.rvmd.decompose(init=modes), data.rvmd.decompose(modes.sizes["mode"])):
        assert max(errors(each, parts)) < most
    difference = modes.rvmd.project(data) - modes.coefficient
    assert np.linalg.norm(difference) < 0.01 * np.linalg.norm(modes.coefficient)


@pytest.mark.parametrize("seed", [5, 20])
def test_the_flanks_of_an_eastward_wave_do_not_hide_the_westward_one(seed):
    _, modes, found = decomposed(parts := independent_waves(seed))
    assert found.kind.values.tolist() == ["band", "band"]
    assert max(errors(modes, parts)) < 0.4


def test_opposite_senses_in_one_complex_series():
    parts = [np.exp(200j * np.pi * T), 0.6 * np.exp(-220j * np.pi * T)]
    _, modes, found = decomposed(parts)
    np.testing.assert_allclose(peaks(found), [100, 110], atol=0.02)
    np.testing.assert_allclose(found.direction, [1, -1], atol=0.01)
    assert max(errors(modes, parts)) < 0.1


def test_a_convected_jet_has_one_peak_and_its_other_modes_are_broad():
    jet = convected(np.random.default_rng(0), 2048)
    found = decomposed([jet], noise=0.3, step=0.2, tol=0.01)[2]
    assert sorted(found.kind.values) == ["band", *["broad"] * (found.sizes["oscillation"] - 1)]
    assert 0.25 < peaks(found)[0] < 0.42
    assert found.share.sum() > 0.6


@pytest.mark.parametrize("frequency", [0.1, 0.115])
def test_a_band_does_not_take_the_tone_that_stands_on_it(frequency):
    sections = scipy.signal.butter(2, [0.08, 0.12], "band", fs=1, output="sos")
    band = scipy.signal.sosfilt(sections, np.random.default_rng(0).normal(size=8000))
    parts = [0.7 * np.cos(2 * np.pi * frequency * np.arange(8000)), band / band.std()]
    _, modes, found = decomposed(parts, step=1)
    assert sorted(found.kind.values) == ["band", "line"]
    assert np.less(errors(modes, parts), [0.2, 0.45]).all()


def test_the_far_flank_of_a_resonance_is_no_broad_mode():
    rng, pole = np.random.default_rng(0), np.exp(2 * np.pi / 400 * (1j - 0.05))
    seiche = scipy.signal.lfilter([1], [1, -pole], rng.normal(size=8760)).real
    found = decomposed([np.outer(seiche, np.cos(np.arange(8) / 2.2))], noise=0.7, step=1)[2]
    assert found.kind.values.tolist() == ["band"]


def test_close_tides_keep_their_energies():
    days, sizes = np.arange(2160) / 24, {1.89598: 28, 1.93227: 175, 2.0: 48, 3.86455: 13}
    parts = [size * np.cos(2 * np.pi * f * days + size) for f, size in sizes.items()]
    surge = 20 * red(np.random.default_rng(0), 0.97, (1, len(days)))[0]
    found = decomposed([*parts, surge], noise=0, step=1 / 24)[2]
    lines = found.isel(oscillation=found.kind == "line")
    np.testing.assert_allclose(lines.frequency, list(sizes), atol=0.002)
    np.testing.assert_allclose(lines.amplitude.squeeze(), list(sizes.values()), rtol=0.12)


def test_a_faint_tone_among_many_patterns():
    rng = np.random.default_rng(0)
    noise = (red(rng, 0.8, (200, 1000)).T / np.sqrt(np.arange(5, 205))) @ rng.normal(
        size=(200, 300)
    )
    tone = np.outer(np.exp(100j * np.pi * T), rng.normal(size=(300, 2)) @ [1, 1j]).real
    found = decomposed([noise / noise.std(), 0.15 * tone / tone.std()], noise=0.5)[2]
    assert (found.kind.item(), found.modes.values.all()) == ("line", True)
    assert found.frequency.item() == pytest.approx(50, abs=0.1)


def test_a_peak_that_all_patterns_share_is_named_and_has_no_mode():
    band = scipy.signal.butter(1, [0.15, 0.3], "band")
    values = scipy.signal.lfilter(*band, np.random.default_rng(0).normal(size=(100, 3000)))
    with pytest.warns(RVMDWarning, match="No mode stands out"):
        modes = xr.DataArray(values, dims=("x", "time")).rvmd.decompose()
    assert "many patterns share alike" in modes.left_over
    assert "around 0.1" in modes.left_over


def climate(seed, months):
    """Seasons, a warming, a damped oscillation of four years, and weaker red patterns."""
    rng, t = np.random.default_rng(seed), np.arange(600)
    slow = resonance(rng, 600, 1 / 48, 0.4)[0].real
    others = 0.4 * red(rng, 0.9, (20, 600)) / np.arange(1, 21)[:, None] ** 0.4
    series = np.r_[
        [slow / slow.std(), t / 200, 8 * np.cos(np.pi * t / 6), 2 * np.sin(np.pi * t / 6)], others
    ]
    values = series.T @ np.linalg.qr(rng.normal(size=(60, 24)))[0].T
    data = xr.DataArray(
        values + 0.03 * rng.normal(size=values.shape), {"time": t / 12}, ("time", "x")
    )
    return data[:months], slow[:months]


@pytest.mark.parametrize("seed", range(3))
def test_a_broad_mode_stays_as_the_record_grows(seed):
    for months in range(420, 601, 60):
        data, index = climate(seed, months)
        with unwarned():
            modes = data.rvmd.decompose(tol=0.01)
        slow = modes.coefficient[:, (modes.frequency > 0.1) & (modes.frequency < 0.45)].values
        fitted = slow @ np.linalg.lstsq(slow, index)[0]
        assert np.corrcoef(index, fitted)[0, 1] > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_keeps_modes_bandwidths_and_pairs_after_one_more_year(seed):
    earlier = climate(seed, 588)[0].rvmd.decompose()
    modes = climate(seed, 600)[0].rvmd.decompose(init=earlier)
    assert tied_pairs(modes) == tied_pairs(earlier)
    np.testing.assert_allclose(modes.mode_bandwidth, earlier.mode_bandwidth)
    np.testing.assert_allclose(modes.frequency, earlier.frequency, atol=0.03)
    np.testing.assert_allclose(modes.energy, earlier.energy, rtol=0.2)
    assert "background" not in modes.rvmd.oscillations().kind
