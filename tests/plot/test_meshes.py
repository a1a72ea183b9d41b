import numpy as np
import PIL.Image
import pytest

from rvmd_dask import open_snapshots
from tests import meshes
from tests.meshes import EDGES, bricks
from tests.plot.test_plots import panels
from tests.support import shared, unwarned, wave, waves


def modes_on(directory, **options):
    return open_snapshots(meshes.pvd(directory, **options), var="U").rvmd.decompose(
        weights="volume"
    )


def centres(ax):
    corners = np.array([path.vertices for path in ax.collections[0].get_paths()])
    return (corners.min(axis=1) + corners.max(axis=1)) / 2


def test_one_cell_thick_is_drawn_as_its_cells_and_each_component(tmp_path):
    modes = modes_on(tmp_path)  # thicker than it is wide
    drawn = panels(modes.sel(mode=[1]).rvmd.plot.spatial(xlim=(0, 2)))
    assert [ax.get_title("left")[-3:] for ax in drawn] == ["U_x", "U_y"]
    assert drawn[0].get_xlim() == (0, 2)
    phi = modes.phi_U.sel(mode=1, component="y").compute()
    for (x, y), value in zip(centres(drawn[1]), drawn[1].collections[0].get_array(), strict=True):
        cell = phi[np.hypot(phi.x - x, phi.y - y).argmin("cell")]
        assert (cell.x, cell.y, cell / abs(phi).max()) == pytest.approx((x, y, value), abs=1e-6)


@pytest.mark.parametrize("location", ["cell", "point"])
def test_a_solid_is_cut(location, tmp_path):
    modes = modes_on(tmp_path, grid=bricks((*EDGES[:2], np.linspace(0, 1, 5))), location=location)
    assert panels(modes.rvmd.plot.spatial())[0].get_title("left").endswith("U_x, z = 0.5")
    (ax,) = panels(modes.sel(mode=[1]).rvmd.plot.spatial(sel={"x": 1, "component": "y"}))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim()) == ("y", "z", (0, 2.5))
    assert np.ptp(ax.collections[0].get_array()) > 0.3
    with pytest.raises(ValueError, match="x = 9.0 is outside the mesh"):
        modes.rvmd.plot.spatial(sel={"x": 9})


def test_a_vector_at_scattered_points():
    data = waves(cell=50, component=2)
    data = data.assign_coords(x=np.cos(40 * data.cell), y=data.cell, component=["x", "y"])
    modes = data.rvmd.decompose(1)
    for ax, component in zip(panels(modes.rvmd.plot.spatial()), "xy", strict=True):
        phi = modes.phi.sel(mode=1, component=component)
        np.testing.assert_allclose(ax.collections[0].get_offsets(), np.c_[data.x, data.y])
        np.testing.assert_allclose(ax.collections[0].get_array(), phi / abs(phi).max())


def test_ugrid_faces():
    modes = meshes.ugrid("face").rvmd.decompose(2, weights="volume")
    ax = panels(modes.rvmd.plot.oscillations())[0]
    np.testing.assert_allclose(centres(ax), [[0.5, 0.5], [3, 0.5], [3, 0.5]])


def test_a_real_ugrid_is_drawn_on_its_triangles():
    with open_snapshots(shared("ADH_SanDiego.nc")) as data, unwarned():
        figure = data.rvmd.decompose(weights="volume").rvmd.plot.spatial()
    assert len(panels(figure)[0].collections[0]._triangulation.triangles) == 16869


@pytest.mark.parametrize("kind", ["mesh", "curve"])
def test_an_animation_is_a_gif_and_plays_in_a_notebook(kind, tmp_path):
    modes = modes_on(tmp_path) if kind == "mesh" else wave().rvmd.decompose()
    animation = modes.rvmd.plot.animate(frames=4)
    animation.save(tmp_path / "a.gif", dpi=40)
    with PIL.Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 4
    assert "<script" in animation._repr_html_()


def test_an_animation_shows_the_reconstruction_where_it_is_strongest(wake_modes, tmp_path):
    transient = wake_modes.sel(mode=[2, 3])
    animation = transient.rvmd.plot.animate(frames=3, var="v")
    animation.save(tmp_path / "a.gif", dpi=30)
    last = list(animation.new_frame_seq())[-1]
    assert 50 < transient.time[last] < 85
    drawn = animation._fig.axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn, transient.rvmd.reconstruct().v[last], atol=1e-12)


def test_a_far_field_is_left_out_unless_asked_for(tmp_path):
    grid = bricks((np.arange(-20.0, 21), np.arange(-20.0, 21), EDGES[2]))
    p = open_snapshots(meshes.pvd(tmp_path, grid=grid)).p
    plot = (p * (np.hypot(p.x - 5, p.y) < 5) / (1 + p.y)).rvmd.decompose(2).rvmd.plot
    assert panels(plot.spatial())[0].get_xlim() == pytest.approx((-1, 11))
    assert panels(plot.spatial(ylim=(-20, 20)))[0].get_xlim() == (-20, 20)
