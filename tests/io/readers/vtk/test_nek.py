"""Nek5000 cases as the solver writes them: in either precision, from any ranks, of any fields."""

import sys

import numpy as np
import pytest
import pyvista as pv

from rvmd_dask import open_snapshots

TIMES = np.arange(1, 7) / 4
NODES = np.array([0, 0.276, 0.724, 1])
IN_ORDER, RESTARTED = (1, 2, 3, 4), (3, 1, 4, 2)


def truth(x, y, z, time):
    return {
        "X": np.stack([x, y, z]),
        "U": np.stack([np.cos(x - 3 * time), 1 + y * time, 2 + z]),
        "P": 20 + x * time,
        "T": 280 + y + x * time,
        "S01": x - time,
        "S02": y * x + time,
    }


def write_step(path, time, fields, ids=IN_ORDER, kind="<f4", axes=2, shift=0, files=1):
    """Write a row of unit elements. ``fields`` is such as "X U S01 S02"."""
    z, y, x = np.meshgrid(NODES[: 4 if axes == 3 else 1], NODES, NODES, indexing="ij")
    elements = [truth(x + number - 1 + shift, y, z, time) for number in ids]
    tags = fields.replace("S01 S02", "S02").replace(" ", "")
    header = f"#std {kind[-1]} 4 4 {len(z)} {len(ids)} {len(ids) * files} {time:E} 0 0 {files} "
    blocks = [np.array(6.54321, f"{kind[0]}f4"), np.array(ids, f"{kind[0]}i4")]
    for name in fields.split():
        blocks += [each[name][: axes if name in "XU" else None].astype(kind) for each in elements]
    path.write_bytes(
        (header + tags).ljust(132).encode() + b"".join(map(np.ndarray.tobytes, blocks))
    )


def case(home, first="X U P", later="U P", changes=lambda index: {}, times=TIMES, **options):
    for index, time in enumerate(times):
        settings = {"fields": later if index else first} | options | changes(index)
        write_step(home / f"run0.f{index + 1:05}", time, **settings)
    path = home / "run.nek5000"
    path.write_text(f"filetemplate: run%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: {len(times)}\n")
    return path


def assert_true(data, names, axes=2, error=1e-4):
    assert set(data.data_vars) == set(names)
    for time in data.time.values:
        true = truth(*(data[axis].values.astype(float) for axis in "xyz"), time)
        true["U"][axes:] = 0
        true |= {"Velocity": true["U"].T, "Velocity Magnitude": np.linalg.norm(true["U"], axis=0)}
        true |= {"Pressure": true["P"], "Temperature": true["T"]}
        for name in names:
            np.testing.assert_allclose(data[name].sel(time=time), true[name], rtol=0, atol=error)


FLOW = ["Velocity", "Velocity Magnitude", "Pressure"]


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize(("kind", "error"), [("<f4", 1e-4), ("<f8", 1e-12), (">f8", 1e-12)])
def test_every_field_is_true(tmp_path, axes, kind, error):
    data = open_snapshots(case(tmp_path, "X U P T S01 S02", "U P T S01 S02", kind=kind, axes=axes))
    assert data.Velocity.chunks and data.Velocity.dims == ("time", "point", "component")
    assert data.sizes["point"] == 4 * 4**axes
    assert data.volume.sum() == pytest.approx(4)
    np.testing.assert_array_equal(data.time, TIMES)
    assert_true(data, [*FLOW, "Temperature", "S01", "S02"], axes, error)


@pytest.mark.parametrize("later", ["U P", "X U P"])
def test_a_restart_on_other_ranks(tmp_path, later):
    path = case(tmp_path, later=later, changes=lambda i: {"ids": RESTARTED if i > 2 else IN_ORDER})
    assert_true(open_snapshots(path), FLOW)


def test_temperature_without_velocity_is_not_the_pressure(tmp_path):
    assert_true(open_snapshots(case(tmp_path, "X P T", "P T")), ["Pressure", "Temperature"])


def test_a_field_that_some_steps_lack(tmp_path):
    path = case(tmp_path, "X U P T", "U T")
    assert_true(open_snapshots(path), ["Velocity", "Velocity Magnitude", "Temperature"])
    with pytest.raises(ValueError, match="'Pressure' at only one of its first and last times"):
        open_snapshots(path, var="Pressure")
    path = case(tmp_path, changes=lambda index: {"fields": "U T"} if index == 2 else {})
    with pytest.raises(ValueError, match="time 0.75 .* lacks the field 'Pressure'"):
        open_snapshots(path).load()


def test_the_mesh_may_be_in_a_file_that_is_no_step(tmp_path):
    assert_true(open_snapshots(case(tmp_path), time=slice(1, None)), FLOW)
    assert_true(data := open_snapshots(case(tmp_path, first="X")), FLOW)
    np.testing.assert_array_equal(data.time, TIMES[1:])


def test_the_later_of_repeated_times_counts(tmp_path):
    path = case(tmp_path, times=[1, 2, 2, 3], changes=lambda index: {"shift": index == 1})
    assert_true(data := open_snapshots(path), FLOW)
    assert data.time.values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"later": "X U P", "changes": lambda index: {"shift": index / 9}}, "mesh moves"),
        ({"changes": lambda i: {"fields": "X U P", "shift": 1} if i == 2 else {}}, "mesh moves"),
        ({"changes": lambda index: {"ids": (1, 2)} if index == 2 else {}}, "has other elements"),
        ({"ids": (1, 2), "files": 2}, "one of 2 files of its step"),
        ({"ids": (1, 2, 2, 4)}, "does not hold each element once"),
        ({"first": "U P"}, "No file .* holds the mesh"),
        ({"times": [0, 0, 0]}, "all one time"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        open_snapshots(case(tmp_path, **options)).load()


def test_a_missing_file_and_a_missing_extra_are_named(tmp_path, monkeypatch):
    path = case(tmp_path)
    (tmp_path / "run0.f00006").unlink()
    with pytest.raises(ValueError, match="run0.f00006.*numtimesteps"):
        open_snapshots(path)
    monkeypatch.setitem(sys.modules, "pymech.neksuite.field", None)
    with pytest.raises(ImportError, match=r"rvmd-dask\[nek\]"):
        open_snapshots(path)


def test_workers_read_it_and_the_result_is_exported(client, tmp_path):
    data = open_snapshots(case(tmp_path, axes=3))
    data.Velocity.rvmd.prepare(weights="volume").pod(1).rvmd.to_vtk(tmp_path / "modes.vtu")
    grid = pv.read(tmp_path / "modes.vtu")
    assert grid["phi_1"].shape == (256, 3)
    assert grid.compute_cell_sizes()["Volume"].sum() == pytest.approx(4)
