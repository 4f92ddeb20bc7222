"""How long `serve` takes over one row, and a worker's CPU time for a row that it scores and for one that it learns."""

import json
import os
import re
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path

import common
import numpy as np

from streambma import OnlineBMA
from streambma.kafka.scan import Scanner
from support.forking import COMMAND
from support.oracle import simulate
from support.pipeline import Pipeline

SLOPES = [0.3] * 3 + [0.0] * 7
MODEL = {"formula": "y ~ " + " + ".join(f"x{index}" for index in range(len(SLOPES))), "family": "binomial"}
ROWS, WARM_UP, REQUESTS = 50_000, 2000, 500


def cpu_seconds(process):
    """On Linux."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def microseconds_a_row(pipeline, worker, topic, messages):
    """Until checkpoints cover the messages and all that follows from them."""
    topics = topic, pipeline.config.summaries_topic
    with Scanner(pipeline.config, group=pipeline.name) as scanner:
        for part in messages[:WARM_UP], messages[WARM_UP:]:
            before = cpu_seconds(worker)
            pipeline.produce(part, topic=topic)
            while any(scanner.committed(own, 0) < scanner.bounds(own, 0)[1] for own in topics):
                assert worker.poll() is None, worker.log.read_text()
                time.sleep(0.2)
    return 1e6 * (cpu_seconds(worker) - before) / ROWS


def latency(folder, rows):
    OnlineBMA(**MODEL).update(rows).save(state := Path(folder, "state"))
    command = [*COMMAND, "serve", str(state), "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            port = next(found[1] for line in server.stderr if (found := re.search(r":(\d+)/predict", line)))
            connection, seconds = HTTPConnection("127.0.0.1", int(port)), []
            for at, row in enumerate(rows[: REQUESTS + 1]):
                if at == 1:
                    before, seconds = cpu_seconds(server), []
                body, started = json.dumps([row]).encode(), time.perf_counter()
                connection.request("POST", "/predict", body)
                assert json.loads(connection.getresponse().read())[0]["upper"]
                seconds.append(time.perf_counter() - started)
            work = 1000 * (cpu_seconds(server) - before) / REQUESTS
        finally:
            server.terminate()
    low, median, worst = 1000 * np.percentile(seconds, [10, 50, 99])
    print(f"serve, one row: median {median:.1f} ms, 10% {low:.1f} ms, 99% {worst:.1f} ms; {work:.1f} ms of CPU")


if __name__ == "__main__":
    rows = simulate("binomial", WARM_UP + ROWS, 0, SLOPES).drop(columns="g").to_dict("records")
    messages = [json.dumps(row) for row in rows]
    with ExitStack() as stack:
        address, folder = stack.enter_context(common.broker()), stack.enter_context(tempfile.TemporaryDirectory())
        pipeline = stack.enter_context(closing(Pipeline(address, Path(folder))))
        events, learning = f"{pipeline.name}.events", None
        for intervals in True, False:
            pipeline.configure(MODEL, {"format": "json"}, score={"topics": [events], "intervals": intervals})
            worker = pipeline.start_worker()
            learning = learning or microseconds_a_row(pipeline, worker, pipeline.topic, messages)
            scoring = microseconds_a_row(pipeline, worker, events, messages)
            print(f"intervals = {intervals}: {scoring:.0f} µs a scored row, {learning:.0f} a learned one", flush=True)
            worker.terminate()
            worker.wait()
        latency(folder, rows)
