"""Results and checkpoints of every earlier format still open."""

import shutil

import numpy as np
import pytest
import pyvista as pv
import scipy.linalg
import xarray as xr

import rvmd_dask
from tests.support import (
    PAPER,
    STORED,
    UNTIED,
    assert_same_modes,
    exactly,
    open_zarr,
    tied_pairs,
    unwarned,
)

SETTINGS = {"weights": "area", "standardize": True}
OF_RUNS = {"weights": "area", "runs": "member"}


def assert_same_but_for_the_ends(modes, stored, tol=0.03):
    """Before format 4, free ends drew the coefficients towards zero, by up to a sixth."""
    np.testing.assert_allclose(modes.frequency, stored.frequency, rtol=2e-3)
    assert tied_pairs(modes) == tied_pairs(stored)
    for labels in stored.rvmd.oscillations().modes.values:
        ours, theirs = (each.sel(mode=labels[labels > 0]) for each in (modes, stored))
        assert size_of(ours.rvmd.reconstruct() - theirs.rvmd.reconstruct()) < tol * size_of(
            theirs.rvmd.reconstruct()
        )


def assert_same_patterns(modes, stored, tol):
    """Up to their signs, and the rotation within a pair, both of which follow the coefficients."""
    np.testing.assert_allclose(modes.frequency, stored.frequency, rtol=tol)
    for labels in stored.rvmd.oscillations().modes.values:
        ours, theirs = (
            each.projection.sel(mode=labels[labels > 0]).fillna(0).values
            for each in (modes, stored)
        )
        ours, theirs = (np.inner(each, each) for each in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol * abs(theirs).max())


def oriented_like(modes, stored):
    """Stored results have other conventions for the signs, and for the rotation within a pair."""
    turn = np.zeros(2 * [modes.sizes["mode"]])
    for labels in stored.rvmd.oscillations().modes.values:
        rows = labels[labels > 0] - 1
        inner = modes.coefficient.values[:, rows].T @ stored.coefficient.values[:, rows]
        turn[np.ix_(rows, rows)] = scipy.linalg.polar(inner)[0]
    turn = xr.DataArray(turn, dims=("old", "mode"))
    names = [name for name in modes if name.startswith("phi")] + ["coefficient", "projection"]
    old = modes[names].drop_vars("mode").rename(mode="old")
    turned = {
        n: modes[n].copy(data=xr.dot(old[n], turn).transpose(*modes[n].dims).data) for n in names
    }
    overlap = modes.overlap.copy(data=turn.values.T @ modes.overlap.values @ turn.values)
    return modes.assign(turned | {"overlap": overlap})


def size_of(field):
    return float((field.to_dataarray() if isinstance(field, xr.Dataset) else field).std())


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(STORED / "format-1.zip", tmp_path)
    return tmp_path


@pytest.fixture
def data(stored):
    return open_zarr(stored / "snapshots.zarr")


@pytest.mark.parametrize("name", ["modes.zarr", "modes.nc"])
def test_results(stored, data, name):
    modes = xr.load_dataset(stored / name, engine="zarr" if name.endswith("zarr") else "netcdf4")
    fresh = oriented_like(data.rvmd.decompose(2, init=modes, **SETTINGS, **UNTIED), modes)
    assert_same_modes(fresh, modes, 1e-4)
    for analysis in ("reconstruct", "correlation", "psd", "reconstruction_error", "pairs"):
        ours, theirs = (getattr(each.rvmd, analysis)() for each in (fresh, modes))
        xr.testing.assert_allclose(ours, theirs, atol=1e-3)
    xr.testing.assert_allclose(modes.rvmd.project(data), modes.coefficient, atol=1e-3)


@pytest.mark.parametrize("name", ["finished", "half-read"])
def test_checkpoints_of_the_read(stored, data, name):
    # Spoil a chunk of a finished variable, which the identity check does not sample.
    variable = "b" if name == "finished" else "a"
    (stored / "snapshots.zarr" / variable / "c" / "0" / "0" / "0").write_bytes(b"spoilt")
    modes = data.rvmd.decompose(2, checkpoint=stored / name, **SETTINGS, **UNTIED)
    expected = open_zarr(stored / "modes.zarr")
    np.testing.assert_allclose(
        oriented_like(modes, expected).coefficient, expected.coefficient, atol=1e-4
    )


def test_a_checkpoint_of_the_read_serves_the_default_settings(stored, data):
    modes = data.rvmd.decompose(2, checkpoint=stored / "finished", **SETTINGS)
    assert modes.boundary == "free"
    assert_same_modes(modes, data.rvmd.decompose(2, **SETTINGS), 1e-6)


def test_a_checkpoint_of_the_sweeps(stored, data):
    options = {"alpha": 100, "tol": 0, "max_sweeps": 6, "method": "streaming", **PAPER, **SETTINGS}
    with unwarned():
        modes = data.rvmd.decompose(2, checkpoint=stored / "half-solved", **options)
        assert_same_modes(modes, data.rvmd.decompose(2, **options))
    assert modes.products == 3


def test_a_newer_format_is_refused(clean_modes):
    with pytest.raises(ValueError, match="Upgrade rvmd-dask"):
        clean_modes.assign_attrs(format_version=5).rvmd.reconstruct()


class TestFormat2:
    """Two runs of unequal length at uneven times, with a lost frame and a tied pair."""

    @pytest.fixture
    def stored(self, tmp_path):
        shutil.unpack_archive(STORED / "format-2.zip", tmp_path)
        with unwarned():
            yield tmp_path

    @pytest.mark.parametrize("name", ["modes.zarr", "modes.nc"])
    def test_results(self, stored, data, name):
        with rvmd_dask.open_snapshots(stored / name) as modes:
            fresh = data.rvmd.decompose(alpha=modes.alpha, **OF_RUNS)
            assert_same_but_for_the_ends(fresh, modes, 0.05)
            # Today's result with the stored numbers in it must give the same analyses.
            names = ["phi_a", "coefficient", "projection", "overlap", "frequency", "energy"]
            numbers = {name: fresh[name].copy(data=modes[name].values) for name in names}
            twin = fresh.drop_vars(["coefficient_offset", "filter_frequency"]).assign(numbers)
            for analysis in ("reconstruct", "psd", "reconstruction_error", "pairs"):
                ours, theirs = (getattr(each.rvmd, analysis)() for each in (twin, modes))
                xr.testing.assert_allclose(ours, theirs, atol=1e-3)
            ours, theirs = (each.rvmd.oscillations() for each in (twin, modes))
            unknown = ["p_value", "frequency_error", "linewidth"]
            assert theirs[unknown].to_dataarray().isnull().all()
            assert theirs.kind == "untested"
            xr.testing.assert_allclose(
                *(each.drop_vars([*unknown, "kind"]) for each in (ours, theirs)), atol=1e-3
            )
            xr.testing.assert_equal(modes.rvmd.hilbert().reliable, fresh.rvmd.hilbert().reliable)

    @pytest.mark.parametrize("name", ["finished", "half-read"])
    def test_checkpoints_of_the_read(self, stored, data, name):
        expected = open_zarr(stored / "modes.zarr")
        fresh = data.rvmd.decompose(alpha=expected.alpha, **OF_RUNS)
        if name == "finished":  # a variable that is half read begins again
            (stored / "snapshots.zarr" / "a" / "c" / "0" / "0" / "1").write_bytes(b"spoilt")
        modes = data.rvmd.decompose(alpha=expected.alpha, checkpoint=stored / name, **OF_RUNS)
        np.testing.assert_allclose(modes.coefficient, fresh.coefficient, atol=1e-4)
        today = data.rvmd.decompose(checkpoint=stored / name, **OF_RUNS)
        np.testing.assert_allclose(today.frequency, expected.frequency, rtol=1e-3)

    def test_a_checkpoint_of_the_sweeps(self, stored, data):
        options = {"alpha": 100, "method": "streaming", "tie_pairs": True, "boundary": "free"}
        modes = exactly(6, data, 2, checkpoint=stored / "half-solved", **options, **OF_RUNS)
        # The stored sweeps had a padded grid, and the second mode, of noise, has not settled.
        fresh = exactly(6, data, 2, **options, **OF_RUNS)
        assert modes.frequency[0] == pytest.approx(fresh.frequency[0].item(), abs=1e-3)
        assert modes.objective[-1] < modes.objective[2]
        assert modes.products == 3


class TestFormat3:
    """A travelling line and a standing resonance, each with its own filter and kind."""

    @pytest.fixture
    def stored(self, tmp_path):
        shutil.unpack_archive(STORED / "format-3.zip", tmp_path)
        return tmp_path

    @pytest.mark.parametrize("name", ["modes.zarr", "modes.nc"])
    def test_results(self, stored, data, name):
        with rvmd_dask.open_snapshots(stored / name) as modes:
            found = modes.rvmd.oscillations()
            assert found.kind.values.tolist() == ["line", "band"]
            assert (abs(found.frequency - [0.1, 0.3]) < 2 * found.frequency_error).all()
            assert found.bandwidth[1] > 2 * found.bandwidth[0]
            assert found.p_value.max() < 1e-3 < found.linewidth[1]
            assert_same_but_for_the_ends(data.rvmd.decompose(init=modes), modes)
            assert_same_but_for_the_ends(modes.assign(coefficient=modes.rvmd.project(data)), modes)

    @pytest.mark.parametrize("name", ["finished", "half-solved"])
    def test_checkpoints(self, stored, data, name):
        seen = []
        modes = data.rvmd.decompose(checkpoint=stored / name, callback=seen.append)
        assert [state.sweep for state in seen[:1]] == ([] if name == "finished" else [3])
        expected = open_zarr(stored / "modes.zarr")
        assert_same_but_for_the_ends(modes, expected)
        assert_same_patterns(modes, expected, 1e-9 if name == "finished" else 0.01)
        np.testing.assert_allclose(modes.mode_bandwidth, expected.mode_bandwidth)
        # A finished run keeps its stored estimate, and any other gets today's.
        rtol = 1e-9 if name == "finished" else 0.05
        np.testing.assert_allclose(modes.linewidth, expected.linewidth, rtol=rtol)


@pytest.mark.parametrize("name", ["finished", "half-solved"])
def test_checkpoints_of_format_4(tmp_path, name):
    """The data is a spin that reverses, whose two pairs share one filter, and a standing line."""
    shutil.unpack_archive(STORED / "format-4.zip", tmp_path)
    data, seen = open_zarr(tmp_path / "snapshots.zarr"), []
    modes = data.rvmd.decompose(
        max_frequency=0.35, checkpoint=tmp_path / name, callback=seen.append
    )
    assert [state.sweep for state in seen[:1]] == ([] if name == "finished" else [3])
    stored = open_zarr(tmp_path / "modes.zarr")
    if name == "finished":
        assert_same_but_for_the_ends(modes, stored)
    else:  # the two spins are separated anew, and each is more silent while the other lasts
        difference = modes.rvmd.reconstruct() - stored.rvmd.reconstruct()
        assert size_of(difference) < 0.03 * size_of(stored.rvmd.reconstruct())
        assert modes.coefficient[:80, :2].std() < stored.coefficient[:80, :2].std() / 2
    assert tied_pairs(modes) == [[1, 2], [3, 4]]


@pytest.mark.parametrize("name", ["finished", "half-solved"])
def test_a_streamed_run_of_format_4(tmp_path, name):
    shutil.unpack_archive(STORED / "format-4-streamed.zip", tmp_path)
    data, stored = (open_zarr(tmp_path / f"{each}.zarr") for each in ("snapshots", "modes"))
    seen, is_finished = [], name == "finished"
    modes = data.rvmd.decompose(
        method="streaming", checkpoint=tmp_path / name, callback=seen.append
    )
    assert [state.sweep for state in seen[:1]] == ([] if is_finished else [2])
    assert_same_but_for_the_ends(modes, stored)
    if is_finished:
        assert_same_patterns(modes, stored, 1e-6)
        np.testing.assert_array_equal(modes.field_error, stored.field_error)


def test_a_result_of_format_2_on_polyhedra(tmp_path):
    shutil.unpack_archive(STORED / "format-2-mesh.zip", tmp_path)
    xr.open_zarr(tmp_path / "modes.zarr").rvmd.to_vtk(tmp_path / "modes.vtu")
    grid = pv.read(tmp_path / "modes.vtu").compute_cell_sizes()
    assert grid["Volume"].sum() == pytest.approx(30)
    assert grid["Volume"] @ (grid["phi_U_1"] ** 2).sum(axis=1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("name", ["finished", "half-read"])
def test_filled_gaps_in_format_3(tmp_path, name):
    shutil.unpack_archive(STORED / "format-3-filled.zip", tmp_path)
    data, stored = open_zarr(tmp_path / "snapshots.zarr").q, open_zarr(tmp_path / "modes.zarr")
    left = data - stored.rvmd.reconstruct(add_mean=True)
    error = stored.rvmd.reconstruction_error().error
    np.testing.assert_allclose(error, np.sqrt((left**2).sum(["y", "x"])))
    with unwarned():
        modes = data.rvmd.decompose(missing="fill", checkpoint=tmp_path / name)
    # The reads that were still to come fill the gaps with the modes that today's search finds.
    is_finished = name == "finished"
    assert_same_but_for_the_ends(modes, stored)
    assert_same_patterns(modes, stored, 1e-3 if is_finished else 0.01)
    assert modes.held_out_error == pytest.approx(
        stored.held_out_error, 1e-6 if is_finished else 0.05
    )
    assert modes.filling_reads == stored.filling_reads


class TestFormat5:
    """A wave that sets in, and an irregular oscillation. The results have format 4."""

    @pytest.fixture
    def stored(self, tmp_path):
        shutil.unpack_archive(STORED / "format-5.zip", tmp_path)
        return tmp_path

    @pytest.mark.parametrize("name", ["modes.zarr", "modes.nc"])
    def test_results(self, stored, data, name):
        with rvmd_dask.open_snapshots(stored / name) as modes:
            assert modes.format_version == 4
            assert modes.mode_bandwidth[0] > 2 * modes.pattern_bandwidth[0]
            np.testing.assert_allclose(modes.rvmd.project(data), modes.coefficient, atol=1e-3)
            reliable = modes.rvmd.hilbert().reliable.sel(mode=2)
            assert reliable[60:].all()
            assert not reliable[:20].all()

    @pytest.mark.parametrize("name", ["finished", "half-solved"])
    def test_checkpoints(self, stored, data, name):
        seen = []
        modes = data.rvmd.decompose(checkpoint=stored / name, callback=seen.append)
        assert [state.sweep for state in seen[:1]] == ([] if name == "finished" else [3])
        expected = open_zarr(stored / "modes.zarr")
        assert_same_modes(oriented_like(modes, expected), expected, 1e-3)
