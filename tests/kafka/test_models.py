"""The joint families and clusters, on real workers that are killed."""

import pytest

from support.clustered import panel
from support.oracle import response_of, simulate
from support.pipeline import JSON, assert_same_posterior
from support.stages import Stages

pytestmark = pytest.mark.kafka


def through_a_kill(pipeline, model, rows, partitions):
    """The last update, and that of stages which were never disturbed."""
    pipeline.configure(model, JSON | {"partitions": partitions, "checkpoint_interval": 0.1}, window={"rows": 250})
    stages, half = Stages(model, window={"rows": 250}), len(rows) // 2
    for partition in range(partitions):
        stages.feed(rows[:half][partition::partitions] + rows[half:][partition::partitions], partition)
        pipeline.produce(rows[:half][partition::partitions], partition)
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(half // 2)
    worker.kill()
    for partition in range(partitions):
        pipeline.produce(rows[half:][partition::partitions], partition)
    pipeline.start_worker()
    return pipeline.wait_for_rows(len(rows)), stages.pause()


@pytest.mark.parametrize("family", ["ordinal", "multinomial", "survival"])
def test_a_kill_changes_nothing(pipeline, family):
    model = {
        "formula": f"{response_of(family)} ~ x0 + x1 + g",
        "family": family,
        "open_factors": ["g"],
        "keep_rows": 600,
    }
    model |= {"cut_points": [0.4, 0.8]} if family == "survival" else {}
    assert_same_posterior(*through_a_kill(pipeline, model, simulate(family, 4100).to_dict("records"), 1))


def test_clusters_on_four_partitions_survive_a_kill(pipeline):
    model = {"formula": "y ~ between + within + noise", "family": "poisson", "cluster": "id", "keep_rows": 600}
    assert_same_posterior(*through_a_kill(pipeline, model, panel("poisson", 800, 10, 0).to_dict("records"), 4))
