"""What holds for every default result, whatever the sampling."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.mixed_fields import red, resonance
from rvmd_dask.solver.selection.detected import detection_of
from tests.support import tied_pairs, unwarned

SAMPLINGS = ("even", "lost", "outage", "uneven", "runs", "complex", "filled")
RECORDS = st.tuples(st.sampled_from(SAMPLINGS), st.integers(0, 999), st.sampled_from([1, 3, 12]))
QUICK = settings(max_examples=20, phases=[Phase.generate])  # a seed does not shrink


def record(sampling, seed, points, length=400):
    """Return two lines, a resonance and red noise, and the keywords to read them with."""
    rng, points = np.random.default_rng(seed), 12 if sampling == "filled" else points
    fine = np.arange(8 * length) / 8
    frequencies = rng.permutation([0.07, 0.16, 0.27]) * rng.uniform(0.9, 1.1, 3)
    band = resonance(rng, len(fine), frequencies[2] / 8, 0.02)[0]
    series = np.c_[np.exp(2j * np.pi * np.outer(fine, frequencies[:2])), band / band.std()]
    values = series * rng.uniform(0.4, 1, 3) @ (rng.normal(size=(3, points, 2)) @ [1, 1j])
    values += 0.3 * red(rng, 0.97, (points, len(fine))).T + 0.2 * rng.normal(size=values.shape)
    index = {
        "lost": 8 * np.flatnonzero(rng.random(length) > 0.2),
        "outage": 8 * np.r_[: length // 2, 2 * length // 3 : length],
        "uneven": np.cumsum(rng.integers(5, 12, length * 9 // 10)),
    }.get(sampling, 8 * np.arange(length))
    values = values[index] if sampling == "complex" else values[index].real
    data = xr.DataArray(values, {"time": fine[index]}, ("time", "x"))
    if sampling == "runs":
        return xr.DataArray(values.reshape(2, -1, points), dims=("run", "time", "x")), {
            "runs": "run"
        }
    if sampling == "filled":
        return data.where(rng.random(data.shape) > 0.15), {"missing": "fill"}
    return data, {}


@QUICK
@given(RECORDS, st.sampled_from(["auto", 1, 3]))
def test_frequencies_lie_in_their_filters_and_peaks_and_no_peak_goes_unnamed(case, n_modes):
    data, options = record(*case)
    with unwarned():
        prepared = data.rvmd.prepare(**options)
        modes = prepared.decompose(n_modes, tol=0.01)
    assert (abs(modes.frequency - modes.filter_frequency) <= modes.mode_bandwidth / 1.999).all()
    components = detection_of(prepared._solves.builder.record).components
    peaks = [each for each in components if each.peak]
    assert peaks
    found, step = modes.rvmd.oscillations(), modes.time_step
    found = found.isel(oscillation=found.kind.isin(["line", "band"]))
    frequencies, linewidths = found.frequency.values * step, found.linewidth.values * step
    for frequency, width, p_value in zip(
        frequencies, linewidths, found.p_value.values, strict=True
    ):
        intervals = [each.interval for each in peaks if each.p_value == p_value]
        assert any(
            low - 1e-9 <= frequency <= high + 1e-9 and not width > high - low + 1e-9
            for low, high in intervals
        )
    named = np.array(re.findall(r"0\.\d+", modes.attrs.get("left_over", "")), float) * step
    reach = modes.mode_bandwidth.values * step / 2
    for peak in peaks:
        is_filtered = abs(modes.filter_frequency.values * step - peak.frequency) < reach
        has_a_mode = peak.p_value in found.p_value or is_filtered.any()
        assert has_a_mode or np.isclose(named, peak.frequency, rtol=1e-3).any()


@pytest.mark.slow
@QUICK
@given(RECORDS, st.sampled_from([1e-12, 7.0, 1e9]), st.sampled_from([1e-5, 3600.0]))
def test_no_decision_depends_on_the_units(case, size, unit):
    data, options = record(*case)
    scaled = (size * data).assign_coords(time=unit * data.time)
    with unwarned():
        ours, theirs = (each.rvmd.decompose(tol=0.01, **options) for each in (data, scaled))
    assert tied_pairs(ours) == tied_pairs(theirs)
    np.testing.assert_array_equal(ours.mode_kind, theirs.mode_kind)
    np.testing.assert_allclose(ours.mode_bandwidth, unit * theirs.mode_bandwidth, rtol=1e-6)
    np.testing.assert_allclose(ours.frequency, unit * theirs.frequency, rtol=1e-3)
    np.testing.assert_allclose(*(np.log(m.p_value + 1e-300) for m in (ours, theirs)), rtol=1e-3)


@pytest.mark.slow
@QUICK
@given(RECORDS)
def test_a_warm_start_keeps_the_modes_of_a_slightly_shorter_record(case):
    data, options = record(*case)
    with unwarned():
        earlier = data.isel(time=slice(-4)).rvmd.decompose(tol=1e-3, **options)
        modes = data.rvmd.decompose(init=earlier, tol=1e-3, **options)
    assert tied_pairs(modes) == tied_pairs(earlier)
    np.testing.assert_allclose(modes.mode_bandwidth, earlier.mode_bandwidth)
    assert (abs(modes.frequency - earlier.frequency) < earlier.mode_bandwidth / 2).all()
    shares = [each.rvmd.oscillations().share for each in (modes, earlier)]
    np.testing.assert_allclose(*shares, atol=0.05)
