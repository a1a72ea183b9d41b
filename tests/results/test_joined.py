"""Results that xarray has joined, one for each region."""

import numpy as np
import pytest
import xarray as xr

from tests.support import open_zarr, tied_pairs, write_zarr

T, X = np.arange(360)[:, None] / 12, np.linspace(0, 6, 20)


@pytest.fixture(scope="module")
def regions():
    """The first has a slow standing oscillation besides, so its ties have other labels."""
    waves = np.cos(2 * np.pi * T - X) + 0.5 * np.cos(4 * np.pi * T - 2 * X)
    values = np.stack([waves + np.cos(np.pi * T / 2) * np.cos(3 * X), 3 * waves])
    values += 0.1 * np.random.default_rng(0).normal(size=values.shape)
    coords = {"region": [0, 1], "time": ("time", T[:, 0], {"units": "year"}), "x": X}
    return xr.DataArray(values, coords, ("region", "time", "x"))


def decomposed(region):
    return region.squeeze().rvmd.decompose(standardize=True)


@pytest.fixture(scope="module")
def parts(regions):
    return [decomposed(regions.sel(region=each)) for each in (0, 1)]


def answers(modes, data):
    found = modes.rvmd
    yield from (found.oscillations(), found.pairs(), found.hilbert(), found.propagation("x"))
    yield from (found.reconstruct(add_mean=True), found.reconstruction_error(), found.psd())
    yield from (found.project(data), found.regress(data))


@pytest.mark.filterwarnings("ignore::FutureWarning")  # xarray's own defaults for joining
@pytest.mark.parametrize("how", ["concat", "groupby", "stored", "dropna"])
def test_a_member_gives_the_same_analyses_as_before_joining(regions, parts, how, tmp_path):
    if how == "groupby":
        joined = regions.groupby("region").map(decomposed)
    else:
        joined = xr.concat(parts, "region", join="outer", data_vars="all")
    if how == "stored":
        joined = open_zarr(write_zarr(joined, tmp_path / "joined.zarr"))
    for index, alone in enumerate(parts):
        member, data = joined.sel(region=index), regions.sel(region=index)
        member = member.dropna("mode", subset=["frequency"]) if how == "dropna" else member
        for actual, expected in zip(answers(member, data), answers(alone, data), strict=True):
            xr.testing.assert_allclose(actual, expected)
    np.testing.assert_allclose(member.rvmd.oscillations().period, [1, 0.5], rtol=1e-3)


def test_a_member_must_be_selected_first(parts):
    with pytest.raises(ValueError, match=r"joined along 'region'.*isel"):
        xr.concat(parts, "region", join="outer", data_vars="all").rvmd.oscillations()


def test_the_ties_of_another_member_are_never_used(parts):
    """Earlier releases have them only in an attribute."""
    attrs = [
        {"tied_pairs": str(tied_pairs(each)), "total_weight": 20, "alpha": 9} for each in parts
    ]
    older = [
        each.drop_vars(["tied_to", "captured_share"]).assign_attrs(more)
        for each, more in zip(parts, attrs, strict=True)
    ]
    member = xr.concat(older, "region", join="outer", data_vars="all").sel(region=1)
    with pytest.raises(ValueError, match="attributes are those of another"):
        member.dropna("mode", subset=["frequency"]).rvmd.oscillations()


@pytest.mark.parametrize("name", ["tied_to", "data_scale"])
def test_a_lost_variable_is_named_and_not_guessed(parts, name):
    with pytest.raises(ValueError, match=f"lost its variable '{name}'"):
        parts[0].drop_vars(name).rvmd.oscillations()


def test_members_keep_their_own_filters(regions):
    data = regions.sel(region=0)
    parts = [data.rvmd.decompose(3, bandwidth=width) for width in (0.2, 0.5)]
    member = xr.concat(parts, "width", join="outer", data_vars="all").isel(width=1)
    xr.testing.assert_allclose(member.rvmd.project(data), parts[1].rvmd.project(data))
