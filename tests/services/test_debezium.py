"""Real PostgreSQL, Kafka Connect and Debezium, set up as the manual says. `make test-debezium` runs this."""

import time
from contextlib import closing
from itertools import product

import pytest
from confluent_kafka import Consumer, TopicPartition
from numpy.testing import assert_allclose

from support.commands import fit_json
from support.oracle import figures
from support.pipeline import JSON, caveats
from support.services import connect, manuals_settings, postgres

pytestmark = [pytest.mark.kafka, pytest.mark.timeout(1800)]

TABLES = """
create publication dbz_publication for all tables;
select setseed(0.5);
create table cases (
    id int primary key, y float8, dose numeric(5, 2), amount numeric, seen date, discharged timestamp,
    logged timestamptz, stay interval, arrived time, speed int default 50, region text default 'north', note text
);
alter table cases alter note set storage external;
create function some_cases(first int, last int) returns setof cases language sql as $$
    select i, i % 7 + 3 * random(), 100 * random(), round(random()::numeric, 1 + i % 4), date '2024-01-01' + i % 300,
        case when i % 11 = 0 then 'infinity' else timestamp '2024-01-01' + random() * interval '400 days' end,
        timestamptz '2023-01-01 00:00+02' + random() * interval '300 days',
        make_interval(days => i % 23, hours => i % 5), time '00:00' + i * interval '97 seconds',
        nullif(30 + i % 7 * 10, 90), (array['north', 'south', 'east', null])[1 + (i / 3) % 4],
        case when i % 3 = 0 then 'URGENT ' else '' end || repeat(md5(i::text), 1 + i % 2 * (80 + i % 40))
    from generate_series(first, last) i
$$;
insert into cases select * from some_cases(1, 400);

create table visits (patient numeric(10, 2), day date, y float8, x float8, ends date, primary key (patient, day));
alter table visits replica identity full;
insert into visits
    select i / 3 * 0.5, date '2024-01-01' + i % 3, i % 5 + random(), i % 5, date '2025-01-01' + i % 17
    from generate_series(0, 299) i;

create table stock (id int primary key, y float8, x float8);
insert into stock select i, 100 * random(), random() from generate_series(1, 150) i;
"""
CHANGES = """
select setseed(0.25);
insert into cases select * from some_cases(401, 600);
update cases set y = y + 2, speed = null where id % 5 = 0;
update cases set note = 'short' where id % 14 = 1;
update cases set discharged = '2024-06-01' where id % 22 = 0;
update cases set discharged = '-infinity' where id % 37 = 0;
delete from cases where id % 9 = 0;
update cases set id = id + 1000 where id % 13 = 0;
update cases set dose = dose + 1 where id % 4 = 1;

update visits set ends = 'infinity' where x < 2;
update visits set ends = '2025-03-01', y = y + 1 where x = 1;
update visits set ends = '-infinity' where patient = 7;
delete from visits where patient % 4 = 1.5;
update visits set day = day + 10 where patient > 45;

truncate stock;
insert into stock select i, i % 4 + random(), i % 4 from generate_series(100, 219) i;

create table finished (id int primary key);
insert into finished values (1);
"""
MODELS = {
    "cases": (
        "y ~ dose + amount + days(seen) + days(discharged) + days(logged) + days(stay) + days(arrived) + speed"
        " + factor(region) + grepl('URGENT', note) + nchar(note)",
        "id",
    ),
    "visits": ("y ~ x + days(ends)", ["patient", "day"]),
    "stock": ("y ~ x", "id"),
}


def connectors(port):
    whole, flattened, schemaless = manuals_settings("how-to/debezium.md")
    advised = ("value.converter.replace.null.with.default", "skipped.operations")
    defaults = {name: value for name, value in whole.items() if name not in advised}
    settings = {
        "whole": whole,
        "flattened": whole | flattened,
        "schemaless": whole | flattened | schemaless,
        "structured": whole | {"time.precision.mode": "structured"},
        "defaults": defaults | {name: value for name, value in flattened.items() if "replace" not in name},
    }
    return [
        own | {"name": name, "topic.prefix": name, "slot.name": name, "database.port": port}
        for name, own in settings.items()
    ]


@pytest.fixture(scope="module")
def exports(broker, tmp_path_factory):
    """Fills the topics <connector>.public.<table>, and gives the folder of the tables' final exports."""
    folder = tmp_path_factory.mktemp("debezium")
    with postgres() as database, closing(Consumer({"bootstrap.servers": broker, "group.id": "test"})) as consumer:
        database.sql(TABLES)
        with connect(broker, folder, settings := connectors(database.port)):
            database.sql(CHANGES)
            consumer.assign([TopicPartition(f"{own['name']}.public.finished", 0, 0) for own in settings])
            waiting = len(settings)
            while waiting:
                message = consumer.poll(1)
                waiting -= message is not None and message.error() is None
        for table in MODELS:
            (folder / f"{table}.csv").write_text(database.sql(f"copy {table} to stdout csv header"))
    return folder


def follow(pipeline, connector, table):
    """The last update of a worker that has read the table's whole topic."""
    formula, key = MODELS[table]
    pipeline.topic = f"{connector}.public.{table}"
    pipeline.configure({"formula": formula, "method": "nig"}, JSON | {"envelope": "debezium"}, records={"id": key})
    worker = pipeline.start_worker()
    with closing(Consumer({"bootstrap.servers": pipeline.address, "group.id": pipeline.name})) as consumer:
        place = TopicPartition(pipeline.topic, 0)
        end = consumer.get_watermark_offsets(place, 60)[1]
        pipeline.wait_until(lambda: consumer.committed([place], 60)[0].offset == end)
    # The rows of the last window come in a provisional update, once the feed has paused.
    seen = 0
    while seen < (seen := len(pipeline.read("posteriors"))) or not seen:
        time.sleep(3)
    assert worker.poll() is None, worker.log.read_text()
    return pipeline.read("posteriors")[-1]


@pytest.mark.parametrize(
    ("connector", "table"),
    [
        *product(["whole", "flattened", "schemaless", "structured"], ["cases", "visits"]),
        ("whole", "stock"),
    ],
)
def test_the_posterior_is_that_of_the_tables_export(exports, pipeline, connector, table):
    update = follow(pipeline, connector, table)
    expected = fit_json(exports / f"{table}.csv", "--formula", MODELS[table][0], "--method", "nig")
    assert update["n"] == expected["n"] > 100
    assert update["withdrawals"] > 0
    assert_allclose(by_name(update), by_name(expected), rtol=1e-6, atol=1e-8)
    assert caveats(update).keys() <= {"rejected_rows", *caveats(expected)}


def test_the_defaults_give_other_figures_and_a_caveat(exports, pipeline):
    update = follow(pipeline, "defaults", "cases")
    assert update["n"] > fit_json(exports / "cases.csv", "--formula", MODELS["cases"][0], "--method", "nig")["n"]
    assert "region, speed" in caveats(update)["nulls_as_defaults"]


def by_name(update):
    return figures(update | {"coefficients": sorted(update["coefficients"], key=lambda row: row["name"])})
