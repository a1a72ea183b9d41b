"""Losing a worker in the middle of a chosen read."""

import contextlib
import functools

from distributed import WorkerPlugin

from rvmd_dask.engine.passes import first_pass, products, reader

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
        first_pass.sketch_steps = self.failing_after(first_pass.sketch_steps, READS[0])
        reader.sum_slab = self.failing_after(reader.sum_slab, READS[1])
        products.third_read = self.failing_after(products.third_read, READS[2])
        products.both_reads = self.failing_after(products.both_reads, *READS[1:])
        first_pass.reduce_histories = self.failing_after(first_pass.reduce_histories, GRAM_READ)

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
