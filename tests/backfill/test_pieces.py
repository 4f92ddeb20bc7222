"""A file that is read in pieces gives the rows, the rejections and the errors that it gives in one stream."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import InputError
from streambma.config.model import ModelSpec
from streambma.files import open_source
from streambma.files.delimited import DelimitedSource
from streambma.files.learn import feed
from streambma.files.parallel import feed_in_parallel
from streambma.stream.joining import NeedsOneStream
from streambma.stream.session import Session
from support.backfill import IN_PROCESS
from support.oracle import figures, simulate

pytestmark = pytest.mark.usefixtures("small_pieces")
FRAME = simulate("gaussian", 900)[["y", "x0", "x1", "g"]].round(4)
SPEC = ModelSpec(formula="y ~ x0 + x1")


def in_pieces(path, spec=SPEC, **tracking):
    session, rejected, shares = Session(spec), [], []
    session.track(**tracking)
    done = feed_in_parallel(
        session, [open_source(path)], 500, IN_PROCESS, lambda *row: rejected.append(row), shares.append
    )
    return done, rejected, shares


def assert_as_one_stream(path, spec=SPEC, least_pieces=8, **tracking):
    """Returns the rows used, and the places of the others."""
    (merged, rejected, shares), whole, expected = in_pieces(path, spec, **tracking), Session(spec), []
    whole.track(**tracking)
    feed(whole, open_source(path), 500, lambda *row: expected.append(row), bool)
    assert (len(shares) >= least_pieces, shares[-1]) == (True, 1)
    assert (rejected, merged.totals[:2], merged.keys) == (expected, whole.totals[:2], whole.keys)
    for key in whole.keys:
        assert_allclose(figures(merged.posterior(key).to_dict()), figures(whole.posterior(key).to_dict()), atol=1e-8)
    return merged.totals[0], [place for place, _ in rejected]


def with_gap(row=700):
    return FRAME.assign(x0=FRAME["x0"].mask(FRAME.index == row))


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_csv_file_with_a_title_a_gap_and_a_totals_row(tmp_path, line_end):
    text = f"Crashes by site\n\n{with_gap().to_csv(index=False)}Total,1,2,3\n"
    (path := tmp_path / "rows.csv").write_bytes(text.replace("\n", line_end).encode())
    assert assert_as_one_stream(path) == (899, [f"{path}, line 704", f"{path}, line 904"])


@pytest.mark.parametrize("guesses", [True, False])
def test_quoted_line_breaks_even_where_the_lines_inside_look_like_rows(tmp_path, monkeypatch, guesses):
    if not guesses:
        monkeypatch.setattr(DelimitedSource, "_begins_record", lambda *_: True)
    random = np.random.default_rng(0)
    notes = ["seen\n" + "9,9,9,a,b\n" * count + 'said "stop"' for count in random.integers(0, 9, len(FRAME))]
    # One cell is longer than a whole piece.
    notes[600] = "long\n" + "9,9,9,a,b\n" * 2000
    text = with_gap().assign(note=notes).to_csv(index=False)
    (path := tmp_path / "rows.csv").write_text(text)
    reader = csv.reader(io.StringIO(text))
    last_lines = [reader.line_num for _ in reader]
    assert assert_as_one_stream(path) == (899, [f"{path}, line {last_lines[700] + 1}"])


def test_a_stray_quote_spoils_its_own_line_only(tmp_path):
    lines = FRAME.to_csv(index=False).splitlines(keepends=True)
    lines[550] = '1,2,3,"a\n'
    (path := tmp_path / "rows.csv").write_text("".join(lines))
    assert assert_as_one_stream(path) == (899, [f"{path}, line 551"])


def test_an_error_names_its_line(tmp_path):
    lines = FRAME.to_csv(index=False).encode().splitlines(keepends=True)
    lines[800] = b"1,2,3\xe9,a\n"
    (path := tmp_path / "rows.csv").write_bytes(b"".join(lines))
    with pytest.raises(InputError, match=re.escape(f"{path}, line 801: byte 0xE9")):
        in_pieces(path)


def test_a_decimal_mark_that_shows_late_holds_for_the_later_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("streambma.files.delimited._SURVEY_BYTES", 1000)
    cells = ["2"] * 300 + ["1,5"] * 100 + ["1,234"] * 500
    FRAME.assign(x0=cells).to_csv(path := tmp_path / "rows.csv", index=False)
    means = in_pieces(path)[0].analysis().summary.moments.mean
    assert_allclose(means[0], (2 * 300 + 1.5 * 100 + 1.234 * 500) / 900)


def test_the_order_of_day_and_month_comes_from_the_whole_file(tmp_path):
    days = [f"{1 + row % 12:02}/{1 + row % 7:02}/2020" for row in range(899)] + ["31/01/2020"]
    FRAME.assign(day=days).to_csv(path := tmp_path / "rows.csv", index=False)
    assert assert_as_one_stream(path, time_column="day") == (900, [])


def test_json_lines_and_row_groups(tmp_path):
    with_gap().to_json(lines := tmp_path / "rows.jsonl", orient="records", lines=True)
    with_gap().to_parquet(groups := tmp_path / "rows.parquet", row_group_size=50)
    assert assert_as_one_stream(lines) == (899, [f"{lines}, line 701"])
    assert assert_as_one_stream(groups) == (899, [f"{groups}, row 701"])


@pytest.mark.parametrize(("name", "options"), [("rows.csv.gz", {}), ("rows.csv", {"encoding": "utf-16"})])
def test_a_file_that_cannot_be_cut_is_one_piece(tmp_path, name, options):
    FRAME.to_csv(tmp_path / name, index=False, **options)
    assert assert_as_one_stream(tmp_path / name, least_pieces=1) == (900, [])


def test_a_folder_of_all_formats_with_a_column_in_its_names_and_a_model_for_each_key(tmp_path):
    writers = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel", "dta": "to_stata"}
    for number, (suffix, writer) in enumerate(writers.items()):
        (folder := tmp_path / f"site={number % 2}").mkdir(exist_ok=True)
        getattr(with_gap(5)[number::4].reset_index(drop=True), writer)(folder / f"part-{number}.{suffix}")
    place = f"{Path(tmp_path, 'site=1', 'part-1.parquet')}, row 2"
    assert assert_as_one_stream(tmp_path, least_pieces=4, group_by="site") == (899, [place])


def test_a_half_life_and_clusters(tmp_path):
    frame = FRAME.assign(day=pd.date_range("2020-01-01", periods=900), site=FRAME.index // 20)
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    assert_as_one_stream(path, SPEC.changed(half_life=200 * 86_400), time_column="day")
    assert_as_one_stream(path, SPEC.changed(cluster="site"))


def test_an_extreme_value_keeps_its_row_number(tmp_path):
    frame = simulate("gaussian", 8000)
    frame.loc[6400, "x0"] = 1e6
    frame.to_parquet(path := tmp_path / "rows.parquet", row_group_size=500)
    assert "in row 6400 " in json.dumps(in_pieces(path)[0].posterior().to_dict()["caveats"])


def test_a_worker_that_lacks_the_file_says_so(tmp_path):
    FRAME.to_parquet(path := tmp_path / "rows.parquet")
    source = open_source(path)
    path.unlink()
    with pytest.raises(InputError, match="at that path for every worker"):
        list(source.chunks())


def test_pieces_with_too_many_levels_between_them_are_left_to_one_stream(tmp_path):
    with_gap(0).assign(g=[f"site {row // 3}" for row in range(900)]).to_csv(path := tmp_path / "rows.csv", index=False)
    session, rejected = Session(ModelSpec(formula="y ~ x0 + g", open_factors=("g",))), []
    with pytest.raises(NeedsOneStream, match="levels"):
        feed_in_parallel(session, [open_source(path)], 500, IN_PROCESS, lambda *row: rejected.append(row), bool)
    assert (rejected, session.totals[:2]) == ([], (0, 0))
