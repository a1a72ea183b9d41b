"""Tied pairs and free ends, against a slow transcription of their objective."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask.solver.optimisation.quasi_newton import Iterate
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.sampling import Sampling
from tests import objective
from tests.support import METHODS, unwarned

ALPHA = 60.0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("boundary", ["free", "mirror"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_solver_finds_the_transcriptions_minimum(method, boundary, is_complex):
    rng, t = np.random.default_rng(0), np.arange(40)
    series = np.array([np.cos(0.7 * t), 0.6 * np.sin(0.7 * t), 0.8 * np.cos(2.1 * t + 1)])
    phi, groups, start = rng.normal(size=(3, 9)), [[0, 1], [2]], [0.11, 0.33]
    if is_complex:
        series, groups = np.exp([0.7j * t, -2.1j * t]), [[0], [1]]
        phi = phi[:2] + 1j * phi[1:]
    q = phi.T @ series + 0.2 * rng.normal(size=(9, 40))
    q -= q.mean(axis=1, keepdims=True)
    problem = groups, ALPHA, objective.cosine_matrix(40, t), boundary == "free"
    phi, c_hat, frequency = objective.minimise(q, phi, start, *problem)
    c = objective.last_stage(q, phi, frequency, *problem)

    modes = xr.DataArray(q, dims=("x", "time")).rvmd.decompose(
        len(phi), alpha=ALPHA, boundary=boundary, method=method, tol=1e-8
    )
    least = objective.objective(q, phi, c_hat, frequency, *problem)
    assert modes.objective[-1] == pytest.approx(least, rel=1e-10)
    for members, centre in zip(groups, frequency, strict=True):
        ours = modes.isel(mode=members)
        np.testing.assert_allclose(ours.frequency, centre, atol=1e-7)
        field = phi[members].T @ c[members]
        np.testing.assert_allclose(ours.rvmd.reconstruct(), field, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("spacing", ["gaps", "uneven"])
@pytest.mark.parametrize("runs", [1, 2])
def test_any_times_and_runs_have_the_transcriptions_minimum(method, spacing, runs):
    rng = np.random.default_rng(0)
    if spacing == "gaps":
        t, w = np.delete(np.arange(30), [4, 11, 12, 13, 25]), np.ones(25)
    else:
        t = np.cumsum(rng.uniform(0.6, 1.4, 25))
        t = (t - t[0]) / np.median(np.diff(t))  # so that the usual step is 1
        w = np.gradient(t) / np.gradient(t).mean()
    angle = np.concatenate([0.7 * t + run for run in range(runs)])
    phi, w = rng.normal(size=(2, 9)), np.tile(w, runs)
    q = phi.T @ [np.cos(angle), np.sin(angle)] + 0.2 * rng.normal(size=(9, len(angle)))
    data = xr.DataArray(q.reshape(9, runs, -1), {"time": t}, ("x", "run", "time"))
    with unwarned():
        modes = data.rvmd.decompose(2, runs="run", alpha=ALPHA, method=method, tol=1e-8)
    assert (modes.time_spacing, modes.time_step) == (spacing, pytest.approx(1))

    q = q - np.average(q, 1, w)[:, None]
    sampling = Sampling.of(t)
    cosines = objective.cosine_matrix(sampling.basis.length, sampling.positions)
    problem = [[0, 1]], ALPHA, scipy.linalg.block_diag(*[cosines] * runs), True, w, runs
    phi, c_hat, frequency = objective.minimise(q, phi, [0.11], *problem, rounds=200)
    least = objective.objective(q, phi, c_hat, frequency, *problem)
    assert modes.objective[-1] == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(modes.frequency, frequency[0], atol=1e-7)
    field = modes.rvmd.reconstruct().values.reshape(q.shape)
    np.testing.assert_allclose(
        field, phi.T @ objective.last_stage(q, phi, frequency, *problem), atol=1e-5
    )


@given(seed=st.integers(0, 999), length=st.integers(2, 80))
def test_the_non_uniform_dct_and_its_adjoint(seed, length):
    rng = np.random.default_rng(seed)
    positions = np.r_[0, np.cumsum(rng.uniform(0.1, 2, length - 1))]
    sampling = Sampling.of(positions)
    cosines = objective.cosine_matrix(sampling.basis.length, sampling.positions)
    ours = sampling.observe(np.eye(len(cosines)))
    np.testing.assert_allclose(ours, cosines, atol=2e-4 * cosines.max())
    half = (len(cosines) + 1) // 2
    np.testing.assert_allclose(ours[:half], cosines[:half], atol=1e-6 * cosines.max())
    np.testing.assert_allclose(sampling.adjoint(np.eye(length)), ours.T, atol=1e-14)


@given(
    seed=st.integers(0, 999),
    length=st.integers(12, 30),
    labels=st.sampled_from([[0, 1, 2], [0, 0, 1], [0, 1, 0, 1]]),
    is_free=st.booleans(),
    is_complex=st.booleans(),
    widening=st.sampled_from([1, 3]),
)
def test_the_value_and_its_gradient(seed, length, labels, is_free, is_complex, widening):
    rng, group = np.random.default_rng(seed), np.array(labels)
    sampling = Sampling.of(np.arange(length))
    cosines = objective.cosine_matrix(length, np.arange(length))
    q = rng.normal(size=(7, length))
    if is_complex:
        q = q + 1j * rng.normal(size=q.shape)
    q /= np.linalg.norm(q)
    groups = [np.flatnonzero(group == label) for label in range(group.max() + 1)]

    alpha = 5 * ALPHA / widening**group
    problem = Problem(sampling, ALPHA, free_ends=is_free, is_centred=True)

    def point(c_hat):
        c, modes = sampling.observe(c_hat), Modes.empty(0.1 + 0.13 * group, alpha, sampling)
        for _ in range(20):  # each takes one Gauss-Newton step in the frequencies
            found = Iterate(problem, c_hat, c, c @ q.T @ q.conj(), replace(modes, group=group))
            modes, before = found.modes, modes
            if abs(modes.frequency - before.frequency).max() < 1e-10:
                break
        return found

    def transcribed(c_hat):
        modes = point(c_hat).modes
        centres, own = (each[[rows[0] for rows in groups]] for each in (modes.frequency, alpha))
        phi = modes.a @ q.T
        return objective.objective(q, phi, c_hat.conj(), centres, groups, own, cosines, is_free)

    def narrow_band():
        bins = sampling.frequencies
        shape = 1 / (1 + 400 * (bins - 0.1 - 0.13 * group[:, None]) ** 2)
        noise = rng.normal(size=(2, *shape.shape))
        return shape * (noise[0] + 1j * noise[1] if np.iscomplexobj(q) else noise[0])

    here, direction = narrow_band(), narrow_band()
    assert point(here).objective == pytest.approx(transcribed(here), abs=1e-12)
    slope = (transcribed(here + 1e-7 * direction) - transcribed(here - 1e-7 * direction)) / 2e-7
    assert 2 * np.vdot(point(here).gradient, direction).real == pytest.approx(slope, abs=1e-6)
