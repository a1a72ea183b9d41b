"""Scans, stability, POD and streaming."""

import numpy as np
import pytest

from rvmd_dask import RVMDWarning
from tests.support import METHODS, TONES, assert_matches, counted, unwarned, wake, waves


def test_a_scan_equals_single_runs_and_reads_nothing(tmp_path):
    data, store = counted(waves(), tmp_path, y=4)
    prepared = data.rvmd.prepare()
    store.take()
    scan = prepared.scan([2, 3], alpha=[1000, 100])
    assert not store.take()
    assert dict(scan.sizes) == {"alpha": 2, "n_modes": 2, "mode": 3}
    for alpha, count in [(100, 2), (1000, 3)]:
        single, cell = prepared.decompose(count, alpha=alpha), scan.sel(alpha=alpha, n_modes=count)
        np.testing.assert_array_equal(cell.frequency.dropna("mode"), single.frequency)
        assert cell.objective == single.objective[-1]
        assert cell.bandwidth == single.attrs["bandwidth"]


def test_a_scan_checks_its_lists_and_reports_failures():
    prepared = waves().rvmd.prepare()
    for wrong in ([], [10, 10], [10, -1]):
        with pytest.raises(ValueError, match="alpha"):
            prepared.scan(2, alpha=wrong)
    with pytest.warns(RVMDWarning, match="2 of 2 runs"):
        prepared.scan(3, bandwidth=[0.05, 0.1], max_sweeps=1)


@pytest.mark.slow
def test_stability_tells_planted_modes_from_noise():
    prepared = waves(400, noise=1.5, x=150).rvmd.prepare()
    modes = prepared.decompose(6)
    check = prepared.stability(modes)
    is_planted = modes.energy > 0.2 * modes.energy.max()
    np.testing.assert_allclose(modes.frequency[is_planted], TONES, atol=0.003)
    assert check.recurrence[is_planted].min() >= 0.8
    assert check.recurrence[~is_planted].max() < 0.5
    assert check.frequency_spread[is_planted].max() < 0.002
    assert check.identical(prepared.stability(modes))


@pytest.mark.slow
def test_stability_compares_pairs_as_subspaces(wake_modes):
    check = wake().rvmd.prepare().stability(wake_modes, trials=5)
    assert check.recurrence.sel(mode=[1, 4, 5]).min() >= 0.8


def test_stability_refuses_modes_of_other_data(clean_modes):
    with pytest.raises(ValueError, match="other data"):
        waves(seed=1).rvmd.prepare().stability(clean_modes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_pod_is_the_svd(method, imaginary):
    data = waves(noise=0.3, x=60) + imaginary * waves(noise=0.3, seed=1, x=60)
    left, values, right = np.linalg.svd((data - data.mean("time")).values)
    pod = data.rvmd.prepare(method=method).pod(5)
    np.testing.assert_allclose(pod.energy, values[:5] ** 2, rtol=1e-8)
    assert_matches(
        pod.phi.values, pod.coefficient.values, right[:5], left[:, :5] * values[:5], 1e-5
    )


@pytest.mark.parametrize("method", METHODS)
def test_pod_beyond_the_rank(method):
    with pytest.warns(RVMDWarning, match=r"\[3, 4\] are empty"):
        pod = waves(x=2).rvmd.prepare(method=method).pod(4)
    assert pod.energy_captured == pytest.approx(1)


@pytest.mark.parametrize("init", ["greedy", "uniform"])
def test_streaming_agrees_with_gram_in_a_handful_of_passes(init):
    options = {"alpha": 1000, "init": init, "max_frequency": 0.6}
    with unwarned():
        gram, streamed = (
            wake().rvmd.decompose(10, method=m, **options) for m in ("gram", "streaming")
        )
    assert streamed.converged
    assert streamed.products <= 12
    assert abs(streamed.objective[-1] - gram.objective[-1]) < 1e-6


def test_streaming_reads_once_per_product(tmp_path):
    data, store = counted(waves(), tmp_path, y=4)
    modes = data.rvmd.decompose(3, method="streaming")
    assert set(store.take().values()) == {1 + modes.products}
    with unwarned():
        data.rvmd.decompose(3, method="streaming", init="uniform", accelerate=False, max_sweeps=5)
    assert set(store.take().values()) == {1 + 5}
