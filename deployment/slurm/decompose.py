"""Run `rvmd decompose` on workers that dask-jobqueue obtains from Slurm.

    python decompose.py INPUT -o OUT.zarr --modes 10 --checkpoint DIR --scratch DIR

Queue, account, network interface and the size of a job come from jobqueue.yaml beside this file.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster


def main(arguments):
    # As defaults, so that DASK_JOBQUEUE__SLURM__* variables and the site's own files win.
    dask.config.update_defaults(dask.config.collect([Path(__file__).parent], env={}))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the worker jobs are cancelled
    with SLURMCluster() as cluster:
        cluster.scale(jobs=int(os.environ.get("JOBS", "4")))
        command = ["rvmd", "decompose", *arguments, "--scheduler", cluster.scheduler_address]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
