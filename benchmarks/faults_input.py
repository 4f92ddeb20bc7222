"""On a local Apache Kafka: a worker's memory under malformed messages, and how soon failures are reported."""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import re
import tempfile
import time
from contextlib import closing

from streambma.codecs import codec_for
from support.malformed import malformed
from support.oracle import simulate
from support.pipeline import SMALL, Pipeline
from support.secure import LOGIN, secure_broker

ROUNDS, MALFORMED, GOOD = 5, 10_000, 4000


def memory(pipeline, worker):
    codec, sizes = codec_for(pipeline.config.kafka), []
    for number in range(1, ROUNDS + 1):
        rows = simulate("binomial", GOOD, seed=number).to_dict("records")
        pipeline.produce([*malformed(codec, rows, MALFORMED, number), *map(codec.encode_record, rows)])
        update = pipeline.wait_for_rows(number * (MALFORMED + GOOD))
        assert (update["n"], update["rejected"]) == (number * GOOD, number * MALFORMED)
        sizes.append(int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{worker.pid}/status").read_text())[1]) // 1024)
    print(f"resident MiB after each {MALFORMED:,} malformed messages: {sizes} (x{sizes[-1] / sizes[0]:.2f})")


def time_to_error(label, worker):
    started = time.monotonic()
    code = worker.wait(120)
    errors = [line for line in worker.log.read_text().splitlines() if " INFO " not in line]
    print(f"{label}: exit {code} after {time.monotonic() - started:.1f} s with {errors}")


if __name__ == "__main__":
    os.environ.update(LOGIN)
    with (
        tempfile.TemporaryDirectory() as folder,
        secure_broker(Path(folder)) as (kafka, sasl, _),
        closing(Pipeline(kafka.address, Path(folder))) as pipeline,
    ):
        pipeline.configure(SMALL, sasl | {"sasl_mechanism": "SCRAM-SHA-512"})
        time_to_error("wrong password", pipeline.start_worker(env=os.environ | {"STREAMBMA_KAFKA_PASSWORD": "wrong"}))
        running = pipeline.start_worker()
        memory(pipeline, running)
        kafka.kill()
        time_to_error("broker killed under a worker", running)
        time_to_error("worker started with no broker", pipeline.start_worker())
