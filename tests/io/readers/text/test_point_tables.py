import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning, open_snapshots
from tests.meshes import unpacked

X, Y = (each.ravel() for each in np.meshgrid([1.5, 2.5, 3.5, 4.5], [3.25, 2.25, 1.25]))
ONES = np.ones(12)


def u_at(step):
    return 100 * step + 10 * X + Y


def written(path, header, *columns, delimiter=" ", decimal="."):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = (
        delimiter.join(f"{value:g}".replace(".", decimal) for value in row)
        for row in zip(*columns, strict=True)
    )
    path.write_text("\n".join([*filter(None, [header]), *rows]) + "\n")


def with_first(value, others):
    return np.r_[value, others[1:]]


DIALECTS = {
    "Insight": lambda path, u: written(
        path,
        'TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", ZONE SOLUTIONTIME=0.0, I=4',
        *(X, Y, u, -u, with_first(-1, 4 * ONES)),
        delimiter=", ",
    ),
    "DaVis": lambda path, u: written(
        path,
        '#DaVis 8.1.6 2D-vector 32 4 3 "position" "mm" "position" "mm" "velocity" "m/s"',
        *(X, Y, with_first(0, u), with_first(-0.0, -u)),
        delimiter="\t",
        decimal=",",
    ),
    "OpenPIV flags": lambda path, u: written(
        path,
        "# x\ty\tu\tv\tflags\tmask",
        X,
        Y,
        u,
        -u,
        with_first(1, 2 * ONES),
        0 * X,
        delimiter="\t",
    ),
    "OpenPIV mask": lambda path, u: written(
        path, "# x y u v mask", X, Y, u, -u, with_first(1, 0 * X)
    ),
    "CSV": lambda path, u: written(
        path,
        "x [mm];y [mm];u [m/s];v [m/s];isValid",
        X,
        Y,
        u,
        -u,
        with_first(0, ONES),
        delimiter=";",
    ),
}


@pytest.mark.parametrize("kind", DIALECTS)
def test_each_dialect_gives_its_grid_and_marks_what_is_missing(kind, tmp_path):
    for step in range(11):
        DIALECTS[kind](tmp_path / f"B{step}.txt", u_at(step))
    data = open_snapshots(tmp_path / "*.txt", dt=0.1)
    assert data.u.dims == ("time", "y", "x")
    expected = (1000 * data.time + data.y + 10 * data.x).where((data.x > 2) | (data.y < 3))
    np.testing.assert_allclose(data.u, expected)
    np.testing.assert_allclose(data.v, -expected)
    assert ("units" in data.u.attrs) == (not kind.startswith("OpenPIV"))
    assert data.rvmd.prepare().pod(1).attrs["variables"] == '["u", "v"]'


@given(st.lists(st.permutations(range(12)), min_size=2, max_size=3), st.booleans())
def test_rows_may_come_in_any_order(tmp_path_factory, orders, is_grid):
    home, x = tmp_path_factory.mktemp("tables"), X if is_grid else X + Y**2
    for step, order in enumerate(orders):
        written(
            home / f"{step}.csv",
            "x,y,u,v",
            x[order],
            Y[order],
            (x * Y + step)[order],
            ONES,
            delimiter=",",
        )
    data = open_snapshots(home / "*.csv", dt=1)
    assert data.u.dims == (("time", "y", "x") if is_grid else ("time", "point"))
    assert abs(data.u - data.x * data.y - data.time).max() < 1e-3


def test_times_from_folders_and_two_fields_side_by_side(tmp_path):
    for time in ("1e-05", "0.5", "2", "10"):
        for name in ("p", "T"):
            header = f"# {name}  FACE_DATA 12\n#  x  y  z  {name}"
            written(
                tmp_path / time / f"{name}_wall.raw", header, X + Y**2, Y, 0 * X, float(time) * ONES
            )
    data = open_snapshots(tmp_path / "*" / "*.raw", time=slice(None, 5))
    assert data.time.values.tolist() == [1e-5, 0.5, 2]
    assert (data["T"] == data.p).all()
    assert (data.p == data.time).all()


@pytest.mark.parametrize("where", ["column", "header"])
def test_times_from_the_files(where, tmp_path):
    for name, time in zip("abc", (0.3, 0.1, 0.2), strict=True):
        if where == "column":
            written(tmp_path / name, "time x y p", time * ONES, X, Y, time * ONES)
        else:
            header = f'VARIABLES = "x" "y" "p"\nZONE SOLUTIONTIME={time}, I=4, J=3'
            written(tmp_path / name, header, X, Y, time * ONES)
    data = open_snapshots(tmp_path / "*")
    assert data.time.values.tolist() == data.p[:, 0, 0].values.tolist() == [0.1, 0.2, 0.3]


def test_a_profile_and_a_grid_without_headings(tmp_path):
    for step in range(3):
        written(tmp_path / f"line{step}.txt", "y u", np.arange(5), step * np.ones(5))
        written(tmp_path / f"bare{step}.txt", "", X, Y, u_at(step), ONES)
        written(tmp_path / f"wide{step}.txt", "", X, Y, u_at(step), ONES, ONES)
    profile = open_snapshots(tmp_path / "line*").u
    assert profile.sizes == {"time": 3, "y": 5}
    assert profile.values.tolist() == [[step] * 5 for step in range(3)]
    grid = open_snapshots(tmp_path / "bare*")
    assert grid.v.sizes == {"time": 3, "y": 3, "x": 4}
    np.testing.assert_array_equal(grid.u, 100 * grid.time + grid.y + 10 * grid.x)
    assert (grid.v == 1).all()
    with pytest.raises(ValueError, match="without headings.*var"):
        open_snapshots(tmp_path / "wide*")
    assert open_snapshots(tmp_path / "wide*", var="column_2").column_2.max() == u_at(2).max()


def test_probes_named_x_and_y_still_join_in_time(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 3, 20))
    for piece, columns in enumerate(values):
        written(tmp_path / f"timed{piece}.txt", "t x y z", 20 * piece + np.arange(20), *columns)
        written(tmp_path / f"bare{piece}.txt", "x y z", *columns)
        written(tmp_path / f"moving{piece}.txt", "x y u", *columns)
    with pytest.warns(RVMDWarning, match="read as probes"):
        moving = open_snapshots(tmp_path / "moving*")
    for data in (open_snapshots(tmp_path / "timed*"), open_snapshots(tmp_path / "bare*"), moving):
        assert data["data"].sizes == {"time": 40, "probe": 3}
        np.testing.assert_allclose(data["data"], np.hstack(values).T, rtol=1e-5)


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("fault", ["moved", "rows lost", "line cut", "a word"])
def test_a_faulty_table_is_named(fault, step, tmp_path):
    for each in range(4):
        written(tmp_path / f"{each}.txt", "x y u v", X, Y, u_at(each), ONES)
    text = (file := tmp_path / f"{step}.txt").read_text()
    faulty = {
        "moved": text.replace("1.5 ", "1.6 "),
        "rows lost": "\n".join(text.splitlines()[:-2]),
        "line cut": text[:-3],
        "a word": text[:-2] + "oops\n",
    }
    file.write_text(faulty[fault])
    with pytest.raises(ValueError, match=f"{step}.txt"):
        open_snapshots(tmp_path / "*.txt").compute()


@pytest.mark.parametrize(
    ("pattern", "shape", "missing"),
    [
        ("insight/*.vec", (11, 36, 49), 0),
        ("davis/*.txt", (2, 64, 64), 5060),
        ("openpiv/Open*", (2, 63, 79), 4932),
    ],
)
def test_real_piv_exports(pattern, shape, missing, tmp_path):
    data = open_snapshots(unpacked("piv.zip", tmp_path) / pattern)
    assert data.u.shape == data.v.shape == shape
    assert data.u.isnull().sum() == missing


def test_real_wall_samples_give_the_shedding_frequency(tmp_path):
    home = unpacked("openfoam_cylinder.zip", tmp_path) / "cylinder" / "postProcessing"
    modes = open_snapshots(home / "surfRaw" / "*" / "p_wall.raw").rvmd.decompose()
    assert modes.frequency[modes.energy.argmax("mode")] == pytest.approx(0.1646, rel=0.01)


def test_one_file_is_one_snapshot_however_its_numbers_are_written(tmp_path):
    written(file := tmp_path / "a.txt", "x y u v", X, Y, ONES, 7 * ONES)
    file.write_text(file.read_text().replace(" 1 7", " n/a 7", 1).replace(" 7", " 7.0D+01"))
    data = open_snapshots(file)
    assert data.v.values.tolist() == [[[70] * 4] * 3]
    assert data.u.isnull().sum() == 1


def test_the_empty_cells_of_a_spreadsheet(tmp_path):
    written(file := tmp_path / "a.csv", "x,y,p", X, Y, ONES, delimiter=",")
    file.write_text(",,,\n" + file.read_text().replace("\n", ",\n") + ",,,\n")
    assert open_snapshots(file).p.values.tolist() == [[[1] * 4] * 3]


@pytest.mark.parametrize("odd", range(4))
@pytest.mark.parametrize(
    "spoilt",
    [
        lambda table: table.assign(w=table.u).to_csv(index=False),
        lambda table: table.assign(x=table.x.shift()).to_csv(index=False),
    ],
    ids=["extra column", "missing coordinate"],
)
def test_an_odd_file_is_named_wherever_it_stands(tmp_path, spoilt, odd):
    rng = np.random.default_rng(0)
    points = pd.DataFrame(rng.random((20, 2)), columns=["x", "y"])
    for step in range(4):
        table = points.assign(u=rng.normal(size=20))
        text = spoilt(table) if step == odd else table.to_csv(index=False)
        (tmp_path / f"s{step}.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"s{odd}\.csv"):
        open_snapshots(tmp_path / "s*.csv").load()


@pytest.mark.parametrize(("count", "flat"), [(5, [2, 3]), (3, [1, 2])])
def test_probes_named_like_axes_stay_probes_where_some_files_lie_flat(tmp_path, count, flat):
    values = np.random.default_rng(0).normal(size=(count, 20, 4))
    values[flat, :, :3] = 0
    for step, table in enumerate(values):
        written(tmp_path / f"s{step}.csv", "x,y,z,temp", *table.T, delimiter=",")
    with pytest.warns(RVMDWarning, match="read as probes|joined row by row"):
        data = open_snapshots(tmp_path / "s*.csv")
    np.testing.assert_allclose(data["data"], values.reshape(-1, 4), rtol=1e-5)


ODDITIES = {
    "semicolons": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
    "tabs": lambda table, path: table.to_csv(path, sep="\t", index=False),
    "another order": lambda table, path: table[list("vxuy")].to_csv(path, index=False),
    "capitals": lambda table, path: table.rename(columns=str.upper).to_csv(path, index=False),
}


@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize("oddity", ODDITIES)
def test_one_file_that_is_written_otherwise_is_read_like_the_rest(tmp_path, oddity, place):
    y, x = np.mgrid[:4, :5] / 2
    u = np.cos(np.arange(8)[:, None, None] - x + y / 3)
    for index, own in enumerate(u):
        table = pd.DataFrame(
            {"x": x.ravel(), "y": y.ravel(), "u": own.ravel(), "v": own.ravel() / 2}
        )
        usual = lambda table, path: table.to_csv(path, index=False)  # noqa: E731
        (ODDITIES[oddity] if index == place else usual)(table, tmp_path / f"{index}.csv")
    data = open_snapshots(tmp_path / "*.csv")
    data = data.rename({name: name.lower() for name in data})
    np.testing.assert_allclose([data.u, data.v], [u, u / 2])


def test_two_tables_without_headings_are_two_snapshots(tmp_path):
    y, x = np.mgrid[:4, :5].reshape(2, -1)
    values = np.random.default_rng(0).permutation(40).reshape(2, 20) / 8
    for index, each in enumerate(values):
        np.savetxt(tmp_path / f"a{index}.txt", np.c_[x, y, each], fmt="%g")
    (field,) = open_snapshots(tmp_path / "a*.txt").values()
    np.testing.assert_array_equal(field, values.reshape(2, 4, 5))


def test_three_tables_whose_x_and_y_differ_are_probes(tmp_path):
    time = np.arange(90)
    values = np.c_[np.cos(0.4 * time), np.sin(0.13 * time), np.cos(0.07 * time + 1)]
    for index, part in enumerate(np.split(values, 3)):
        np.savetxt(tmp_path / f"a{index}.txt", part, header="x y p", comments="")
    with pytest.warns(RVMDWarning) as caught:
        data = open_snapshots(tmp_path / "a*.txt")
    assert "are no fixed points" in str(caught[0].message)
    np.testing.assert_allclose(data["data"], values)


@pytest.mark.parametrize("cell", ["#N/A", "-1.#IND", "1.#QNAN", "1.#INF", "#DIV/0!"])
def test_a_hash_in_a_cell_starts_no_comment(tmp_path, cell):
    for step in range(3):
        path = tmp_path / f"{step}.csv"
        written(path, "x,y,u,v", X, Y, u_at(step), ONES / 2, delimiter=",")
    path.write_text(path.read_text().replace(f"{u_at(2)[-1]:g}", cell))
    if cell in ("1.#INF", "#DIV/0!"):
        with pytest.raises(ValueError, match=f"Line 13 of .*2.csv has '{cell}'"):
            open_snapshots(tmp_path / "*.csv")
    else:
        point = open_snapshots(tmp_path / "*.csv").isel(time=2).sel(x=X[-1], y=Y[-1])
        np.testing.assert_array_equal([point.u, point.v], [np.nan, 0.5])
