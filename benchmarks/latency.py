"""How much of a distant store's latency is hidden, over HTTP and against moto's S3 server.

    python -m benchmarks.latency DIRECTORY

Both servers run on loopback, behind a relay that holds each request back. The store has 600
synthetic chunks (0.4 GiB), and stays in DIRECTORY for the next run.
"""

import asyncio
import contextlib
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import fsspec
import zarr

import rvmd_dask
from benchmarks.harness import REPEATS, cluster, measured, show, stored
from examples.synthetic_jet import jet
from tests.support import free_port, listening, running, unwarned, wait_until

DELAY, CHUNKS, WORKERS = 0.05, 600, 2
ENVIRONMENT = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}


def relay(port, target, delay):
    async def pipe(reader, writer, is_request):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while content := await reader.read(2**20):
                if is_request and content.startswith((b"GET ", b"HEAD ", b"PUT ", b"POST ")):
                    await asyncio.sleep(delay.value)
                writer.write(content)
                await writer.drain()

    async def serve(reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", target, limit=2**22)
        await asyncio.gather(pipe(reader, requests, True), pipe(answers, writer, False))

    async def main():
        await asyncio.start_server(serve, "127.0.0.1", port)
        await asyncio.Event().wait()

    asyncio.run(main())


def web_server(port, directory):
    from aiohttp import web

    application = web.Application()
    application.router.add_static("/", directory)  # which lists nothing
    web.run_app(application, host="127.0.0.1", port=port, print=None)


@contextlib.contextmanager
def beside(function, port, *arguments):
    process = multiprocessing.Process(target=function, args=(port, *arguments), daemon=True)
    process.start()
    try:
        wait_until(lambda: listening(port))
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()


def seconds(url, options):
    with cluster(WORKERS) as client, measured(client) as result, unwarned():
        data = rvmd_dask.open_snapshots(url, storage_options=options)
        modes = data.rvmd.decompose(8, alpha=10_000, method="streaming").compute()
    return result.seconds, 1 + modes.products


def compare(name, url, options, delay):
    """The whole latency is what the passes would wait, with one request per worker."""
    shares = []
    for _ in range(REPEATS):
        times = []
        for delay.value in (0, DELAY):
            taken, passes = seconds(url, options)
            times.append(taken)
        print(f"  {name}: {times[0]:.1f} s, and {times[1]:.1f} s with the latency", flush=True)
        shares.append(1 - (times[1] - times[0]) / (passes * CHUNKS * DELAY / WORKERS))
    show(f"{name}, the share that is hidden", shares, "at least 0.93")


def main(directory):
    os.environ.update(ENVIRONMENT)
    path = stored(directory, "jet-slivers", lambda: jet(800, CHUNKS, 200, rows_per_chunk=1))
    with unwarned():
        zarr.consolidate_metadata(path)
    delay, web, s3 = multiprocessing.Value("d", 0), free_port(), free_port()
    with beside(web_server, web, directory), beside(relay, free_port(), web, delay) as url:
        compare("HTTP", f"{url}/{path.name}", None, delay)
    moto = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", s3]
    with running(moto, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL):
        wait_until(lambda: listening(s3))
        keys = {"key": "dummy", "secret": "dummy"}
        bucket = fsspec.filesystem("s3", endpoint_url=f"http://127.0.0.1:{s3}", **keys)
        bucket.mkdir("data")
        bucket.put(str(path), "data/jet.zarr", recursive=True, batch_size=8)
        with beside(relay, free_port(), s3, delay) as url:
            compare("S3", "s3://data/jet.zarr", keys | {"endpoint_url": url}, delay)


if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    main(Path(sys.argv[1]).resolve())
