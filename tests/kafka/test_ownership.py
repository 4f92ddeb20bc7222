"""A pipeline owns its name, knows its inputs by their ids, and passes over records that are not its own."""

import base64
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from streambma import InputError
from streambma.errors import BrokerError
from streambma.kafka.admin.check import check
from streambma.kafka.admin.replay import replay
from streambma.kafka.clients import Publisher
from streambma.kafka.ownership import Ownership
from streambma.kafka.scan import Scanner
from streambma.kafka.topics import Topics
from support.commands import refusal, streambma
from support.data import ROOT
from support.oracle import sloped
from support.pipeline import JSON
from support.stages import Stages

pytestmark = pytest.mark.kafka

LINE = {"formula": "y ~ x"}


def acquire(config):
    """What a worker does before it joins its group."""
    with Scanner(config) as scanner:
        return Ownership(config, Topics(config), scanner).acquire(Publisher(config.kafka))


def reading(config, *topics):
    return config.changed(kafka=config.kafka.changed(topics=list(topics)))


def written(config):
    """The end of each of the name's topics."""
    with Scanner(config) as scanner:
        names = [name for name in Topics(config).partition_counts() if name.startswith(config.name)]
        return {name: scanner.bounds(name, 0)[1] for name in names}


def delete(pipeline, topic):
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    admin.delete_topics([topic])[topic].result()
    return admin


def with_stored_state(pipeline, rows, kafka=None):
    """A replay leaves the state that a worker would, and takes less time to start."""
    pipeline.write_config(LINE, JSON | (kafka or {}))
    Topics(pipeline.config).ensure_inputs()
    pipeline.produce(rows)
    replay(pipeline.config, None, None, id)
    return pipeline.config


def test_namesakes_are_refused_and_foreign_records_stop_nobody(pipeline, tmp_path):
    pipeline.configure(LINE, JSON)
    config, other = pipeline.config, f"{pipeline.name}.other"
    pipeline.produce(sloped(1, 100))
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(100)

    namesake = tmp_path / "namesake.toml"
    namesake.write_text(pipeline.path.read_text().replace(pipeline.topic, other).replace("y ~ x", "y ~ z"))
    assert "its formula is 'y ~ x', not 'y ~ z'" in refusal("run", namesake)
    with pytest.raises(InputError, match=f"belongs to a pipeline that reads {pipeline.topic}, not {other}"):
        acquire(reading(config, other))
    with pytest.raises(InputError, match="stop all its workers before you change"):
        acquire(reading(config, pipeline.topic, other))
    assert not [name for name in written(config) if other in name]

    # What a namesake under an earlier release would have written, and what a careless producer might.
    foreign = [(None, None), (b"share", b"?"), (b"\xff", b"{}"), (f"{pipeline.topic}/0/".encode(), b"\x01" * 99)]
    for formula, topic in (("y ~ x", other), ("x ~ y", pipeline.topic)):
        stages = Stages({"formula": formula}).feed(sloped(-1, 700))
        foreign += [(own.key.replace(b"t/", f"{topic}/".encode()), own.value) for own in stages.summaries]
    pipeline.produce(foreign, topic=config.summaries_topic)
    junk = [(b"\xff", b"?"), (b"0/a/manifest/999", b"{}"), (b"0/b/manifest/999", b"\x01?"), (b"claim/a", b"?")]
    for source in (pipeline.topic, config.summaries_topic):
        pipeline.produce(junk, topic=config.changelog_topic(source))
    pipeline.produce(sloped(1, 100))
    assert pipeline.wait_for_rows(200)["n"] == 200
    assert "not this pipeline's" in worker.log.read_text()
    worker.terminate()
    assert worker.wait(30) == 0

    pipeline.write_config(LINE, JSON | {"topics": [pipeline.topic, other]})
    assert "stop all workers" in next(check(pipeline.config))
    pipeline.start_worker()
    pipeline.wait_until(lambda: f"reading {other}" in pipeline.workers[-1].log.read_text())
    pipeline.produce(sloped(1, 50), topic=other)
    assert pipeline.wait_for_rows(250)["n"] == 250


def test_of_namesakes_that_start_together_one_gets_the_name(pipeline):
    pipeline.configure(LINE)

    def start(formula):
        try:
            return acquire(pipeline.config.changed(model=pipeline.config.model.changed(formula=formula))) and formula
        except InputError:
            return None

    formulas = ["y ~ a", "y ~ b", "y ~ c"]
    with ThreadPoolExecutor(6) as pool:
        (winner,) = set(pool.map(start, 2 * formulas)) - {None}
    assert [start(formula) for formula in formulas] == [own if own == winner else None for own in formulas]


def test_a_mistyped_input_can_be_corrected_until_a_record_has_been_read(pipeline):
    pipeline.write_config(LINE)
    acquire(reading(pipeline.config, f"{pipeline.topic}-typo"))
    assert pipeline.topic in acquire(pipeline.config)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_pipeline_of_an_earlier_release_owns_its_name_too(pipeline, version):
    sample = json.loads((ROOT / f"tests/fixtures/{version}/nig.json").read_text())
    pipeline.configure(sample["model"], JSON, window=sample["window"])
    config = pipeline.config
    for source, name in ((pipeline.topic, "windows_changelog"), (config.summaries_topic, "posterior_changelog")):
        records = [(key, base64.b64decode(value)) for key, value in sample[name].items()]
        pipeline.produce(records, topic=config.changelog_topic(source))
    before = written(config)
    with pytest.raises(InputError, match="its formula is"):
        acquire(config.changed(model=config.model.changed(formula="y ~ x0 + g + z")))
    with pytest.raises(InputError, match="belongs to a pipeline that reads"):
        acquire(reading(config, f"{pipeline.name}.other"))
    assert written(config) == before
    for prior in ("flat", "g"):
        assert pipeline.topic in acquire(config.changed(model=config.model.changed(prior=prior)))


def test_an_input_that_was_made_anew_is_not_read_from_the_old_offset(pipeline):
    config = with_stored_state(pipeline, sloped(1, 3000))
    admin = delete(pipeline, pipeline.topic)
    with pytest.raises(BrokerError, match="has been deleted since"):
        acquire(config)
    admin.create_topics([NewTopic(pipeline.topic, 1)])[pipeline.topic].result()
    pipeline.produce(sloped(1, 5000))
    assert "deleted and made anew" in refusal("run", pipeline.path, code=1)
    with pytest.raises(BrokerError, match="deleted and made anew"):
        list(check(config))


def test_an_input_that_is_deleted_under_a_worker_stops_it_and_stays_away(pipeline):
    pipeline.configure(LINE, JSON | {"partitions": 4})
    pipeline.produce(sloped(1, 100), 3)
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(100)
    delete(pipeline, pipeline.topic)
    assert worker.wait(60) == 1
    assert f"error: {pipeline.topic} has been deleted" in worker.log.read_text()
    assert pipeline.topic not in Topics(pipeline.config).partition_counts()


def test_check_says_whether_a_config_can_go_on_and_writes_nothing(pipeline):
    pipeline.write_config(LINE, JSON)
    assert "would start afresh" in next(check(pipeline.config))
    assert not written(pipeline.config)

    config = with_stored_state(pipeline, sloped(1, 100))
    pipeline.produce(sloped(1, 100))
    before = written(config)
    pipeline.write_config(LINE | {"prior": "g"}, JSON, window={"rows": 7})
    assert streambma("run", pipeline.path, "--check").stdout == f"{pipeline.name} can go on from its stored state\n"
    with pytest.raises(InputError, match=r"its window\.group_by is unset"):
        list(check(config.changed(window=config.window.changed(group_by="k"))))
    pipeline.delete_records(150)
    with pytest.raises(BrokerError, match="deleted before they were read"):
        list(check(config))
    assert "would go on without them" in next(check(config.changed(kafka=config.kafka.changed(on_lost_rows="skip"))))
    assert written(config) == before
