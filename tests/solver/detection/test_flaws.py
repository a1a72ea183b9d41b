"""The defaults on ordinary records with a flaw. All but the QBO are synthetic."""

import itertools

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.backgrounds import hump
from benchmarks.mixed_fields import mixed_field, red, resonance
from tests.solver.detection.flawed import RECORDS, is_right, labelled, table, tone, travelling
from tests.support import shared, unwarned

QUICK = settings(max_examples=12, phases=[Phase.generate])  # a seed does not shrink
SEEDS, POINTS = st.integers(0, 999), st.sampled_from([1, 4, 30])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", RECORDS)
def test_the_answer_is_right(name, seed):
    assert is_right(name, seed)


@pytest.mark.parametrize("name", ["spike_that_shifts_a_line", "burst_before_a_long_steady_record"])
def test_a_sketch_gives_the_same_answer(name):
    rng = np.random.default_rng(0)
    data, _ = RECORDS[name](rng)
    wide = labelled(data.values @ np.linalg.qr(rng.normal(size=(400, data.sizes["x"])))[0].T)
    with unwarned():
        exact, streamed = data.rvmd.decompose(), wide.rvmd.decompose(method="streaming")
    np.testing.assert_array_equal(streamed.mode_kind, exact.mode_kind)
    np.testing.assert_allclose(streamed.frequency, exact.frequency, rtol=0.01)


@pytest.mark.parametrize("seed", [10025, 10046, 10074])
def test_a_pattern_that_turns_with_the_frequency_is_no_line(seed):
    assert "line" not in [kind for kind, *_ in table(hump("convected", seed))]


@pytest.mark.parametrize("seed", [10015, 10063, 10138])
def test_the_fringes_of_bursts_are_no_oscillations(seed):
    assert len(table(mixed_field(seed, 2048).data)) == 4


def clear_record(rng, points, length=600, finer=1):
    """Return two lines and a resonance, well above red noise, and their frequencies."""
    frequencies = np.array([0.06, 0.17, 0.31]) * rng.uniform(0.9, 1.1, 3)
    band = resonance(rng, finer * length, frequencies[1] / finer, 0.03)[0]
    signals = [tone(f / finer, finer * length) for f in frequencies]
    signals[1] = band / band.std()
    waves = [travelling(rng, each, points) for each in signals]
    noise = 0.3 * red(rng, 0.9 ** (1 / finer), (points, finer * length)).T
    values = sum(each / each.std() for each in waves) + noise
    return labelled(values, np.arange(finer * length) / finer), frequencies


def assert_has(data, frequencies):
    found = [(kind, f) for kind, f, _ in table(data) if kind in ("line", "band")]
    for wanted, kinds, rtol in zip(
        frequencies, ("line", "line band", "line"), (0.01, 0.08, 0.01), strict=True
    ):
        assert any(kind in kinds and abs(f / wanted - 1) < rtol for kind, f in found), found
    assert all(abs(f / frequencies - 1).min() < 0.15 for _, f in found), found


@QUICK
@given(SEEDS, POINTS, st.sampled_from(["lost", "spike", "shift"]))
def test_a_flaw_changes_no_clear_decision(seed, points, flaw):
    rng = np.random.default_rng(seed)
    data, frequencies = clear_record(rng, points)
    at, pattern = rng.integers(30, 570), rng.choice([-1, 1], points)
    if flaw == "lost":
        data = data[rng.random(600) > 0.05]
    elif flaw == "spike":
        data[at] += 100 * pattern
    else:
        data[at:] += 20 * pattern
    assert_has(data, frequencies)


@QUICK
@given(SEEDS, POINTS, st.sampled_from([4, 16]))
def test_finer_sampling_loses_no_clear_mode(seed, points, finer):
    assert_has(*clear_record(np.random.default_rng(seed), points, finer=finer))


@pytest.mark.slow
@QUICK
@given(SEEDS, POINTS, st.sampled_from([500, 4000, 30_000]))
def test_more_steady_data_loses_no_clear_event(seed, points, length):
    rng = np.random.default_rng(seed)
    envelope = np.exp(-(((np.arange(length) - 200) / 50) ** 2))
    burst, line = (
        travelling(rng, each, points) for each in (envelope * tone(0.13, length), tone(0.3, length))
    )
    values = 3 * points**-0.3 * burst / burst[150:250].std() + line / line.std()
    found = table(labelled(values + rng.normal(size=values.shape)))
    assert any(kind == "band" and abs(f - 0.13) < 0.01 for kind, f, _ in found), found


@pytest.mark.slow
@QUICK
@given(SEEDS, POINTS, st.booleans())
def test_one_more_snapshot_flips_no_sign_and_turns_no_pair(seed, points, is_complex):
    data, frequencies = clear_record(np.random.default_rng(seed), points)
    data = data.copy(data=scipy.signal.hilbert(data, axis=0)) if is_complex else data
    with unwarned():
        results = [data[:length].rvmd.decompose() for length in (596, 597, 598)]
    for frequency in frequencies[::2]:
        phi = [each.phi.values[abs(each.frequency - frequency) < 0.003] for each in results]
        if points > 4 or len({len(each) for each in phi}) == 1:
            for before, after in itertools.pairwise(phi):
                assert ((before.conj() * after).sum(axis=1).real > 0.9).all()


def test_a_trend_rises_and_a_wave_begins_in_a_trough():
    t, x = np.arange(400)[:, None], np.linspace(0, 2 * np.pi, 16, endpoint=False)
    noise = 0.01 * np.random.default_rng(0).normal(size=(400, 16))
    for sign in 1, -1:
        values = sign * (t / 100 * np.cos(3 * x) + np.cos(0.5 * t - x + 1)) + noise
        trend, first, second = labelled(values).rvmd.decompose().coefficient.values.T
        assert trend[-1] > 0 > trend[0]
        np.testing.assert_allclose(first / 8**0.5, -np.cos(0.5 * t[:, 0]), atol=0.15)
        np.testing.assert_allclose(second / 8**0.5, -np.sin(0.5 * t[:, 0]), atol=0.15)


def test_the_modes_of_one_series_are_parts_of_it():
    data = labelled(-tone(0.1, 300).real + tone(0.23, 300).real)
    np.testing.assert_allclose(data.rvmd.decompose().phi, 1)


@pytest.mark.parametrize("degrees", [np.arange(8) * 45, np.arange(3) * 120, [0, 60, 120, 240]])
def test_spins_that_take_turns_are_separated_for_any_layout_of_sensors(degrees):
    rng = np.random.default_rng(0)
    forward = np.convolve(np.cumsum(rng.random(6000) < 1 / 400) % 2, np.hanning(41) / 20, "same")
    carriers = tone(0.15, 6000) * np.exp(1j * np.cumsum(0.03 * rng.normal(size=(2, 6000)), axis=1))
    around = np.exp(1j * np.deg2rad(degrees))
    spins = [
        np.outer(forward * carriers[0], around).real,
        np.outer((1 - forward) * carriers[1], around.conj()).real,
    ]
    modes = labelled(sum(spins) + 0.05 * rng.normal(size=spins[0].shape)).rvmd.decompose()
    fields = [modes.sel(mode=pair).rvmd.reconstruct().values for pair in ([1, 2], [3, 4])]
    for spin in spins:
        assert min(np.linalg.norm(each - spin) for each in fields) < 0.15 * np.linalg.norm(spin)


def test_the_error_of_a_drifting_line_covers_the_records_mean_frequency():
    t, misses = np.arange(4000), []
    for rng in map(np.random.default_rng, range(8)):
        phase = 2 * np.pi * 0.113 * t + np.cumsum(0.02 * rng.normal(size=len(t)))
        values = travelling(rng, np.exp(1j * phase), 16) + 0.3 * rng.normal(size=(len(t), 16))
        found = labelled(values).rvmd.decompose().rvmd.oscillations().squeeze("oscillation")
        mean = np.polyfit(t, phase, 1)[0] / (2 * np.pi)
        misses.append(abs(found.frequency - mean) / found.frequency_error)
    assert np.max(misses) < 2.5


def test_the_damping_of_a_ring_down_that_lasts_the_record():
    data, _ = RECORDS["ring_down_to_4_percent"](np.random.default_rng(0))
    found = data.rvmd.decompose().rvmd.oscillations()
    assert np.pi * found.linewidth.item() == pytest.approx(1 / 386, rel=0.15)


def test_the_error_at_the_nyquist_frequency_is_within_a_bin():
    data, _ = RECORDS["harmonic_at_the_nyquist_frequency"](np.random.default_rng(0))
    assert 0 < data.rvmd.decompose().frequency_error[-1] < 1 / 240


def test_the_year_beside_the_qbo_keeps_its_size_and_the_qbo_its_sign():
    wind = xr.load_dataset(shared("../known_answers/records/qbo.nc")).u
    wind = wind.sel(pressure=[70, 50, 40, 30, 20, 15, 10], time=slice("1956", None)).values
    patterns = []
    for months in range(len(wind) - 12, len(wind) + 1):
        with unwarned():
            modes = labelled(wind[:months], np.arange(months) / 12).rvmd.decompose()
        patterns.append(modes.phi.values[abs(modes.frequency - 0.425) < 0.02])
        is_year = (abs(modes.frequency - 1) < 0.01) & (modes.mode_kind == 1)
        assert 0 < modes.energy_ratio[is_year].sum() < 0.02
    assert (np.sum(np.multiply(patterns, patterns[0]), axis=2) > 0.95).all()
