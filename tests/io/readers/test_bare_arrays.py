"""Arrays without named dimensions: archives, a file per step, cells and structs, flat matrices."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import open_snapshots
from tests.io.readers.test_readers import Q, write_mat73

VALUES, TIMES = Q.values, 0.5 * np.arange(12)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_with_its_times(tmp_path, save):
    u = np.asfortranarray(VALUES.T.astype(">f4"))
    save(tmp_path / "a.npz", u=u, t=TIMES, Re=100, notes=np.array([{}], object))
    data = open_snapshots(tmp_path / "a.npz")
    assert (data.u.dims, bool(data.u.chunks)) == (("dim_0", "dim_1", "time"), True)
    np.testing.assert_array_equal(data.u, u)
    np.testing.assert_array_equal(data.time, TIMES)
    counted = open_snapshots(tmp_path / "a.npz", time_axis=2).rvmd.prepare().pod(1)
    assert json.loads(counted.passed_over)["t"] == "not used as the times: give dt"


def test_times_that_fit_two_axes_or_a_temperature_are_no_evidence(tmp_path):
    np.savez(tmp_path / "a.npz", u=np.ones((12, 12)), t=TIMES)
    np.savez(tmp_path / "b.npz", u=VALUES, T=TIMES)
    for name in "ab":
        with pytest.raises(ValueError, match="Say which axis"):
            open_snapshots(tmp_path / f"{name}.npz")


@pytest.mark.parametrize("where", ["attribute", "scalar", "vector", "nowhere"])
def test_one_hdf5_file_per_step(tmp_path, where):
    kept = np.delete(np.arange(12), 4)
    for index in kept:
        with h5py.File(tmp_path / f"{index if where == 'nowhere' else 20 - index}.h5", "w") as file:
            file["flow/u"], file["flow/v"] = VALUES[index], -VALUES[index]
            file["grid/x"], file["grid/y"] = np.meshgrid(Q.x, Q.y)
            if where == "attribute":
                file.attrs["Time"] = TIMES[index]
            elif where != "nowhere":
                file["time"] = TIMES[index] if where == "scalar" else TIMES[[index]]
    data = open_snapshots(tmp_path / "*.h5", dt=0.5 if where == "nowhere" else None)
    assert list(data) == ["flow/u", "flow/v"]
    np.testing.assert_array_equal(data["flow/v"], -VALUES[kept])
    np.testing.assert_array_equal(data.time, TIMES[kept])


def test_pieces_with_their_times_are_joined(tmp_path):
    for name, part in (("b", slice(5)), ("a", slice(5, None))):
        np.savez(tmp_path / f"{name}.npz", u=VALUES[part], time=TIMES[part])
    np.testing.assert_array_equal(open_snapshots(tmp_path / "*.npz").u, VALUES)


def cells(arrays):
    held = np.empty(len(arrays), object)
    held[:] = list(arrays)
    return held


def test_structs_and_cells_of_matlab_5(tmp_path):
    path, frames = tmp_path / "a.mat", np.array([(q, 1.0) for q in VALUES], "O,O")
    frames.dtype.names = "u", "dt"
    mixed = np.array([VALUES, "text", np.eye(2)], object)
    content = {"s": {"flow": {"u": VALUES}}, "c": cells(VALUES), "frames": frames, "mixed": mixed}
    scipy.io.savemat(path, content)
    with pytest.raises(ValueError, match=r"s/flow/u \(12, 3, 4\), c \(12, 3, 4\), frames/u"):
        open_snapshots(path)
    for name in ("s/flow/u", "s.flow.u", "c", "frames.u", "mixed/1"):
        np.testing.assert_array_equal(open_snapshots(path, var=name, time_axis=0)[name], VALUES)
    scipy.io.savemat(path, {"run": {"u": VALUES, "t": TIMES}})
    np.testing.assert_array_equal(open_snapshots(path).time, TIMES)
    scipy.io.savemat(path, {"u": VALUES, "settings": {"matrix": np.eye(3)}})
    assert list(open_snapshots(path, time_axis=0)) == ["u"]


def test_cells_of_matlab_73(tmp_path):
    write_mat73(path := tmp_path / "a.mat", **{f"#refs#/{n}": q for n, q in enumerate(VALUES)})
    with h5py.File(path, "r+") as file:
        references = [[file[f"#refs#/{n}"].ref] for n in range(12)]
        file.create_dataset("s/c", data=references, dtype=h5py.ref_dtype)
    data = open_snapshots(path, time_axis=0)["s/c"]
    assert data.chunks
    np.testing.assert_array_equal(data, VALUES)


@given(
    shape=st.lists(st.integers(2, 4), min_size=2, max_size=3),
    order=st.sampled_from("CF"),
    kind=st.sampled_from(["npy", "mat", "txt", "a file each"]),
    time_first=st.booleans(),
)
def test_a_flat_matrix_gets_its_shape_back(tmp_path_factory, shape, order, kind, time_first):
    home, values = (
        tmp_path_factory.mktemp("flat"),
        np.random.default_rng(0).normal(size=(7, *shape)),
    )
    rows = np.array([each.ravel(order) for each in values])
    matrix = rows if time_first else rows.T
    if kind == "a file each":
        for index, row in enumerate(rows):
            np.savetxt(home / f"{index}.txt", row)
    else:
        save = {
            "npy": np.save,
            "txt": np.savetxt,
            "mat": lambda p, q: scipy.io.savemat(p, {"q": q}),
        }
        save[kind](home / f"q.{kind}", matrix)
    (found,) = open_snapshots(home / "*", shape=shape, order=order).values()
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (3, 4)}, "order='F'.*MATLAB.*order='C'"),
        ({"shape": (3, 5), "order": "C", "time_axis": 1}, "15 points"),
        ({"order": "C"}, "shape must list"),
        ({"shape": (3, -4), "order": "C"}, "shape"),
        ({"shape": (3, 4), "order": "matlab"}, "order"),
    ],
)
def test_a_shape_that_is_unclear_is_refused(tmp_path, options, message):
    np.save(tmp_path / "q.npy", np.ones((12, 20)))
    with pytest.raises(ValueError, match=message):
        open_snapshots(tmp_path / "q.npy", **options)


def test_matlabs_text_and_empty_arrays_are_not_taken_for_fields(tmp_path):
    write_mat73(path := tmp_path / "a.mat", q=VALUES)
    with h5py.File(path, "r+") as file:
        # MATLAB stores characters as numbers, and the shape of an empty array as its values.
        file["label"] = np.full(VALUES.T.shape, ord("a"), "u2")
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
        file["nothing"] = np.zeros(2, "u8")
        file["nothing"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=1)
    np.testing.assert_array_equal(open_snapshots(path, time_axis=0).q, VALUES)
    for name in ("label", "nothing"):
        with pytest.raises(ValueError, match=name):
            open_snapshots(path, var=name, time_axis=0)


def test_the_time_axis_may_be_an_integer_of_numpy(tmp_path):
    np.save(tmp_path / "q.npy", np.ones((3, 20)))
    assert open_snapshots(tmp_path / "q.npy", time_axis=np.argmax((3, 20))).sizes["time"] == 20
