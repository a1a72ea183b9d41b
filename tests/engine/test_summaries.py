"""Input whose chunks depend on each other."""

import functools

import dask
import numpy as np
import pandas as pd
import pytest

from tests.support import CountingScheduler, assert_same_modes, counted, exactly, waves


def by_month(q):
    return q.groupby("time.month") - q.groupby("time.month").mean()


DERIVED = {
    "scaled": lambda q: q / q.std(),
    "anomalies": lambda q: q - q.mean("time"),
    "standardized": lambda q: (q - q.mean("time")) / (q - q.mean("time")).std("time"),
    "without the spatial mean": lambda q: q - q.mean(["y", "x"]),
    "monthly anomalies": by_month,
    "monthly anomalies by map": lambda q: q.groupby("time.month").map(lambda g: g - g.mean("time")),
    "smoothed": lambda q: q.rolling(time=3, min_periods=1).mean(),
    "rechunked": lambda q: q.chunk(time=-1, y=1),
}
LAYOUTS = [{"time": 12}, {"y": 1}, {"time": 24, "y": 4, "x": 5}]


def monthly():
    return waves().assign_coords(time=pd.date_range("2000", periods=96, freq="MS"))


@pytest.fixture(scope="module", params=LAYOUTS, ids=str)
def layout(request, tmp_path_factory):
    return counted(monthly(), tmp_path_factory.mktemp("layout"), **request.param)


@functools.cache
def in_memory(kind):
    return exactly(3, DERIVED[kind](monthly()), 3).drop_vars("time_mean")  # that may be rounding


@pytest.mark.parametrize("kind", DERIVED)
def test_at_most_one_more_read_and_the_plan_knows(layout, kind):
    stored, store = layout
    store.take()
    data = DERIVED[kind](stored)
    with dask.config.set({"array.chunk-size": "4 KiB"}):
        plan = data.rvmd.plan(3)
        assert not store.take()
        modes = exactly(3, data, 3)
    assert max(store.take().values()) == plan.passes <= 2
    assert_same_modes(modes.compute(), in_memory(kind))
    assert max(store.take().values()) == plan.phi_passes == 1


@pytest.mark.slow
def test_on_a_cluster_with_a_checkpoint_and_240_chunks(client, tiny_tasks, tmp_path):
    data, store = counted(waves(y=24, x=10), tmp_path, y=1, x=1)
    (data / data.std()).rvmd.decompose(3, checkpoint=tmp_path / "checkpoint").compute()
    assert sorted(store.take().values()) == [3] * 237 + [4] * 3  # three to know the data again


@pytest.mark.parametrize("kind", ["scaled", "anomalies", "standardized"])
def test_no_chunk_is_held_for_a_summary(tiny_tasks, tmp_path, kind):
    stored, _ = counted(monthly(), tmp_path, time=12)
    with dask.config.set(scheduler=(scheduler := CountingScheduler())):
        DERIVED[kind](stored).rvmd.prepare()
    assert "open_dataset" in str(list(scheduler.graphs[0]))
    assert [key for key in scheduler.graphs[1] if "open_dataset" in key[0]] == []


def test_weights_that_are_a_summary_of_the_data(tmp_path):
    data, store = counted(waves(), tmp_path, time=12)
    assert data.rvmd.plan(weights=1 / data.var("time")).passes == 2
    modes = data.rvmd.decompose(3, weights=1 / data.var("time")).compute()
    assert set(store.take().values()) == {3}
    assert_same_modes(modes, waves().rvmd.decompose(3, weights=1 / waves().var("time")))


def test_projecting_anomalies(clean_modes, tiny_tasks, tmp_path):
    data, store = counted(waves(), tmp_path, time=4)
    found = clean_modes.rvmd.project(data / data.std() * waves().std())
    assert set(store.take().values()) == {2}
    np.testing.assert_allclose(found, clean_modes.rvmd.project(waves()), atol=1e-9)
