"""Against the results of the authors' own code, and against the paper transcribed."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests import paper
from tests.support import METHODS, PAPER, STORED, assert_matches, exactly, wake, waves


def reference(name):
    with np.load(STORED / "reference" / f"{name}.npz") as content:
        return dict(content)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["even", "odd", "wide"])
def test_the_authors_results_sweep_for_sweep(name, method):
    true = reference(name)
    data = xr.DataArray(true["q"], dims=("x", "time")).chunk(x=7)
    options = {"alpha": true["alpha"], "max_frequency": true["max_frequency"], "method": method}
    modes = exactly(40, data, len(true["frequency"]), **options)
    history = true["frequency_history"][1:, np.argsort(true["frequency_history"][-1])]
    np.testing.assert_allclose(modes.frequency_history, history, rtol=0, atol=1e-8)
    np.testing.assert_allclose(modes.change[1:], true["change"][1:], rtol=1e-6)
    assert_matches(
        modes.phi.values, modes.coefficient.values, true["phi"].T, true["coefficient"], 1e-8
    )


def test_the_authors_wake():
    true = reference("wake")
    modes = wake().rvmd.decompose(10, alpha=1000, max_frequency=0.6, tol=2e-3, **PAPER)
    assert abs(modes.sweeps - len(true["change"])) <= 1
    np.testing.assert_allclose(modes.frequency, true["frequency"] / 0.25, rtol=0, atol=1e-6)
    phi = np.hstack([modes[name].values.reshape(10, -1) for name in ("phi_u", "phi_v")])
    assert_matches(phi, modes.coefficient.values, true["phi"].T, true["coefficient"], 1e-6)


@given(
    points=st.integers(3, 12),
    length=st.integers(9, 50),
    count=st.integers(1, 3),
    flags=st.tuples(*[st.booleans()] * 4),
    method=st.sampled_from(METHODS),
    seed=st.integers(0, 999),
)
def test_the_paper_transcribed(points, length, count, flags, method, seed):
    is_complex, is_weighted, mirror, center = flags
    rng = np.random.default_rng(seed)
    q = rng.normal(size=(points, length)) + 0.5
    q = q + 1j * rng.normal(size=q.shape) if is_complex else q
    weights = rng.uniform(0.1, 3, points) if is_weighted else None
    start, alpha = rng.uniform(0, 0.5, count), rng.uniform(5, 300)
    true = paper.rvmd(q, start, alpha, 8, weights, mirror, center)
    modes = exactly(
        8,
        xr.DataArray(q, dims=("x", "time")).chunk(x=2),
        count,
        init=start,
        alpha=alpha,
        weights=xr.DataArray(weights, dims="x") if is_weighted else None,
        boundary="mirror" if mirror else "periodic",
        center=center,
        method=method,
    )
    np.testing.assert_allclose(modes.frequency_history, true.history, rtol=0, atol=1e-9)
    np.testing.assert_allclose(modes.objective, true.objective, rtol=1e-9)
    np.testing.assert_allclose(modes.change[1:], true.change[1:], rtol=1e-7)
    assert_matches(modes.phi.values, modes.coefficient.values, true.phi, true.coefficient, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_mode_ten_thousand_times_weaker(method):
    rng, t = np.random.default_rng(0), np.arange(200) + 0.5
    strong, weak = rng.normal(size=(2, 30, 1))
    q = strong * np.cos(2 * np.pi * 0.05 * t) + 1e-4 * weak * np.sin(2 * np.pi * 0.31 * t)
    true = paper.rvmd(q, [0.05, 0.3], 1000, 30)
    modes = exactly(
        30, xr.DataArray(q, dims=("x", "time")), 2, init=[0.05, 0.3], alpha=1000, method=method
    )
    assert true.frequency[1] == pytest.approx(0.31, abs=0.002)
    np.testing.assert_allclose(modes.frequency, true.frequency, rtol=0, atol=1e-8)
    assert_matches(modes.phi.values, modes.coefficient.values, true.phi, true.coefficient, 1e-6)


def test_the_change_does_not_cancel_at_tight_tolerances():
    data = waves(x=9)
    true = paper.rvmd(data.values.T, [0.05, 0.2, 0.3], 200, 40)
    modes = exactly(40, data, 3, init=[0.05, 0.2, 0.3], alpha=200)
    tight = (true.change < 1e-8) & (true.change > 1e-12)
    assert tight.any()
    np.testing.assert_allclose(modes.change[tight], true.change[tight], rtol=0.01)
