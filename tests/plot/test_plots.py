import html.parser
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from rvmd_dask.plot import report
from rvmd_dask.plot.report import html_report
from tests.support import counted, exactly, unwarned, wave, waves


def panels(figure):
    return [ax for ax in figure.axes if ax.get_title("left")]


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("convergence", "sweep"),
        ("energy", "frequency (cycles per D/U)"),
        ("hilbert", "time (D/U)"),
        ("psd", "frequency (cycles per D/U)"),
        ("phase_portrait", "mode 4"),
    ],
)
def test_single_panels_draw_into_the_given_axes(wake_modes, name, label):
    ax = plt.subplot()
    assert getattr(wake_modes.rvmd.plot, name)(ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel() == label


def test_two_standard_errors_are_drawn_as_a_band(wake_modes):
    for mode, count in ((1, 1), (4, 2)):  # around the shift mode, and around both envelopes
        own = wake_modes.sel(mode=[mode])
        (ax,) = (each for each in own.rvmd.plot.coefficients().axes if each.lines)
        assert len(ax.collections) == count
        middle = ax.lines[count - 1].get_ydata()[300]
        x, y = ax.collections[0].get_paths()[0].vertices.T
        margin = 2 * own.coefficient_error.values[300, 0]
        np.testing.assert_allclose(np.sort(y[x == 75]), [middle - margin, middle + margin])


def test_what_is_drawn_is_the_result(wake_modes):
    plot = wake_modes.sel(mode=[1, 4, 5]).rvmd.plot
    np.testing.assert_array_equal(
        plot.energy().lines[0].get_xdata(), wake_modes.frequency[[0, 3, 4]]
    )
    np.testing.assert_array_equal(
        plot.phase_portrait().lines[0].get_xydata(), wake_modes.coefficient[:, 3:5]
    )
    np.testing.assert_array_equal(
        plot.coefficients().axes[1].lines[0].get_ydata(), wake_modes.coefficient[:, 3]
    )
    assert plot.correlation().axes[0].images[0].get_array()[1, 2] > 0.95
    assert plot.phase_portrait([4, 5, 1]).name == "3d"


def test_maps_are_centred_on_zero_with_true_aspect(wake_modes):
    drawn = panels(wake_modes.sel(mode=[2, 4]).transpose("x", "y", ...).rvmd.plot.spatial())
    assert [ax.get_title("left")[:6] + ax.get_title("left")[-1] for ax in drawn] == [
        "mode 2u",
        "mode 2v",
        "mode 4u",
        "mode 4v",
    ]
    assert {(ax.collections[0].get_clim(), ax.get_aspect()) for ax in drawn} == {((-1, 1), 1)}
    assert drawn[-1].get_xlabel() == "x (D)"


GRIDS = {
    "a series": waves(x=1)[:, 0],
    "a line": waves(x=40),
    "named probes": waves(x=3).assign_coords(x=["$a", "b^$", "c"]),
    "masked": waves().where(lambda q: q.x + q.y > 0.4),
    "curvilinear": waves(j=8, i=9).pipe(
        lambda q: q.assign_coords(lon=(q.i * 360 + 70 + 5 * q.j) % 360, lat=60 * q.j + 5 * q.i)
    ),
    "scattered": waves(cell=50).pipe(
        lambda q: q.assign_coords(lon=np.cos(40 * q.cell), lat=q.cell)
    ),
    "three dimensions": waves(z=3, y=5, x=6),
    "bare and complex": (waves() + 1j * waves(seed=1)).drop_vars(["time", "y", "x"]),
    "a calendar": waves().assign_coords(
        time=xr.date_range("2000", periods=96, calendar="noleap", use_cftime=True)
    ),
    "gaps": waves().drop_isel(time=[9, *range(40, 60)]).where(lambda q: q.time != 70),
    "uneven": waves().assign_coords(time=np.cumsum(1.01 ** np.arange(96))),
    "mixed": xr.Dataset({"a": waves(), "b": waves(y=12)}),
}


def drawn_values(ax):
    """Return the distinct values of a map, or of a curve over its largest value."""
    if artists := [*ax.images, *ax.collections]:
        return np.unique(np.ma.masked_invalid(artists[0].get_array()).compressed())
    values = ax.lines[-1].get_ydata()
    return np.unique(values / abs(values).max())


@pytest.mark.parametrize("grid", GRIDS)
def test_every_kind_of_grid(grid):
    modes = exactly(3, GRIDS[grid], 2)
    plot = modes.rvmd.plot
    patterns = panels(plot.spatial())
    assert all(ax.has_data() for ax in patterns)
    phi = modes["phi_a" if grid == "mixed" else "phi"].sel(mode=1).real
    phi = phi.isel(z=1, missing_dims="ignore").values
    expected = np.unique(phi[np.isfinite(phi)]) / np.nanmax(abs(phi))
    np.testing.assert_allclose(drawn_values(patterns[0]), expected)
    drawn = plot.summary().axes
    assert len(drawn) == {"a series": 4, "bare and complex": 8}.get(grid, 6)
    assert all(ax.has_data() for ax in [*drawn, *plot.oscillations().axes])


def test_an_oscillation_is_drawn_as_amplitude_and_phase(wake_modes):
    shedding = wake_modes.sel(mode=[4, 5])
    left, right = shedding.rvmd.plot.oscillations(var="v").axes
    found = shedding.rvmd.oscillations().squeeze("oscillation")
    assert left.get_title("left").startswith("modes 4+5, f = 0.1627 ± ")
    np.testing.assert_allclose(left.collections[0].get_array(), found.amplitude_v)
    drawn = right.collections[0].get_array()
    assert drawn.count() > drawn.size / 2
    assert abs(drawn - found.phase_v.values / (2 * np.pi)).max() < 1e-12


@pytest.mark.slow
def test_the_report_of_pairs_and_of_no_modes():
    assert "<td>1+2</td>" in html_report(wave().rvmd.decompose())
    with unwarned():
        page = html_report((wave() - wave(noise=False)).rvmd.decompose())
    assert "No mode stands out" in page
    assert page.count("<img") == 1


@pytest.mark.slow
def test_gaps_are_drawn_as_gaps_and_runs_in_their_own_colours():
    first = wave().where(lambda q: (q.time < 80) | (q.time >= 120))
    with unwarned():
        modes = xr.concat([first, wave()[:150]], "run", join="outer").rvmd.decompose(runs="run")
    plot = modes.rvmd.plot
    curves = plot.coefficients().axes[0].lines[::3]  # each has two envelopes
    assert [tuple(line.get_xdata()[[0, -1]]) for line in curves] == [(0, 79), (120, 199), (0, 149)]
    assert curves[0].get_color() == curves[1].get_color() != curves[2].get_color()
    dots = modes.isel(run=0).rvmd.plot.hilbert().collections[0].get_offsets()[:, 0]
    assert len(dots) > 100
    assert not ((dots >= 80) & (dots < 120)).any()
    assert html_report(modes).count("<img") == 8


def test_a_slice_of_three_dimensions():
    modes = GRIDS["three dimensions"].rvmd.decompose(1)
    assert panels(modes.rvmd.plot.spatial())[0].get_title("left").endswith("z = 0.5")
    (ax,) = panels(modes.rvmd.plot.spatial(isel={"x": 5}))
    expected = modes.phi.values[0, :, :, 5]
    np.testing.assert_allclose(ax.collections[0].get_array(), expected / abs(expected).max())


@pytest.mark.parametrize("name", ["spatial", "summary", "oscillations"])
def test_a_lazy_phi_is_computed_once(tmp_path, name):
    data, store = counted(waves(), tmp_path, y=4)
    modes = data.rvmd.decompose(3)
    store.take()
    getattr(modes.rvmd.plot, name)()
    assert list(store.take().values()) == [1, 1, 1]


@pytest.mark.slow
def test_scans():
    scan = waves().rvmd.prepare().scan([2, 3], alpha=[100, 1000])
    for ax, count in zip(scan.rvmd.plot.scan().axes[:2], (2, 3), strict=True):
        frequency = scan.frequency.sel(n_modes=count)
        expected = [[alpha, f] for alpha in (100, 1000) for f in frequency.sel(alpha=alpha)[:count]]
        np.testing.assert_allclose(
            sorted(ax.collections[0].get_offsets().tolist()), sorted(expected)
        )
    assert scan.sel(alpha=100).rvmd.plot.scan().get_xlabel() == "number of modes"
    assert scan.sel(n_modes=3).rvmd.plot.scan().get_xlabel() == "alpha"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"isel": {"y": 12}}, "'y' a whole number below 12, not 12"),
        ({"isel": {"y": 0.5}}, "To choose by a label, use sel"),
        ({"isel": {"y": slice(2)}}, "isel must choose one plane"),
        ({"isel": 3}, r"isel must name some of \['x', 'y'\]"),
        ({"sel": {"y": [0, 1]}}, "sel must choose one plane"),
        ({"sel": {"y": np.nan}}, "'y' has no label nan"),
        ({"xlim": (None, 0.5)}, "xlim must be two different numbers"),
        ({"ylim": (0, np.nan)}, "ylim must be two different numbers"),
    ],
)
def test_a_wrong_plane_or_span_is_refused_in_words(clean_modes, options, message):
    with pytest.raises(ValueError, match=message):
        clean_modes.rvmd.plot.spatial(**options)


def test_a_phase_portrait_of_one_mode_is_refused_in_words(clean_modes):
    with pytest.raises(ValueError, match=r"two or three of the modes \[1, 2, 3\], not 3"):
        clean_modes.rvmd.plot.phase_portrait(3)


def test_a_missing_extra_names_its_install_command(clean_modes, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "rvmd-dask\[plot\]"'):
        clean_modes.rvmd.plot.energy()


def test_the_report_is_self_contained_and_keeps_text_as_text():
    evil = "<script>alert($\\bad{$)</script>"
    data = waves().assign_attrs(units=evil, source="https://me:hunter2@127.0.0.1/q?sig=hunter2")
    data = data.assign_coords(
        time=data.time.assign_attrs(units=evil), x=data.x.assign_attrs(units=evil)
    )
    page = html_report(exactly(2, data.to_dataset(name=evil), 2))
    tags, parser = [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.append((tag, dict(attrs)))
    parser.feed(page)
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert [attrs["src"][:15] for tag, attrs in tags if tag == "img"] == ["data:image/png;"] * 8
    assert html.escape(evil) in page
    assert "not converged after 2 sweeps" in page
    assert "hunter2" not in page


def test_a_long_curve_in_the_report_keeps_its_spikes_with_few_points():
    figure, values = plt.figure(), np.random.default_rng(0).normal(size=100_000)
    values[[777, 50_001]] = 40, -30
    (line,) = figure.add_subplot().plot(values)
    report._thin_lines(figure)
    x, y = line.get_data()
    assert len(x) < 5 * figure.bbox.width
    np.testing.assert_array_equal(y, values[x.astype(int)])
    assert {0, 777, 50_001, 99_999} <= set(x)
