"""Losing a worker in the middle of a chosen read."""

import contextlib
import functools

from distributed import WorkerPlugin

from rvmd_dask.engine.reductions import kernels
from rvmd_dask.engine.streaming import coordinates, first_read

READS = ("the first read", "the second read", "the third read")
GRAM_READ = "the Gram read"


class Losses(WorkerPlugin):
    """A plugin that loses a worker in each read that a file in the directory ``orders`` names.

    The first worker that works on that read removes the file, and calls ``fail`` before its task
    ends.
    """

    def __init__(self, orders, fail):
        self.orders, self.fail = orders, fail

    def setup(self, worker):
        first_read.sketch_slab = self.failing_after(first_read.sketch_slab, READS[0])
        coordinates.second_read = self.failing_after(coordinates.second_read, READS[1])
        coordinates.third_read = self.failing_after(coordinates.third_read, READS[2])
        coordinates.both_reads = self.failing_after(coordinates.both_reads, *READS[1:])
        kernels.gram = self.failing_after(kernels.gram, GRAM_READ)

    def failing_after(self, task, *reads):
        @functools.wraps(task)
        def attempt(*arguments):
            result = task(*arguments)
            for read in reads:
                with contextlib.suppress(FileNotFoundError):
                    (self.orders / read).unlink()
                    self.fail()
            return result

        return attempt
