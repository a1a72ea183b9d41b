"""What the paper says of the method."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning
from tests import paper
from tests.support import METHODS, UNTIED, exactly, unwarned, waves

TABLE = {
    1e2: 145.63,
    3e2: 84.08,
    1e3: 46.05,
    3e3: 26.59,
    1e4: 14.56,
    3e4: 8.41,
    1e5: 4.61,
    3e5: 2.66,
    1e6: 1.46,
    3e6: 0.84,
}


@pytest.mark.parametrize(("alpha", "bins"), TABLE.items())
def test_the_table_of_bandwidths_whatever_the_time_step(alpha, bins):
    data = waves(1600, x=2).assign_coords(time=0.1 * np.arange(1600))
    width = exactly(1, data, 1, alpha=alpha).attrs["bandwidth"]
    assert width * 160 == pytest.approx(bins, abs=0.005)
    assert exactly(1, data, 1, bandwidth=width).attrs["alpha"] == pytest.approx(alpha)


@given(
    seed=st.integers(0, 999),
    init=st.sampled_from(["greedy", "uniform", "quadratic", "random"]),
    accelerate=st.booleans(),
    is_complex=st.booleans(),
    method=st.sampled_from(METHODS),
    boundary=st.sampled_from(["free", "mirror"]),
)
def test_the_objective_never_rises(seed, init, accelerate, is_complex, method, boundary):
    data = waves(40, 0.5, seed, x=8) + (1j * waves(40, 0.5, seed + 1, x=8) if is_complex else 0)
    options = {"init": init, "accelerate": accelerate, "method": method, "seed": seed}
    with unwarned():
        modes = data.rvmd.decompose(4, max_sweeps=40, boundary=boundary, tie_pairs=False, **options)
    assert np.diff(modes.objective, prepend=1).max() < 1e-13


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_converged_modes_solve_the_filtered_eigenproblem(method, imaginary):
    data = waves(noise=0.3, x=15) + imaginary * waves(noise=0.3, seed=1, x=15)
    modes = data.rvmd.decompose(3, alpha=300, tol=1e-9, method=method, **UNTIED)
    for k in (1, 2, 3):
        rest = (data - data.mean("time") - modes.drop_sel(mode=k).rvmd.reconstruct()).values
        spectrum = np.fft.fft(np.r_[rest, rest[::-1]], axis=0).T
        offset = np.abs(np.fft.fftfreq(192)) - modes.frequency.sel(mode=k).item()
        filtered = spectrum / (1 + 2 * 300 * offset**2) @ spectrum.conj().T
        values, phi = np.linalg.eigvalsh(filtered), modes.phi.sel(mode=k).values
        np.testing.assert_allclose(filtered @ phi / values[-1], phi, atol=1e-7)


@pytest.mark.parametrize("init", ["greedy", "uniform"])
def test_no_filter_spans_the_pod_subspace(init):
    data = waves(noise=0.2, x=20)
    with pytest.warns(RVMDWarning, match="spans the spectrum"):
        modes = data.rvmd.decompose(3, alpha=0, tol=1e-9, init=init)
    pod = np.linalg.svd(data - data.mean("time"))[2][:3]
    assert scipy.linalg.subspace_angles(modes.phi.values.T, pod.T).max() < 1e-6


def test_a_very_narrow_filter_gives_pure_harmonics():
    with pytest.warns(RVMDWarning, match="below the frequency resolution"):
        modes = waves(x=20).rvmd.decompose(3, alpha=1e12, boundary="periodic")
    power = np.abs(np.fft.rfft(modes.coefficient.values, axis=0)) ** 2
    assert (power.max(axis=0) / power.sum(axis=0) > 1 - 1e-9).all()
    spectrum = np.linalg.norm(np.fft.rfft(waves(x=20), axis=0), axis=1)
    strongest = 1 + np.argsort(spectrum[1:])[-3:]
    np.testing.assert_allclose(modes.frequency, np.sort(strongest) / 96, atol=1e-9)


def test_one_point_gives_vmd():
    signal = waves(201, x=1).values[:, 0]
    true, frequency = paper.vmd(signal - signal.mean(), [0, 0.2, 0.4], 500, 25)
    modes = exactly(25, xr.DataArray(signal, dims="time"), 3, init=[0, 0.2, 0.4], alpha=500)
    np.testing.assert_allclose(modes.frequency, np.sort(frequency), atol=1e-10)
    np.testing.assert_allclose(
        modes.phi * modes.coefficient, true[np.argsort(frequency)], atol=1e-9
    )
