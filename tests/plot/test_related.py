"""The figures of a regression, a phase average, a comparison and an SPOD."""

import numpy as np
import pytest
import xarray as xr

from tests.plot.test_plots import panels
from tests.support import TONES, wave, waves


@pytest.fixture(scope="module")
def modes():
    return wave().rvmd.decompose(2)


@pytest.fixture(scope="module")
def other():
    """Three times the wave on one line, and nothing of it on the others."""
    lines = xr.DataArray([3, 0, 0], {"y": [0.0, 1, 2]})
    noise = 0.01 * np.random.default_rng(0).normal(size=(200, 60, 3))
    return (wave(noise=False) * lines + noise + 7).rename("p").assign_attrs(units="Pa")


def drawn(ax):
    (artist,) = [*ax.images, *ax.collections]
    return artist.get_array()


def test_the_regression_shows_amplitude_phase_and_share(modes, other):
    maps = modes.rvmd.regress(other)
    figure = modes.rvmd.plot.regress(maps)
    amplitude, _, share = figure.axes[:3]
    assert "modes 1+2" in amplitude.get_title("left")
    np.testing.assert_allclose(drawn(amplitude), maps.amplitude[0].T)
    np.testing.assert_allclose(drawn(share), maps.explained[0].T)


def test_the_composite_shows_each_phase_less_the_mean(modes, other):
    average = modes.rvmd.composite(other, 1, bins=6)
    axes = panels(modes.rvmd.plot.composite(average))
    assert [ax.get_title("left").split("°")[0][-3:].strip() for ax in axes] == [
        *("0", "60", "120", "180", "240", "300")
    ]
    np.testing.assert_allclose(drawn(axes[2]), (average - average.mean("phase"))[2].T)


def test_the_comparison_shows_the_mac(clean_modes):
    table = clean_modes.rvmd.compare(clean_modes.sel(mode=[2, 3]))
    np.testing.assert_allclose(drawn(clean_modes.rvmd.plot.compare(table)), table.mac)


def test_the_spod_has_the_modes_marked_on_it(clean_modes):
    spod = waves().rvmd.prepare().spod(32)
    lines = clean_modes.rvmd.plot.spod(spod).lines
    shown = spod.energy.sel(frequency=lines[0].get_xdata())
    np.testing.assert_allclose([line.get_ydata() for line in lines[:3]], shown.T)
    np.testing.assert_allclose([line.get_xdata()[0] for line in lines[3:]], TONES, rtol=0.01)


def test_the_spod_of_a_mere_trend_has_a_logarithmic_axis_too():
    ramp = xr.DataArray(np.outer(np.arange(64.0), [1, 2, 3]), dims=("time", "x"))
    prepared = ramp.rvmd.prepare()
    ax = prepared.decompose(1).rvmd.plot.spod(prepared.spod(16), log=True)
    assert ax.get_xscale() == "log" and min(ax.get_xlim()) <= 1 / 16


def test_what_another_call_or_other_modes_made_is_refused(modes, clean_modes, other):
    with pytest.raises(ValueError, match="made from other modes"):
        clean_modes.rvmd.plot.regress(modes.rvmd.regress(other))
    for name in ("regress", "composite", "compare", "spod"):
        with pytest.raises(ValueError, match=f"This draws what {name}"):
            getattr(modes.rvmd.plot, name)(other)
