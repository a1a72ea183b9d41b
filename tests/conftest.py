import gc
import logging
import os
import sys

import dask
import hypothesis
import pytest
import threadpoolctl
from distributed import Client, LocalCluster

from tests import support

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")

# A local cluster gives up on a worker that is away so long after an earlier death, even if it has
# been back in between.
dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"})

# Inherited by every process that a test starts: no window, no real keys, no metadata service.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    MPLBACKEND="agg",
    OPENBLAS_NUM_THREADS="1",  # the tests run side by side, and idle threads spin
    XDG_DATA_HOME=os.path.join(os.devnull, "none"),  # no coastlines that cartopy has fetched
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    AWS_DEFAULT_REGION="us-east-1",
    NO_PROXY="127.0.0.1,localhost",
    PATH=os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"],
)


def pytest_collection_finish():
    threadpoolctl.threadpool_limits(1, "blas")
    # The libraries' objects last, so the collector need not look through them again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _serial(tmp_path_factory):
    """One thread and a private scratch directory, unless a test chooses otherwise."""
    with dask.config.set(scheduler="sync", temporary_directory=str(tmp_path_factory.getbasetemp())):
        yield


@pytest.fixture
def tiny_tasks():
    with dask.config.set(support.TINY_TASKS):
        yield


@pytest.fixture(scope="session")
def cluster():
    # It idles most of the time, and watching itself would take a tenth of a core.
    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
    }
    with dask.config.set(quiet):
        processes = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    with processes:
        yield processes


@pytest.fixture
def client(cluster):
    with Client(cluster) as connection:
        connection.wait_for_workers(2)
        yield connection


@pytest.fixture(scope="session")
def wake_modes():
    """With the paper's settings."""
    return support.wake().rvmd.decompose(10, alpha=1000, init="uniform", max_frequency=0.6)


@pytest.fixture(scope="session")
def clean_modes():
    return support.waves().rvmd.decompose(3)
