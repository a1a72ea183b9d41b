"""The result Dataset: its labels, its conventions, and saving it."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning
from tests.support import assert_same_modes, exactly, open_zarr, unreadable, waves, write_zarr


def reopened(modes, directory, **options):
    """Through Zarr and through NetCDF."""
    modes.to_netcdf(directory / "modes.nc", **options)
    copies = [
        xr.load_dataset(directory / "modes.nc", **options),
        open_zarr(write_zarr(modes, directory / "modes.zarr")),
    ]
    for copy in copies:
        xr.testing.assert_equal(copy, modes)
        assert {k: np.asarray(v).tolist() for k, v in copy.attrs.items()} == modes.attrs
    return copies


def test_the_conventions():
    weights = 1 + waves().y
    modes = waves().rvmd.decompose(3, weights=weights)
    assert modes.phi.dims == ("mode", "y", "x")
    assert modes.coefficient.dims == ("time", "mode")
    assert modes["mode"].values.tolist() == [1, 2, 3]
    assert (np.diff(modes.frequency) > 0).all()
    np.testing.assert_allclose((weights * modes.phi**2).sum(["y", "x"]), 1)
    np.testing.assert_allclose(modes.energy, (modes.coefficient**2).sum("time"))
    np.testing.assert_allclose(modes.energy_ratio, modes.energy / modes.energy.sum())
    np.testing.assert_allclose(modes.time_mean, waves().mean("time"))
    first = modes.coefficient[:2].values  # each lies within 60° before to 120° after a trough
    assert (first[0] < 0.55 * abs(modes.coefficient).max("time")).all()
    assert ((first[0] < 0) | (first[1] > first[0])).all()
    np.testing.assert_array_equal(modes.frequency_history[-1], modes.filter_frequency)
    anomaly = waves() - waves().mean("time")
    missed = (weights * (anomaly - modes.rvmd.reconstruct()) ** 2).sum() / (
        weights * anomaly**2
    ).sum()
    assert modes.attrs["energy_captured"] == pytest.approx(1 - float(missed))


@pytest.mark.slow
def test_a_reconstruction_is_lazy_and_labelled_like_the_input(tmp_path):
    data = waves(x=4, z=3, y=5).transpose("z", "time", "y", "x").assign_attrs(units="m/s")
    data = data.assign_coords(month=data.time % 12, lat=data.y * data.x, height=2.0)
    for modes in reopened(data.rvmd.decompose(3, alpha=30), tmp_path):
        rebuilt = modes.rvmd.reconstruct(add_mean=True)
        assert isinstance(rebuilt.data, da.Array)
        by_hand = xr.dot(modes.phi, modes.coefficient) + data.mean("time")
        xr.testing.assert_allclose(rebuilt, by_hand.transpose(*data.dims))
        assert abs(rebuilt - data).mean() < 0.1
        assert (rebuilt.name, rebuilt.attrs) == ("q", {"units": "m/s"})
        parts = modes.sel(mode=2).rvmd.reconstruct() + modes.sel(mode=[3, 1]).rvmd.reconstruct()
        xr.testing.assert_allclose(parts, modes.rvmd.reconstruct())
        xr.testing.assert_allclose(modes.isel(time=5).rvmd.reconstruct(), parts.isel(time=5))


def test_each_variable_keeps_its_own_dimensions(tmp_path):
    data = xr.Dataset(
        {
            "a": waves(),
            "b": waves(seed=1, y=12),
            "c": waves(seed=2, cell=7).T,
            "d": waves(x=1)[:, 0].drop_vars("x"),
        }
    )
    modes = reopened(data.rvmd.decompose(3), tmp_path)[1]
    assert [modes[f"phi_{name}"].dims[1:] for name in "abcd"] == [("y", "x"), ("y",), ("cell",), ()]
    flat = np.hstack([data[name].transpose("time", ...).values.reshape(96, -1) for name in "abcd"])
    together = xr.DataArray(flat, dims=("time", "x")).rvmd.decompose(3)
    phi = np.hstack([modes[f"phi_{name}"].values.reshape(3, -1) for name in "abcd"])
    np.testing.assert_allclose(phi, together.phi, atol=1e-9)
    assert modes.rvmd.reconstruct().c.dims == ("cell", "time")


def test_only_the_snapshots_of_a_cf_dataset_are_decomposed(clean_modes):
    data = (
        waves()
        .to_dataset()
        .assign(
            edges=(("time", "nv"), np.ones((96, 2))),
            time_bnds=(("time", "nv"), np.ones((96, 2))),
            y_bnds=(("y", "nv"), np.ones((12, 2))),
            crs=0,
            area=waves().y * waves().x,
            note=("time", ["text"] * 96),
            quality=("time", np.arange(96) % 2, {"flag_meanings": "good bad"}),
        )
    )
    data.time.attrs["bounds"] = "edges"
    modes = data.rvmd.decompose(3)
    assert json.loads(modes.attrs["variables"]) == ["q"]
    np.testing.assert_allclose(modes.phi_q, clean_modes.phi, atol=1e-9)
    with pytest.raises(ValueError, match="Nothing to decompose.*area"):
        data[["area", "note"]].rvmd.decompose(1)


def test_standardize_evens_out_units_and_reconstruct_undoes_it():
    data = xr.Dataset(
        {
            "p": (1e4 * waves()).assign_attrs(units="Pa"),
            "u": waves(seed=1).assign_attrs(units="m/s"),
        }
    )
    with pytest.warns(RVMDWarning, match="different units.*'p' holds"):
        data.rvmd.decompose(3)
    scales = np.sqrt(data.var("time").sum())
    for method in ("gram", "memory", "streaming"):
        modes, by_hand = (
            exactly(5, data, 3, standardize=True, method=method),
            exactly(5, data / scales, 3),
        )
        np.testing.assert_allclose(modes.phi_p, by_hand.phi_p, atol=1e-9)
        xr.testing.assert_allclose(modes.rvmd.reconstruct(), by_hand.rvmd.reconstruct() * scales)


AWKWARD = {
    "no coordinates": lambda q: q.drop_vars(["time", "y", "x"]).rename(None),
    "a MultiIndex": lambda q: q.stack(point=["y", "x"]),
    "a singleton level": lambda q: q.expand_dims(level=[500.0], axis=1),
    "descending": lambda q: q.assign_coords(y=q.y.values[::-1]),
    "uneven lazy coordinates": lambda q: q.assign_coords(lat=q.y * q.x).chunk(y=(1, 7, 4)),
    "big-endian": lambda q: q.astype(">f8").assign_coords(lat=("y", q.y.values.astype(">f4"))),
    "calendar": lambda q: q.assign_coords(
        time=xr.date_range("2000", periods=96, calendar="360_day", use_cftime=True)
    ),
    "awkward attributes": lambda q: q.assign_coords(
        x=q.x.assign_attrs(
            nested={"a": [np.float32(1), None]}, grid=np.eye(2), ok=np.True_, nothing=None
        )
    ).assign_attrs(made=np.datetime64("2020"), range=np.array([0, 1]), names=["a", 1]),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_labels_work_and_save(clean_modes, tmp_path, kind):
    data = AWKWARD[kind](waves())
    for modes in reopened(data.rvmd.decompose(3), tmp_path):
        np.testing.assert_allclose(
            modes.phi.values.ravel(), clean_modes.phi.values.ravel(), atol=1e-9
        )
        rebuilt = modes.rvmd.reconstruct()
        xr.testing.assert_equal(rebuilt.coords.to_dataset(), data.coords.to_dataset())
        assert (rebuilt.dims, rebuilt.name) == (data.dims, data.name)
        assert isinstance(rebuilt.indexes.get("point"), pd.MultiIndex) == (kind == "a MultiIndex")


@pytest.mark.parametrize("decoded", [True, False])
def test_packed_input_does_not_pack_phi(tmp_path, decoded):
    data = waves().where(lambda q: q.x > 0)
    packing = {
        "dtype": "int16",
        "scale_factor": 1e-3,
        "add_offset": 1.0,
        "_FillValue": -32768,
        "chunksizes": (96, 5, 5),
    }
    data.to_netcdf(tmp_path / "packed.nc", encoding={"q": packing})
    with xr.open_dataset(tmp_path / "packed.nc", chunks={"y": 5}, mask_and_scale=decoded) as packed:
        for modes in reopened(packed.q.rvmd.decompose(3), tmp_path):
            assert modes.phi.encoding["dtype"] == np.float64
            assert_same_modes(modes, data.rvmd.decompose(3), 1e-3)


def test_complex_results_save_and_reopen(tmp_path):
    data = waves(97) + 1j * waves(97, seed=1)
    modes = data.rvmd.decompose(3)
    turned = (data * np.exp(0.7j)).rvmd.decompose(3)  # the phase goes to the patterns
    np.testing.assert_allclose(turned.coefficient, modes.coefficient, atol=1e-4)
    for copy in reopened(modes, tmp_path, auto_complex=True):
        assert abs(copy.rvmd.reconstruct(add_mean=True) - data).mean() < 0.1


@pytest.mark.parametrize("name", ["mode", "frequency", "phi", "energy"])
def test_a_clash_of_names_is_explained(name):
    with pytest.raises(ValueError, match=f"rename.*{name}"):
        unreadable(waves()).rename(x=name).rvmd.decompose(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": "tim"}, "no dimension 'tim'.*'time'"),
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"alpha": [1, 2]}, "alpha must be"),
        ({"alpha": 1, "bandwidth": 1}, "only one"),
        ({"bandwidth": 0}, "bandwidth must be"),
        ({"init": [0.1, 0.6]}, "Nyquist frequency, 0.5"),
        ({"init": [0.1, -0.1]}, "between 0"),
        ({"init": [0.1]}, "one frequency for each"),
        ({"init": "best"}, "init must be one of"),
        ({"init": xr.Dataset()}, "not an RVMD result"),
        ({"max_frequency": 0.7}, "Nyquist"),
        ({"n_modes": 0}, "n_modes must be"),
        ({"n_modes": "many"}, "whole number or 'auto'"),
        ({"tie_pairs": "yes"}, "True or False"),
        ({"n_modes": 2.5}, "n_modes must be"),
        ({"n_modes": 97}, "exceeds the 96"),
        ({"tol": -1}, "tol must be"),
        ({"max_sweeps": 0}, "max_sweeps must be"),
        ({"seed": -1}, "seed must be"),
        ({"accelerate": "no"}, "True or False"),
        ({"callback": 3}, "callback must be"),
        ({"method": "fast"}, "method must be"),
        ({"boundary": "zero"}, "boundary must be"),
        ({"missing": "skip"}, "missing must be"),
    ],
)
def test_a_wrong_argument_fails_before_any_read(options, message):
    with pytest.raises(ValueError, match=message):
        unreadable(waves()).rvmd.decompose(**{"n_modes": 2, **options})


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        unreadable(waves()).rvmd.decompose(2, weight="coslat")


def test_progress_shows_only_when_asked_or_watched(capsys, monkeypatch):
    waves().rvmd.decompose(3)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    waves().rvmd.decompose(3)
    shown = capsys.readouterr().err
    assert "reading q" in shown
    assert "solving" in shown
