import json

import pytest

from support.registry import mock_registry


@pytest.fixture
def registry():
    with mock_registry() as server:
        yield server


@pytest.fixture
def saved(tmp_path):
    def save(schema):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.json"
        path.write_text(json.dumps(schema))
        return path

    return save
