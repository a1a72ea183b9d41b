"""A scheduler and five workers on six hosts must give the same bits, whatever befalls them.

    python -m tests.hosts

The hosts are network namespaces of this machine, each with a temporary directory of its own, so
this needs Linux, root and iproute2. The Gram matrix is made with private and with shared
scratch. Then a worker's link is cut in each of the three reads of streaming, and in the Gram read.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask
import xarray as xr
from distributed import Client

from tests.losses import GRAM_READ, READS, Losses
from tests.support import ROOT, open_zarr, running, waves, write_zarr

ADDRESS = "tcp://10.77.0.1:8786"
WORKERS = 5
SETTINGS = {  # so that a silent worker is given up within seconds
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "6s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_LOGGING__DISTRIBUTED": "critical",
}


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


@contextlib.contextmanager
def network(hosts):
    """Connect the hosts through a bridge on the first, where the link to host n is wire<n>."""
    with contextlib.ExitStack() as undo:
        for host in hosts:
            ip(f"netns add {host}")
            undo.callback(ip, f"netns delete {host}")
            ip(f"-n {host} link set lo up")
        ip(f"-n {hosts[0]} link add net type bridge")
        for number, host in enumerate(hosts, 1):
            if number > 1:
                ip(f"-n {hosts[0]} link add wire{number} type veth peer name net netns {host}")
                ip(f"-n {hosts[0]} link set wire{number} master net up")
            ip(f"-n {host} address add 10.77.0.{number}/24 dev net")
            ip(f"-n {host} link set net up")
        yield


def on(host, home, *command):
    """Return the command line that runs ``command`` on a host, with a private home/tmp."""
    (home / host).mkdir(exist_ok=True)
    script = 'mount --bind "$1" "$2" && shift 2 && exec "$@"'
    return [
        "ip",
        "netns",
        "exec",
        host,
        "sh",
        "-c",
        script,
        "-",
        home / host,
        home / "tmp",
        *command,
    ]


def cut_own_link():
    """Take down the link of the calling worker, which has a network namespace to itself."""
    ip("link set net down")


def be_the_client(home):
    (orders := home / "orders").mkdir()

    def lose_workers_in(*reads):
        for read in reads:
            (orders / read).touch()

    def run(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            modes = open_zarr(home / "q.zarr").rvmd.decompose(3, **options).compute()
        return modes, " ".join(str(each.message) for each in caught)

    with Client(ADDRESS, timeout=60) as client, dask.config.set({"array.chunk-size": "16 KiB"}):
        client.wait_for_workers(WORKERS, timeout=60)
        private, said = run(method="gram")
        assert "No scratch space" in said, said
        shared, said = run(method="gram", scratch=home / "scratch")
        assert "scratch" not in said, said
        xr.testing.assert_identical(shared, private)
        print("Private and shared scratch give the same bits.", flush=True)
        streamed, said = run(method="streaming")
        assert "scratch" not in said, said
        client.register_plugin(Losses(orders, cut_own_link))
        lose_workers_in(*READS)
        cut, _ = run(method="streaming")
        assert len(client.nthreads()) == WORKERS - len(READS)
        xr.testing.assert_identical(cut, streamed)
        print("Streaming gives the same bits with a worker cut off in each read.", flush=True)
        # The order of the sums for φ depends on the workers with which a run begins.
        shared, _ = run(method="gram", scratch=home / "scratch")
        lose_workers_in(GRAM_READ)
        cut, _ = run(method="gram", scratch=home / "scratch")
        assert len(client.nthreads()) == 1
        xr.testing.assert_identical(cut, shared)
        print("So does the Gram matrix.")


def main():
    if sys.platform != "linux" or os.geteuid() or not shutil.which("ip"):
        sys.exit("This makes network namespaces, so it needs Linux, root and iproute2's ip.")
    hosts = [f"rvmd-{os.getpid()}-{number}" for number in range(1, WORKERS + 2)]
    with tempfile.TemporaryDirectory() as directory, network(hosts), contextlib.ExitStack() as ours:
        (home := Path(directory)).joinpath("tmp").mkdir()
        write_zarr(waves(y=200, x=40).chunk(time=8), home / "q.zarr")
        options = {"cwd": ROOT, "env": os.environ | SETTINGS | {"TMPDIR": str(home / "tmp")}}
        command, quiet = Path(sys.executable).with_name("dask"), ["--no-dashboard"]
        roles = [["scheduler", "--host", ADDRESS, "--dashboard-address", "127.0.0.1:0"]]
        worker = ["worker", ADDRESS, "--no-nanny", "--nthreads", "1", "--memory-limit", "1GiB"]
        roles += [[*worker, "--host", f"10.77.0.{number}"] for number in range(2, WORKERS + 2)]
        for host, role in zip(hosts, roles, strict=True):
            ours.enter_context(running(on(host, home, command, *role, *quiet), **options))
        client = on(hosts[0], home, sys.executable, "-m", "tests.hosts", home)
        with running(client, **options) as process:
            sys.exit(process.wait(300))


if __name__ == "__main__":
    be_the_client(Path(sys.argv[1])) if sys.argv[1:] else main()
