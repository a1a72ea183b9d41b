"""Synthetic tables whose headings or layout differ from the usual."""

import numpy as np
import pandas as pd
import pytest

from rvmd_dask import open_snapshots

KINDS = ["pressure", "viscous", "porous"]


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        (
            "forces(pressure viscous porous) moment(pressure, viscous, porous)",
            [f"{stem}_{kind}" for stem in ("forces", "moment") for kind in KINDS],
        ),
        (" ".join(f"({n}_x {n}_y {n}_z)" for n in "abcdef"), list("abcdef")),
    ],
)
def test_each_vector_under_a_nested_heading_has_its_own_label(tmp_path, heading, labels):
    def row(step):
        vectors = [f"({np.sin(step) + n:.3f} {np.cos(step):.3f} 0.0)" for n in range(6)]
        return f"{step / 4}\t({' '.join(vectors[:3])}) ({' '.join(vectors[3:])})"

    (tmp_path / "forces.dat").write_text("\n".join([f"# Time {heading}", *map(row, range(40))]))
    data = open_snapshots(tmp_path / "forces.dat")["data"]
    assert data.probe.values.tolist() == labels
    np.testing.assert_allclose(data.sel(component="x")[0], range(6))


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
