"""The spectral POD, against SciPy's Welch spectrum and the algorithm as it is published."""

import re

import numpy as np
import pytest
import scipy
import xarray as xr

import rvmd_dask
from tests.support import TONES, counted, unwarned, waves

STEP = 0.25


def literal_spod(values, weights, segment):
    """Towne, Schmidt and Colonius (2018), section 3, for values (time, point); two-sided."""
    values = values - values.mean(axis=0)
    window = scipy.signal.get_window("hann", segment)
    starts = range(0, len(values) - segment + 1, segment - segment // 2)
    blocks = [np.fft.fft(window[:, None] * values[s : s + segment], axis=0) for s in starts]
    energies, patterns = [], []
    for q in np.stack(blocks, axis=2) * np.sqrt(STEP / (window @ window) / len(blocks)):
        eigenvalues, theta = np.linalg.eigh(q.conj().T @ (weights[:, None] * q))
        energies.append(eigenvalues[::-1])
        patterns.append((q @ theta[:, :-4:-1] / np.sqrt(eigenvalues[:-4:-1])).T)
    return np.array(energies), np.array(patterns)


@pytest.fixture(scope="module")
def data():
    return waves(200, noise=0.5, x=30).assign_coords(time=STEP * np.arange(200))


@pytest.mark.parametrize("method", ["gram", "memory", "streaming"])
@pytest.mark.parametrize(("segment", "is_complex"), [(32, False), (45, False), (32, True)])
def test_energies_and_patterns_are_those_of_the_literal_spod(data, method, segment, is_complex):
    data = data + 1j * data.roll(time=3, x=1) if is_complex else data
    weights = 1 + data.x
    spod = data.rvmd.prepare(weights=weights, method=method).spod(segment)
    energies, patterns = literal_spod(data.values, weights.values, segment)
    bins = np.round(spod.frequency.values * segment * STEP).astype(int)
    sides = 1 if is_complex else np.where(2 * bins % segment, 2, 1)[:, None]
    expected = sides * energies[bins, :3] / weights.values.sum()
    np.testing.assert_allclose(spod.energy, expected, rtol=1e-8)
    alike = (spod.phi.values.conj() * patterns[bins]) @ weights.values
    np.testing.assert_allclose(abs(alike), 1, atol=1e-7)


@pytest.mark.parametrize("method", ["gram", "memory"])
def test_all_ranks_sum_to_welchs_spectrum(data, method):
    spod = data.rvmd.prepare(method=method).spod(40, n_modes=100)
    frequency, psd = scipy.signal.welch(
        (data - data.mean("time")).values, 1 / STEP, nperseg=40, detrend=False, axis=0
    )
    assert spod.sizes["rank"] == spod.segments == 9
    np.testing.assert_allclose(spod.frequency, frequency)
    np.testing.assert_allclose(spod.energy.sum("rank"), psd.mean(axis=1))
    np.testing.assert_allclose(spod.psd, psd.mean(axis=1))


def test_a_sketch_says_that_it_is_one():
    data = waves(600, noise=0.5, x=12_000)
    exact = data.rvmd.prepare(method="gram").spod(64)
    with pytest.warns(rvmd_dask.RVMDWarning, match="that of a sketch") as said:
        rough = data.rvmd.prepare(method="streaming").spod(64)
    error, excess = (int(each) / 100 for each in re.findall(r"(\d+)%", str(said[0].message)))
    ratios = rough.energy[:, 0] / exact.energy[:, 0]
    assert (abs(ratios.sel(frequency=list(TONES), method="nearest") - 1) < 2 * error).all()
    assert ratios.max() < 1 + excess < 2
    a, b = (each.phi.sel(frequency=0.171, method="nearest")[0].values for each in (exact, rough))
    assert abs(np.vdot(a, b)) / np.linalg.norm(b) > 0.999


def test_only_selected_patterns_cost_a_read(data, tmp_path):
    stored, store = counted(data, tmp_path, x=10)
    prepared = stored.rvmd.prepare()
    store.take()
    spod = prepared.spod()
    some = spod.sel(frequency=[0.2, 0.7], method="nearest")
    assert "phi" in repr(spod) and spod.energy.values.all() and not store.take()
    whole = data.rvmd.prepare().spod().phi.sel(frequency=some.frequency)
    np.testing.assert_allclose(abs(some.phi), abs(whole), atol=1e-9)
    assert store.take() == dict.fromkeys(["q/c/0/0", "q/c/0/1", "q/c/0/2"], 1)


def test_segments_stay_within_runs(data):
    runs = xr.concat([data[:64], data[100:164].assign_coords(time=data.time[:64])], "run")
    spod = runs.rvmd.prepare(runs="run").spod(32)
    centred = (runs - runs.mean(["run", "time"])).values
    psd = scipy.signal.welch(centred, 1 / STEP, nperseg=32, detrend=False, axis=1)[1]
    np.testing.assert_allclose(spod.psd, psd.mean(axis=(0, 2)))


def test_what_welchs_method_cannot_take_is_refused(data):
    with pytest.raises(ValueError, match="201 snapshots is longer than the record, which has 200"):
        data.rvmd.prepare().spod(201)
    uneven = data.assign_coords(time=np.arange(200) + 0.3 * np.sin(np.arange(200)))
    with pytest.raises(ValueError, match="needs even steps"), unwarned():
        uneven.rvmd.prepare().spod()
    with unwarned():
        gappy = data.drop_isel(time=[53, 54]).rvmd.prepare()
    with pytest.warns(rvmd_dask.RVMDWarning, match="2 of the 11 segments have gaps"):
        gappy.spod(32)
