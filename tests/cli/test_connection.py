"""The cluster that the command starts, or does not."""

import os
import signal

import dask
import pytest

from rvmd_dask.cli.connection import cluster_client
from rvmd_dask.engine.resources import active_client
from tests.support import wait_until


@pytest.mark.slow
@pytest.mark.parametrize(("size", "has_cluster"), [(2**20, False), (2**30, True)])
def test_only_large_data_gets_a_cluster(size, has_cluster):
    with dask.config.set(scheduler=None), cluster_client(size):
        assert (active_client() is not None) == has_cluster


@pytest.mark.slow
def test_a_worker_that_is_away_when_dask_looks_for_it_still_returns():
    """With Dask's own setting, that takes a second death just 15 s after the first."""
    impatient = {"distributed.deploy.lost-worker-timeout": "1ms"}
    with dask.config.set(impatient, scheduler=None), cluster_client(0, workers=1):
        client = active_client()
        ((address, pid),) = client.run(os.getpid).items()
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: client.nthreads().keys() - {address}, 30)
        assert client.submit(abs, -1).result(timeout=30) == 1
