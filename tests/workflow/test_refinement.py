"""Sketch, solve, refine: the error estimate is true, and what is returned agrees with itself."""

import functools

import numpy as np
import pytest
import xarray as xr

from benchmarks.known_fields import field_errors, weak_in_turbulence
from rvmd_dask import RVMDWarning
from rvmd_dask.solver import refinement
from tests.support import counted, shared, unwarned, wake, waves


@functools.cache
def turbulent():
    return xr.DataArray(weak_in_turbulence(600, 12_000, 0), dims=("time", "x"))


def ostia():
    return xr.load_dataset(shared("ostia_monthly.nc"), decode_timedelta=False).surface_temperature


@pytest.mark.parametrize("make", [wake, ostia, turbulent])
def test_the_default_is_within_a_percent_and_knows_its_error(make):
    with unwarned():
        exact, modes = (make().rvmd.decompose(method=each) for each in ("gram", "streaming"))
    errors = field_errors(modes, exact)
    assert modes.converged and modes.products <= 2
    assert errors.max() < 0.01
    assert 0.5 < modes.field_error.max() / errors.max() < 2
    assert "field_error" not in exact


def test_spare_modes_cause_no_further_read():
    modes = turbulent().rvmd.decompose(12, alpha=3000, method="streaming")
    assert modes.converged and modes.products <= 2
    assert modes.field_error.sel(mode=12) < 0.01 < modes.field_error.max()
    assert modes.rvmd.oscillations().kind.values.tolist().count("background") > 5


@pytest.mark.slow
def test_a_smaller_tol_refines_further():
    prepared, options = turbulent().rvmd.prepare(method="streaming"), {"alpha": 1000}
    exact = turbulent().rvmd.decompose(method="gram", tol=1e-8, **options)
    rough, fine = prepared.decompose(**options), prepared.decompose(tol=1e-6, **options)
    assert fine.products > rough.products
    assert field_errors(fine, exact).max() < 1e-5 < field_errors(rough, exact).max()


def test_reads_that_do_not_get_there_are_warned_of(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_FOR_A_GIVEN_TOL", 1)
    with pytest.warns(RVMDWarning, match="reads that were allowed.*field_error") as caught:
        modes = turbulent().rvmd.decompose(method="streaming", tol=1e-4)
    assert (modes.converged, modes.products) == (False, 1)
    assert f"about {float(modes.field_error.max()):.2g} of its size" in str(caught[0].message)


@pytest.mark.parametrize("stop", [{}, {"max_sweeps": 1}])
def test_what_is_returned_is_exact_for_its_own_phi(stop):
    data = turbulent()
    with unwarned():
        modes = data.rvmd.decompose(method="streaming", **stop)
    q, phi, c = (data - data.mean("time")).values, modes.phi.values, modes.coefficient.values
    np.testing.assert_allclose(modes.overlap, phi @ phi.T, atol=1e-10)
    np.testing.assert_allclose(modes.overlap.values.diagonal(), 1, atol=1e-10)
    np.testing.assert_allclose(modes.projection, q @ phi.T, atol=1e-10 * abs(c).max())
    np.testing.assert_allclose(modes.energy, (c**2).sum(axis=0))
    np.testing.assert_allclose(modes.snapshot_energy, (q**2).sum(axis=1))
    assert modes.energy_captured == pytest.approx(1 - ((q - c @ phi) ** 2).sum() / (q**2).sum())
    assert (np.diff(modes.objective) < 1e-12).all()


def test_the_psd_is_an_estimate_with_the_exact_total():
    exact, modes = (turbulent().rvmd.decompose(method=each) for each in ("gram", "streaming"))
    assert float(modes.psd.sum()) == pytest.approx(float(exact.psd.sum()))
    assert abs(modes.psd / exact.psd - 1)[1:].median() < 0.1


def test_noise_has_no_modes_and_exact_energies():
    data = xr.DataArray(np.random.default_rng(0).normal(size=(100, 500)), dims=("time", "x"))
    with pytest.warns(RVMDWarning, match="give n_modes"):
        modes = data.rvmd.decompose(method="streaming")
    assert (modes.sizes["mode"], modes.products) == (0, 1)
    np.testing.assert_allclose(modes.snapshot_energy, ((data - data.mean("time")) ** 2).sum("x"))


def test_pod_scan_and_stability_take_few_reads(tmp_path):
    whole = waves(200, noise=1, y=20, x=15)
    data, store = counted(whole, tmp_path, y=5)
    streamed, exact = data.rvmd.prepare(method="streaming"), whole.rvmd.prepare()
    modes = streamed.decompose(3)
    store.take()
    pod = streamed.pod(3).compute()
    np.testing.assert_allclose(pod.energy, exact.pod(3).energy, rtol=1e-4)
    assert abs(pod.phi - exact.pod(3).phi).max() < 0.01 * abs(pod.phi).max()
    assert max(store.take().values()) <= 2
    assert (streamed.stability(modes, trials=5).recurrence == 1).all()
    assert set(store.take().values()) == {1}
    ours, theirs = (each.scan(3, alpha=[300, 3000]) for each in (streamed, exact))
    np.testing.assert_allclose(ours.energy, theirs.energy, rtol=1e-3)
    assert max(store.take().values()) <= 2 * 2


def test_the_solver_does_not_settle_on_patterns_that_the_next_read_will_change():
    modes = turbulent().rvmd.decompose(method="streaming", tol=1e-4)
    assert modes.converged and modes.sweeps < 25  # settling before each read takes 38
