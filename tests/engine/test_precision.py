"""Single precision is chosen for large data, and its error is small and measured."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning
from rvmd_dask.solver.problem import sketching
from tests.engine.test_plan import virtual
from tests.support import assert_same_modes, unwarned, wake, waves

LARGE = (1600, 640, 1024), (1600, 16, 1024)


def both(data, n_modes=3, **options):
    return (
        data.rvmd.decompose(n_modes, precision=each, **options) for each in ("single", "double")
    )


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (virtual(*LARGE), "single"),
        (virtual(*LARGE).astype("i2"), "single"),
        (virtual(*LARGE).astype("c8"), "single"),
        (virtual(*LARGE).astype("f8"), "double"),
        (virtual(*LARGE)[:, :16], "double"),
    ],
)
def test_large_data_of_32_bits_is_multiplied_in_single_precision(data, expected):
    assert f"in {expected} precision" in repr(data.rvmd.plan())


@pytest.mark.parametrize("method", ["gram", "streaming"])
def test_the_wake_is_the_same_in_both(method):
    single, double = both(wake(), 5, method=method)
    np.testing.assert_allclose(single.frequency, double.frequency, rtol=1e-5)
    # Restoring events magnifies the rounding in the coefficients, which also turns a pair.
    sizes = [(each.projection**2).sum("mode") for each in (single, double)]
    np.testing.assert_allclose(*sizes, rtol=1e-4)
    assert_same_modes(single, double, 1e-3)
    assert single.products <= double.products or method == "gram"
    assert (single.precision, double.precision) == ("single", "double")
    assert 1e-10 < single.rounding_error < 1e-6
    assert "rounding_error" not in double.attrs


@pytest.mark.parametrize("method", ["gram", "streaming"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "i4"])
def test_a_large_mean_costs_no_digits(dtype, method):
    data = (waves() * (100 if dtype == "i4" else 1) + 1e5).astype(dtype).chunk(y=5)
    assert_same_modes(*both(data, method=method, tol=1e-6), 1e-5)


@pytest.mark.slow
@given(st.integers(-36, 36))
def test_values_whose_squares_leave_the_range_of_single_precision(exponent):
    assert_same_modes(*both((waves() * 10.0**exponent).astype("f4")), 1e-5)


def test_gaps_masks_and_lost_frames_under_a_large_mean():
    data = (waves() + 1e4).astype("f4")
    data[:, 0], data[0], data[1:9, 3, 3], data[40, 5] = (np.nan,) * 4
    with unwarned():
        assert_same_modes(*both(data.chunk(time=10), missing="mean", weights=data.x + 1), 1e-5)


def test_the_estimate_is_near_the_true_error():
    data = waves(200, y=30, x=40).astype("f4")
    centred = (data - data.astype(float).mean("time")).values.reshape(200, -1)
    narrow, exact = centred.astype("f4"), centred @ centred.T
    true = np.linalg.norm(narrow @ narrow.T - exact) / exact.trace()
    assert true / 4 < data.rvmd.decompose(3, precision="single").rounding_error < 4 * true


def test_a_mode_near_the_rounding_is_warned_of():
    data = waves(noise=0)
    data += 1e-4 * np.cos(2 * np.pi * 0.42 * data.time) * np.sin(40 * data.x * data.y)
    with pytest.warns(RVMDWarning, match="precision='double'"):
        data.rvmd.prepare(precision="single").pod(4)
    assert data.rvmd.prepare().pod(4).frequency[-1] == pytest.approx(0.42, rel=0.03)


@pytest.mark.parametrize("method", ["gram", "streaming"])
def test_a_checkpoint_keeps_its_precision(method, tmp_path):
    options = {"method": method, "checkpoint": tmp_path}
    first = waves().rvmd.decompose(3, precision="single", **options)
    again = waves().rvmd.decompose(3, **options)
    assert again.precision == "single"
    assert again.rounding_error == pytest.approx(first.rounding_error, rel=1e-14, abs=0)
    with pytest.raises(ValueError, match="precision"):
        waves().rvmd.decompose(3, precision="double", **options)


@pytest.mark.slow
def test_rounding_in_a_singular_gram_matrix_makes_no_peak_more_significant():
    double, single = (
        wake().rvmd.decompose(method="gram", precision=each) for each in ("double", "single")
    )
    np.testing.assert_allclose(single.frequency, double.frequency, rtol=1e-3)
    np.testing.assert_allclose(single.p_value, double.p_value, rtol=0.5)


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("length", [100, 1000])
def test_the_factor_of_a_rounded_gram_matrix_gains_no_noise(length, imaginary):
    real, other = np.random.default_rng(0).normal(size=(2, 40, length))
    rows = (real + imaginary * other) * 0.7 ** np.arange(40)[:, None]
    rows = (rows / np.linalg.norm(rows)).astype("c8" if imaginary else "f4")
    gram = (rows.conj().T @ rows).astype(complex if imaginary else float)
    factor = sketching.sketch_gram(gram)
    assert len(factor) <= 40
    assert np.linalg.norm(factor.conj().T @ factor - gram, "nuc") < 1e-5
