"""A real Dask cluster and a real S3 server, both on 127.0.0.1, and a pool that needs no processes."""

import json
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import Future
from contextlib import contextmanager
from unittest.mock import patch

from streambma.pools import Pool

_LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def _at_once(function, *arguments):
    future = Future()
    future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
    return future


# Tasks and results are pickled, as they would be for another process.
IN_PROCESS = Pool(_at_once, 3)


class DaskCluster:
    """Started by Dask's own commands. A worker has no nanny, so one that is killed stays dead."""

    def __init__(self, folder):
        self._folder, self._processes, self.workers = folder, [], []
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        self._wait(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count):
        from distributed import Client

        flags = "--nthreads", "1", "--no-nanny", "--local-directory", self._folder
        self.workers += [self._start("worker", self.address, *flags) for _ in range(count)]
        with Client(self.address, set_as_default=False) as client:
            self._wait(lambda: len(client.nthreads()) == sum(worker.poll() is None for worker in self.workers))

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self, *arguments):
        command = [sys.executable, "-m", "dask", *map(str, arguments), *_LOCAL]
        with (self._folder / "dask.log").open("a") as log:
            self._processes.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=self._folder))
        return self._processes[-1]

    def _wait(self, condition):
        deadline = time.monotonic() + 180
        while not condition():
            if time.monotonic() > deadline:
                self.close()
                raise TimeoutError((self._folder / "dask.log").read_text())
            time.sleep(0.1)


@contextmanager
def s3_server():
    """Moto's server, with an environment that names it and rules out Amazon's. Yields Arrow's file system for it."""
    from moto.server import ThreadedMotoServer
    from pyarrow import fs

    variables = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    variables |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.devnull}
    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    with patch.dict(os.environ, others | variables, clear=True):
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        os.environ["AWS_ENDPOINT_URL"] = endpoint = "http://127.0.0.1:{1}".format(*server.get_host_and_port())
        try:
            yield fs.S3FileSystem(
                access_key="test",
                secret_key="test",
                region="us-east-1",
                endpoint_override=endpoint,
                allow_bucket_creation=True,
            )
        finally:
            server.stop()
