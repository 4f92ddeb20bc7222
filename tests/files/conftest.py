from dataclasses import dataclass, field

import pytest

from streambma.errors import InputError
from streambma.files import ReadOptions, open_source


@dataclass
class Table:
    columns: dict
    places: list = field(default_factory=list)
    unreadable: dict = field(default_factory=dict)


@pytest.fixture
def write(tmp_path):
    def write(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read a path, or a file with the given content, and join its chunks."""

    def read(content, names=None, **options):
        path = write(content) if isinstance(content, str | bytes) else content
        source = open_source(path, ReadOptions(**options))
        table = Table({name: [] for name in (source.names if names is None else names)})
        for chunk in source.chunks(names):
            table.places += chunk.places.tolist()
            table.unreadable |= dict(chunk.unreadable)
            for name, column in chunk.columns.items():
                assert len(column) == len(chunk.places)
                table.columns[name] += column if isinstance(column, list) else column.to_pylist()
        return table

    return read


@pytest.fixture
def refusal(read, tmp_path):
    """The message with which a file is refused: one line, which starts with the path and ends with a fix."""

    def refusal(content, names=None, **options):
        with pytest.raises(InputError) as caught:
            read(content, names, **options)
        message = str(caught.value)
        assert message.startswith(str(tmp_path))
        assert "\n" not in message
        assert "; " in message
        return message.removeprefix(str(tmp_path))

    return refusal
