"""A folder of files as one table."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streambma.files import open_source


@pytest.fixture
def folder(tmp_path):
    def folder(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)
        return tmp_path

    return folder


def test_partitions_that_arrow_wrote_come_back_as_columns(read, folder):
    root = folder({"_SUCCESS": "", "_metadata": "x", ".part-0.crc": "x", "_temporary/0/part.csv": "y\n9\n"})
    table = {"y": [1, 2, 3, 4], "year": [2021, 2021, 2022, 2022], "road": ["007", "A/1 é", "B", None]}
    pq.write_to_dataset(pa.table(table), root, ["year", "road"])
    assert read(root).columns == table | {"year": ["2021", "2021", "2022", "2022"]}
    assert read(root, ["year"]).columns == {"year": ["2021", "2021", "2022", "2022"]}
    assert "unfinished" in open_source(root).header.notes[0]


def test_files_come_in_numeric_order_and_a_partition_may_start_with_an_underscore(read, folder):
    root = folder({"_STATE=10/000000_0": "y\n3\n", "_STATE=2/part-10.csv": "y\n2\n", "_STATE=2/part-9.csv": "y\n1\n"})
    assert read(root).columns == {"y": ["1", "2", "3"], "_STATE": ["2", "2", "10"]}
    assert [chunk.progress for chunk in open_source(root).chunks()] == [1 / 3, 2 / 3, 1]


def test_columns_are_matched_by_name_and_an_absent_one_is_noted(read, folder):
    root = folder({"a.csv": "y,Age\n1,30\n", "b.csv": "AGE,belt,y\n40,no,2\n", "c.json": "[]", "README.md": "# Data"})
    assert read(root).columns == {"y": ["1", "2"], "Age": ["30", "40"], "belt": [None, "no"]}
    notes = "\n".join(open_source(root).header.notes)
    assert "passed over README.md" in notes
    assert "a.csv lacks belt" in notes


def test_one_files_dates_settle_the_order_in_the_others(read, folder):
    root = folder({"a.csv": "y,day\n1,01/02/2024\n", "b.csv": "y,day\n2,13/02/2024\n"})
    assert read(root).columns["day"] == ["2024-02-01", "2024-02-13"]


def test_a_place_names_its_file(folder):
    root = folder({"a.csv": "y,x\n1,2\n", "k=1/b.csv": "y,x\n1,2\n3\n4,5\n"})
    places = [chunk.where(place) for chunk in open_source(root).chunks() for place, _ in chunk.unreadable]
    assert places == [f"{root}/k=1/b.csv, line 3"]
    assert "name the folder" in open_source(root / "k=1/b.csv").header.notes[0]


def test_the_files_levels_are_joined_in_order(tmp_path):
    for name, levels in {"a": ["none", "fatal"], "b": ["none", "minor", "fatal"]}.items():
        pd.DataFrame({"injury": pd.Categorical(levels, levels, ordered=True)}).to_parquet(tmp_path / name)
    assert open_source(tmp_path).header.categories == {"injury": ("none", "minor", "fatal")}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"_SUCCESS": ""}, "no data files"),
        ({"a.csv": "y\n1\n", "b.csv": "code,meaning\n1,dry\n"}, "no column in common"),
        ({"a.csv": "y\n1\n", "a.jsonl": '{"y": 1}'}, "may hold the same rows"),
        ({"a.csv": "y\n1\n", "_delta_log/0.json": "{}"}, "Delta Lake"),
        ({"data/a.csv": "y\n1\n", "metadata/v1.metadata.json": "{}"}, "Iceberg"),
        ({"a.csv": "y\n1\n", "year=1/b.parquet": "PAR1\0\0"}, "year=1/b.parquet: not a whole Parquet file"),
    ],
)
def test_a_folder_that_is_not_one_table_is_refused(refusal, folder, files, cause):
    assert cause in refusal(folder(files))
