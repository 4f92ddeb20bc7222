"""Objects and folders on a real S3 server."""

import json
import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.config.model import ModelSpec
from streambma.files import open_source
from streambma.files.parallel import feed_in_parallel
from streambma.stream.session import Session
from support.backfill import IN_PROCESS, s3_server
from support.commands import streambma
from support.oracle import figures, simulate

FRAME = simulate("gaussian", 600)[["y", "x0", "x1"]]
SAS = Path(__file__).parents[1] / "files" / "data"


@pytest.fixture(scope="module")
def put():
    with s3_server() as server:
        server.create_dir("crashes")

        def put(key, content):
            with server.open_output_stream(f"crashes/{key}", compression=None) as stream:
                stream.write(content)
            return f"s3://crashes/{key}"

        yield put


def cells(path):
    return [
        {name: column if isinstance(column, list) else column.to_pylist() for name, column in chunk.columns.items()}
        for chunk in open_source(path).chunks()
    ]


@pytest.mark.parametrize(
    ("name", "writer"),
    [("a b+c.csv", "to_csv"), ("a.csv.gz", "to_csv"), ("a.parquet", "to_parquet"), ("a.xlsx", "to_excel")],
)
def test_an_object_is_read_as_the_file_is(put, tmp_path, name, writer):
    getattr(FRAME, writer)(path := tmp_path / name, index=False)
    (read,) = cells(put(name, path.read_bytes()))
    assert ([read], len(read["y"])) == (cells(path), 600)


def test_a_sas_file_finds_its_catalog(put):
    *_, url = (put(f"sas/{name}", (SAS / name).read_bytes()) for name in ("formats.sas7bcat", "crashes.sas7bdat"))
    assert open_source(url).header.categories == {"severity": ("slight", "serious", "fatal")}
    assert cells(url) == cells(SAS / "crashes.sas7bdat")


def test_a_folder_whole_and_in_pieces(put, small_pieces):
    put("table/year=2020/part-0.parquet", FRAME[:300].to_parquet(row_group_size=50))
    put("table/year=2021/part-0.csv", FRAME[300:].to_csv(index=False).encode() + b"1,,2\n")
    put("table/_SUCCESS", b"done")
    put("table-of-others/part-0.csv", b"y,x0,x1\n1,2,3\n")
    formula, rejection = "y ~ x0 + x1 + year", ("s3://crashes/table/year=2021/part-0.csv, line 302", "x0 is missing")
    expected = figures(OnlineBMA(formula).update(FRAME.assign(year=[2020] * 300 + [2021] * 300)).posterior())

    result = streambma("fit", "s3://crashes/table/", "--formula", formula, "--json")
    assert_allclose(figures(json.loads(result.stdout)), expected, atol=1e-8)
    assert ": ".join(rejection) in result.stderr

    session, sources, rejected = Session(ModelSpec(formula=formula)), [open_source("s3://crashes/table")], []
    merged = feed_in_parallel(session, sources, 500, IN_PROCESS, lambda *row: rejected.append(row), bool)
    assert_allclose(figures(merged.posterior()), expected, atol=1e-8)
    assert rejected == [rejection]


def test_what_cannot_be_read(put):
    put("delta/_delta_log/0.json", b"{}")
    for url, words in (
        ("s3://crashes/absent.csv", "there is no such object"),
        ("s3://absent/rows.csv", "there is no such object"),
        ("s3://", "it names no bucket"),
        ("s3://crashes/delta", "this is a Delta Lake table"),
        (put("empty.csv", b""), "it is empty"),
    ):
        with pytest.raises(InputError, match=re.escape(f"{url}: {words}")):
            open_source(url)
