"""What a query gives for a message, whatever its batch, and which queries are refused."""

import json
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from streambma.config.prepare import PrepareSpec
from streambma.errors import InputError
from streambma.query.database import connect
from streambma.stream.batch import Batch
from streambma.stream.prepare.preparer import Preparer
from streambma.values import cells

FILTERED, REJECTED = "filtered", "rejected"


@pytest.fixture
def tables(tmp_path):
    files = {
        "roads": "road,lanes,limit_kmh\n12,2,50\n12A,4,100\n007,1,NA\n",
        "zones": "road,start,stop,zone\n1,0,5,town\n1,5,9,country\n1,8,12,hills\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return {name: tmp_path / f"{name}.csv" for name in files}


def outcomes(preparer, names, messages):
    """For each message, its rows as tuples of labels, or the word for having none."""
    columns = {name: [own.get(name) for own in messages] for name in (*preparer.query.spellings, *names)}
    prepared = preparer.prepare(Batch(columns))
    found = [[] for _ in messages]
    for row, message in enumerate(prepared.messages):
        found[message].append(tuple(cells.to_label(cells.cell(prepared.columns[name], row)) for name in names))
    for message in prepared.filtered:
        found[message] = FILTERED
    for message in prepared.rejected:
        found[message] = REJECTED
    return found


PEOPLE = [
    ({"id": 1, "people": [{"age": 40, "role": "driver"}, {"age": 7}]}, [("1", "40")]),
    ({"id": 2, "people": []}, FILTERED),
    ({"id": 3}, FILTERED),
    ({"id": 4, "people": [{"role": "cyclist"}]}, FILTERED),
    ({"id": 5, "people": json.dumps([{"age": 30.5}, {"age": 20}])}, [("5", "20"), ("5", "30.5")]),
    ({"id": 6, "people": [{"age": 30}, {"age": "old"}]}, REJECTED),
]
CASES = {
    "numbers in any spelling": (
        "select *, 1.6 * mph as kmh from input where mph > 9",
        ["kmh", "other"],
        [
            ({"mph": 10, "other": "1.50"}, [("16", "1.50")]),
            ({"mph": " 12.5"}, [("20", None)]),
            ({"mph": "8"}, FILTERED),
            ({"mph": "NA"}, FILTERED),
            ({"mph": "fast"}, REJECTED),
        ],
    ),
    "codes that are partly numbers": (
        "select * from input left join roads using (road) where severity <> 'K'",
        ["lanes", "limit_kmh"],
        [
            ({"road": 12, "severity": 1}, [("2", "50")]),
            ({"road": "12A", "severity": "B"}, [("4", "100")]),
            ({"road": "007", "severity": "2"}, [("1", None)]),
            ({"road": 7, "severity": "B"}, [(None, None)]),
            ({"severity": "B"}, [(None, None)]),
            ({"road": 12, "severity": "K"}, FILTERED),
        ],
    ),
    "a word is not compared with a number as text": (
        "select speed > allowed as over from input",
        ["over"],
        [({"speed": "100", "allowed": "50"}, [("true",)]), ({"speed": "fast", "allowed": 50}, REJECTED)],
    ),
    "times and parts of codes": (
        "select year(seen) as y, substr(zip, 1, 2) as area, id || '!' as id from input",
        ["y", "area", "id"],
        [
            ({"seen": "2024-01-01T00:30:00+01:00", "zip": 10115, "id": 2**60 + 1}, [("2023", "10", f"{2**60 + 1}!")]),
            ({"seen": datetime(2020, 5, 1, tzinfo=UTC), "zip": "01067", "id": "7"}, [("2020", "01", "7!")]),
            ({}, [(None, None, None)]),
            ({"seen": "soon", "zip": "1", "id": 1}, REJECTED),
        ],
    ),
    "a failure while it runs": (
        "select x::utinyint - 1 as x from input",
        ["x"],
        [({"x": 1}, [("0",)]), ({"x": -1}, REJECTED), ({"x": None}, [(None,)]), ({"x": 1.0}, [("0",)])],
    ),
    "a field that is replaced or left out": (
        "select * exclude (b), 2 * a as a, 1.50 as c from input",
        ["a", "b", "c"],
        [({"a": 2, "b": 1}, [("4", None, "1.5")])],
    ),
    "ranges that overlap": (
        "select z.zone from input i join zones z on i.road = z.road and i.km >= z.start and i.km < z.stop",
        ["zone"],
        [({"road": 1, "km": 1}, [("town",)]), ({"road": 1, "km": 8.5}, REJECTED), ({"road": 1, "km": 20}, FILTERED)],
    ),
    "aggregates of a table or of one message": (
        "select (select sum(n) from unnest(ns) t(n)) / (select max(lanes) from roads) as x from input "
        "where road in (select road from roads)",
        ["x"],
        [({"road": 12, "ns": [1, 3]}, [("1",)]), ({"road": 12, "ns": [8]}, [("2",)]), ({"road": 5}, FILTERED)],
    ),
    "capitals": (
        "SELECT X + x AS Y FROM INPUT WHERE Kind <> 'a'",
        ["y"],
        [({"x": 1, "kind": 5}, [("2",)]), ({"X": 2, "Kind": "b"}, [("4",)]), ({"x": 1, "kind": "a"}, FILTERED)],
    ),
    "a union": (
        "with both_ends as (select a as x from input union all select b from input) from both_ends where x > 0",
        ["x"],
        [({"a": 2, "b": 1}, [("1",), ("2",)]), ({"a": 0}, FILTERED)],
    ),
    "unnest after FROM": ("select id, p.age from input, unnest(people) t(p) where p.age > 17", ["id", "age"], PEOPLE),
    "unnest in a subquery": (
        "select id, person.age from (select id, unnest(people) as person from input) where person.age > 17",
        ["id", "age"],
        PEOPLE,
    ),
    "unnest into columns": (
        "select * from (select *, unnest(people, recursive := true) from input) where age > 17",
        ["id", "age"],
        PEOPLE,
    ),
    "too many rows": (
        "select unnest(range(n)) as k from input",
        ["k"],
        [({"n": 2}, [("0",), ("1",)]), ({"n": 20_000}, REJECTED)],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_message_gives_the_same_rows_alone_and_among_others(case, tables):
    sql, names, pairs = CASES[case]
    preparer, (messages, expected) = Preparer(PrepareSpec(sql=sql, tables=tables), names), zip(*pairs, strict=True)
    assert outcomes(preparer, names, messages) == list(expected)
    assert [outcomes(preparer, names, [message])[0] for message in messages] == list(expected)


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("select road, count(*) from input group by road", r"GROUP BY.*\[count\]"),
        ("select geomean(x) from input", "aggregate geomean"),
        ("select x - avg(x) over () from input", "window"),
        ("select distinct x from input", "DISTINCT"),
        ("select * from (from input limit 5)", "LIMIT"),
        ("with some_rows as (from input) select max(x) from some_rows", "aggregate max"),
        ("from input where x > (select avg(x) from input)", "subquery on input"),
        ("from input a join input b using (id)", "itself"),
        ("from roads left join input using (road)", "this join"),
        ("from input positional join roads", "this join"),
        ("select x from input union select y from input", "UNION ALL"),
        ("select x from input union all select 1", "does not read from input"),
        ("from input where seen > now()", "now gives another value"),
        ("select current_date - born from input", "another value"),
        ("select age(born) from input", "another value"),
        ("from input where random() < 0.5", "random"),
        ("from input using sample 10%", "sample"),
        ("from input, read_csv('roads.csv')", "prepare.tables"),
        ("from input join 'roads.csv' using (road)", "prepare.tables"),
        ("from roads", "must read from the table input"),
        ("from input; from input", "one SELECT"),
        ("drop table roads", "one SELECT"),
        ("selec 1", "syntax error"),
    ],
)
def test_a_query_that_depends_on_fetches_or_clocks_is_refused(sql, words):
    with pytest.raises(InputError, match=words):
        PrepareSpec.checked({"sql": sql, "tables": {"roads": "roads.csv"}})


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("from input join zones using (road)", "zones has 3 rows with road = 1"),
        ("from input i, zones z where z.road = i.route", "zones has 3 rows with road = 1"),
        ("select z.typo as x from input join roads z using (road)", "typo"),
        ("select nonsense(y) as x from input", "nonsense"),
        ("select y from input", "gives no column x"),
    ],
)
def test_a_query_that_cannot_work_is_refused_at_the_start(sql, words, tables):
    with pytest.raises(InputError, match=words):
        Preparer(PrepareSpec(sql=sql, tables=tables), ["x"])


def test_the_database_reads_no_file_and_keeps_its_limits(tables):
    with connect() as database:
        with pytest.raises(Exception, match="disabled by configuration"):
            database.sql(f"from read_csv('{tables['roads']}')")
        with pytest.raises(Exception, match="locked"):
            database.sql("set memory_limit = '100GB'")


def test_a_config_without_a_query_does_not_import_duckdb():
    code = "import sys, streambma; streambma.Pipeline({'model': {'formula': 'y ~ x'}}); print('duckdb' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
