"""Does killing `deploy` at any step leave one working pipeline? It is killed after each of its writes in turn.

Usage: python benchmarks/faults_deploy.py
"""

import signal
import tempfile
from contextlib import closing
from itertools import count
from pathlib import Path

import common  # noqa: F401

if __name__ == "__main__":
    from streambma.kafka.deployments import in_force
    from support.broker import open_broker
    from support.deploying import Feed, assert_least_squares, consumed, deploy_until
    from support.pipeline import JSON, Pipeline

    def write(terms):
        model = {"formula": f"y ~ {terms}", "prior": "flat"}
        pipeline.write_config(model, JSON | {"guarantee": "exactly-once"}, window={"rows": 100})

    with (
        open_broker() as address,
        tempfile.TemporaryDirectory() as folder,
        closing(Pipeline(address, Path(folder))) as pipeline,
    ):
        write("x")
        worker, feed, terms = pipeline.start_worker(), Feed(pipeline, 1), "x"
        pipeline.wait_until(lambda: "reading" in worker.log.read_text())
        for last in count(1):
            feed.send(150)
            write("x + z" if terms == "x" else "x")
            code = deploy_until(pipeline.path, last)
            assert code in (0, -signal.SIGKILL), pipeline.path.with_suffix(".out").read_text()
            feed.send(50)
            update = pipeline.wait_for_rows(len(feed.rows))
            terms = update["formula"].removeprefix("y ~ ")
            assert_least_squares(update, feed.rows, *terms.split(" + "))
            assert update["deployment"] == in_force(pipeline.config).deployment
            fate = "killed after write" if code else "finished before write"
            print(f"{fate} {last}: deployment {update['deployment']} is exact", flush=True)
            if not code:
                break
        updates, rejected = consumed(pipeline, "posteriors", "rejected")
        assert len({own["id"] for own in updates}) == len(updates)
        assert [own["n"] for own in updates] == sorted(own["n"] for own in updates)
        assert [(own["partition"], own["offset"]) for own in rejected] == feed.bad
        print(f"all checks passed, with one worker process throughout: {worker.poll() is None}")
