"""Maps of the globe, with cartopy's downloads led to loopback."""

import socket
import sys

import cartopy
import cartopy.crs
import numpy as np
import pytest
import shapefile
import xarray as xr

from rvmd_dask import RVMDWarning
from rvmd_dask.plot.maps import coasts, shapes
from tests import meshes
from tests.support import free_port, waves

pytestmark = pytest.mark.filterwarnings("ignore::cartopy.io.DownloadWarning")


@pytest.fixture(autouse=True)
def served_from(tmp_path, monkeypatch):
    source = cartopy.io.shapereader.NEShpDownloader.default_downloader()
    monkeypatch.setitem(cartopy.config, "downloaders", {("shapefiles", "natural_earth"): source})
    for name in ("data_dir", "pre_existing_data_dir"):
        monkeypatch.setitem(cartopy.config, name, tmp_path)

    def at(port):
        source.url_template = f"http://127.0.0.1:{port}/coast.zip"

    at(free_port())
    yield at
    coasts._load.cache_clear()


def field(lon, lat):
    return 2 + np.sin(np.deg2rad(lon)) * np.cos(np.deg2rad(lat)) + np.sin(np.deg2rad(lat))


def map_of(lon, lat, mask=True, **options):
    """Of data in which the longitude and the latitude are plain variables."""
    series = xr.DataArray(np.cos(np.arange(64.0)), dims="time")
    data = xr.Dataset({"q": (series * field(lon, lat)).where(mask), "lon": lon, "lat": lat})
    return data.rvmd.decompose(1).rvmd.plot.oscillations(**options).axes[0]


def along(name, values):
    return xr.DataArray(values, {name: values}, name)


def pixels(ax):
    image = ax.images[0]
    values, (left, right, low, high) = image.get_array(), image.get_extent()
    x, y = (
        a + (np.arange(n) + 0.5) * (b - a) / n
        for a, b, n in ((left, right, values.shape[1]), (low, high, values.shape[0]))
    )
    return *np.meshgrid(x, y), values


@pytest.mark.parametrize("lon", [np.r_[0:20:5, 340:360:5], np.r_[-180:-160:5, 160:180:5]])
def test_a_region_across_a_seam_is_one_piece(lon):
    ax = map_of(along("lon", lon), along("lat", np.arange(60, 30, -5)))
    corners = ax.collections[0].get_coordinates()
    np.testing.assert_allclose(np.diff(corners[0, :, 0]), 5)
    centres = (corners[1:, 1:] + corners[:-1, :-1]).T / 2
    np.testing.assert_allclose(ax.collections[0].get_array(), field(*centres).T, rtol=0.03)
    assert any("°W" in label.get_text() for label in ax.get_xticklabels())
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.deg2rad(47.5)))


def reduced_gaussian():
    rings = np.linspace(-85, 85, 20)
    counts = (40 * np.cos(np.deg2rad(rings))).astype(int) + 2
    lon = np.concatenate([360 * np.arange(count) / count for count in counts])
    return xr.DataArray(lon, dims="cell"), xr.DataArray(np.repeat(rings, counts), dims="cell")


def curvilinear():
    i, j = xr.DataArray(np.arange(40), dims="i"), xr.DataArray(np.linspace(-85, 85, 20), dims="j")
    return (70 + 9 * i + j / 3) % 360, j + 3 * np.sin(i / 40 * 2 * np.pi)


@pytest.mark.parametrize("grid", [reduced_gaussian, curvilinear])
def test_points_that_cover_the_globe_make_a_map_without_holes(grid):
    x, y, values = pixels(map_of(*grid()))
    assert values[abs(y) < 80].count() == np.sum(abs(y) < 80)
    assert abs(values - field(x, y)).max() < 0.25


def test_a_few_stations_are_dots_on_a_map():
    lon, lat = (xr.DataArray(each, dims="station") for each in ([170.0, -175, 178], [-5.0, 0, 9]))
    (dots,) = map_of(lon, lat).collections
    np.testing.assert_allclose(np.diff(dots.get_offsets(), axis=0), [[15, 5], [-7, 9]])


def test_the_sensors_of_a_mooring_make_a_curve():
    depth = along("depth", [5.0, 20, 80])
    data = xr.DataArray(np.cos(np.arange(64.0)), dims="time") * depth
    modes = data.assign_coords(lon=0 * depth - 140, lat=0 * depth).rvmd.decompose(1)
    ax = modes.rvmd.plot.oscillations().axes[0]
    assert not ax.collections
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), np.c_[depth, depth], rtol=0.03)


def test_without_coasts_the_mask_is_outlined():
    lon, lat = along("lon", np.arange(0, 50, 10)), along("lat", np.arange(0, 30, 10))
    (outline,) = map_of(lon, lat, (lon != 20) | (lat != 10)).lines
    corners = {tuple(point) for point in outline.get_xydata() if np.isfinite(point).all()}
    assert corners == {(15, 5), (15, 15), (25, 5), (25, 15)}


@pytest.mark.parametrize("projection", [None, "Robinson", cartopy.crs.Orthographic(40, 30)])
def test_coasts_and_values_are_where_the_projection_puts_them(projection, tmp_path):
    coast = np.array([[10.0, 20], [30, 40], [60, 10]])
    with shapefile.Writer(tmp_path / "shapefiles/natural_earth/physical/ne_110m_coastline") as file:
        file.field("number", "N")
        file.line([coast.tolist()]), file.record(0)
    ax = map_of(*reduced_gaussian(), projection=projection)
    x, y, values = pixels(ax)
    if projection is not None:
        degrees = cartopy.crs.PlateCarree()
        x, y, _ = degrees.transform_points(ax.projection, x, y).transpose(2, 0, 1)
        coast = ax.projection.transform_points(degrees, *coast.T)[:, :2]
    assert values.count() > 0.7 * values.size
    assert abs(values - np.ma.masked_invalid(field(*np.nan_to_num([x, y], posinf=0)))).max() < 0.25
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:3], coast, rtol=1e-6)


@pytest.mark.parametrize("hangs", [False, True])
def test_offline_a_projection_neither_fails_nor_hangs(served_from, monkeypatch, hangs):
    monkeypatch.setattr(coasts, "_DOWNLOAD_TIMEOUT", 0.2)
    lon, lat = reduced_gaussian()
    with socket.create_server(("127.0.0.1", 0)) as silent:
        if hangs:
            served_from(silent.getsockname()[1])
        ax = map_of(lon, lat, lat < 40, projection="Robinson")
    assert isinstance(ax.projection, cartopy.crs.Robinson)
    assert len(ax.lines[0].get_xydata()) > 100


def test_without_cartopy_a_projection_names_the_install_command(monkeypatch):
    for name in ("cartopy", "cartopy.crs"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.warns(RVMDWarning, match=r'pip install "rvmd-dask\[maps\]"'):
        assert map_of(*reduced_gaussian(), projection="Robinson").images


def test_a_wrong_projection_is_refused():
    with pytest.raises(ValueError, match="such as 'Robinson', not 'robin'"):
        map_of(*reduced_gaussian(), projection="robin")


def test_a_mesh_across_greenwich_is_one_piece_in_any_projection():
    data = meshes.ugrid("face")
    x, y = "node_x", "node_y"
    data = data.assign_coords({x: (data[x] - 2) % 360})
    data[x].attrs["units"], data[y].attrs["units"] = "degrees_east", "degrees_north"
    plot = data.rvmd.decompose(1).rvmd.plot
    for projection, degree in ((None, 1), ("Mercator", 111_319)):
        ax = plot.spatial(projection=projection).axes[0]
        assert len(ax.collections[0].get_paths()) == 3
        assert np.ptp(ax.get_xlim()) / degree == pytest.approx(
            np.ptp(meshes.ugrid("face")[x].values), rel=1e-3
        )


@pytest.mark.parametrize(
    ("name", "attrs", "is_down"),
    [
        ("lev", {"units": "hPa"}, True),
        ("depth", {}, True),
        ("k", {"positive": "down"}, True),
        ("depth", {"positive": "up"}, False),
    ],
)
def test_pressure_and_depth_grow_downwards(name, attrs, is_down):
    data = waves(**{name: 5, "s": 6})
    data[name].attrs.update(attrs)
    for each in (data, data.transpose(), data.isel(s=0))[: 3 if is_down else 1]:
        ax = each.rvmd.decompose(1).rvmd.plot.spatial().axes[0]
        assert (ax.get_ylabel().split()[0], ax.yaxis_inverted()) == (name, is_down)


@pytest.mark.parametrize("stretch", [1, 2])
def test_a_large_grid_of_equal_cells_is_an_image_with_the_same_colours(monkeypatch, stretch):
    data = waves(24, y=100, x=120).assign_coords(y=np.linspace(3, 1, 100))
    data = data.copy(data=np.cos(data.time) * data.y * np.cos(5 * data.x))
    data = data.assign_coords(x=data.x**stretch).where(lambda q: q.x + q.y > 1.3)
    modes = data.rvmd.decompose(1)

    def drawn():
        figure = modes.rvmd.plot.spatial()
        figure.canvas.draw()
        return figure.axes[0], np.array(figure.canvas.buffer_rgba(), float)

    ax, pixels = drawn()
    monkeypatch.setattr(shapes, "_MANY_CELLS", np.inf)
    as_mesh, expected = drawn()
    assert (len(ax.images), len(as_mesh.images)) == (stretch == 1, 0)
    np.testing.assert_allclose(ax.axis(), as_mesh.axis())
    assert (abs(pixels - expected) > 16).any(axis=-1).mean() < 0.02  # the edges may move a pixel
